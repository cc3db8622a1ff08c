//! The promise, for sends of a whole buffer.

use std::collections::HashMap;

use nix::libc;
use region::Protection;

use crate::support::*;

#[test]
fn a_raw_write_waits_for_an_owned_send_and_then_lands() {
    ranks(2).quiet().run(|world| {
        if world.rank() == 1 {
            return expect_later(&[(LARGE, 1)]);
        }
        let mut buffer = guarded_vec![1u8; LARGE];
        let alias = Alias::of(&mut buffer);
        let sending = buffer.isend(&world.process_at_rank(1), 0)?;
        assert_eq!((sending[LARGE - 1], alias.read(0)), (1, 1));
        assert_eq!((counters().faults, counters().bytes_in_flight), (0, LARGE as u64));
        assert_held(|| alias.write(LARGE - 1, 2));
        let mut buffer = sending.wait()?;
        assert_eq!(buffer[LARGE - 1], 2);
        let seen = counters();
        assert_eq!(
            (seen.sends_protected, seen.faults, seen.diverts, seen.bytes_in_flight),
            (1, 1, 0, 0)
        );
        assert!(!seen.time_blocked.is_zero());
        assert_eq!(protection(alias.at(0)), Protection::READ_WRITE);
        kernel_zeroes(&mut buffer);
        Ok(())
    });
}

#[test]
fn memset_from_many_threads_waits_and_keeps_errno() {
    const THREADS: usize = 16;
    ranks(2).run(|world| {
        if world.rank() == 1 {
            return expect_later(&[(LARGE, 1)]);
        }
        let mut buffer = guarded_vec![1u8; LARGE];
        let (alias, share) = (Alias::of(&mut buffer), LARGE / THREADS);
        buffer.isend_detached(&world.process_at_rank(1), 0)?;
        std::thread::scope(|scope| {
            for thread in 0..THREADS {
                scope.spawn(move || {
                    nix::errno::Errno::EDOM.set();
                    unsafe { libc::memset(alias.at(thread * share).cast(), 2, share) };
                    assert_eq!(nix::errno::Errno::last(), nix::errno::Errno::EDOM);
                });
            }
            until(|| counters().waits == THREADS as u64);
            assert_eq!(alias.read(0), 1);
            go(1);
        });
        assert_filled(&buffer, LARGE, 2);
        Ok(())
    });
}

#[test]
fn safe_access_waits_for_sends_to_many_peers_without_a_fault() {
    ranks(3).run(|world| {
        if world.rank() > 0 {
            return expect_later(&[(LARGE, 1)]);
        }
        let mut table = HashMap::from([(7, guarded_vec![1u8; LARGE])]);
        for peer in 1..3 {
            table[&7].isend_detached(&world.process_at_rank(peer), 0)?;
        }
        let buffer = table.get_mut(&7).unwrap();
        assert_eq!(
            (buffer.len(), buffer.as_mut_ptr().cast_const(), buffer[0]),
            (LARGE, buffer.as_ptr(), 1)
        );
        assert!(release_when_held(
            || buffer.copy_from_slice(&vec![2; LARGE]),
            || (1..3).for_each(go)
        ));
        assert_eq!(
            (counters().faults, counters().sends_protected, counters().operations_in_flight),
            (0, 2, 0)
        );
        Ok(())
    });
}

#[test]
fn a_small_send_is_staged_and_holds_no_writer() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            return expect_later(&[(SMALL, 1)]);
        }
        let mut buffer = guarded_vec![1u8; SMALL];
        let ticket = buffer.issend_range(.., &world.process_at_rank(1), 0)?;
        Alias::of(&mut buffer).write(0, 2);
        buffer.fill(3);
        assert_eq!((counters().sends_copied, counters().faults, counters().waits), (1, 0, 0));
        assert!(counters().staging_bytes >= SMALL as u64);
        go(1);
        ticket.wait()?;
        assert_eq!(counters().staging_bytes, 0);
        Ok(())
    });
}

#[test]
fn the_threshold_decides_between_copying_and_protecting() {
    alone().set("COPY_THRESHOLD", "1K").run(|world| {
        for (len, expected) in [(1023, (1, 0)), (1024, (1, 1)), (0, (1, 1))] {
            guarded_vec![5u8; len].isend_detached(&world.this_process(), 0)?;
            assert_filled(&world.this_process().receive_vec().0, len, 5);
            assert_eq!((counters().sends_copied, counters().sends_protected), expected);
        }
        Ok(())
    });
}

#[test]
fn a_failed_test_keeps_the_buffer_locked() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            return expect_later(&[(LARGE, 1)]);
        }
        let Tested::Pending(mut sending) =
            guarded_vec![1u8; LARGE].isend(&world.process_at_rank(1), 0)?.test()?
        else {
            panic!("the peer has not received");
        };
        assert_eq!(protection(sending.as_ptr()), Protection::READ);
        go(1);
        let buffer = loop {
            match sending.test()? {
                Tested::Complete(buffer) => break buffer,
                Tested::Pending(pending) => sending = pending,
            }
        };
        assert_eq!(protection(buffer.as_ptr()), Protection::READ_WRITE);
        Ok(())
    });
}

#[test]
fn memory_outlives_a_drop_a_forget_and_a_reallocation() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            return expect_later(&[(LARGE, 1), (LARGE, 2), (LARGE, 3), (LARGE, 4)]);
        }
        let peer = world.process_at_rank(1);
        drop(guarded_vec![1u8; LARGE].isend(&peer, 0)?);
        std::mem::forget(guarded_vec![2u8; LARGE].isend(&peer, 0)?);
        guarded_vec![3u8; LARGE].isend_detached(&peer, 0)?;
        let mut growing = guarded_vec![4u8; LARGE];
        growing.isend_detached(&peer, 0)?;
        growing.push(4);
        growing.fill(0);
        // These would be given the same memory, had it been freed.
        let _later = vec![guarded_vec![9u8; LARGE]; 4];
        assert_eq!(counters().waits, 0);
        go(1);
        Ok(guarded_mpi::wait_all()?)
    });
}

#[test]
fn finished_sends_are_reaped_by_later_ones() {
    ranks(2).run(|world| {
        let (buffer, peer) = (guarded_vec![1u8; LARGE], world.process_at_rank(1 - world.rank()));
        for _ in 0..50 {
            buffer.isend_detached(&peer, 0)?;
            peer.receive_vec::<u8>();
            world.barrier();
            assert!(counters().operations_in_flight <= 3);
        }
        Ok(())
    });
}

#[test]
fn a_synchronous_send_completes_only_once_it_is_received() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            return expect_later(&[(1, 1)]);
        }
        let sending = guarded_vec![1u8].issend(&world.process_at_rank(1), 0)?;
        for _ in 0..1000 {
            assert_eq!(guarded_mpi::progress()?, 1);
        }
        go(1);
        assert_eq!(sending.wait()?, [1]);
        Ok(())
    });
}

#[test]
fn blocking_rsmpi_calls_take_a_buffer_that_is_in_flight() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            expect_later(&[(LARGE, 1)])?;
            world.process_at_rank(0).send(&guarded_vec![2u8; LARGE]);
            return Ok(());
        }
        let mut buffer = guarded_vec![1u8; LARGE];
        buffer.isend_detached(&world.process_at_rank(1), 0)?;
        assert_held(|| _ = world.process_at_rank(1).receive_into(&mut buffer));
        assert_filled(&buffer, LARGE, 2);
        assert_eq!(counters().faults, 0);
        Ok(())
    });
}

#[test]
fn the_helpers_are_parked_while_no_one_is_blocked() {
    alone().unchecked().run(|world| {
        let switches = || -> Vec<String> {
            let statuses = std::fs::read_dir("/proc/self/task")
                .unwrap()
                .map(|task| std::fs::read_to_string(task.unwrap().path().join("status")).unwrap());
            let asleep = statuses.filter(|status| {
                status.starts_with("Name:\tguard-") && status.contains("State:\tS")
            });
            asleep
                .map(|status| {
                    status.lines().filter(|line| line.contains("ctxt_switches")).collect()
                })
                .collect()
        };
        until(|| switches().len() == 2);
        let before = switches();
        for _ in 0..200 {
            guarded_vec![1u8; LARGE].isend_detached(&world.this_process(), 0)?;
            GuardedVec::<u8>::recv(&world.this_process(), 0)?;
        }
        assert_eq!(switches(), before);
        Ok(())
    });
}
