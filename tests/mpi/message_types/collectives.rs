//! Rank 1 takes part with integers in place of the enum and the `bool`s.

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::{Operator, detached};

use super::*;

#[test]
fn an_invalid_value_fails_each_rank_that_a_collective_brings_it_to() {
    ranks(2).run(|world| {
        let root = world.process_at_rank(1);
        for len in LENS {
            // The blocks lie apart, and in the other order.
            let blocks = [len + 1..2 * len + 1, 0..len];
            if world.rank() == 1 {
                let (own, room) = (spoilt(len), || GuardedVec::<Raw>::zeroed(2 * len + 1));
                detached::ibroadcast(&mut GuardedVec::from(&own[..]), &root)?.wait()?;
                detached::iall_gather_varcount(&own, room().part_mut(&blocks)?, world)?.wait()?;
                GuardedVec::<Raw>::all_gather(&own, world)?;
                continue;
            }
            let failed = guarded_vec![OLD; len].ibroadcast(&root)?.wait().unwrap_err();
            assert_eq!(failed.kind(), ErrorKind::InvalidData);
            assert_holds(&failed.into_buffer(), &repaired(len));

            let (own, mut all) = (vec![good(5); len], guarded_vec![OLD; 2 * len + 1]);
            let gathering = detached::iall_gather_varcount(&own, all.part_mut(&blocks)?, world)?;
            assert_invalid_at(gathering.wait(), 2 * len - 2);
            assert_holds(&all, &[repaired(len), vec![OLD], own.clone()].concat());

            assert_invalid_at(GuardedVec::<Good>::all_gather(&own, world), 2 * len - 2);
        }
        Ok(())
    });
}

#[test]
fn no_operator_is_given_an_invalid_value() {
    ranks(2).run(|world| {
        for (len, is_first) in LENS.into_iter().flat_map(|len| [(len, false), (len, true)]) {
            if is_first == (world.rank() == 0) {
                // It prefers the invalid ones, whichever rank combines them.
                let worse = |a: Raw, b: Raw| if a == raw(OLD) { b } else { a };
                let mut own = GuardedVec::from(&spoilt(len)[..]);
                let _ = detached::iall_reduce_in_place(&mut own, world, Operator::ordered(worse))?
                    .wait();
                continue;
            }
            let newer = Operator::ordered(move |a: Good, b: Good| {
                assert!(a.heat.min(b.heat) < len as u64 - 2, "an invalid value was passed");
                if a == OLD { b } else { a }
            });
            let mut own = guarded_vec![OLD; len];
            let reducing = detached::iall_reduce_in_place(&mut own, world, newer)?;
            assert_invalid_at(reducing.wait(), len - 2);
            assert_holds(&own, &repaired(len));
        }
        Ok(())
    });
}

#[test]
fn valid_values_are_reduced_though_zeroes_are_invalid() {
    ranks(3).run(|world| {
        let rank = world.rank() as usize;
        let phase = good(rank).phase;
        let later = Operator::ordered(|_, b: Phase| b);
        let before = detached::iexclusive_scan_value(phase, world, later)?.wait()?;
        assert_eq!(before, rank.checked_sub(1).map(|rank| good(rank).phase));
        assert_eq!(detached::iall_max_location(good(rank), rank, world)?.wait()?, (good(1), 1));

        let highest = detached::iall_reduce_value(phase, world, SystemOperation::max())?.wait()?;
        assert_eq!(highest, Phase::Liquid);
        guarded_mpi::message_type! {
            #[derive(Debug, Clone, Copy, PartialEq)]
            enum Spin { Down = -1, Up = 1 }
        }
        let spin = if rank == 1 { Spin::Down } else { Spin::Up };
        let lowest = detached::iall_reduce_value(spin, world, SystemOperation::min())?.wait()?;
        assert_eq!(lowest, Spin::Down);
        let sum = detached::iall_reduce_value(phase, world, SystemOperation::sum())?;
        assert_invalid_at(sum.wait(), 0);
        assert!(
            detached::iall_reduce_value(rank == 2, world, SystemOperation::logical_or())?.wait()?
        );

        for len in LENS {
            let blank = Cell { phase: Phase::Solid, heat: 0, is_wall: [false; 3] };
            assert_holds(&GuardedVec::zeroed(len), &vec![blank; len]);
            let (all, _) = GuardedVec::all_gather(&vec![good(rank); len], world)?;
            assert!(all.into_iter().eq((0..3 * len).map(|index| good(index / len))));
        }
        Ok(())
    });
}
