//! Threads mix safe and raw writes with whole and ranged sends, and an oracle checks it all.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::{Mutex, RwLock};
use std::time::Duration;

use super::plan::{POLICIES, Plan};
use crate::support::*;

const THREADS: usize = 4;
/// Lanes share pages, and each has a lock, so that operations on different lanes do race.
const LANES: usize = 8;
const LANE: usize = 3_001;
const HEADER: Tag = 1000;

fn digest(values: &[u64]) -> u64 {
    let mut hasher = DefaultHasher::new();
    values.hash(&mut hasher);
    hasher.finish()
}

struct Subject {
    /// Raw writers and senders share it; a safe writer has it alone.
    buffer: RwLock<GuardedVec<u64>>,
    alias: Alias<u64>,
    /// The oracle: what each lane must hold.
    lanes: [Mutex<Vec<u64>>; LANES],
}

impl Subject {
    fn write(&self, random: &mut fastrand::Rng, is_raw: bool) {
        let (lane, value) = (random.usize(..LANES), random.u64(..));
        let within = span(random, LANE);
        let range = lane * LANE + within.start..lane * LANE + within.end;
        let mut oracle = self.lanes[lane].lock().unwrap();
        oracle[within].fill(value);
        if is_raw {
            let _no_slice_is_alive = self.buffer.read().unwrap();
            range.for_each(|index| self.alias.write(index, value));
        } else {
            self.buffer.write().unwrap()[range].fill(value);
        }
    }

    fn send(&self, random: &mut fastrand::Rng, tag: Tag, is_whole: bool) {
        let range = if is_whole { 0..LANES * LANE } else { span(random, LANES * LANE) };
        let (first, world) = (range.start / LANE, SimpleCommunicator::world());
        let oracles: Vec<_> = self.lanes[first..range.end.div_ceil(LANE)]
            .iter()
            .map(|lane| lane.lock().unwrap())
            .collect();
        let expected: Vec<u64> = oracles
            .iter()
            .flat_map(|lane| lane.iter().copied())
            .skip(range.start - first * LANE)
            .take(range.len())
            .collect();
        // Synchronous, so that the peer decides how long it stays in flight.
        self.buffer.read().unwrap().issend_range(range, &world.process_at_rank(1), tag).unwrap();
        drop(oracles);
        guarded_vec![tag as u64, digest(&expected)]
            .isend_detached(&world.process_at_rank(1), HEADER)
            .unwrap();
    }
}

fn span(random: &mut fastrand::Rng, len: usize) -> Range<usize> {
    let start = random.usize(..len);
    let limit = if random.bool() { len.min(start + 600) } else { len };
    start..random.usize(start..=limit)
}

fn check_messages(world: &SimpleCommunicator, random: &mut fastrand::Rng) -> Outcome {
    for checked in 0.. {
        let [tag, expected] = GuardedVec::<u64>::recv(&world.process_at_rank(0), HEADER)?.0[..]
        else {
            break;
        };
        if random.u8(..8) == 0 {
            std::thread::sleep(Duration::from_micros(random.u64(..3000)));
        }
        let (message, _) = GuardedVec::<u64>::recv(&world.process_at_rank(0), tag as Tag)?;
        assert_eq!(digest(&message), expected, "message {checked} is wrong");
    }
    Ok(())
}

/// Rank 0's part of a round.
fn act(subject: &Subject, random: &mut fastrand::Rng, steps: u64) -> Outcome {
    let work = |mut random: fastrand::Rng, tag: Tag| {
        for _ in 0..steps {
            match random.u8(..10) {
                choice @ 0..6 => subject.write(&mut random, choice < 4),
                choice => subject.send(&mut random, tag, choice == 9),
            }
            // Lets the sends drain, so that diverted pages can rejoin.
            if random.u8(..16) == 0 {
                until(|| guarded_mpi::progress().unwrap() == 0);
            }
        }
    };
    std::thread::scope(|scope| {
        for tag in 0..THREADS as Tag {
            let random = random.fork();
            scope.spawn(move || work(random, tag));
        }
    });
    let world = SimpleCommunicator::world();
    GuardedVec::<u64>::new().isend_detached(&world.process_at_rank(1), HEADER)?;
    let expected: Vec<u64> =
        subject.lanes.iter().flat_map(|lane| lane.lock().unwrap().clone()).collect();
    assert!(*subject.buffer.read().unwrap() == expected, "a write was lost");
    Ok(())
}

#[test]
fn every_message_and_the_final_contents_match_the_oracle() {
    let plan = Plan::from_environment(600, 3);
    for policy in POLICIES {
        plan.job(policy).set("COPY_THRESHOLD", "2K").run(|world| {
            let mut random = fastrand::Rng::with_seed(plan.seed);
            if world.rank() == 1 {
                return plan.repeat(world, |_| check_messages(world, &mut random));
            }
            let mut buffer = guarded_vec![0; LANES * LANE];
            let subject = Subject {
                alias: Alias::of(&mut buffer),
                buffer: RwLock::new(buffer),
                lanes: [(); LANES].map(|()| Mutex::new(vec![0; LANE])),
            };
            plan.repeat(world, |steps| act(&subject, &mut random, steps))?;
            let seen = counters();
            assert!(seen.sends_protected > 0 && seen.sends_copied > 0, "{seen:?}");
            if policy.0 == "snapshot" {
                assert_eq!(seen.faults, 0);
            } else {
                assert!(![seen.faults, seen.diverts, seen.bytes_rejoined].contains(&0), "{seen:?}");
            }
            Ok(())
        });
    }
}
