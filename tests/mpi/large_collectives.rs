//! Collectives of more elements than an `int` can count. `conformance` runs every one of them past a
//! simulated limit.

use std::time::Duration;

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::datatype::{Partition, PartitionMut};
use guarded_mpi::mpi::environment::library_version;
use guarded_mpi::mpi::request;
use guarded_mpi::{InPlace, Input, detached};

use crate::support::*;

#[test]
fn plain_peers_take_part_where_their_own_side_is_small() {
    let job = ranks(3).unchecked().env("GUARDED_TEST_LARGEST_COUNT", "100");
    job.promptly().quiet().run(|world| {
        let (rank, root) = (world.rank() as usize, world.process_at_rank(0));
        let library = library_version()?;
        let is_open_mpi = library.contains("Open MPI");
        // On the others a plain broadcast or all-gather of 2 GiB fails, so ours makes other calls.
        let version = library.strip_prefix("MPICH Version:").unwrap_or_default().trim_start();
        let can_broadcast = !is_on_intel() && !version.starts_with('4');
        for counts in [[150, 9001, 70], [0, 151, 70], [150, 0, 70], [151, 0, 70], [200; 3]] {
            let starts = [0, counts[0], counts[0] + counts[1]];
            let all = Vec::from_iter(0..counts.iter().sum::<usize>() as u32);
            let own = &all[starts[rank]..][..counts[rank]];
            let [mut everyone, mut share, mut copy] =
                [all.len(), own.len(), all.len()].map(GuardedVec::<u32>::zeroed);
            // Open MPI's root can send an empty block only if a large number divides every count.
            let can_scatter = counts != [151, 0, 70] || !is_open_mpi;
            // Where a block is empty, a plain rank of Open MPI cannot take part in an all-gather.
            let can_all_gather = can_broadcast && !(is_open_mpi && counts.contains(&0));
            if rank == 0 {
                let mut gathered = GuardedVec::zeroed(all.len());
                detached::igather_varcount(own, gathered.part_mut(..)?.split(&counts)?, &root)?;
                assert_eq!(gathered, all);
                let scatter = detached::iscatter_varcount(
                    Input::from(&all).split(&counts)?,
                    &mut share,
                    &root,
                );
                if !can_scatter {
                    assert_refused(scatter, ErrorKind::InvalidLength, "cannot place these blocks");
                }
                if can_all_gather {
                    detached::iall_gather_varcount(
                        own,
                        everyone.part_mut(..)?.split(&counts)?,
                        world,
                    )?;
                }
                copy.copy_from_slice(&all);
                if can_broadcast {
                    detached::ibroadcast(&mut copy, &root)?;
                }
            } else {
                let [counts, starts] = [counts, starts].map(|it| it.map(|it| it as i32));
                let mut blocks = PartitionMut::new(&mut everyone[..], &counts[..], &starts[..]);
                request::scope(|scope| {
                    root.immediate_gather_varcount_into(scope, own).wait();
                    if can_scatter {
                        root.immediate_scatter_varcount_into(scope, &mut share[..]).wait();
                    }
                    if can_all_gather {
                        world.immediate_all_gather_varcount_into(scope, own, &mut blocks).wait();
                    }
                    if can_broadcast {
                        root.immediate_broadcast_into(scope, &mut copy[..]).wait();
                    }
                });
            }
            assert!((share == own || !can_scatter) && (everyone == all || !can_all_gather));
            assert!(copy == all || !can_broadcast);

            // Each rank sends every rank its own block, so that each receives them all.
            let (repeated, mut received) = (own.repeat(3), GuardedVec::<u32>::zeroed(all.len()));
            if rank == 0 {
                let output = received.part_mut(..)?.split(&counts)?;
                detached::iall_to_all_varcount(&repeated, output, world)?;
            } else {
                let [counts, starts] = [counts, starts].map(|it| it.map(|it| it as i32));
                let len = own.len() as i32;
                let sent = Partition::new(&repeated[..], [len; 3], [0, len, 2 * len]);
                let mut blocks = PartitionMut::new(&mut received[..], counts, starts);
                request::scope(|scope| {
                    world.immediate_all_to_all_varcount_into(scope, &sent, &mut blocks).wait();
                });
            }
            assert_eq!(received, all);
        }
        Ok(())
    });
}

#[test]
fn two_gibibytes_of_bytes_are_broadcast_gathered_scattered_and_reduced() {
    const LEN: usize = (1 << 31) + (64 << 20) + 2;
    /// Only some places are written and read: the ends, and those around where an `int` ends.
    const MARKS: [usize; 8] =
        [0, (1 << 30) - 1, 1 << 30, LEN / 2 - 1, LEN / 2, (1 << 31) - 1, 1 << 31, LEN - 1];
    ranks(2).limit(Duration::from_secs(600)).quiet().run(|world| {
        let (rank, root) = (world.rank() as u8, world.process_at_rank(0));
        let mut bytes = GuardedVec::<u8>::zeroed(LEN);
        let value = |rank: u8, at: usize| 100 * rank + (at % 53) as u8;
        let mark = |bytes: &mut GuardedVec<u8>| MARKS.map(|at| bytes[at] = value(rank, at));
        let check = |bytes: &GuardedVec<u8>, expected: &dyn Fn(usize) -> u8| {
            assert_eq!(MARKS.map(|at| bytes[at]), MARKS.map(expected));
        };

        mark(&mut bytes);
        detached::ibroadcast(&mut bytes, &root)?.wait()?;
        check(&bytes, &|at| value(0, at));

        let last = world.process_at_rank(1);
        mark(&mut bytes);
        let buffer = bytes.part_mut(..if rank == 1 { LEN } else { LEN / 2 })?;
        detached::iscatter(InPlace, buffer, &last)?.wait()?;
        check(&bytes, &|at| value(if at < LEN / 2 { 1 } else { rank }, at));

        // The first count and the second displacement are both too large.
        let counts = [(1 << 31) + 3, LEN - (1 << 31) - 3];
        mark(&mut bytes);
        detached::iall_gather_varcount(InPlace, bytes.part_mut(..)?.split(&counts)?, world)?
            .wait()?;
        check(&bytes, &|at| value((at >= counts[0]).into(), at));

        mark(&mut bytes);
        detached::ireduce(InPlace, &mut bytes, &root, SystemOperation::bitwise_xor())?.wait()?;
        check(&bytes, &|at| if rank == 0 { value(0, at) ^ value(1, at) } else { value(1, at) });
        Ok(())
    });
}
