//! `.await` and a raw access, which the helper thread serves, against `wait`.

use std::time::Duration;

use guarded_mpi::kind::Kind;
use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::{GuardedVec, InFlight, guarded_vec, mpi::traits::*};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use crate::World;
use crate::measure::{Comparison, MIB, Samples, Target, interleave, report, time};
use crate::work::{WORD, fill, sum};

const LEN: usize = 4 * MIB / WORD;

/// What is sent, and what is received into.
type Buffers = (GuardedVec<u64>, GuardedVec<u64>);

#[derive(Clone, Copy)]
enum Operation {
    Send,
    Receive,
    Reduce,
    AllReduce,
}

#[derive(Clone, Copy)]
enum Manner {
    Wait,
    Await,
    /// Writes to a word that is being sent, and then waits.
    RawWrite(*mut u64),
    /// Reads a word that is being received, expecting this value, and then waits.
    RawRead(*const u64, u64),
}

impl Operation {
    /// The value that this rank receives, if any, when both ranks send `value`.
    fn result(self, rank: i32, value: u64) -> Option<u64> {
        match (self, rank) {
            (Self::Send, 1) | (Self::Receive, 0) => Some(value),
            (Self::Reduce, 0) | (Self::AllReduce, _) => Some(2 * value),
            _ => None,
        }
    }

    /// In a collective, both ranks use `manner`. The peer of a send or a receive just waits.
    fn perform(self, world: &World, (outbox, inbox): Buffers, manner: Manner) -> Buffers {
        let peer = world.process_at_rank(1 - world.rank());
        let root = world.process_at_rank(0);
        let add = SystemOperation::sum();
        let one_sided = if world.rank() == 0 { manner } else { Manner::Wait };
        match (self, world.rank()) {
            (Self::Reduce, _) => finish(outbox.ireduce(inbox, &root, add).unwrap(), manner),
            (Self::AllReduce, _) => finish(outbox.iall_reduce(inbox, world, add).unwrap(), manner),
            (Self::Send, 0) | (Self::Receive, 1) => {
                (finish(outbox.isend(&peer, 0).unwrap(), one_sided), inbox)
            }
            _ => (outbox, finish(inbox.irecv(&peer, 0).unwrap(), one_sided).0),
        }
    }
}

fn finish<K: Kind>(pending: InFlight<u64, K>, manner: Manner) -> K::Output<u64> {
    match manner {
        Manner::Wait => {}
        Manner::Await => return pollster::block_on(pending.into_future()).unwrap(),
        // SAFETY: `pending` keeps the buffer alive, and no slice of it is.
        Manner::RawWrite(word) => unsafe { word.write_volatile(0) },
        // SAFETY: as above.
        Manner::RawRead(word, expected) => assert_eq!(unsafe { word.read_volatile() }, expected),
    }
    pending.wait().unwrap()
}

/// The rival waits on the same buffers, since taking a pointer may change how they are guarded.
fn compare(world: &World, operation: Operation, is_raw: bool) -> Comparison {
    let mut buffers = Some((guarded_vec![0u64; LEN], guarded_vec![0u64; LEN]));
    let mut value = 0;
    let [waited, other] = interleave(15, 3, |contender| {
        value += 1;
        let result = operation.result(world.rank(), value);
        let (mut outbox, mut inbox) = buffers.take().unwrap();
        fill(&mut outbox, value);
        let other_manner = match (is_raw, result) {
            (false, _) => Manner::Await,
            (true, None) => Manner::RawWrite(outbox.as_mut_ptr().wrapping_add(LEN - 1)),
            (true, Some(word)) => Manner::RawRead(inbox.as_mut_ptr().wrapping_add(LEN - 1), word),
        };
        let manner = [Manner::Wait, other_manner][contender];
        world.barrier();
        let seconds = time(|| {
            buffers = Some(operation.perform(world, (outbox, inbox), manner));
            world.barrier(); // The slower rank counts.
        });
        if let (Some(word), Some((_, inbox))) = (result, &buffers) {
            assert_eq!(sum(inbox), LEN as u64 * word, "the sum is wrong");
        }
        seconds
    });
    Comparison::new(&other, &waited)
}

/// Of all the threads of this process.
fn processor_seconds() -> f64 {
    let usage = getrusage(UsageWho::RUSAGE_SELF).unwrap();
    (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6
}

fn idle_await(world: &World) {
    let peer = world.process_at_rank(1 - world.rank());
    let buffer = guarded_vec![0u64; LEN];
    world.barrier();
    if world.rank() == 1 {
        std::thread::sleep(Duration::from_secs(1));
        return peer.send(&buffer[..]);
    }
    let receiving = buffer.irecv(&peer, 0).unwrap();
    let before = processor_seconds();
    let seconds = time(|| _ = finish(receiving, Manner::Await));
    let share = (processor_seconds() - before) / seconds;
    report("an idle .await of 1 s: share of a core", &Samples(vec![share]), Target::AtMost(0.1));
}

pub(crate) fn run(world: &World) {
    for (name, operation) in [
        ("isend", Operation::Send),
        ("irecv", Operation::Receive),
        ("ireduce", Operation::Reduce),
        ("iall_reduce", Operation::AllReduce),
    ] {
        for (manner, is_raw) in [(".await", false), ("raw access", true)] {
            compare(world, operation, is_raw)
                .report(format_args!("{name} of 4 MiB: {manner} / wait"), Target::AtMost(1.25));
        }
    }
    idle_await(world);
}
