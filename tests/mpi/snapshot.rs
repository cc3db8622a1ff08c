//! The `snapshot` policy: a send's pages are diverted as it starts, so no writer faults or waits.

use std::ffi::{CString, c_int};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering};

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::ffi;
use nix::libc;
use nix::sys::signal::{SigHandler, Signal, signal};

use crate::conflicts::WRITERS;
use crate::job::Job;
use crate::support::*;
use crate::usage::mappings;

fn under_snapshot(job: Job) -> Job {
    job.set("ON_CONFLICT", "snapshot").promptly().quiet()
}

/// Puts in a handler that does not chain, so that any fault ends the job.
fn forbid_faults() {
    extern "C" fn give_up(_: c_int) {
        let _ = nix::unistd::write(std::io::stderr(), b"a fault was taken\n");
        unsafe { libc::_exit(1) }
    }
    unsafe { signal(Signal::SIGSEGV, SigHandler::Handler(give_up)) }.unwrap();
}

/// What a C library does with a pointer that it has kept.
fn read_zeroes_into(alias: Alias<u8>, len: usize) {
    let zeroes = File::open("/dev/zero").unwrap();
    assert_eq!(unsafe { libc::read(zeroes.as_raw_fd(), alias.at(0).cast(), len) }, len as isize);
}

/// Has MPI-IO read `len` copies of `value` from a file. Open MPI's says that it did even if not.
fn read_by_mpi_io(alias: Alias<u8>, len: usize, value: u8) -> Outcome {
    let stored = tempfile::NamedTempFile::new()?;
    std::fs::write(&stored, vec![value; len])?;
    let path = CString::new(stored.path().as_os_str().as_bytes())?;
    let (target, count) = (alias.at(0).cast(), c_int::try_from(len)?);
    let mode = ffi::MPI_MODE_RDONLY as c_int;
    let codes = unsafe {
        let (comm, info) = (ffi::RSMPI_COMM_SELF, ffi::RSMPI_INFO_NULL);
        let mut file = std::mem::zeroed();
        [
            ffi::MPI_File_open(comm, path.as_ptr(), mode, info, &mut file),
            ffi::MPI_File_read(file, target, count, ffi::RSMPI_UINT8_T, ffi::RSMPI_STATUS_IGNORE),
            ffi::MPI_File_close(&mut file),
        ]
    };
    assert_eq!(codes, [0; 3]);
    Ok(())
}

fn assert_undisturbed() {
    assert_eq!((counters().faults, counters().waits), (0, 0));
}

#[test]
fn no_writer_faults_or_waits_and_each_message_is_intact() {
    for has_foreign_handler in [false, true] {
        under_snapshot(ranks(2)).run(|world| {
            if has_foreign_handler {
                forbid_faults();
            }
            for len in SIZES {
                for write in WRITERS {
                    if world.rank() == 1 {
                        expect_later(&[(len, 1), (len, 2), (len, 3)])?;
                        continue;
                    }
                    let mut buffer = guarded_vec![1u8; len];
                    for value in 2..=4 {
                        buffer.issend_range(.., &world.process_at_rank(1), 0)?;
                        write(&mut buffer, value);
                    }
                    go(1);
                    guarded_mpi::wait_all()?;
                    assert_filled(&buffer, len, 4);
                }
            }
            assert_undisturbed();
            Ok(())
        });
    }
}

#[test]
fn a_kernel_write_lands_during_every_kind_of_send() {
    under_snapshot(ranks(2)).run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for len in SIZES {
            if world.rank() == 1 {
                expect_later(&[(len, 1), (len, 1), (len - 48, 1), (len, 1)])?;
                expect_later(&[(len, 2)])?;
                continue;
            }
            let mut buffers = [(); 4].map(|()| guarded_vec![1u8; len]);
            let aliases = buffers.each_mut().map(Alias::of);
            let [owned, grouped, ranged, persistent] = buffers;
            let owned = owned.isend(&peer, 0)?;
            let grouped = grouped.isend_to_each(&[peer], 0)?;
            ranged.isend_range(24..len - 24, &peer, 0)?;
            let persistent = persistent.send_init(&peer, 0)?.start()?;
            aliases.into_iter().for_each(|alias| read_zeroes_into(alias, len));
            go(1);
            for buffer in [owned.wait()?, grouped.wait()?, ranged] {
                assert_filled(&buffer, len, 0);
            }

            let mut request = persistent.wait()?;
            assert_filled(&request, len, 0);
            request.fill(2);
            let restarted = request.start()?;
            read_zeroes_into(aliases[3], len);
            go(1);
            assert_filled(&restarted.wait()?, len, 0);
        }
        assert_undisturbed();
        Ok(())
    });
}

#[test]
fn a_read_by_mpi_io_lands_during_a_send() {
    under_snapshot(ranks(2)).run(|world| {
        for len in SIZES {
            if world.rank() == 1 {
                expect_later(&[(len, 1)])?;
                continue;
            }
            let mut buffer = guarded_vec![1u8; len];
            let alias = Alias::of(&mut buffer);
            let sending = buffer.issend(&world.process_at_rank(1), 0)?;
            read_by_mpi_io(alias, len, 7)?;
            go(1);
            assert_filled(&sending.wait()?, len, 7);
        }
        assert_undisturbed();
        Ok(())
    });
}

#[test]
fn a_kernel_write_lands_in_a_collective_s_input() {
    under_snapshot(ranks(2)).run(|world| {
        for len in SIZES {
            if world.rank() == 1 {
                await_go(0);
            }
            let mut input = guarded_vec![1u8; len];
            let alias = Alias::of(&mut input);
            let summing = input.iall_reduce(guarded_vec![0; len], world, SystemOperation::sum())?;
            read_zeroes_into(alias, len);
            if world.rank() == 0 {
                go(1);
            }
            let (input, sums) = summing.wait()?;
            assert_filled(&input, len, 0);
            assert_filled(&sums, len, 2);
        }
        Ok(())
    });
}

#[test]
fn a_library_s_own_broadcast_lands_in_a_buffer_being_sent() {
    under_snapshot(ranks(2)).run(|world| {
        for len in SIZES {
            let mut buffer = guarded_vec![world.rank() as u8 + 1; len];
            let pointer = buffer.as_mut_ptr().cast();
            if world.rank() == 0 {
                buffer.issend_range(.., &world.process_at_rank(1), 0)?;
            }
            unsafe { ffi::MPI_Bcast(pointer, len as c_int, ffi::RSMPI_UINT8_T, 1, world.as_raw()) };
            assert_filled(&buffer, len, 2);
            match world.rank() {
                0 => go(1),
                _ => expect_later(&[(len, 1)])?,
            }
        }
        assert_undisturbed();
        Ok(())
    });
}

#[test]
fn one_buffer_can_have_the_policy_while_others_wait() {
    ranks(2).promptly().quiet().run(|world| {
        if world.rank() == 1 {
            return expect_later(&[(LARGE, 1); 2]);
        }
        let [mut chosen, mut other] = [(); 2].map(|()| guarded_vec![1u8; LARGE]);
        chosen.set_on_conflict(OnConflict::Snapshot);
        assert_eq!(chosen.on_conflict(), Some(OnConflict::Snapshot));
        chosen.isend_detached(&world.process_at_rank(1), 0)?;
        other.isend_detached(&world.process_at_rank(1), 0)?;
        read_zeroes_into(Alias::of(&mut chosen), LARGE);
        assert_undisturbed();
        assert_held(|| other.fill(2));
        assert_filled(&chosen, LARGE, 0);
        Ok(())
    });
}

#[test]
fn writes_between_sends_reach_the_next_message_and_leave_no_mappings() {
    const STRIDE: usize = 8192;
    const ROUNDS: usize = 200;
    under_snapshot(alone()).run(|world| {
        let (mut buffer, me) = (guarded_vec![0u8; ROUNDS * STRIDE], world.this_process());
        let mut expected = buffer.to_vec();
        let mut usual = 0;
        for round in 0..ROUNDS {
            let ticket = buffer.isend_detached(&me, 0)?;
            Alias::of(&mut buffer).write(round * STRIDE, 1);
            assert!(me.receive_vec::<u8>().0 == expected, "round {round}");
            ticket.wait()?;
            buffer[round * STRIDE + STRIDE / 2] = 2;
            (expected[round * STRIDE], expected[round * STRIDE + STRIDE / 2]) = (1, 2);
            if round == ROUNDS / 10 {
                usual = mappings();
            }
        }
        assert!(buffer == expected && mappings() < usual + 50);
        Ok(())
    });
}

#[test]
fn each_send_of_a_shared_view_is_whole_and_no_store_is_lost() {
    for len in [3000, 300_000] {
        under_snapshot(alone()).run(|world| {
            forbid_faults();
            let (mut cells, stop) = (guarded_vec![0u32; len], AtomicBool::new(false));
            let (shared, me) = (cells.shared(), world.this_process());
            let mut torn = 0;
            let sweeps = std::thread::scope(|scope| {
                let writer = scope.spawn(|| {
                    let mut sweeps = 0;
                    while !stop.load(Ordering::Relaxed) {
                        shared.iter().for_each(|cell| _ = cell.fetch_add(1, Ordering::Release));
                        sweeps += 1;
                    }
                    sweeps
                });
                let mut rounds = 0;
                while rounds < 100 || shared[0].load(Ordering::Relaxed) < 20 {
                    let floor = shared[len - 1].load(Ordering::Acquire);
                    // The second starts while the first is pending.
                    let tickets = [(); 2].map(|()| shared.isend_detached(&me, 0).unwrap());
                    for ticket in tickets {
                        let (seen, _) = me.receive_vec::<u32>();
                        ticket.wait().unwrap();
                        let is_one_moment =
                            seen.is_sorted_by(|a, b| a >= b) && seen[0] - seen[len - 1] <= 1;
                        torn += usize::from(!is_one_moment || seen[len - 1] < floor);
                    }
                    rounds += 1;
                }
                stop.store(true, Ordering::Relaxed);
                writer.join().unwrap()
            });
            assert_eq!(torn, 0, "messages were torn or stale");
            assert!(cells.iter().all(|&cell| cell == sweeps), "a store was lost");
            assert_undisturbed();
            Ok(())
        });
    }
}
