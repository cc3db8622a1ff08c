//! The conflict policies, divert and rejoin.

use nix::sys::signal::Signal;

use crate::support::*;

/// A safe write and a raw one, to which every policy applies alike.
pub(crate) const WRITERS: [fn(&mut GuardedVec<u8>, u8); 2] = [
    |buffer, value| buffer.fill(value),
    |buffer, value| unsafe { buffer.as_mut_ptr().write_bytes(value, buffer.len()) },
];

#[test]
fn two_ranks_that_send_write_and_then_receive_finish() {
    for write in WRITERS {
        // Whichever rank is diverted first may release the other.
        let job = ranks(2)
            .set("PATIENCE", "100ms")
            .prints("guarded-mpi: rank ")
            .prints("isend_detached to peer ")
            .prints(", tag 5");
        job.prints("GUARDED_MPI_ON_CONFLICT=copy").run(|world| {
            let peer = world.process_at_rank(1 - world.rank());
            let mut buffer = guarded_vec![1u8; LARGE];
            buffer.isend_detached(&peer, 5)?;
            write(&mut buffer, 2);
            assert_filled(&peer.receive_vec().0, LARGE, 1);
            assert_filled(&buffer, LARGE, 2);
            Ok(())
        });
    }
}

#[test]
fn an_overdue_writer_is_diverted_and_warned_once_for_many_ranges() {
    for write in WRITERS {
        ranks(2).set("PATIENCE", "50ms").prints_times("was diverted", 1).run(|world| {
            if world.rank() == 1 {
                return expect_later(&[(LARGE, 1); 3]);
            }
            let mut buffer = guarded_vec![1u8; 6 * LARGE];
            for start in [0, 2 * LARGE, 4 * LARGE] {
                buffer.isend_range(start..start + LARGE, &world.process_at_rank(1), 0)?;
            }
            write(&mut buffer, 2);
            write(&mut buffer, 3);
            assert_eq!((counters().waits, counters().diverts), (1, 1));
            go(1);
            assert_filled(&buffer, 6 * LARGE, 3);
            Ok(())
        });
    }
}

#[test]
fn a_fault_inside_an_mpi_call_finishes() {
    ranks(2).set("PATIENCE", "100ms").prints("was diverted").run(|world| {
        if world.rank() == 1 {
            world.process_at_rank(0).send_with_tag(&[2u8; 8], 1);
            return expect_later(&[(LARGE, 1)]);
        }
        let mut buffer = guarded_vec![1u8; LARGE];
        let alias = buffer.as_mut_ptr();
        let sending = buffer.isend(&world.process_at_rank(1), 0)?;
        // A small message is copied by MPI's own code, which holds its lock meanwhile.
        world
            .process_at_rank(1)
            .receive_into_with_tag(unsafe { std::slice::from_raw_parts_mut(alias, 8) }, 1);
        assert_eq!((counters().faults, counters().diverts), (1, 1));
        go(1);
        assert_eq!(sending.wait()?[7..9], [2, 1]);
        Ok(())
    });
}

#[test]
fn a_send_after_a_divert_carries_the_new_bytes() {
    for write in WRITERS {
        ranks(2).set("ON_CONFLICT", "copy").quiet().run(|world| {
            if world.rank() == 1 {
                expect_later(&[(LARGE, 1), (LARGE, 2)])?;
                return expect_later(&[(LARGE, 3)]);
            }
            let (mut buffer, peer) = (guarded_vec![1u8; LARGE], world.process_at_rank(1));
            buffer.isend_detached(&peer, 0)?;
            write(&mut buffer, 2);
            // The first send still needs the wire view, so this one is staged.
            buffer.isend_detached(&peer, 0)?;
            write(&mut buffer, 3);
            assert_eq!(
                (counters().sends_protected, counters().sends_copied, counters().waits),
                (1, 1, 0)
            );
            go(1);
            guarded_mpi::wait_all()?;

            buffer.isend_detached(&peer, 0)?;
            assert_eq!((counters().sends_protected, counters().bytes_rejoined), (2, LARGE as u64));
            write(&mut buffer, 4);
            assert_eq!(counters().diverts, 2);
            go(1);
            assert_filled(&buffer, LARGE, 4);
            Ok(())
        });
    }
}

#[test]
fn memory_that_was_diverted_is_whole_when_it_is_reused() {
    alone().set("ON_CONFLICT", "copy").run(|world| {
        let me = world.this_process();
        let mut addresses = Vec::new();
        for value in 1..4 {
            let mut buffer = guarded_vec![value; LARGE];
            addresses.push(buffer.as_ptr());
            buffer.isend_detached(&me, 0)?;
            buffer.fill(0u8);
            assert_filled(&me.receive_vec().0, LARGE, value);
            guarded_mpi::wait_all()?;
        }
        assert_eq!((addresses[0], counters().diverts), (addresses[2], 3));
        Ok(())
    });
}

#[test]
fn one_write_into_a_gibibyte_copies_one_page() {
    const GIB: usize = 1 << 30;
    alone().run(|world| {
        let (mut buffer, me) = (guarded_vec![1u8; GIB], world.this_process());
        buffer.set_on_conflict(OnConflict::Copy);
        let mut inbox = GuardedVec::<u8>::with_capacity(GIB);
        let writers: [fn(&mut GuardedVec<u8>, u8); 2] = [
            |buffer, value| buffer.as_mut_slice()[GIB / 2] = value,
            |buffer, value| Alias::of(buffer).write(GIB / 2, value),
        ];
        // Some layers allocate megabytes for their first message.
        guarded_vec![0u8; LARGE].isend_detached(&me, 0)?;
        plain_receive::<u8>(&me);
        for (write, old) in writers.into_iter().zip(1..) {
            let before = memory("RssAnon");
            let ticket = buffer.isend_detached(&me, 0)?;
            write(&mut buffer, old + 1);
            assert!(memory("RssAnon").saturating_sub(before) < 8 << 20);
            inbox = inbox.irecv(&me, 0)?.wait()?.0;
            assert_eq!((inbox[GIB / 2], buffer[GIB / 2]), (old, old + 1));
            ticket.wait()?;
        }
        assert_eq!(
            (counters().diverts, counters().bytes_rejoined),
            (2, region::page::size() as u64)
        );
        Ok(())
    });
}

#[test]
fn a_buffer_s_policy_beats_the_process_s_and_survives_growth() {
    alone().set("ON_CONFLICT", "abort").quiet().run(|world| {
        for write in WRITERS {
            let mut buffer = GuardedVec::new();
            buffer.set_on_conflict(OnConflict::Copy);
            buffer.resize(LARGE, 1u8);
            buffer.isend_detached(&world.this_process(), 0)?;
            write(&mut buffer, 2);
            assert_filled(&world.this_process().receive_vec().0, LARGE, 1);
        }
        Ok(())
    });
}

#[test]
fn abort_reports_a_raw_write_of_any_size_and_ends_the_job() {
    for len in [SMALL, LARGE] {
        let site = format!("isend to peer 1, tag 9 (started at {}", site("the send"));
        let job = ranks(2)
            .set("ON_CONFLICT", "abort")
            .fails()
            .prints("hit a buffer in flight, at byte offset 42")
            .prints(site);
        job.prints("the write came from").prints("Alias<T>::write").run(|world| {
            if world.rank() == 1 {
                return expect_later(&[]);
            }
            let mut buffer = guarded_vec![1u8; len];
            let alias = Alias::of(&mut buffer);
            let _sending = buffer.isend(&world.process_at_rank(1), 9)?; // the send
            alias.write(42, 2);
            go(1);
            Ok(())
        });
    }
}

#[test]
fn abort_reports_the_line_of_a_safe_write() {
    let writer = format!("a write at {}", site("the write"));
    alone()
        .set("ON_CONFLICT", "abort")
        .dies_of(Signal::SIGABRT)
        .prints(writer)
        .prints("in flight, at byte offset 24")
        .run(|world| {
            let mut buffer = guarded_vec![1u64; 10];
            buffer.isend_range(2..5, &world.this_process(), 0)?;
            buffer[3] = 2; // the write
            Ok(())
        });
}

#[test]
fn abort_passes_a_write_that_follows_the_wait() {
    alone().set("ON_CONFLICT", "abort").quiet().run(|world| {
        for write in WRITERS {
            let mut buffer = guarded_vec![1u8; SMALL];
            let ticket = buffer.isend_detached(&world.this_process(), 0)?;
            assert_filled(&world.this_process().receive_vec().0, SMALL, 1);
            ticket.wait()?;
            write(&mut buffer, 2);
        }
        assert_eq!(counters().sends_protected, 2);
        Ok(())
    });
}

#[test]
fn types_only_turns_the_guard_off_for_owned_sends_alone() {
    ranks(2).set("ON_CONFLICT", "types-only").run(|world| {
        if world.rank() == 1 {
            await_go(0);
            // Without the guard, the write shows in the message.
            assert_eq!(world.process_at_rank(0).receive_vec::<u8>().0[LARGE - 1], 2);
            return expect_later(&[(SMALL, 1), (LARGE, 1)]);
        }
        let (mut buffer, peer) = (guarded_vec![1u8; LARGE], world.process_at_rank(1));
        let alias = Alias::of(&mut buffer);
        let sending = buffer.isend(&peer, 0)?;
        alias.write(LARGE - 1, 2);
        go(1);
        let mut buffer = sending.wait()?;
        let _small = guarded_vec![1u8; SMALL].isend(&peer, 0)?;
        assert_eq!(
            (counters().sends_unprotected, counters().sends_copied, counters().faults),
            (2, 0, 0)
        );
        buffer.fill(1);
        buffer.isend_detached(&peer, 0)?;
        assert_held(|| buffer.fill(3));
        Ok(())
    });
}
