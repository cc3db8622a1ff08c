//! Correct programs do not sit out the patience. Here it is far longer than a job may take.

use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::conflicts::WRITERS;
use crate::stderr_log::{StderrLog, await_text};
use crate::support::*;

/// Over twice the grace that a writer gives to a suspected circle.
const WELL_PAST_THE_GRACE: Duration = Duration::from_millis(1200);

#[test]
fn ranks_that_pack_through_one_buffer_and_then_receive_finish() {
    for (count, write) in [(2, WRITERS[0]), (2, WRITERS[1]), (3, WRITERS[0])] {
        ranks(count).promptly().run(|world| {
            let next = world.process_at_rank((world.rank() + 1) % world.size());
            let mut pack = guarded_vec![0u8; LARGE];
            for step in [10, 20] {
                for tag in 0..2 {
                    write(&mut pack, step + tag);
                    pack.isend_detached(&next, tag.into())?;
                }
                for tag in 0..2 {
                    let (message, _) = GuardedVec::recv(&world.any_process(), tag.into())?;
                    assert_filled(&message, LARGE, step + tag);
                }
            }
            Ok(())
        });
    }
}

#[test]
fn an_unreceived_message_diverts_a_writer_with_one_warning_for_the_line() {
    for (write, on_duplicate) in [(WRITERS[0], false), (WRITERS[1], true)] {
        let job = ranks(2).promptly().prints_times("guarded-mpi:", 1);
        job.prints(site("the send in a circle")).run(|world| {
            let duplicate = world.duplicate();
            let comm = if on_duplicate { &duplicate } else { world };
            let peer = comm.process_at_rank(1 - world.rank());
            if world.rank() == 1 {
                peer.send_with_tag(&9u8, 5);
                await_go(0);
                (1..=3).for_each(|value| assert_filled(&peer.receive_vec().0, LARGE, value));
                return Ok(());
            }
            let mut buffer = guarded_vec![1u8; LARGE];
            for value in 2..=4 {
                buffer.isend_detached(&peer, 0)?; // the send in a circle
                write(&mut buffer, value);
            }
            go(1);
            assert_eq!(peer.receive_with_tag::<u8>(5).0, 9);
            assert_filled(&buffer, LARGE, 4);
            Ok(guarded_mpi::wait_all()?)
        });
    }
}

#[test]
fn a_line_that_has_stalled_does_not_stall_again_and_other_lines_still_wait() {
    for write in WRITERS {
        ranks(2).set("PATIENCE", "50ms").promptly().prints_times("guarded-mpi:", 1).run(|world| {
            if world.rank() == 1 {
                expect_later(&[(LARGE, 1)])?;
                expect_later(&[(LARGE, 2)])?;
                await_go(0);
                std::thread::sleep(WELL_PAST_THE_GRACE);
                assert_filled(&world.process_at_rank(0).receive_vec().0, LARGE, 3);
                return Ok(());
            }
            let (mut buffer, peer) = (guarded_vec![1u8; LARGE], world.process_at_rank(1));
            for value in 2..=3 {
                let ticket = buffer.isend_detached(&peer, 0)?;
                write(&mut buffer, value);
                reconfigure(|config| config.patience = Duration::from_secs(600));
                go(1);
                ticket.wait()?;
            }
            let diverts = counters().diverts;
            buffer.isend_detached(&peer, 0)?;
            assert_held(|| write(&mut buffer, 4));
            assert_eq!(counters().diverts, diverts);
            Ok(())
        });
    }
}

#[test]
fn a_writer_waits_for_a_receiver_that_is_merely_late() {
    ranks(2).promptly().quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for write in WRITERS {
            if world.rank() == 1 {
                // It has a receive posted, so it is no sign of a circle.
                await_go(0);
                peer.send_with_tag(&9u8, 5);
                std::thread::sleep(WELL_PAST_THE_GRACE);
                assert_filled(&peer.receive_vec_with_tag(0).0, LARGE, 1);
                continue;
            }
            let receiving = guarded_vec![0u8].irecv(&peer, 5)?;
            let mut buffer = guarded_vec![1u8; LARGE];
            buffer.isend_detached(&peer, 0)?;
            assert_held(|| write(&mut buffer, 2));
            assert_eq!(counters().diverts, 0);
            receiving.wait()?;
        }
        Ok(())
    });
}

#[test]
fn a_receive_into_elements_being_sent_never_waits() {
    type Receive =
        fn(GuardedVec<u8>, &SimpleCommunicator) -> Result<GuardedVec<u8>, guarded_mpi::Error>;
    // Each tells rank 1 to go once it has started.
    let receives: [Receive; 3] = [
        |mut buffer, world| {
            buffer.irecv_range(.., &world.process_at_rank(1), 0)?;
            assert_eq!(counters().waits, 0);
            go(1);
            guarded_mpi::wait_all().map(|()| buffer)
        },
        |buffer, world| {
            let receiving = buffer.irecv(&world.any_process(), 0)?;
            go(1);
            Ok(receiving.wait()?.0)
        },
        |buffer, world| {
            let started = buffer.recv_init(&world.process_at_rank(1), 0)?.start()?;
            go(1);
            Ok(started.wait()?.0.into_buffer())
        },
    ];
    ranks(2).promptly().quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for len in SIZES {
            for receive in receives {
                if world.rank() == 1 {
                    // The new message arrives before the old one leaves.
                    await_go(0);
                    peer.synchronous_send(&vec![2u8; len]);
                    assert_filled(&plain_receive(&peer), len, 1);
                    continue;
                }
                let buffer = guarded_vec![1u8; len];
                let ticket = buffer.issend_range(.., &peer, 0)?;
                let buffer = receive(buffer, world)?;
                ticket.wait()?;
                assert_filled(&buffer, len, 2);
            }
        }
        assert_eq!(counters().waits, 0);
        Ok(())
    });
}

#[test]
fn ranks_can_swap_overlapping_ranges_in_place() {
    ranks(2).promptly().quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        let (own, other) = (world.rank() as u8, 1 - world.rank() as u8);
        for len in SIZES {
            let mut field = guarded_vec![own; len + 24];
            field.isend_range(..len, &peer, 0)?;
            field.irecv_range(24.., &peer, 0)?;
            assert_filled(&field[24..], len, other);
            assert_filled(&field[..24], 24, own);
        }
        Ok(())
    });
}

/// Each adds at least one 7, past the capacity.
const GROWERS: [fn(&mut GuardedVec<u8>); 5] = [
    |buffer| (0..5000).for_each(|_| buffer.push(7)),
    |buffer| {
        buffer.reserve(LARGE);
        buffer.push(7);
    },
    |buffer| buffer.extend(std::iter::repeat_n(7, 5000)),
    |buffer| buffer.extend_from_slice(&vec![7; LARGE]),
    |buffer| (1..4).for_each(|_| buffer.resize(2 * buffer.len(), 7)),
];

#[test]
fn growing_beside_pending_receives_never_waits_and_loses_no_message() {
    ranks(2).promptly().quiet().run(|world| {
        for len in SIZES {
            for (grow, hands_out_pointer) in
                GROWERS.into_iter().flat_map(|grow| [(grow, false), (grow, true)])
            {
                if world.rank() == 1 {
                    send_later(&[(len, 2), (len - 1, 3)])?;
                    continue;
                }
                let mut row = guarded_vec![1u8; 3 * len];
                if hands_out_pointer {
                    Alias::of(&mut row);
                }
                let waits = counters().waits;
                let first = row.irecv_range(..len, &world.process_at_rank(1), 0)?;
                row.irecv_range(2 * len.., &world.any_process(), 0)?;
                grow(&mut row);
                row[len] = 4;
                assert_eq!(counters().waits, waits);
                go(1);
                assert_eq!(first.wait()?.count(), len);
                assert_filled(&row[..len], len, 2);
                assert_eq!(row[len], 4);
                assert_filled(&row[len + 1..2 * len], len - 1, 1);
                assert_filled(&row[2 * len..3 * len - 1], len - 1, 3);
                assert_eq!(row[3 * len - 1], 1);
                assert_filled(&row[3 * len..], row.len() - 3 * len, 7);
            }
        }
        Ok(())
    });
}

#[cfg(feature = "ndarray")]
#[test]
fn growing_beside_a_pending_column_never_waits_and_loses_no_message() {
    alone().promptly().quiet().run(|world| {
        for rows in SIZES {
            for grow in GROWERS {
                let mut grid = guarded_vec![1u8; 2 * rows];
                let column = guarded_mpi::ndarray::s![.., 1];
                grid.irecv_part((rows, 2), column, &world.this_process(), 0)?;
                grow(&mut grid);
                world.this_process().send(&vec![2u8; rows]);
                assert!(grid[..2 * rows] == [1, 2].repeat(rows));
            }
        }
        Ok(())
    });
}

#[test]
fn a_raw_access_through_the_pointer_of_a_grown_buffer_comes_after_the_message() {
    ranks(2).promptly().quiet().run(|world| {
        for len in [4 * region::page::size(), LARGE] {
            if world.rank() == 1 {
                send_later(&[(len, 2)])?;
                continue;
            }
            let mut row = guarded_vec![1u8; len];
            row.irecv_range(.., &world.process_at_rank(1), 0)?;
            row.reserve(2 * LARGE);
            let alias = Alias::of(&mut row);
            assert_held(|| alias.write(len / 2, 3));
            assert_eq!(row[len / 2 - 1..][..3], [2, 3, 2]);
        }
        Ok(())
    });
}

#[test]
fn a_change_of_policy_does_not_stall_a_writer_whose_send_has_ended() {
    let writers: [fn(&mut GuardedVec<u8>); 3] = [
        |buffer| buffer[0] = 2,
        |buffer| Alias::of(buffer).write(0, 2),
        |buffer| buffer.shared()[0].store(2, Ordering::Relaxed),
    ];
    alone().promptly().quiet().run(|world| {
        for len in [SMALL, LARGE] {
            for first in [OnConflict::Abort, OnConflict::Copy, OnConflict::TypesOnly] {
                for (write, is_process_wide) in
                    writers.into_iter().flat_map(|write| [(write, false), (write, true)])
                {
                    let set_policy = |buffer: &mut GuardedVec<u8>, policy| match is_process_wide {
                        true => reconfigure(|config| config.on_conflict = policy),
                        false => buffer.set_on_conflict(policy),
                    };
                    let mut buffer = guarded_vec![1u8; len];
                    set_policy(&mut buffer, first);
                    buffer.isend_detached(&world.this_process(), 0)?;
                    assert_filled(&world.this_process().receive_vec().0, len, 1);
                    set_policy(&mut buffer, OnConflict::Wait);
                    write(&mut buffer);
                    assert_eq!(buffer[0], 2);
                }
            }
        }
        Ok(())
    });
}

#[test]
fn a_worker_that_cannot_complete_a_receive_is_told_why() {
    for level in [Threading::Single, Threading::Funneled] {
        let job = alone().threading(level).set("PATIENCE", "50ms").promptly();
        job.prints("guarded_mpi::initialize").run(|world| {
            for len in [SMALL, LARGE] {
                let file = tempfile::NamedTempFile::new()?;
                let _log = StderrLog::start(file.path());
                let mut buffer = guarded_vec![0u8; len];
                let ticket = buffer.irecv_range(.., &world.this_process(), 0)?;
                world.this_process().send(&vec![7u8; len]);
                std::thread::scope(|scope| {
                    scope.spawn(|| assert_eq!(buffer[0], 7));
                    await_text(file.path(), "may not call MPI");
                    ticket.wait()
                })?;
            }
            Ok(())
        });
    }
}
