//! Correct programs that look suspicious. The whole suite also runs under the check.

use std::time::Duration;

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::{ArrayOf, detached};

use super::checked;
use crate::support::*;

#[derive(Debug, Clone, Copy, PartialEq, Equivalence, bytemuck::AnyBitPattern)]
struct Padded(u8, f64, u16);

#[derive(Debug, Clone, Copy, PartialEq, Equivalence, bytemuck::AnyBitPattern)]
#[repr(C)]
struct TwoPadded(u8, f64, u16, u8, f64, u16);

#[test]
fn types_match_by_their_signatures() {
    checked(2).quiet().run(|world| {
        let (peer, root) = (world.process_at_rank(1 - world.rank()), world.process_at_rank(0));
        for len in [0, 1, 20, 100_000] {
            detached::isend(&vec![ArrayOf([1.5f64; 3]); len], &peer, 0)?;
            assert_eq!(GuardedVec::<f64>::recv(&peer, 0)?.0, vec![1.5; 3 * len]);
            detached::isend(&vec![Padded(1, 2.5, 3); 2 * len], &peer, 0)?;
            assert_eq!(GuardedVec::recv(&peer, 0)?.0, vec![TwoPadded(1, 2.5, 3, 1, 2.5, 3); len]);
            detached::isend(&vec![true; len], &peer, 0)?;
            assert_eq!(GuardedVec::<bool>::recv_checked(&peer, 0)?.0, vec![true; len]);
            match world.rank() {
                0 => _ = guarded_vec![ArrayOf([1u32; 2]); len].ibroadcast(&root)?.wait()?,
                _ => assert_eq!(
                    guarded_vec![0u32; 2 * len].ibroadcast(&root)?.wait()?,
                    vec![1; 2 * len]
                ),
            }
        }
        detached::isend(&[0u16; 0], &peer, 0)?;
        GuardedVec::<f64>::recv(&peer, 0)?;
        Ok(())
    });
}

/// All the messages are the same eight bytes on one tag, so nothing but their order tells them apart.
#[test]
fn plain_calls_are_mixed_in_and_memory_stays_flat() {
    for level in [Threading::Single, Threading::Multiple] {
        checked(2).limit(Duration::from_secs(120)).threading(level).quiet().run(|world| {
            let (comm, mut random) = (world.duplicate(), fastrand::Rng::with_seed(1));
            let (peer, mut early) = (comm.process_at_rank(1 - world.rank()), 0);
            for step in 0..60_000u64 {
                match (world.rank(), random.bool(), random.bool(), random.bool()) {
                    (0, true, true, _) => peer.send(&0f64),
                    (0, false, true, _) => peer.send(&0u64),
                    (0, true, false, _) => detached::isend(&[0f64], &peer, 0)?.wait()?,
                    (0, false, false, _) => detached::isend(&[0u64], &peer, 0)?.wait()?,
                    (_, true, _, true) => _ = peer.receive::<f64>(),
                    (_, false, _, true) => _ = peer.receive::<u64>(),
                    (_, true, _, false) => _ = GuardedVec::<f64>::recv(&peer, 0)?,
                    (_, false, _, false) => _ = guarded_vec![0u64].irecv(&peer, 0)?.wait()?,
                }
                if step % 500 == 0 {
                    world.barrier();
                    assert_eq!(
                        detached::iall_reduce_value(step, &comm, SystemOperation::max())?.wait()?,
                        step
                    );
                }
                if step == 20_000 {
                    early = memory("RssAnon");
                }
            }
            // On `cm`, memory grows by about 11 MiB before it levels off, with the check off too.
            let slack = if is_on_cm() { 12 << 20 } else { 1 << 20 };
            assert!(memory("RssAnon") < early + slack, "{early} to {}", memory("RssAnon"));
            Ok(())
        });
    }
}

#[test]
fn a_slow_rank_is_no_deadlock_and_starting_does_not_wait_for_it() {
    for level in [Threading::Single, Threading::Multiple] {
        checked(3).set("PATIENCE", "200ms").threading(level).quiet().run(|world| {
            let rank = world.rank();
            if rank == 0 {
                await_go(1);
                // A longer wait than twice the patience is the subject.
                std::thread::sleep(Duration::from_secs(1));
                detached::isend(&[1u8], &world.process_at_rank(2), 0)?;
            } else if rank == 2 {
                GuardedVec::<u8>::recv(&world.any_process(), 0)?;
            }
            let barrier = guarded_mpi::ibarrier(world)?;
            if rank == 1 {
                go(0);
            }
            barrier.wait()?;

            // Rank 0 is in a plain wait, which the check cannot see into, for a slow rank.
            match rank {
                0 => _ = world.any_process().receive::<u8>(),
                1 => std::thread::sleep(Duration::from_secs(1)),
                _ => return Ok(GuardedVec::<u8>::recv(&world.process_at_rank(0), 0).map(drop)?),
            }
            world.process_at_rank(2 - 2 * rank).send(&1u8);
            Ok(())
        });
    }
}
