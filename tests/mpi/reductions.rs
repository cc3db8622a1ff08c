//! Reductions of one value, and by a Rust function.

use std::sync::Arc;

use guarded_mpi::bytemuck::AnyBitPattern;
use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::{Operator, Ticket, detached};

use crate::support::*;

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Equivalence, AnyBitPattern)]
#[repr(C)]
pub(crate) struct Padded {
    pub(crate) small: u8,
    pub(crate) large: f64,
    pub(crate) last: u16,
}

#[test]
fn one_value_is_reduced_with_no_buffer() {
    assert_eq!(size_of::<Ticket<Padded>>(), 2 * size_of::<usize>());
    for count in [1, 3] {
        ranks(count).quiet().run(|world| {
            let (comm, rank, last): (&dyn Communicator, _, _) =
                (world, world.rank(), world.size() - 1);
            let (own, sum, up_to) = (rank + 1, SystemOperation::sum, |n: Rank| n * (n + 1) / 2);
            let all = detached::iall_reduce_value(own, comm, sum())?;
            let rooted = detached::ireduce_value(own, &world.process_at_rank(last), sum())?;
            drop(detached::iall_reduce_value(0.5, comm, sum())?);
            let scan = detached::iscan_value(own, comm, sum())?;
            let before = detached::iexclusive_scan_value(own, comm, sum())?;
            // The result outlives an operation that something else has retired.
            guarded_mpi::wait_all()?;
            assert_eq!(before.wait()?, (rank > 0).then(|| up_to(rank)));
            assert_eq!(pollster::block_on(scan.into_future())?, up_to(own));
            assert_eq!(rooted.wait()?, (rank == last).then(|| up_to(own)));
            assert_eq!(all.wait()?, up_to(last + 1));
            let padded = Padded { small: 0, large: 0.0, last: 0 };
            assert_refused(
                detached::iall_reduce_value(padded, comm, sum()),
                ErrorKind::Mpi,
                "Padded",
            );
            Ok(())
        });
    }
}

#[test]
fn an_extreme_comes_with_its_lowest_location() {
    ranks(4).quiet().run(|world| {
        let rank = world.rank() as usize;
        let (value, location) = ([f64::NAN, -2.0, 7.0, -2.0][rank], (1 << 40) - rank);
        assert_eq!(
            detached::iall_min_location(value, location, world)?.wait()?,
            (-2.0, (1 << 40) - 3)
        );
        assert_eq!(detached::iall_max_location(value, rank, world)?.wait()?, (7.0, 2));
        let (nan, first) = detached::iall_max_location(f32::NAN, rank, world)?.wait()?;
        assert!(nan.is_nan() && first == 0);
        assert_eq!(detached::iall_max_location([3u8, 9, 9, 1][rank], rank, world)?.wait()?, (9, 1));
        let padded = |rank: usize| Padded { small: 1, large: -(rank as f64), last: 5 };
        assert_eq!(detached::iall_min_location(padded(rank), rank, world)?.wait()?, (padded(3), 3));
        Ok(())
    });
}

#[test]
fn a_function_may_capture_and_need_not_commute() {
    ranks(4).quiet().run(|world| {
        let (rank, base) = (world.rank() as usize, Arc::new(10u64));
        let captured = Arc::clone(&base);
        let join = Operator::ordered(move |a: u64, b: u64| a * captured.pow(b.ilog10() + 1) + b);
        let digit = rank as u64 + 1;
        for len in [1, 140_000] {
            let (input, mut output) = (guarded_vec![digit; len], GuardedVec::zeroed(len));
            // Two functions are under way at once.
            let all = detached::iall_reduce(&input, &mut output, world, &join)?;
            let product =
                detached::iall_reduce_value(digit, world, Operator::commutative(|a, b| a * b))?;
            assert_eq!(product.wait()?, 24);
            all.wait()?;
            assert!(output == vec![1234; len]);
            detached::iscan(&input, &mut output, world, &join)?;
            assert!(output == vec![[1, 12, 123, 1234][rank]; len]);
            detached::ireduce(&input, &mut output, &world.process_at_rank(2), &join)?;
            assert!(rank != 2 || output == vec![1234; len]);
            detached::ireduce_scatter_block(&vec![digit; 4 * len], &mut output, world, &join)?;
            assert!(output == vec![1234; len]);
        }
        drop(join);
        guarded_mpi::wait_all()?;
        assert_eq!(Arc::strong_count(&base), 1, "the function was kept");
        Ok(())
    });
}

#[test]
fn a_function_combines_padded_structs() {
    ranks(3).quiet().run(|world| {
        let add = Operator::commutative(|a: Padded, b: Padded| Padded {
            small: a.small + b.small,
            large: a.large + b.large,
            last: a.last.max(b.last),
        });
        let own = |at: usize| Padded { small: 2, large: at as f64, last: world.rank() as u16 };
        let sum = |at: usize| Padded { small: 6, large: 3.0 * at as f64, last: 2 };
        assert_eq!(detached::iall_reduce_value(own(5), world, &add)?.wait()?, sum(5));
        for len in [3, 50_000] {
            let mut values = GuardedVec::from_fn(len, own);
            detached::iall_reduce_in_place(&mut values, world, &add)?;
            assert!(values.iter().copied().eq((0..len).map(sum)));
        }
        Ok(())
    });
}

#[test]
fn a_panic_as_a_function_is_dropped_unwinds_through_no_other_operation() {
    struct Unwilling;
    impl Drop for Unwilling {
        fn drop(&mut self) {
            panic!("cannot let go");
        }
    }
    alone().promptly().fails().prints("a panic in a reduction: cannot let go").run(|world| {
        let unwilling = Unwilling;
        let add = Operator::ordered(move |a: i32, b: i32| a + b + size_of_val(&unwilling) as i32);
        drop(detached::iall_reduce_value(1, world, add)?);
        Ok(guarded_mpi::wait_all()?)
    });
}

#[test]
fn a_panic_in_a_function_ends_the_job_with_its_message() {
    let job = ranks(2).promptly().fails().prints("a panic in a reduction: cannot join 0 and 1");
    job.run(|world| {
        let refuse = Operator::ordered(|a: i32, b: i32| panic!("cannot join {a} and {b}"));
        detached::iall_reduce_value(world.rank(), world, refuse)?.wait()?;
        Ok(())
    });
}
