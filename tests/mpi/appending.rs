//! The receive of unknown length that does not block, and the order of the receives behind it.

use guarded_mpi::set::{self, Pending};
use guarded_mpi::{ANY_TAG, InFlight, OptionalPeer, Receiving, detached};

use crate::reductions::Padded;
use crate::support::*;

fn any_length(peer: &impl Source, tag: Tag) -> InFlight<u8, Receiving> {
    GuardedVec::new().irecv_append(peer, tag).unwrap()
}

#[test]
fn messages_of_every_length_are_appended_however_the_handle_ends() {
    for policy in ["wait", "snapshot", "abort"] {
        ranks(2).set("ON_CONFLICT", policy).quiet().run(|world| {
            let lens = [&[0], &SIZES[..], &[LARGE, 1, LARGE]].concat();
            let messages: Vec<(usize, u8)> = lens.into_iter().zip(1..).collect();
            if world.rank() == 1 {
                return messages.iter().try_for_each(|message| send_later(&[*message]));
            }
            let (mut all, mut expected) = (GuardedVec::<u8>::new(), Vec::new());
            for (len, value) in messages {
                if value % 2 == 0 {
                    all.as_ptr();
                }
                let mut receiving = all.irecv_append(&world.any_process(), ANY_TAG)?;
                assert!(!receiving.is_complete()?);
                go(1);
                let status;
                (all, status) = match value % 4 {
                    0 => receiving.wait()?,
                    1 => pollster::block_on(receiving.into_future())?,
                    2 => loop {
                        match receiving.test()? {
                            Tested::Complete(output) => break output,
                            Tested::Pending(pending) => receiving = pending,
                        }
                    },
                    _ => {
                        set::wait_any([&receiving])?;
                        let (all, status) = receiving.cancel()?;
                        (all, status.expect("it had matched"))
                    }
                };
                expected.resize(expected.len() + len, value);
                assert_eq!((status.source_rank(), status.tag(), status.count()), (1, 0, len));
                assert!(all == expected);
            }
            let nobody = OptionalPeer::new(world, None)?;
            assert!(all.irecv_append(&nobody, 0)?.wait()?.0 == expected);
            Ok(())
        });
    }
}

#[test]
fn many_small_messages_share_one_buffer() {
    const MESSAGES: u64 = 20_000;
    alone().unchecked().run(|world| {
        let (me, mut all, before) =
            (world.this_process(), GuardedVec::<u64>::new(), memory("VmRSS"));
        for number in 0..MESSAGES {
            detached::isend(&[2 * number, 2 * number + 1], &me, 0)?;
            (all, _) = all.irecv_append(&me, 0)?.wait()?;
        }
        assert!(all.iter().copied().eq(0..2 * MESSAGES));
        assert!(memory("VmRSS").saturating_sub(before) < 16 << 20);
        Ok(())
    });
}

#[test]
fn it_moves_while_the_rank_waits_for_something_else() {
    for level in [Threading::Single, Threading::Serialized, Threading::Multiple] {
        ranks(2).threading(level).promptly().quiet().run(|world| {
            let peer = world.process_at_rank(1 - world.rank());
            // Only a helper thread can look for the message during a plain call.
            for way in 0..if level == Threading::Multiple { 7 } else { 6 } {
                let (receiving, message) = (any_length(&peer, 0), guarded_vec![way; LARGE]);
                match way {
                    0 => drop(message.isend(&peer, 0)?.wait()?),
                    1 => drop(pollster::block_on(message.isend(&peer, 0)?.into_future())?),
                    2 => set::wait_all([&message.isend(&peer, 0)?])?,
                    3 => message.isend_detached(&peer, 0).and_then(|_| guarded_mpi::wait_all())?,
                    // Rank 0 waits for a word that rank 1 sends only after its large message.
                    4 | 5 if world.rank() == 0 => {
                        message.isend_detached(&peer, 0)?;
                        let mut word = guarded_vec![0u8];
                        match way {
                            4 => word = GuardedVec::recv(&peer, 1)?.0,
                            _ => drop(word.irecv_range(.., &peer, 1)?),
                        }
                        assert_eq!(word[0], 9);
                    }
                    4 | 5 => {
                        message.isend(&peer, 0)?.wait()?;
                        detached::isend(&[9u8], &peer, 1)?;
                    }
                    _ => peer.send(&message[..]),
                }
                assert_filled(&receiving.wait()?.0, LARGE, way);
            }
            Ok(())
        });
    }
}

#[test]
fn later_receives_do_not_overtake_it() {
    ranks(2).promptly().quiet().run(|world| {
        for len in [SMALL, 5000, LARGE] {
            let duplicate = world.duplicate();
            let peer = duplicate.process_at_rank(1 - world.rank());
            if world.rank() == 1 {
                let send = |tag, value: u8| detached::isend(&vec![value; len], &peer, tag);
                await_go(0);
                send(5, 0)?.wait()?;
                await_go(0);
                let sends: Result<Vec<_>, _> = (1..=7).map(|value| send(0, value)).collect();
                set::finish_all(sends?)?;
                continue;
            }
            let room = |len| GuardedVec::<u8>::zeroed(len);
            let (mut strided, every_other) =
                (room(2 * len), Vec::from_iter((0..len).map(|at| 2 * at)));
            let first = any_length(&peer, 0);
            // The first cannot take a message with another tag, so this must not wait for it.
            let other_tag = room(len).irecv(&duplicate.any_process(), ANY_TAG)?;
            let second = room(len).irecv(&peer, 0)?;
            let cancelled = room(len).irecv(&peer, 0)?;
            let third = any_length(&duplicate.any_process(), ANY_TAG);
            let fourth = detached::irecv(strided.part_mut(&every_other)?, &peer, 0)?;
            let two_more = room(2 * len).irecv_from_each(&[peer, peer], 0)?;
            assert!(cancelled.cancel()?.1.is_none());
            go(1);
            assert_eq!(other_tag.wait()?.1.tag(), 5);
            go(1);
            assert_filled(&GuardedVec::recv(&peer, 0)?.0, len, 7);
            let (both, _) = two_more.wait()?;
            assert_eq!((both[len - 1], both[len]), (5, 6));
            fourth.wait()?;
            assert_eq!(strided[2 * len - 2..], [4, 0]);
            for (handle, value) in [(third, 3), (second, 2), (first, 1)] {
                assert_filled(&handle.wait()?.0, len, value);
            }
        }

        let duplicate = world.duplicate();
        let peer = duplicate.process_at_rank(1 - world.rank());
        if world.rank() == 1 {
            await_go(0);
            [1u8, 2].iter().for_each(|value| peer.send(value));
            return Ok(());
        }
        let handles = [any_length(&peer, 0), guarded_vec![0].irecv(&peer, 0)?];
        drop(duplicate);
        go(1);
        assert!(set::finish_all(handles)?.iter().map(|(it, _)| it[0]).eq([1, 2]));
        Ok(())
    });
}

#[test]
fn the_receives_behind_it_are_posted_as_it_ends() {
    // At this level no helper thread posts them.
    alone().unchecked().threading(Threading::Funneled).run(|world| {
        let me = world.this_process();
        for is_cancelled in [false, true] {
            let first = any_length(&me, 0);
            let second = guarded_vec![0u8].irecv(&me, ANY_TAG)?;
            let third = guarded_vec![0u8].irecv(&me, 0)?;
            // Plain calls, since any of the crate's would post a receive in passing.
            guarded_mpi::mpi::request::scope(|scope| {
                let values = &[1u8, 2, 3, 4][usize::from(is_cancelled)..];
                let send_all = || values.iter().map(|it| me.immediate_send(scope, it)).collect();
                let sends: Vec<_> = if is_cancelled {
                    assert!(first.cancel().unwrap().1.is_none());
                    send_all()
                } else {
                    let sends = send_all();
                    assert_eq!(first.wait().unwrap().0, [1]);
                    sends
                };
                assert_eq!(me.receive::<u8>().0, 4);
                sends.into_iter().for_each(|send| send.wait_without_status());
            });
            assert_eq!([second.wait()?.0, third.wait()?.0], [[2], [3]]);
        }
        Ok(())
    });
}

#[test]
fn no_message_is_lost_to_a_drop_a_cancel_or_an_error() {
    // At this level no helper takes a message unasked.
    alone().threading(Threading::Single).unchecked().quiet().run(|world| {
        let me = world.this_process();
        for len in [SMALL + 1, LARGE + 1] {
            let (dropped, cancelled) =
                (any_length(&me, 0), guarded_vec![7u8].irecv_append(&me, 0)?);
            let not_whole = guarded_vec![7u16].irecv_append(&me, 0)?;
            let behind = GuardedVec::<u8>::with_capacity(len).irecv(&me, 0)?;
            drop(dropped);
            let (buffer, status) = cancelled.cancel()?;
            assert!(buffer == [7] && status.is_none());
            guarded_vec![1u8; len].isend_detached(&me, 0)?;
            let failed = not_whole.wait().unwrap_err();
            assert_eq!(failed.kind(), ErrorKind::InvalidLength);
            assert_eq!(failed.into_buffer(), [7]);
            assert_filled(&behind.wait()?.0, len, 1);

            // As any forgotten receive does, it takes one message, and its sender goes on.
            std::mem::forget(any_length(&me, 0));
            guarded_vec![2u8; len].issend(&me, 0)?.wait()?;
            guarded_vec![3u8; len].isend_detached(&me, 0)?;
            assert_filled(&GuardedVec::recv(&me, 0)?.0, len, 3);

            let receiving = guarded_vec![7u8].irecv_append(&me, 0)?;
            let failed = std::thread::spawn(|| receiving.wait()).join().unwrap().unwrap_err();
            assert_eq!(failed.kind(), ErrorKind::WrongThread);
            guarded_vec![4u8; len].isend_detached(&me, 0)?;
            assert_filled(&GuardedVec::recv(&me, 0)?.0, len, 4);
            assert_eq!(failed.into_buffer(), [7]);
        }
        let failed = guarded_vec![7u8].irecv_append(&me, -5).unwrap_err();
        assert!(failed.kind() == ErrorKind::InvalidTag && failed.into_buffer() == [7]);
        Ok(guarded_mpi::wait_all()?)
    });
}

#[test]
fn it_shares_its_buffer_with_pending_operations() {
    alone().quiet().run(|world| {
        let me = world.this_process();
        for len in [SMALL, LARGE] {
            // The message goes where a pending send reads.
            let mut buffer = guarded_vec![1u8; len];
            buffer.issend_range(.., &me, 1)?;
            buffer.clear();
            guarded_vec![2u8; len].isend_detached(&me, 0)?;
            let (mut buffer, _) = buffer.irecv_append(&me, 0)?.wait()?;
            assert_filled(&buffer, len, 2);
            assert_filled(&GuardedVec::recv(&me, 1)?.0, len, 1);

            // The buffer moves under a pending receive.
            buffer.irecv_range(.., &me, 1)?;
            guarded_vec![3u8; 2 * LARGE].isend_detached(&me, 0)?;
            let (buffer, _) = buffer.irecv_append(&me, 0)?.wait()?;
            assert_filled(&buffer[len..], 2 * LARGE, 3);
            guarded_vec![4u8; len].isend_detached(&me, 1)?;
            assert_filled(&buffer[..len], len, 4);
        }

        let element = Padded { small: 1, large: 2.0, last: 3 };
        for len in [3, 10_000] {
            let mut buffer = GuardedVec::<Padded>::zeroed(len + 1);
            unsafe { buffer.as_mut_ptr().write_bytes(0xff, len + 1) };
            buffer.truncate(1);
            guarded_vec![element; len].isend_detached(&me, 0)?;
            let (buffer, _) = buffer.irecv_append(&me, 0)?.wait()?;
            assert!(buffer[1..] == vec![element; len]);
            let gap = |index| unsafe { buffer.as_ptr().add(index).cast::<u8>().add(1).read() };
            assert_eq!([0, 1, len].map(gap), [0xff, 0, 0]);
        }
        Ok(())
    });
}

#[test]
fn threads_that_race_for_messages_each_get_whole_ones() {
    const EACH: usize = 200;
    ranks(2).promptly().quiet().run(|world| {
        let len = |value: u8| 1 + 37 * usize::from(value);
        if world.rank() == 1 {
            let values = (0..3 * EACH).map(|number| number as u8);
            return send_later(&Vec::from_iter(values.map(|value| (len(value), value))));
        }
        go(1);
        let receive = |way| {
            let world = SimpleCommunicator::world();
            let peer = world.process_at_rank(1);
            for _ in 0..EACH {
                let (message, _) = match way {
                    0 => GuardedVec::recv(&peer, 0).unwrap(),
                    _ => any_length(&peer, 0).wait().unwrap(),
                };
                assert_filled(&message, len(message[0]), message[0]);
            }
        };
        std::thread::scope(|scope| (0..3).for_each(|way| _ = scope.spawn(move || receive(way))));
        Ok(())
    });
}
