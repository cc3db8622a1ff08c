//! Handles that live in structs and collections.

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::set::{self, Pending};
use guarded_mpi::{InFlight, MaybeInFlight, Persistent, Receiving, Ticket, kind};

use crate::support::*;

#[test]
fn complete_handles_are_taken_and_the_others_keep_their_places() {
    for len in [SMALL, LARGE] {
        alone().run(|world| {
            let me = world.this_process();
            let mut slots: Vec<Option<InFlight<u8, Receiving>>> = vec![None];
            for tag in 1..5 {
                slots.push(Some(GuardedVec::with_capacity(len).irecv(&me, tag)?));
            }
            assert!(set::try_take_some(&mut slots)?.is_empty());
            for (tags, left) in [([4, 2], [1, 3].as_slice()), ([3, 1], &[])] {
                for tag in tags {
                    let handle: &dyn Pending = slots[tag].as_ref().unwrap();
                    assert!(!handle.is_complete()?);
                    guarded_vec![tag as u8; len].isend_detached(&me, tag as Tag)?;
                    until(|| handle.is_complete().unwrap());
                }
                let taken = set::take_some(&mut slots)?;
                assert!(taken.iter().map(|(position, _)| position).eq(tags.iter().rev()));
                for (position, handle) in taken {
                    assert_filled(&handle.wait()?.0, len, position as u8);
                }
                assert_eq!((0..5).filter(|&at| slots[at].is_some()).collect::<Vec<_>>(), left);
            }
            assert!(set::take_some(&mut slots)?.is_empty());
            Ok(())
        });
    }
}

#[test]
fn a_set_finishes_with_its_first_error_and_every_buffer() {
    for len in [SMALL, LARGE] {
        ranks(2).run(|world| {
            if world.rank() == 1 {
                return send_later(&[
                    (len, 1),
                    (len + 1, 2),
                    (len + 2, 3),
                    (len, 4),
                    (9, 5),
                    (1, 6),
                ]);
            }
            let peer = world.process_at_rank(1);
            let handles = [(); 4].map(|()| guarded_vec![0u8; len].irecv(&peer, 0).unwrap());
            go(1);
            let (first, results) = set::finish_all(handles).unwrap_err().into_parts();
            let [before, failed, also_failed, after] = results.try_into().unwrap();
            assert_eq!(first.kind(), ErrorKind::Truncated);
            assert_eq!(first.to_string(), failed.as_ref().unwrap_err().to_string());
            assert_filled(&before?.0, len, 1);
            assert_filled(&after?.0, len, 4);
            for result in [failed, also_failed] {
                assert_eq!(result.unwrap_err().into_buffer().len(), len);
            }

            let mut bytes = guarded_vec![0u8; 2];
            let tickets = [bytes.irecv_range(..1, &peer, 0)?, bytes.irecv_range(1.., &peer, 0)?];
            let failed = set::finish_all(tickets.map(Ticket::<()>::from)).unwrap_err();
            assert_eq!((failed.kind(), counters().operations_in_flight), (ErrorKind::Truncated, 0));
            assert_eq!(bytes[1], 6);
            Ok(())
        });
    }
}

#[test]
fn the_input_of_a_pending_collective_is_readable() {
    for policy in ["wait", "snapshot"] {
        ranks(2).set("ON_CONFLICT", policy).quiet().run(|world| {
            for len in [SMALL, LARGE] {
                if world.rank() == 1 {
                    await_go(0);
                }
                let (input, output) = (guarded_vec![2u8; len], GuardedVec::zeroed(len));
                let summing = input.iall_reduce(output, world, SystemOperation::sum())?;
                let input = summing.input();
                assert_filled(input, len, 2);
                if world.rank() == 0 {
                    assert!(!summing.is_complete()?);
                    go(1);
                }
                until(|| summing.is_complete().unwrap());
                assert_filled(input, len, 2);
                assert_filled(&summing.wait()?.1, len, 4);
            }
            Ok(())
        });
    }
}

#[test]
fn a_field_holds_its_buffer_through_every_kind_of_operation() {
    ranks(2).quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for len in [SMALL, LARGE] {
            let mut outbox = MaybeInFlight::<u8>::default();
            let mut inbox = MaybeInFlight::<u8>::new(GuardedVec::with_capacity(len));
            let address = inbox.wait()?.as_ptr();
            for (step, len) in [(1, len / 2), (2, len), (3, 0)] {
                *outbox.wait()? = guarded_vec![step; len];
                inbox.start(|buffer| buffer.irecv(&peer, guarded_mpi::ANY_TAG))?;
                outbox.start(|buffer| buffer.isend(&peer, step.into()))?;
                assert!(inbox.get().is_none() && inbox.status().is_none());
                match step {
                    1 => set::wait_all([&inbox, &outbox])?,
                    2 => assert_eq!(pollster::block_on((&mut inbox).into_future())?.len(), len),
                    _ => {}
                }
                assert_filled(inbox.wait()?, len, step);
                assert_eq!(inbox.status().map(|it| it.tag()), Some(step.into()));
                assert_eq!(inbox.get().unwrap().as_ptr(), address);
            }

            let pair = (guarded_vec![2u8; len], GuardedVec::zeroed(len));
            let mut sums = MaybeInFlight::<u8, kind::Exchanging>::new(pair);
            sums.start(|(own, all)| own.iall_reduce(all, world, SystemOperation::sum()))?;
            assert_filled(&sums.wait()?.1, len, 4);

            let request = GuardedVec::with_capacity(len).recv_init(&peer, 9)?;
            let mut repeated = MaybeInFlight::<u8, kind::Started<Receiving>>::new(request);
            repeated.start(Persistent::<u8, Receiving>::start)?;
            guarded_vec![5u8; len].isend_detached(&peer, 9)?;
            assert_filled(repeated.wait()?, len, 5);
        }
        Ok(())
    });
}

#[test]
fn a_field_keeps_its_buffer_after_an_error() {
    assert!(MaybeInFlight::<u8>::default().is_complete().unwrap(), "without MPI");
    alone().unchecked().run(|world| {
        let me = world.this_process();
        let mut field = MaybeInFlight::<u8>::new(guarded_vec![7; 4]);
        assert_refused(field.start(|it| it.isend(&me, -5)), ErrorKind::InvalidTag, "-5");
        field.start(|it| it.irecv(&me, 0))?;
        assert_refused(field.start(|it| it.irecv(&me, 0)), ErrorKind::Overlap, "call `wait`");
        drop((&mut field).into_future());
        assert!(!field.is_complete()?);
        assert_eq!(*field.cancel()?, [7; 4]);

        field.start(|it| it.irecv(&me, 0))?;
        guarded_vec![7u8; 5].isend_detached(&me, 0)?;
        assert_refused(field.wait(), ErrorKind::Truncated, "truncated");
        assert_eq!(*field.wait()?, [7; 4]);

        let to_no_one = std::panic::AssertUnwindSafe(|| {
            field.start(|it| it.isend(&world.process_at_rank(1), 0))
        });
        assert!(std::panic::catch_unwind(to_no_one).is_err());
        assert_refused(field.wait(), ErrorKind::Unsupported, "panicked");
        Ok(())
    });
}

#[test]
fn a_receive_into_a_clone_names_the_cure() {
    alone().unchecked().run(|world| {
        let (me, inbox) = (world.this_process(), GuardedVec::<u8>::with_capacity(4));
        for (buffer, is_clone) in [(inbox.clone(), true), (inbox, false)] {
            guarded_vec![1u8; 5].isend_detached(&me, 0)?;
            let error = buffer.irecv(&me, 0)?.wait().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Truncated);
            assert_eq!(error.to_string().contains("MaybeInFlight"), is_clone, "{error}");
        }
        Ok(())
    });
}
