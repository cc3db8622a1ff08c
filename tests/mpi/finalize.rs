//! How a job ends.

use crate::support::*;

#[test]
fn finalize_drains_sends_whoever_initialized_mpi() {
    for job in [ranks(2), ranks(2).threading(Threading::Single)] {
        job.quiet().run(|world| {
            if world.rank() == 1 {
                await_go(0);
                std::thread::sleep(std::time::Duration::from_millis(100));
                assert_filled(&world.process_at_rank(0).receive_vec().0, LARGE, 1);
                return Ok(());
            }
            std::mem::forget(guarded_vec![1u8; LARGE].isend(&world.process_at_rank(1), 0)?);
            go(1);
            Ok(())
        });
    }
}

#[test]
fn a_handle_gives_its_result_after_finalize() {
    alone().run_bare(|| {
        let universe = guarded_mpi::mpi::initialize().unwrap();
        let world = universe.world();
        let receiving = guarded_vec![0u8; LARGE].irecv(&world.this_process(), 0)?;
        let sending = guarded_vec![1u8; LARGE].isend(&world.this_process(), 0)?;
        drop(universe);
        assert_eq!(counters().operations_in_flight, 0);
        assert_filled(&receiving.wait()?.0, LARGE, 1);
        kernel_zeroes(&mut sending.wait()?);
        Ok(())
    });
}

#[test]
fn a_send_that_is_never_received_is_named() {
    let job = ranks(2).unchecked().set("PATIENCE", "50ms").set("FINALIZE_TIMEOUT", "300ms").fails();
    job.prints("MPI_Finalize is still waiting for 1 pending")
        .prints("isend_detached to peer 1, tag 77")
        .prints("gives up")
        .run(|world| {
            if world.rank() == 0 {
                guarded_vec![1u8; LARGE].isend_detached(&world.process_at_rank(1), 77)?;
            }
            Ok(())
        });
}

#[test]
fn a_receive_that_is_never_matched_is_named_and_cancelled() {
    alone().set("PATIENCE", "50ms").prints("irecv from any peer, any tag").run(|world| {
        std::mem::forget(
            guarded_vec![0u8; LARGE].irecv(&world.any_process(), guarded_mpi::ANY_TAG)?,
        );
        Ok(())
    });
}

#[test]
fn a_panic_on_one_rank_ends_the_job() {
    for job in [ranks(2), ranks(2).threading(Threading::Single)] {
        job.fails().prints("deliberate").prints("ending the job after a panic").run(|world| {
            let _sending =
                guarded_vec![1u8; LARGE].isend(&world.process_at_rank(1 - world.rank()), 0)?;
            assert!(world.rank() == 1, "deliberate");
            expect_later(&[])
        });
    }
}

#[test]
fn killing_one_rank_ends_a_job_whose_writer_is_held() {
    ranks(2).fails().run(|world| {
        if world.rank() == 1 {
            await_go(0);
            return Ok(nix::sys::signal::raise(nix::sys::signal::SIGKILL)?);
        }
        let mut buffer = guarded_vec![1u8; LARGE];
        buffer.isend_detached(&world.process_at_rank(1), 0)?;
        assert_held(|| Alias::of(&mut buffer).write(0, 2));
        Ok(())
    });
}

#[test]
fn the_report_names_the_line_that_blocked_a_writer() {
    let site = format!("in 1 waits for operations started at {}", site("the send"));
    let job = ranks(2)
        .set("REPORT", "1")
        .prints_times("threading level Multiple", 2)
        .prints_times("huge pages: ", 2);
    job.prints("sends: 1 protected").prints(site).run(|world| {
        if world.rank() == 1 {
            return expect_later(&[(LARGE, 1)]);
        }
        let mut buffer = guarded_vec![1u8; LARGE];
        buffer.isend_detached(&world.process_at_rank(1), 0)?; // the send
        assert_held(|| buffer.fill(2));
        Ok(())
    });
}

#[test]
fn no_helper_is_inside_a_library_that_has_stopped_locking() {
    use std::ffi::{c_int, c_void};
    use std::task::{Context, Poll, Waker};

    use guarded_mpi::mpi::{environment::library_version, ffi};

    /// Finalize calls it before it tells the crate. It gives a helper a receive to complete.
    extern "C" fn first_of_all(
        _: ffi::MPI_Comm,
        _: c_int,
        _: *mut c_void,
        _: *mut c_void,
    ) -> c_int {
        SimpleCommunicator::world().this_process().send(&7u8);
        std::thread::sleep(std::time::Duration::from_millis(100));
        println!("<{} pending>", counters().operations_in_flight);
        0
    }

    type Any = *mut c_void;
    extern "C" fn never_copy(
        _: ffi::MPI_Comm,
        _: c_int,
        _: Any,
        _: Any,
        _: Any,
        _: *mut c_int,
    ) -> c_int {
        unreachable!("the communicator is not duplicated")
    }

    let keeps_locking = library_version().unwrap().contains("Open MPI");
    let job = if keeps_locking { alone() } else { alone().prints("<1 pending>") };
    job.unchecked().run_bare(|| {
        let universe = guarded_mpi::initialize()?;
        let receiving = guarded_vec![0u8].irecv(&universe.world().this_process(), 0)?;
        let mut future = std::pin::pin!(receiving.into_future());
        let mut context = Context::from_waker(Waker::noop());
        assert!(future.as_mut().poll(&mut context).is_pending());
        let (mut key, nothing) = (0, std::ptr::null_mut());
        unsafe {
            ffi::MPI_Comm_create_keyval(Some(never_copy), Some(first_of_all), &mut key, nothing);
            ffi::MPI_Comm_set_attr(ffi::RSMPI_COMM_SELF, key, nothing);
        }
        drop(universe);
        assert!(matches!(future.poll(&mut context), Poll::Ready(Ok((inbox, _))) if inbox == [7]));
        Ok(())
    });
}
