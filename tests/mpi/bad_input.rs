//! Bad input is an error that names the cause and returns the buffer.

use std::fmt::Debug;

use guarded_mpi::BufferError;
use guarded_mpi::mpi::collective::SystemOperation;

use crate::support::*;

fn buffer() -> GuardedVec<u8> {
    guarded_vec![1, 2, 3]
}

#[track_caller]
fn assert_refused<B>(
    result: Result<impl Debug, BufferError<B>>,
    kind: ErrorKind,
    cause: &str,
) -> B {
    let (error, buffers) = result.unwrap_err().into_parts();
    assert!(error.kind() == kind && error.to_string().contains(cause), "{error:?}");
    buffers
}

/// A peer that needs no MPI call to make, and that rsmpi has not checked.
pub(crate) struct Unchecked(SimpleCommunicator, Rank);

impl AsCommunicator for Unchecked {
    type Out = SimpleCommunicator;

    fn as_communicator(&self) -> &SimpleCommunicator {
        &self.0
    }
}

impl Destination for Unchecked {
    fn destination_rank(&self) -> Rank {
        self.1
    }
}

pub(crate) fn rank(rank: Rank) -> Unchecked {
    Unchecked(SimpleCommunicator::world(), rank)
}

#[test]
fn mpi_must_be_running() {
    alone().run_bare(|| {
        assert_eq!(
            assert_refused(
                buffer().isend(&rank(0), 0),
                ErrorKind::NotInitialized,
                "not initialized"
            ),
            buffer()
        );
        let universe = guarded_mpi::initialize()?;
        assert_eq!(
            guarded_mpi::initialize().err().map(|error| error.kind()),
            Some(ErrorKind::AlreadyInitialized)
        );
        drop(universe);
        assert_eq!(
            assert_refused(buffer().isend(&rank(0), 0), ErrorKind::Finalized, "finalized"),
            buffer()
        );
        assert_eq!(
            guarded_mpi::initialize().err().map(|error| error.kind()),
            Some(ErrorKind::Finalized)
        );
        Ok(())
    });
}

#[test]
fn tags_ranks_and_ranges_are_checked() {
    alone().run(|world| {
        let me = world.this_process();
        assert_eq!(
            assert_refused(
                buffer().isend(&me, guarded_mpi::ANY_TAG),
                ErrorKind::InvalidTag,
                "out of range"
            ),
            buffer()
        );
        assert_eq!(
            assert_refused(buffer().irecv(&me, -7), ErrorKind::InvalidTag, "tag -7"),
            buffer()
        );
        assert_eq!(
            assert_refused(buffer().isend(&rank(1), 0), ErrorKind::InvalidRank, "rank 1"),
            buffer()
        );
        assert_eq!(
            assert_refused(
                buffer().isend_shards(world, 0..i32::MAX, 0),
                ErrorKind::InvalidRank,
                "not in"
            ),
            buffer()
        );
        assert_eq!(
            assert_refused(buffer().irecv_shards(world, 0..0, 0), ErrorKind::InvalidRank, "0..0"),
            buffer()
        );
        assert_refused(buffer().irecv_from_each(&[me, me], 0), ErrorKind::InvalidLength, "among 2");
        // One bad peer stops the messages to the good ones too.
        assert_refused(
            buffer().isend_to_each(&[rank(0), rank(9)], 0),
            ErrorKind::InvalidRank,
            "rank 9",
        );
        for (start, end) in [(0, 3), (3, 1), (0, usize::MAX)] {
            assert_eq!(
                buffer().isend_range(start..=end, &me, 0).unwrap_err().kind(),
                ErrorKind::OutOfBounds
            );
            assert_eq!(
                buffer().irecv_range(start..=end, &me, 0).unwrap_err().kind(),
                ErrorKind::OutOfBounds
            );
        }
        assert!(GuardedVec::<u8>::try_recv(&me, guarded_mpi::ANY_TAG)?.is_none());
        assert_eq!(
            buffer().isend(&rank(guarded_mpi::mpi::ffi::MPI_PROC_NULL), 0)?.wait()?,
            buffer()
        );
        Ok(())
    });
}

#[test]
fn the_threading_level_is_enforced() {
    alone().threading(Threading::Funneled).run(|_| {
        // Before the main thread has used the crate, and after.
        for _ in 0..2 {
            let send =
                || assert_refused(buffer().isend(&rank(0), 0), ErrorKind::WrongThread, "Funneled");
            assert_eq!(std::thread::spawn(send).join().unwrap(), buffer());
            guarded_mpi::progress()?;
        }
        Ok(())
    });
}

#[test]
fn a_bad_variable_is_named() {
    for (name, value) in [
        ("COPY_THRESHOLD", "lots"),
        ("ON_CONFLICT", "ignore"),
        ("PATIENCE", "-1s"),
        ("REPORT", "2"),
    ] {
        alone().set(name, value).run_bare(|| {
            let cause = format!("GUARDED_MPI_{name} is {value:?}");
            assert!(
                guarded_mpi::initialize().is_err_and(|error| error.to_string().contains(&cause))
            );
            assert_eq!(
                assert_refused(buffer().isend(&rank(0), 0), ErrorKind::InvalidConfig, &cause),
                buffer()
            );
            Ok(())
        });
    }
}

#[test]
fn collective_lengths_are_checked_before_mpi_sees_them() {
    ranks(2).run(|world| {
        let (me, sum) = (world.this_process(), SystemOperation::sum());
        let of = |len| guarded_vec![0u8; len];
        let attempts = [
            buffer().iall_reduce(of(2), world, sum),
            buffer().ireduce(of(2), &me, sum),
            buffer().iscan(of(4), world, sum),
            buffer().igather(of(5), &me),
            buffer().iall_gather(of(7), world),
            buffer().iscatter(of(2), &me),
            buffer().iall_to_all(of(3), world),
            buffer().ireduce_scatter_block(of(1), world, sum),
            buffer().ireduce_scatter(&[3], of(3), world, sum),
            buffer().iall_gather_varcount(of(4), &[2, 2], world),
            buffer().igather_varcount(of(5), &[3, 3], &me),
            buffer().iscatter_varcount(&[usize::MAX, 4], of(4), &me),
            buffer().iall_to_all_varcount(&[1, 2], of(6), &[3, 3], world),
        ];
        for attempt in attempts {
            assert_eq!(assert_refused(attempt, ErrorKind::InvalidLength, "").0, buffer());
        }
        assert_eq!(buffer().iall_reduce(of(3), world, sum)?.wait()?.1, [2, 4, 6]);
        Ok(())
    });
}

#[test]
fn an_error_from_mpi_at_the_start_returns_open_buffers() {
    alone().run(|world| {
        let floats = || guarded_vec![1.0f64; LARGE / 8];
        let attempt = floats().iall_reduce(floats(), world, SystemOperation::bitwise_xor());
        let (send, receive) = assert_refused(attempt, ErrorKind::Mpi, "iall_reduce");
        assert_eq!(
            [send.as_ptr(), receive.as_ptr()].map(protection),
            [region::Protection::READ_WRITE; 2]
        );
        assert_eq!(
            (send == floats(), receive == floats(), counters().operations_in_flight),
            (true, true, 0)
        );
        Ok(())
    });
}

#[test]
fn the_largest_tag_is_the_last_that_works() {
    alone().run(|world| {
        let (me, largest) = (world.this_process(), guarded_mpi::max_tag()?);
        guarded_vec![7u8].isend_detached(&me, largest)?;
        assert_eq!(GuardedVec::<u8>::recv(&me, guarded_mpi::ANY_TAG)?.1.tag(), largest);
        let too_large = guarded_vec![7u8].isend(&me, largest.wrapping_add(1));
        assert_refused(too_large, ErrorKind::InvalidTag, &largest.to_string());
        Ok(())
    });
}
