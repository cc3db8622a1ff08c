//! Operations on parts of a buffer, and accesses beside them.

use nix::sys::signal::Signal;

use crate::support::*;

/// Neither end of `EDGE..EDGE + LARGE` is on a page boundary.
const EDGE: usize = 5000;
const LEN: usize = LARGE + 2 * EDGE;

#[test]
fn a_write_beside_a_send_never_waits_and_is_never_reported() {
    for policy in ["wait", "abort"] {
        ranks(2).set("ON_CONFLICT", policy).quiet().run(|world| {
            if world.rank() == 1 {
                return expect_later(&[(LARGE, 1)]);
            }
            let mut buffer = guarded_vec![1u8; LEN];
            let ticket = buffer.isend_range(EDGE..EDGE + LARGE, &world.process_at_rank(1), 0)?;
            Alias::of(&mut buffer).write(EDGE - 1, 2);
            kernel_zeroes(buffer.slice_mut(EDGE + LARGE..)?);
            buffer[EDGE - 2] = 3;
            assert_eq!((counters().faults, counters().diverts, counters().waits), (1, 2, 0));
            go(1);
            ticket.wait()?;
            assert_eq!(buffer[EDGE - 3..=EDGE], [1, 3, 2, 1]);
            assert_filled(&buffer[EDGE + LARGE..], EDGE, 0);
            Ok(())
        });
    }
}

#[test]
fn a_push_beside_a_whole_send_never_waits() {
    alone().run(|world| {
        let mut buffer = GuardedVec::with_capacity(LARGE);
        buffer.resize(LARGE - EDGE, 1u8);
        buffer.isend_detached(&world.this_process(), 0)?;
        buffer.resize(LARGE, 2);
        assert_filled(&world.this_process().receive_vec().0, LARGE - EDGE, 1);
        assert_filled(&buffer[LARGE - EDGE..], EDGE, 2);
        assert_eq!(counters().waits, 0);
        Ok(())
    });
}

#[test]
fn abort_catches_a_write_on_a_page_that_was_opened_for_a_neighbour() {
    alone()
        .set("ON_CONFLICT", "abort")
        .dies_of(Signal::SIGABRT)
        .prints("hit a buffer in flight for isend_range")
        .run(|world| {
            let mut buffer = guarded_vec![1u8; SMALL];
            let ticket = buffer.isend_range(..10, &world.this_process(), 0)?;
            buffer[10] = 2;
            Alias::of(&mut buffer).write(9, 2);
            world.this_process().receive_vec::<u8>();
            Ok(ticket.wait()?)
        });
}

#[test]
fn a_slice_waits_only_for_the_ranges_that_overlap_it() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            await_go(0);
            for tag in [1, 2] {
                assert_filled(&world.process_at_rank(0).receive_vec_with_tag(tag).0, LARGE, 1);
            }
            return expect_later(&[(LARGE, 1)]);
        }
        let mut buffer = guarded_vec![1u8; 3 * LEN];
        for (start, tag) in [(0, 0), (LEN, 1), (LEN + EDGE, 2)] {
            buffer.isend_range(start..start + LARGE, &world.process_at_rank(1), tag)?;
        }
        assert_held(|| kernel_zeroes(&mut buffer[LARGE..2 * LEN]));
        assert_eq!(counters().operations_in_flight, 1);
        assert_held(|| buffer[LARGE - 1] = 2);
        Ok(())
    });
}

#[test]
fn a_pipeline_of_unaligned_chunks_stays_zero_copy() {
    const CHUNK: usize = LARGE / 4 + 13;
    ranks(2).run(|world| {
        if world.rank() == 1 {
            return expect_later(&[1, 2, 3, 4].map(|value| (CHUNK, value)));
        }
        let mut buffer = guarded_vec![0u8; 4 * CHUNK];
        for (start, value) in (0..buffer.len()).step_by(CHUNK).zip(1..) {
            buffer.slice_mut(start..start + CHUNK)?.fill(value);
            buffer.isend_range(start..start + CHUNK, &world.process_at_rank(1), 0)?;
        }
        assert_eq!(
            (counters().sends_protected, counters().sends_copied, counters().waits),
            (4, 0, 0)
        );
        go(1);
        Ok(())
    });
}

#[test]
fn a_raw_write_on_an_opened_page_reaches_only_later_sends() {
    alone().run(|world| {
        let (mut buffer, me) = (guarded_vec![1u8; LEN], world.this_process());
        buffer.isend_range(EDGE.., &me, 0)?;
        buffer[EDGE - 1] = 2;
        Alias::of(&mut buffer).write(EDGE, 3);
        buffer.isend_range(EDGE - 1.., &me, 0)?;
        assert_filled(&me.receive_vec().0, LEN - EDGE, 1);
        assert_eq!(me.receive_vec::<u8>().0[..3], [2, 3, 1]);
        Ok(())
    });
}

#[test]
fn bytes_beside_a_receive_stay_usable_and_keep_their_writes() {
    for len in [SMALL, LARGE] {
        ranks(2).quiet().run(|world| {
            if world.rank() == 1 {
                send_later(&[(len, 7)])?;
                assert_filled(&world.process_at_rank(0).receive_vec().0, EDGE, 0);
                return Ok(());
            }
            let (mut buffer, peer) = (guarded_vec![1u8; len + 2 * EDGE], world.process_at_rank(1));
            let alias = Alias::of(&mut buffer);
            buffer.irecv_range(EDGE..EDGE + len, &peer, 0)?;
            assert_eq!(alias.read(EDGE + len), 1);
            alias.write(EDGE + len, 2);
            kernel_zeroes(buffer.slice_mut(..EDGE)?);
            buffer.isend_range(..EDGE, &peer, 0)?;
            assert_eq!(counters().waits, 0);
            assert_held(|| assert_filled(&buffer[EDGE..EDGE + len], len, 7));
            assert_eq!((buffer[EDGE - 1], buffer[EDGE + len], buffer[EDGE + len + 1]), (0, 2, 1));
            Ok(())
        });
    }
}

#[test]
fn a_staged_send_reads_past_a_closed_page_and_a_staged_receive_writes_past_a_protected_one() {
    alone().run(|world| {
        let (mut buffer, me) = (guarded_vec![1u8; 2 * LEN], world.this_process());
        buffer.irecv_range(EDGE..LEN, &me, 1)?;
        buffer.isend_range(EDGE - 10..EDGE, &me, 2)?;
        assert_filled(&me.receive_vec_with_tag(2).0, 10, 1);
        buffer.isend_range(LEN + EDGE.., &me, 1)?;
        let ghost = buffer.irecv_range(LEN + EDGE - 2..LEN + EDGE, &me, 3)?;
        me.send_with_tag(&[8u8, 9], 3);
        ghost.wait()?;
        assert_eq!(buffer[LEN + EDGE - 3..=LEN + EDGE], [1, 8, 9, 1]);
        assert_eq!((counters().faults, counters().diverts), (0, 0));
        Ok(())
    });
}

#[test]
fn a_receive_is_ordered_after_a_send_of_the_same_bytes() {
    for policy in ["wait", "copy"] {
        ranks(2).set("ON_CONFLICT", policy).set("PATIENCE", "50ms").run(|world| {
            let (rank, peer) = (world.rank() as u8, world.process_at_rank(1 - world.rank()));
            let mut buffer = guarded_vec![rank; LARGE];
            buffer.isend_detached(&peer, 0)?;
            buffer.irecv_range(.., &peer, 0)?;
            assert_filled(&buffer, LARGE, 1 - rank);
            Ok(())
        });
    }
}

#[test]
fn a_send_is_ordered_after_a_receive_of_the_same_bytes() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            send_later(&[(LARGE, 7)])?;
            assert_filled(&world.process_at_rank(0).receive_vec().0, SMALL, 7);
            return Ok(());
        }
        let (mut buffer, peer) = (guarded_vec![0u8; LARGE], world.process_at_rank(1));
        buffer.irecv_range(.., &peer, 0)?;
        assert_held(|| _ = buffer.isend_range(..SMALL, &peer, 0).unwrap());
        Ok(())
    });
}

#[test]
fn a_receive_is_ordered_after_another_or_refused() {
    alone().set("PATIENCE", "20ms").run(|world| {
        let (mut buffer, me) = (guarded_vec![0u8; 4], world.this_process());
        buffer.irecv_range(0..3, &me, 0)?;
        assert_eq!(buffer.irecv_range(2..4, &me, 1).unwrap_err().kind(), ErrorKind::Overlap);
        me.send(&[1u8; 3]);
        buffer.irecv_range(2..4, &me, 1)?;
        me.send_with_tag(&[2u8; 2], 1);
        assert_eq!(buffer, [1, 1, 2, 2]);
        Ok(())
    });
}

#[test]
fn an_owned_receive_waits_for_a_receive_beyond_the_capacity() {
    const MIB: usize = 1 << 20;
    alone().promptly().run(|world| {
        let (me, mut buffer) = (world.this_process(), guarded_vec![1u8; 8 * MIB]);
        buffer.set_on_conflict(OnConflict::Copy);
        let sending = buffer.isend_range(6 * MIB.., &me, 0)?;
        buffer[6 * MIB..].fill(2);
        let beyond = buffer.irecv_range(6 * MIB.., &me, 1)?;
        assert_filled(&me.receive_vec_with_tag(0).0, 2 * MIB, 1);
        sending.wait()?;
        buffer.truncate(5 * MIB);
        buffer.shrink_to_fit();
        guarded_vec![3u8; 2 * MIB].isend_detached(&me, 1)?;
        guarded_vec![4u8; 5 * MIB].isend_detached(&me, 2)?;
        assert_filled(&buffer.irecv(&me, 2)?.wait()?.0, 5 * MIB, 4);
        assert_eq!(beyond.wait()?.count(), 2 * MIB);
        Ok(())
    });
}

#[test]
fn an_indexed_write_takes_no_fault_after_a_receive_has_rejoined_its_page() {
    alone().promptly().set("COPY_THRESHOLD", "0").run(|world| {
        let (me, page) = (world.this_process(), region::page::size());
        let mut buffer = guarded_vec![1u8; 2 * LARGE];
        // So many diverts that the next operation tidies the whole buffer.
        let starts: Vec<usize> = (0..100).map(|index| 4 * index * page).collect();
        for &start in &starts {
            buffer.issend_range(start + 1..start + 2 * page, &me, 0)?;
        }
        starts.iter().for_each(|&start| buffer[start] = 2);
        let receiving = buffer.irecv_range(LARGE.., &me, 1)?;
        kernel_zeroes(std::slice::from_mut(&mut buffer[starts[99]]));
        assert_eq!(counters().faults, 0);
        starts.iter().for_each(|_| assert_filled(&plain_receive(&me), 2 * page - 1, 1));
        assert!(receiving.cancel()?.is_none());
        Ok(())
    });
}

#[test]
fn a_small_receive_leaves_the_elements_on_either_side_usable() {
    alone().promptly().run(|world| {
        let me = world.this_process();
        for len in [1, 4096, 4097, 70_000] {
            for ghost in [3..3 + len, len + 9..2 * len + 9] {
                let mut field = guarded_vec![1u8; 2 * len + 12];
                field.irecv_range(ghost.clone(), &me, 0)?;
                kernel_zeroes(field.slice_mut(..ghost.start)?);
                kernel_zeroes(field.slice_mut(ghost.end..)?);
                field.isend_range(ghost.end..ghost.end + 3, &me, 1)?;
                assert_eq!(GuardedVec::<u8>::recv(&me, 1)?.0, [0; 3]);
                me.send(&vec![2u8; len]);
                // One element too far is in the receive.
                assert_eq!(field.slice(..=ghost.start)?.last(), Some(&2));
                field.irecv_range(ghost.clone(), &me, 0)?;
                me.send(&vec![3u8; len]);
                assert_eq!(field.slice_mut(ghost.end - 1..)?[0], 3);
            }
        }
        assert_eq!((counters().faults, counters().diverts), (0, 0));
        Ok(())
    });
}

#[test]
fn a_change_of_policy_closes_no_page_under_a_slice_beside_a_named_part() {
    alone().promptly().run(|world| {
        let (me, mut field) = (world.this_process(), guarded_vec![1u8; 16_384]);
        let ghost = field.part_mut(100..200)?;
        reconfigure(|config| config.on_conflict = OnConflict::Abort);
        let receiving = guarded_mpi::detached::irecv(ghost, &me, 0)?;
        kernel_zeroes(field.slice_mut(200..300)?);
        me.send(&[2u8; 100]);
        receiving.wait()?;
        assert_eq!(field[199..201], [2, 0]);
        Ok(())
    });
}
