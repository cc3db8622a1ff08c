//! Receives: lengths, wildcards, probes, cancellation and MPI's errors.

use guarded_mpi::ANY_TAG;
use region::Protection;

use crate::support::*;

#[test]
fn a_raw_read_or_write_waits_for_a_large_receive() {
    ranks(2).quiet().run(|world| {
        if world.rank() == 1 {
            send_later(&[(LARGE, 7)])?;
            return send_later(&[(LARGE, 8)]);
        }
        let (mut buffer, peer) = (guarded_vec![0u8; LARGE], world.process_at_rank(1));
        let alias = Alias::of(&mut buffer);
        let receiving = buffer.irecv(&peer, 0)?;
        assert_eq!(protection(alias.at(0)), Protection::NONE);
        assert_held(|| assert_eq!(alias.read(LARGE - 1), 7));
        let receiving = receiving.wait()?.0.irecv(&peer, 0)?;
        assert_held(|| alias.write(0, 9));
        assert_eq!(receiving.wait()?.0[..2], [9, 8]);
        assert_eq!((counters().receives_protected, counters().faults), (2, 2));
        Ok(())
    });
}

#[test]
fn the_buffer_comes_back_at_the_length_that_arrived() {
    ranks(2).run(|world| {
        let lengths = [(SMALL, [3, SMALL, 0]), (LARGE, [3, LARGE, 0])];
        for (capacity, lens) in lengths {
            let mut buffer = GuardedVec::<u8>::with_capacity(capacity);
            for (len, tag) in lens.into_iter().zip(1..) {
                if world.rank() == 1 {
                    world.process_at_rank(0).send_with_tag(&vec![tag as u8; len], tag);
                    continue;
                }
                let status;
                (buffer, status) = buffer.irecv(&world.any_process(), ANY_TAG)?.wait()?;
                assert_eq!((status.source_rank(), status.tag(), status.count()), (1, tag, len));
                assert_filled(&buffer, len, tag as u8);
            }
        }
        Ok(())
    });
}

#[test]
fn a_short_message_leaves_the_rest_of_a_range() {
    alone().run(|world| {
        for len in [SMALL, LARGE] {
            let mut buffer = guarded_vec![1u8; len];
            let ticket = buffer.irecv_range(1.., &world.this_process(), 0)?;
            world.this_process().send(&[2u8; 2]);
            assert_eq!(ticket.wait()?.count(), 2);
            assert_eq!((buffer.len(), &buffer[..4]), (len, &[1, 2, 2, 1][..]));
        }
        Ok(())
    });
}

#[test]
fn a_message_of_unknown_length_takes_one_call() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            return send_later(&[(LARGE, 1), (0, 0), (3, 2)]);
        }
        let peer = world.any_process();
        assert!(GuardedVec::<u8>::try_recv(&peer, ANY_TAG)?.is_none());
        go(1);
        assert_filled(&GuardedVec::recv(&peer, ANY_TAG)?.0, LARGE, 1);
        assert!(GuardedVec::<u8>::recv(&peer, 0)?.0.is_empty());
        // Three bytes are no `u16`s, and the message is still there afterwards.
        assert_eq!(GuardedVec::<u16>::recv(&peer, 0).unwrap_err().kind(), ErrorKind::InvalidLength);
        let (bytes, status) = GuardedVec::<u8>::try_recv(&peer, 0)?.unwrap();
        assert_eq!((&bytes[..], status.source_rank()), (&[2; 3][..], 1));
        Ok(())
    });
}

#[test]
fn threads_that_probe_at_once_each_get_whole_messages() {
    alone().run(|world| {
        for len in 1..=200 {
            guarded_vec![len as u8; len].isend_detached(&world.this_process(), 0)?;
        }
        let receive = || {
            (0..50)
                .map(|_| {
                    GuardedVec::<u8>::recv(&SimpleCommunicator::world().any_process(), 0).unwrap().0
                })
                .collect::<Vec<_>>()
        };
        let mut messages = std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(receive)).map(|thread| thread.join().unwrap()).concat()
        });
        messages.sort();
        messages.iter().zip(1..).for_each(|(message, len)| assert_filled(message, len, len as u8));
        Ok(())
    });
}

#[test]
fn a_cancelled_or_dropped_receive_takes_no_message() {
    alone().quiet().run(|world| {
        let me = world.this_process();
        for len in [SMALL, LARGE] {
            let (mut buffer, status) = guarded_vec![1u8; len].irecv(&me, 0)?.cancel()?;
            assert!(status.is_none() && buffer.irecv_range(.., &me, 0)?.cancel()?.is_none());
            assert_filled(&buffer, len, 1);
            kernel_zeroes(&mut buffer);
            drop(buffer.irecv(&me, 0)?);
            guarded_vec![2u8; len].isend_detached(&me, 0)?;
            assert_filled(&me.receive_vec().0, len, 2);
        }
        Ok(guarded_mpi::wait_all()?)
    });
}

#[test]
fn a_cancel_that_comes_too_late_returns_the_message() {
    alone().run(|world| {
        for len in [SMALL, LARGE] {
            let receiving = guarded_vec![0u8; len].irecv(&world.this_process(), 0)?;
            world.this_process().synchronous_send(&vec![3u8; len]);
            let (buffer, status) = receiving.cancel()?;
            assert_eq!(status.map(|status| status.count()), Some(len));
            assert_filled(&buffer, len, 3);
        }
        Ok(())
    });
}

#[test]
fn a_long_message_is_an_error_that_returns_the_buffer() {
    ranks(2).quiet().run(|world| {
        let duplicate = world.duplicate();
        for (comm, len) in [(world, SMALL), (world, LARGE), (&duplicate, SMALL)] {
            if comm.rank() == 1 {
                guarded_vec![1u8; len + 1].isend_detached(&comm.process_at_rank(0), 0)?;
                continue;
            }
            let failed =
                guarded_vec![0u8; len].irecv(&comm.process_at_rank(1), 0)?.wait().unwrap_err();
            assert_eq!(failed.kind(), ErrorKind::Truncated);
            assert!(failed.to_string().contains("truncated"), "{failed}");
            let mut buffer = failed.into_buffer();
            assert_eq!(buffer.len(), len);
            kernel_zeroes(&mut buffer);
        }
        until(|| world.rank() == 0 || guarded_mpi::progress().unwrap() == 0);
        Ok(())
    });
}

#[test]
fn a_long_message_writes_nothing_outside_its_range() {
    ranks(2).run(|world| {
        for source in [0, 1].map(|rank| world.process_at_rank(rank)) {
            for (room, excess) in
                [(0, LARGE), (1, 5000), (SMALL, 2), (SMALL, LARGE), (LARGE, 3), (LARGE, LARGE)]
            {
                if room == 0 && is_on_cm() {
                    continue; // A large message into no room hangs there, in plain C too.
                }
                let mut buffer = guarded_vec![0u8; 2 * LARGE + 1];
                let ticket = (world.rank() == 0)
                    .then(|| buffer.irecv_range(..room, &source, 0))
                    .transpose()?;
                if source.is_self() {
                    guarded_vec![1u8; room + excess]
                        .isend_detached(&world.process_at_rank(0), 0)?;
                }
                if let Some(ticket) = ticket {
                    assert_eq!(ticket.wait().unwrap_err().kind(), ErrorKind::Truncated);
                    assert_filled(&buffer[room..], 2 * LARGE + 1 - room, 0);
                }
                world.barrier();
            }
        }
        Ok(())
    });
}

#[test]
fn a_long_message_harms_no_other_buffer() {
    // More at once than there are landings, so that the rest are fenced.
    const RECEIVES: usize = 20;
    const LEN: usize = 1 << 20;
    ranks(2).run(|world| {
        if world.rank() == 1 {
            send_later(&[(3 * LARGE, 1); RECEIVES])?;
            return send_later(&[(LEN, 2); RECEIVES]);
        }
        let pairs = (0..RECEIVES).map(|_| (guarded_vec![0u8; LEN], guarded_vec![7u8; LEN]));
        let (mut buffers, neighbours): (Vec<_>, Vec<_>) = pairs.unzip();
        for fits in [false, true] {
            let receives: Vec<_> = buffers
                .drain(..)
                .map(|buffer| buffer.irecv(&world.process_at_rank(1), 0).unwrap())
                .collect();
            go(1);
            for result in receives.into_iter().map(|receiving| receiving.wait()) {
                assert_eq!(
                    result.as_ref().err().map(|failed| failed.kind()),
                    (!fits).then_some(ErrorKind::Truncated)
                );
                buffers
                    .push(result.map_or_else(|failed| failed.into_buffer(), |(buffer, _)| buffer));
            }
        }
        buffers.iter().for_each(|buffer| assert_filled(buffer, LEN, 2));
        neighbours.iter().for_each(|buffer| assert_filled(buffer, LEN, 7));
        Ok(())
    });
}

#[test]
fn a_persistent_receive_survives_a_long_message() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            return send_later(&[(LARGE, 1)]);
        }
        let started = guarded_vec![0u8; SMALL].recv_init(&world.process_at_rank(1), 0)?.start()?;
        go(1);
        let failed = started.wait().unwrap_err();
        assert_eq!(failed.kind(), ErrorKind::Truncated);
        // Whether it can start again is up to MPI; either way the buffer comes back.
        let request = failed
            .into_buffer()
            .start()
            .map_or_else(|failed| failed.into_buffer(), |started| started.cancel().unwrap().0);
        assert_eq!(request.into_buffer().len(), SMALL);
        Ok(())
    });
}

#[test]
fn a_failure_after_the_ticket_was_dropped_is_not_silent() {
    ranks(2).prints("after its handle was dropped, irecv_range from peer 1, tag 0").run(|world| {
        if world.rank() == 1 {
            return send_later(&[(2, 1)]);
        }
        guarded_vec![0u8].irecv_range(.., &world.process_at_rank(1), 0)?;
        go(1);
        assert_eq!(guarded_mpi::wait_all().unwrap_err().kind(), ErrorKind::Truncated);
        Ok(guarded_mpi::wait_all()?)
    });
}

#[test]
fn rsmpi_s_own_errors_stay_fatal() {
    for on_duplicate in [false, true] {
        ranks(2).fails().prints("truncated").prints_times("carried on", 0).run(|world| {
            let duplicate = world.duplicate();
            let comm = if on_duplicate { &duplicate } else { world };
            guarded_vec![1u8; 8].isend_detached(&comm.process_at_rank(1 - comm.rank()), 0)?;
            comm.any_process().receive_into(&mut [0u8; 2]);
            println!("carried on");
            Ok(())
        });
    }
}

#[test]
fn an_access_that_outlasts_the_patience_says_what_it_waits_for() {
    let readers: [fn(&mut GuardedVec<u8>) -> u8; 2] =
        [|buffer| buffer[0], |buffer| Alias::of(buffer).read(0)];
    for read in readers {
        ranks(2)
            .set("PATIENCE", "0")
            .prints_times("has waited past the patience for irecv_range from peer 1, tag 0", 1)
            .run(|world| {
                if world.rank() == 1 {
                    return send_later(&[(LARGE, 7)]);
                }
                let mut buffer = guarded_vec![0u8; LARGE];
                buffer.irecv_range(.., &world.process_at_rank(1), 0)?;
                assert_held(|| assert_eq!(read(&mut buffer), 7));
                Ok(())
            });
    }
}

#[test]
fn more_than_two_gibi_elements_go_point_to_point() {
    const LEN: usize = (1 << 31) + 12_345;
    const MARKS: [usize; 5] = [0, (1 << 30) - 1, 1 << 30, 1 << 31, LEN - 1];
    ranks(2).run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        if world.rank() == 0 {
            let mut buffer = guarded_vec![0u8; LEN];
            MARKS.into_iter().zip(1..).for_each(|(at, mark)| buffer[at] = mark);
            buffer.isend(&peer, 0)?.wait()?;
        } else {
            let (buffer, status) = GuardedVec::<u8>::recv(&peer, 0)?;
            assert_eq!((status.count(), MARKS.map(|at| buffer[at])), (LEN, [1, 2, 3, 4, 5]));
        }
        Ok(())
    });
}
