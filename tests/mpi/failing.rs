//! A failure reaches the program once, or is printed. It never reads as success.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use guarded_mpi::{Error, Status, Ticket};

use crate::stderr_log::{StderrLog, await_text};
use crate::support::*;

/// Elements on each side of the ghost range.
const INTERIOR: usize = 24;

type Access = fn(&mut GuardedVec<u8>, Range<usize>) -> Result<(), Error>;

const FALLIBLE_ACCESSES: &[Access] = &[
    |field, ghost| field.slice(ghost).map(drop),
    |field, ghost| field.slice(ghost.end - 1..).map(drop),
    |field, _| field.slice_mut(..).map(drop),
    |field, ghost| {
        field
            .isend_range(ghost, &crate::bad_input::rank(guarded_mpi::mpi::ffi::MPI_PROC_NULL), 0)?
            .wait()
    },
    |field, ghost| {
        let world = SimpleCommunicator::world();
        field.irecv_range(ghost, &world.this_process(), 9)?.cancel().map(drop)
    },
    #[cfg(feature = "ndarray")]
    |field, _| field.view_part(field.len(), guarded_mpi::ndarray::s![..;2]).map(drop),
    #[cfg(feature = "ndarray")]
    |field, _| field.view_mut(field.len()).map(drop),
];

/// A field, its ghost range, and a receive into that range whose message is too long.
fn doomed_receive(len: usize) -> (GuardedVec<u8>, Range<usize>, Ticket<Status>) {
    let world = SimpleCommunicator::world();
    let mut field = guarded_vec![1u8; INTERIOR + len + INTERIOR];
    let ghost = INTERIOR..INTERIOR + len;
    let ticket = field.irecv_range(ghost.clone(), &world.this_process(), 0).unwrap();
    world.this_process().send(&vec![2u8; len + 1]);
    (field, ghost, ticket)
}

#[track_caller]
fn assert_truncated<T>(result: Result<T, Error>) {
    assert_eq!(result.err().map(|error| error.kind()), Some(ErrorKind::Truncated));
}

#[test]
fn the_first_fallible_access_after_a_failed_receive_gets_the_error() {
    alone().run(|_| {
        for len in SIZES {
            for access in FALLIBLE_ACCESSES {
                let (mut field, ghost, _) = doomed_receive(len);
                assert_truncated(access(&mut field, ghost.clone()));
                access(&mut field, ghost)?;
                guarded_mpi::wait_all()?;
            }
        }
        Ok(())
    });
}

#[test]
fn the_first_infallible_access_after_a_failed_receive_panics() {
    let accesses: [fn(&mut GuardedVec<u8>); 6] = [
        |field| _ = std::hint::black_box(field[INTERIOR]),
        |field| field[INTERIOR] = 3,
        |field| _ = std::hint::black_box(&field[..=INTERIOR]),
        |field| _ = std::hint::black_box(field.iter().max()),
        |field| field.fill(3),
        |field| _ = std::hint::black_box(field.clone()),
    ];
    alone().run(|_| {
        for len in SIZES {
            for access in accesses {
                let (mut field, _, _) = doomed_receive(len);
                let panic = catch_unwind(AssertUnwindSafe(|| access(&mut field))).unwrap_err();
                assert!(panic.downcast_ref::<String>().unwrap().contains("truncated"));
                access(&mut field);
            }
        }
        Ok(())
    });
}

#[test]
fn an_owned_operation_on_failed_elements_gets_the_error_and_the_buffer() {
    alone().run(|world| {
        for len in SIZES {
            let (field, _, _) = doomed_receive(len);
            let failed = field.isend(&world.this_process(), 1).unwrap_err();
            assert_eq!(failed.kind(), ErrorKind::Truncated);
            assert_eq!(failed.into_buffer().slice(..)?.len(), len + 2 * INTERIOR);
        }
        Ok(())
    });
}

#[test]
fn a_failure_is_kept_when_the_ticket_is_dropped_afterwards() {
    alone().run(|_| {
        for len in SIZES {
            let (field, ghost, ticket) = doomed_receive(len);
            until(|| guarded_mpi::progress().unwrap() == 0);
            drop(ticket);
            assert_truncated(field.slice(ghost));
        }
        Ok(())
    });
}

#[test]
fn an_error_that_was_returned_is_not_given_again() {
    type Observer = fn(Ticket<Status>) -> Result<(), Error>;
    let observers: [Observer; 4] = [
        |ticket| ticket.wait().map(drop),
        |mut ticket| {
            while let Tested::Pending(pending) = ticket.test()? {
                ticket = pending;
            }
            Ok(())
        },
        |ticket| {
            drop(ticket);
            while guarded_mpi::progress()? > 0 {}
            Ok(())
        },
        |ticket| {
            drop(ticket);
            guarded_mpi::wait_all()
        },
    ];
    alone().run(|_| {
        for len in SIZES {
            for observe in observers {
                let (field, _, ticket) = doomed_receive(len);
                assert_truncated(observe(ticket));
                field.slice(..)?;
            }
        }
        Ok(())
    });
}

#[test]
fn other_elements_are_unaffected_by_a_failed_receive() {
    alone().run(|world| {
        for len in SIZES {
            let (mut field, ghost, _) = doomed_receive(len);
            field.irecv_range(ghost.end.., &world.this_process(), 1)?;
            world.this_process().send_with_tag(&[3u8; INTERIOR][..], 1);
            assert_filled(field.slice(ghost.end..)?, INTERIOR, 3);
            assert_filled(field.slice_mut(..ghost.start)?, INTERIOR, 1);
            field[ghost.start - 1] = 4;
            assert_truncated(field.slice(ghost));
        }
        Ok(())
    });
}

#[test]
fn each_failed_receive_has_its_own_error() {
    alone().run(|world| {
        let (mut field, me) = (guarded_vec![0u8; 8], world.this_process());
        for ghost in [0..2, 6..8] {
            field.irecv_range(ghost, &me, 0)?;
            me.send(&[1u8; 3][..]);
        }
        assert_truncated(field.slice(6..));
        assert_truncated(field.slice(..2));
        field.slice(..)?;
        Ok(())
    });
}

#[cfg(feature = "ndarray")]
#[test]
fn a_failed_column_spoils_no_other_column() {
    use guarded_mpi::ndarray::s;
    alone().run(|world| {
        let (mut grid, me) = (guarded_vec![0u8; 12], world.this_process());
        grid.irecv_part((4, 3), s![.., 0], &me, 0)?;
        me.send(&[1u8; 5][..]);
        grid.view_part((4, 3), s![.., 1..])?;
        assert_truncated(grid.view_part((4, 3), s![2, ..]));
        Ok(())
    });
}

#[test]
fn growing_the_buffer_keeps_the_failure() {
    alone().run(|_| {
        for len in SIZES {
            for has_ended in [false, true] {
                let (mut field, ghost, ticket) = doomed_receive(len);
                until(|| !has_ended || guarded_mpi::progress().unwrap() == 0);
                drop(ticket);
                field.reserve(LARGE);
                field.push(5);
                assert_truncated(field.slice(ghost));
                assert_eq!(field.last(), Some(&5));
            }
        }
        Ok(())
    });
}

#[test]
fn a_buffer_whose_receive_failed_can_give_its_memory_back() {
    alone().run(|world| {
        let receiving = guarded_vec![1u8; LARGE].irecv(&world.this_process(), 0)?;
        world.this_process().send(&vec![1u8; LARGE + 1]);
        let mut buffer = receiving.wait().unwrap_err().into_buffer();
        assert_eq!(buffer[0], 1);
        buffer.truncate(1);
        buffer.shrink_to_fit();
        assert!(counters().buffer_bytes < 1 << 20);
        Ok(())
    });
}

#[test]
fn a_new_buffer_inherits_no_failure() {
    alone().run(|_| {
        for len in SIZES {
            let (field, _, ticket) = doomed_receive(len);
            until(|| guarded_mpi::progress().unwrap() == 0);
            drop((ticket, field));
            guarded_vec![1u8; len + 2 * INTERIOR].slice(..)?;
            // No one has been given the error yet.
            assert_truncated(guarded_mpi::wait_all());
        }
        Ok(())
    });
}

#[test]
fn a_live_error_is_printed_while_finalize_blocks() {
    let job = ranks(2).set("PATIENCE", "50ms").promptly();
    job.prints_times("-1111", 0).prints("-2222").run_bare(|| {
        let universe = guarded_mpi::initialize()?;
        let world = universe.world();
        let (folder, _owner) = common_folder();
        let log = folder.join("stderr");
        if world.rank() == 1 {
            await_text(&log, "-2222");
            return Ok(());
        }
        let _log = StderrLog::start(&log);
        let send = |tag| guarded_vec![1u8].isend_detached(&world.this_process(), tag);
        drop(send(-1111).unwrap_err());
        let _on_its_way_out_of_main: Box<dyn std::error::Error> = send(-2222).unwrap_err().into();
        drop(universe);
        Ok(())
    });
}
