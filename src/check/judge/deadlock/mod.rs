//! Which of the ranks that wait can never go on.
//!
//! A rank that is not known to wait may do anything. Hope spreads from there: a rank may go on if
//! one of its needs may be met by ranks that may go on. Those that it never reaches are stuck.

use std::collections::{BTreeMap, BTreeSet};

use super::codec::record;
use super::ledger::Envelope;
use super::ranks::Ranks;
use super::report::{self, Line};
use super::{CommId, Rank, Tag};

record! {
    /// What would end a wait.
    #[derive(PartialEq, Eq, PartialOrd, Ord)]
    enum Need {
        /// A message from one of `sources`. Without a tag, any will do.
        Message { comm: CommId, sources: Ranks, tag: Option<Tag> },
        /// That `peer` receives a message. With `has_had_time`, it would be through if it had been.
        Receiver { comm: CommId, peer: Rank, tag: Tag, has_had_time: bool },
        /// That all of `members` have started this collective.
        Collective { id: CollectiveId, members: Ranks },
        /// That this rank goes on.
        Rank { rank: Rank },
        /// That the claims which are in this one's way are given up.
        Lock { claim: Claim },
    }
}

record! {
    /// A place in the queue of a window's lock.
    #[derive(Copy, PartialEq, Eq, PartialOrd, Ord)]
    struct Claim {
        lock: u64,
        /// It wraps.
        number: u32,
        is_exclusive: bool,
    }
}

record! {
    struct Claimed {
        claim: Claim,
        /// `None` while it waits.
        holding: Option<Line>,
    }
}

record! {
    #[derive(Copy, PartialEq, Eq, PartialOrd, Ord)]
    struct CollectiveId {
        comm: CommId,
        number: u64,
    }
}

record! {
    #[derive(PartialEq, Eq)]
    struct Wait {
        need: Need,
        line: Line,
    }
}

record! {
    /// Messages that have arrived, and that no receive has matched.
    struct Unreceived {
        envelope: Envelope,
        /// No other message with this envelope can be on its way.
        is_alone: bool,
        line: Line,
    }
}

record! {
    /// A rank that does nothing until one of its waits ends, unless another thread does.
    struct Blocked {
        waits: Vec<Wait>,
        /// For each communicator that it remembers, the last collective that it has started, or 0.
        started: Vec<CollectiveId>,
        unreceived: Vec<Unreceived>,
        claims: Vec<Claimed>,
        /// It changes when one of the waits ends.
        stamp: u64,
        /// If no other thread could call MPI by itself, a number that changes when one runs.
        calm: Option<u64>,
    }
}

/// Finalize, as a collective that every rank starts last.
pub(in crate::check) const FINALIZE: CollectiveId = CollectiveId { comm: u64::MAX, number: 1 };

pub(in crate::check) type Survey = BTreeMap<Rank, Blocked>;

impl Blocked {
    fn in_the_way_of(&self, later: Claim) -> impl Iterator<Item = &Claimed> {
        self.claims.iter().filter(move |Claimed { claim, .. }| {
            claim.lock == later.lock
                && (claim.is_exclusive || later.is_exclusive)
                && later.number.wrapping_sub(claim.number) as i32 > 0
        })
    }

    fn is_late_for(&self, id: CollectiveId) -> bool {
        self.started.iter().any(|last| last.comm == id.comm && last.number < id.number)
    }

    /// Whether a message has just come that one of the waits has yet to see.
    fn has_its_message(&self) -> bool {
        let meets = |it: &Unreceived| {
            self.waits.iter().any(|wait| fit(&wait.need, &it.envelope) == Some([true; 3]))
        };
        self.unreceived.iter().any(meets)
    }
}

/// The ranks that are stuck, if only those that are `counted` are known to wait.
pub(in crate::check) fn stuck(
    survey: &Survey,
    counted: impl Fn(&Blocked) -> bool,
) -> BTreeSet<Rank> {
    let mut stuck: BTreeSet<Rank> =
        survey.iter().filter(|(_, it)| counted(it)).map(|(rank, _)| *rank).collect();
    stuck.retain(|rank| !survey[rank].has_its_message());
    // Many ranks share a need, which is then looked at once.
    let mut needs = BTreeMap::<(&Need, Option<Rank>), Vec<Rank>>::new();
    for &rank in &stuck {
        for Wait { need, .. } in &survey[&rank].waits {
            let sender = matches!(need, Need::Receiver { .. }).then_some(rank);
            needs.entry((need, sender)).or_default().push(rank);
        }
    }
    // For each need, how many more ranks must go on to meet it, and the ranks that have it.
    let mut unmet: Vec<(usize, Vec<Rank>)> = Vec::new();
    let mut helps = BTreeMap::<Rank, Vec<usize>>::new();
    let mut hopeful = Vec::new();
    for ((need, _), waiters) in needs {
        let (helpers, needed) = helpers(need, waiters[0], survey, &stuck);
        if needed == 0 {
            hopeful.extend(waiters);
            continue;
        }
        helpers.into_iter().for_each(|helper| helps.entry(helper).or_default().push(unmet.len()));
        unmet.push((needed, waiters));
    }
    while let Some(rank) = hopeful.pop() {
        stuck.remove(&rank);
        for need in helps.remove(&rank).unwrap_or_default() {
            let (needed, waiters) = &mut unmet[need];
            *needed = needed.saturating_sub(1);
            if *needed == 0 {
                hopeful.append(waiters);
            }
        }
    }
    stuck
}

/// The waiting ranks that could meet a need of `waiter`, and how many of them it takes.
fn helpers(
    need: &Need,
    waiter: Rank,
    survey: &Survey,
    waiting: &BTreeSet<Rank>,
) -> (Vec<Rank>, usize) {
    match need {
        Need::Message { sources, .. } => {
            let are_all_waiting = sources.iter().all(|source| waiting.contains(&source));
            if are_all_waiting { (sources.iter().collect(), 1) } else { (Vec::new(), 0) }
        }
        &Need::Receiver { comm, peer, tag, has_had_time } => {
            let is_it = |it: &Unreceived| {
                it.envelope == Envelope { comm, source: waiter, tag }
                    && (it.is_alone || has_had_time)
            };
            let is_unreceived =
                waiting.contains(&peer) && survey[&peer].unreceived.iter().any(is_it);
            (vec![peer], is_unreceived.into())
        }
        Need::Collective { id, members } => {
            let is_late = |rank: &Rank| waiting.contains(rank) && survey[rank].is_late_for(*id);
            let late: Vec<Rank> = members.iter().filter(is_late).collect();
            let needed = late.len();
            (late, needed)
        }
        Need::Rank { rank } => (vec![*rank], waiting.contains(rank).into()),
        Need::Lock { claim } => {
            let is_in_the_way = |rank: &Rank| survey[rank].in_the_way_of(*claim).next().is_some();
            let earlier: Vec<Rank> = waiting.iter().copied().filter(is_in_the_way).collect();
            let needed = earlier.len();
            (earlier, needed)
        }
    }
}

/// The ranks of `second` that waited for the same all the time since `first`.
pub(in crate::check) fn unchanged(first: &Survey, mut second: Survey) -> Survey {
    second.retain(|rank, now| {
        let Some(before) = first.get(rank) else { return false };
        now.calm = now.calm.filter(|_| now.calm == before.calm);
        now.stamp == before.stamp
    });
    second
}

/// The report on the `stuck` ranks, with the messages that they have not received.
pub(in crate::check) fn explain(title: &str, survey: &Survey, stuck: &BTreeSet<Rank>) -> String {
    let (mut waits, mut absent, mut unreceived) = (Vec::new(), Vec::new(), Vec::new());
    let mut collectives = BTreeSet::new();
    for rank in stuck {
        for Wait { need, line } in &survey[rank].waits {
            waits.push(line.clone());
            if let Need::Lock { claim } = need {
                let earlier = stuck.iter().flat_map(|rank| survey[rank].in_the_way_of(*claim));
                absent.extend(earlier.filter_map(|it| it.holding.clone()));
            }
            if let Need::Collective { id, members } = need
                && *id != FINALIZE
                && collectives.insert(id)
            {
                let is_late = |it: &Rank| stuck.contains(it) && survey[it].is_late_for(*id);
                let text =
                    format!("has not called collective {}, which rank {rank} has", id.number);
                let line = |rank| Line { rank, text: text.clone(), peer: None };
                absent.extend(members.iter().filter(is_late).map(line));
            }
        }
        for Unreceived { envelope, line, .. } in &survey[rank].unreceived {
            let hint = survey[rank].waits.iter().find_map(|it| near_miss(&it.need, envelope));
            let hint = hint.map(|it| format!("; only its {it} differs from the receive's"));
            let text = line.text.clone() + &hint.unwrap_or_default();
            unreceived.push(Line { text, ..line.clone() });
        }
    }
    report::block(title, &[&waits, &absent, &unreceived])
}

/// Whether a message has the communicator, the source and the tag that a receive needs.
fn fit(need: &Need, envelope: &Envelope) -> Option<[bool; 3]> {
    let Need::Message { comm, sources, tag } = need else { return None };
    Some([
        *comm == envelope.comm,
        sources.contains(envelope.source),
        tag.is_none_or(|tag| tag == envelope.tag),
    ])
}

/// The one part of the envelope that keeps a message from meeting a need.
fn near_miss(need: &Need, envelope: &Envelope) -> Option<&'static str> {
    match fit(need, envelope)? {
        [false, true, true] => Some("communicator"),
        [true, false, true] => Some("source"),
        [true, true, false] => Some("tag"),
        _ => None,
    }
}

#[cfg(test)]
mod tests;
