use super::super::report::PEER;
use super::*;

const SIZE: Rank = 5000;
const FIRST: CollectiveId = CollectiveId { comm: 0, number: 1 };

fn from(sources: impl IntoIterator<Item = Rank>) -> Need {
    Need::Message { comm: 0, sources: sources.into_iter().collect(), tag: Some(7) }
}

fn blocked(rank: Rank, needs: impl IntoIterator<Item = Need>) -> (Rank, Blocked) {
    let line = Line { rank, text: format!("waits for {PEER}"), peer: Some((rank + 1) % SIZE) };
    let waits = needs.into_iter().map(|need| Wait { need, line: line.clone() }).collect();
    let started = [0, 1 + rank as u64 / 4].map(|comm| CollectiveId { comm, number: 0 }).into();
    (
        rank,
        Blocked {
            waits,
            started,
            unreceived: Vec::new(),
            claims: Vec::new(),
            stamp: 0,
            calm: Some(0),
        },
    )
}

fn lying(comm: CommId, source: Rank, tag: Tag) -> Unreceived {
    let line = Line { rank: 0, text: "has a message".into(), peer: None };
    Unreceived { envelope: Envelope { comm, source, tag }, is_alone: true, line }
}

fn count(survey: &Survey) -> usize {
    stuck(survey, |_| true).len()
}

fn ring() -> Survey {
    (0..SIZE).map(|rank| blocked(rank, [from([(rank + 1) % SIZE])])).collect()
}

#[test]
fn a_ring_is_stuck_in_two_lines_and_a_chain_to_a_slow_rank_is_not() {
    let mut survey = ring();
    let all = stuck(&survey, |_| true);
    assert_eq!(all.len(), SIZE as usize);
    assert_eq!(explain("title", &survey, &all).lines().count(), 2);
    survey.remove(&1717);
    assert_eq!(count(&survey), 0);
}

#[test]
fn any_source_needs_only_one_rank_and_a_collective_needs_all() {
    let mut survey: Survey = (1..SIZE).map(|rank| blocked(rank, [from(0..SIZE)])).collect();
    assert_eq!(count(&survey), 0);
    survey.extend([blocked(0, [from([1])])]);
    assert_eq!(count(&survey), SIZE as usize);

    // Rank 0 is slow, and rank 1 waits for a rank that is in the collective.
    let need = Need::Collective { id: FIRST, members: (0..SIZE).collect() };
    let mut survey: Survey = (2..SIZE).map(|rank| blocked(rank, [need.clone()])).collect();
    survey.values_mut().for_each(|it| it.started[0] = FIRST);
    assert_eq!(count(&survey), 0);
    survey.extend([blocked(1, [from([2])])]);
    let all = stuck(&survey, |_| true);
    assert_eq!(all.len(), SIZE as usize - 1);
    assert!(explain("", &survey, &all).contains("rank 1: has not called collective 1"));
    survey.get_mut(&1).unwrap().started[0].number = 1;
    assert_eq!(count(&survey), 0);
    // It may have finished that one, and later ones, or have forgotten the communicator.
    survey.get_mut(&1).unwrap().started[0].number = 2;
    assert_eq!(count(&survey), 0);
    survey.get_mut(&1).unwrap().started.clear();
    assert_eq!(count(&survey), 0);
}

#[test]
fn a_send_is_stuck_only_while_its_message_lies_unreceived() {
    let send = Need::Receiver { comm: 0, peer: 1, tag: 8, has_had_time: false };
    let mut survey: Survey = [blocked(0, [send]), blocked(1, [from([0])])].into();
    assert_eq!(count(&survey), 0);
    survey.get_mut(&1).unwrap().unreceived.push(lying(0, 0, 8));
    assert_eq!(count(&survey), 2);
    survey.get_mut(&1).unwrap().unreceived[0].is_alone = false;
    assert_eq!(count(&survey), 0);
}

#[test]
fn a_message_that_nearly_matches_is_pointed_out() {
    let cases =
        [(lying(0, 1, 8), "tag"), (lying(0, 2, 7), "source"), (lying(5, 1, 7), "communicator")];
    for (message, part) in cases {
        let mut survey = ring();
        survey.get_mut(&0).unwrap().unreceived.push(message);
        let text = explain("", &survey, &stuck(&survey, |_| true));
        assert!(text.ends_with(&format!("only its {part} differs from the receive's")), "{text}");
    }
    let mut survey = ring();
    survey.get_mut(&0).unwrap().unreceived.push(lying(0, 1, 7));
    assert_eq!(count(&survey), 0);
}

#[test]
fn a_rank_that_moved_between_the_rounds_breaks_the_cycle() {
    let (first, mut second) = (ring(), ring());
    second.get_mut(&3).unwrap().calm = Some(1);
    let survey = unchanged(&first, second.clone());
    assert_eq!((count(&survey), stuck(&survey, |it| it.calm.is_some()).len()), (SIZE as usize, 0));
    second.get_mut(&3).unwrap().stamp = 1;
    assert_eq!(count(&unchanged(&first, second)), 0);
}

/// Lets ranks go on one at a time, for as long as any can.
fn stuck_by_simulation(survey: &Survey) -> BTreeSet<Rank> {
    let mut waiting: BTreeSet<Rank> = survey.keys().copied().collect();
    loop {
        let is_met = |wait: &Wait| match &wait.need {
            Need::Message { sources, .. } => sources.iter().any(|it| !waiting.contains(&it)),
            Need::Receiver { peer, .. } => !waiting.contains(peer),
            Need::Collective { id, members } => {
                members.iter().all(|it| !waiting.contains(&it) || survey[&it].started.contains(id))
            }
            other => unreachable!("no random job has {other:?}"),
        };
        let Some(&rank) = waiting.iter().find(|it| survey[it].waits.iter().any(is_met)) else {
            return waiting;
        };
        waiting.remove(&rank);
    }
}

#[test]
fn a_lock_waits_only_for_earlier_claims_that_are_in_its_way() {
    // The numbers wrap. Rank 0 holds the lock shared, and waits for rank 2 in a change of phase.
    let claim =
        |rank: u32, is_exclusive| Claim { lock: 1, number: rank.wrapping_sub(1), is_exclusive };
    let survey = |is_second_exclusive| -> Survey {
        let claims = [claim(0, false), claim(1, is_second_exclusive), claim(2, false)];
        let state = |(rank, claim)| {
            let need = if rank == 0 { Need::Rank { rank: 2 } } else { Need::Lock { claim } };
            let (_, state) = blocked(rank, [need]);
            (rank, Blocked { claims: vec![Claimed { claim, holding: None }], ..state })
        };
        (0..).zip(claims).map(state).collect()
    };
    assert_eq!([count(&survey(true)), count(&survey(false))], [3, 0]);
    let mut without_holder = survey(true);
    without_holder.remove(&0);
    assert_eq!(count(&without_holder), 0);
}

#[test]
fn random_jobs_agree_with_a_simulation() {
    let mut partly_stuck = 0;
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let size = if seed == 0 { 2000 } else { random.i32(2..40) };
        let (mut survey, mut sends) = (Survey::new(), Vec::new());
        for rank in 0..size {
            let (peer, other) = (random.i32(0..size), random.i32(0..size));
            let id = CollectiveId { comm: 1 + rank as u64 / 4, number: 1 };
            let members = (rank / 4 * 4..size.min(rank / 4 * 4 + 4)).collect();
            let needs = match random.u8(0..12) {
                0 => continue,
                1 => vec![from([peer, other])],
                2 => vec![from([peer]), from([other])],
                3..6 => vec![Need::Collective { id, members }],
                6..8 => vec![Need::Receiver { comm: 0, peer, tag: 1, has_had_time: true }],
                _ => vec![from([peer])],
            };
            let (_, mut state) = blocked(rank, needs);
            match state.waits[0].need {
                Need::Collective { .. } => state.started[1] = id,
                Need::Receiver { .. } => sends.push((rank, peer)),
                _ => {}
            }
            survey.insert(rank, state);
        }
        for (rank, peer) in sends {
            survey.entry(peer).and_modify(|it| it.unreceived.push(lying(0, rank, 1)));
        }
        let found = stuck(&survey, |_| true);
        assert_eq!(found, stuck_by_simulation(&survey), "seed {seed}");
        partly_stuck += usize::from((1..survey.len()).contains(&found.len()));
    }
    assert!(partly_stuck > 50);
}
