//! The promise below `MPI_THREAD_MULTIPLE`, and threads that write without `unsafe`.

use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::Signal;

use crate::conflicts::WRITERS;
use crate::support::*;

#[test]
fn a_raw_writer_is_diverted_and_no_other_thread_calls_mpi() {
    for level in [Threading::Single, Threading::Funneled, Threading::Serialized] {
        ranks(2).threading(level).quiet().run(|world| {
            if world.rank() == 1 {
                return expect_later(&[(LARGE, 1), (LARGE, 2)]);
            }
            let (mut buffer, peer) = (guarded_vec![1u8; LARGE], world.process_at_rank(1));
            buffer.isend_detached(&peer, 0)?;
            go(1);
            WRITERS[1](&mut buffer, 2);
            // The peer is receiving, so a helper that called MPI would have retired the send.
            assert_eq!(
                (counters().diverts, counters().waits, counters().operations_in_flight),
                (1, 0, 1)
            );
            guarded_mpi::wait_all()?;
            Ok(buffer.isend_detached(&peer, 0)?.wait()?)
        });
    }
}

#[test]
fn a_safe_writer_on_another_thread_is_diverted() {
    alone().threading(Threading::Funneled).run(|world| {
        let mut buffer = guarded_vec![1u8; LARGE];
        buffer.isend_detached(&world.this_process(), 0)?;
        std::thread::scope(|scope| _ = scope.spawn(|| buffer.fill(2)));
        assert_eq!((counters().diverts, counters().faults), (1, 0));
        assert_filled(&world.this_process().receive_vec().0, LARGE, 1);
        Ok(())
    });
}

#[test]
fn a_raw_read_that_no_thread_can_serve_says_so() {
    alone()
        .threading(Threading::Single)
        .dies_of(Signal::SIGABRT)
        .prints("irecv from peer 0, tag 4")
        .prints("threading level Single")
        .run(|world| {
            let mut buffer = guarded_vec![0u8; LARGE];
            let alias = Alias::of(&mut buffer);
            let _receiving = buffer.irecv(&world.this_process(), 4)?;
            alias.read(0);
            Ok(())
        });
}

#[test]
fn a_raw_read_on_another_thread_is_served_by_the_main_one() {
    alone().threading(Threading::Funneled).prints("no helper may call MPI").run(|world| {
        let mut buffer = guarded_vec![0u8; LARGE];
        let alias = Alias::of(&mut buffer);
        let receiving = buffer.irecv(&world.this_process(), 0)?;
        let reader = std::thread::spawn(move || alias.read(0));
        until(|| counters().waits == 1);
        guarded_vec![7u8; LARGE].isend_detached(&world.this_process(), 0)?;
        let _buffer = receiving.wait()?;
        assert_eq!(reader.join().unwrap(), 7);
        Ok(())
    });
}

#[test]
fn a_wait_on_the_wrong_thread_returns_a_buffer_that_still_waits_for_its_message() {
    alone().threading(Threading::Single).promptly().run(|world| {
        for len in SIZES {
            let receiving = guarded_vec![0u8; len].irecv(&world.this_process(), 0)?;
            world.this_process().synchronous_send(&vec![1u8; len]);
            let failed = std::thread::spawn(|| receiving.wait().unwrap_err()).join().unwrap();
            assert_eq!(failed.kind(), ErrorKind::WrongThread);
            assert_filled(&failed.into_buffer(), len, 1);
            assert_eq!(counters().operations_in_flight, 0);
        }
        Ok(())
    });
}

#[test]
fn a_wait_on_the_wrong_thread_returns_a_buffer_that_cannot_harm_the_send() {
    for policy in ["wait", "types-only"] {
        alone().threading(Threading::Single).set("ON_CONFLICT", policy).run(|world| {
            let sending = guarded_vec![1u8; LARGE].isend(&world.this_process(), 0)?;
            let overwrite = || {
                let failed = sending.wait().unwrap_err();
                assert_eq!(failed.kind(), ErrorKind::WrongThread);
                let mut buffer = failed.into_buffer();
                assert_filled(&buffer, LARGE, 1);
                buffer.fill(2);
            };
            std::thread::spawn(overwrite).join().unwrap();
            assert_filled(&world.this_process().receive_vec().0, LARGE, 1);
            Ok(())
        });
    }
}

#[test]
fn a_receive_dropped_where_mpi_cannot_be_called_takes_no_later_message() {
    alone().threading(Threading::Serialized).run(|world| {
        drop(guarded_vec![0u8].irecv(&world.this_process(), 0)?);
        guarded_vec![7u8].isend_detached(&world.this_process(), 0)?;
        assert_eq!(GuardedVec::<u8>::recv(&world.this_process(), 0)?.0, [7]);
        Ok(())
    });
}

#[test]
fn each_send_of_a_shared_view_is_a_snapshot_and_no_store_is_lost() {
    const LEN: usize = 3000;
    for (setting, value) in
        [("ON_CONFLICT", "wait"), ("ON_CONFLICT", "copy"), ("MAPPING_BUDGET", "0")]
    {
        alone().set(setting, value).run(|world| {
            let (mut cells, stop) = (guarded_vec![0u32; LEN], AtomicBool::new(false));
            let shared = cells.shared();
            let sweeps = std::thread::scope(|scope| {
                let writer = scope.spawn(|| {
                    let sweep =
                        || shared.iter().for_each(|cell| _ = cell.fetch_add(1, Ordering::Release));
                    (0..).take_while(|_| !stop.load(Ordering::Relaxed)).inspect(|_| sweep()).count()
                });
                let mut snapshots = Vec::new();
                while snapshots.len() < 300 || counters().faults == 0 {
                    for _ in 0..2 {
                        shared.isend_detached(&world.this_process(), 0).unwrap();
                    }
                    snapshots.extend([(); 2].map(|()| world.this_process().receive_vec::<u32>().0));
                }
                stop.store(true, Ordering::Relaxed);
                assert!(snapshots.iter().all(
                    |cells| cells.is_sorted_by(|a, b| a >= b) && cells[0] - cells[LEN - 1] <= 1
                ));
                writer.join().unwrap()
            });
            assert_eq!(cells, vec![sweeps as u32; LEN]);
            Ok(())
        });
    }
}
