//! Messages of the wrong length, other shapes and elements, and the check.

use bytemuck::AnyBitPattern;
use guarded_mpi::detached;

use super::*;

#[test]
fn a_short_message_leaves_the_rest_and_a_long_one_harms_nothing() {
    job(2).unchecked().run(|world| {
        let (peer, room) = (world.process_at_rank(1 - world.rank()), BLOCK.count());
        for count in [0, 5, room - BLOCK.len - 3, room, room + 1, room + 100_000] {
            let message = numbers(1, count);
            if world.rank() == 1 {
                peer.send(&message);
                continue;
            }
            let mut matrix = BLOCK.blank();
            let output = matrix.part_mut(BLOCK.strided())?;
            let received =
                with_in_place([false, true], || detached::irecv(output, &peer, 0))?.wait();
            if count <= room {
                assert_eq!(received?.count(), count);
                assert_same(&matrix, &BLOCK.holding(&message));
                continue;
            }
            assert_refused(received, ErrorKind::Truncated, "truncated");
            (0..BLOCK.rows).for_each(|row| matrix.slice_mut(BLOCK.row(row)).unwrap().fill(OLD));
            assert_same(&matrix, &BLOCK.blank());
        }
        Ok(())
    });
}

#[derive(Debug, Clone, Copy, PartialEq, Equivalence, AnyBitPattern)]
#[repr(C)]
struct Padded(u8, f64, u16);

#[test]
fn a_box_of_padded_structs_matches_a_plain_peer() {
    const SHAPE: [usize; 3] = [21, 41, 1800];
    let ranges = || [1..21, 3..40, 5..1505];
    job(2).quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        let element = |index: usize| Padded(index as u8, index as f64, index as u16);
        let (len, blank) = (SHAPE.iter().product(), Padded(1, 2.0, 3));
        let is_taken = |index: &usize| {
            let at = [index / SHAPE[2] / SHAPE[1], index / SHAPE[2] % SHAPE[1], index % SHAPE[2]];
            ranges().iter().zip(at).all(|(range, at)| range.contains(&at))
        };
        if world.rank() == 1 {
            let message: Vec<Padded> = (0..len).filter(is_taken).map(element).collect();
            let mut found = vec![blank; message.len()];
            peer.receive_into(&mut found);
            assert!(found == message);
            peer.send(&message);
            return Ok(());
        }
        let (part, mut array) =
            (Strided::row_major(SHAPE, ranges()), GuardedVec::from_iter((0..len).map(element)));
        with_in_place([true, false], || detached::isend(array.part(&part)?, &peer, 0))?.wait()?;
        array.fill(blank);
        with_in_place([false, true], || detached::irecv(array.part_mut(&part)?, &peer, 0))?;
        let expected = (0..len).map(|index| if is_taken(&index) { element(index) } else { blank });
        assert!(array.iter().copied().eq(expected));
        Ok(())
    });
}

/// The check pairs a message with its note by a sample of both ends, so it finds the mistake only if
/// both ranks take that alike.
#[test]
fn the_check_sees_another_type_in_a_sub_block() {
    for in_place_rank in [0, 1] {
        let job = job(2).set("CHECK", "1").env("RUST_TEST_THREADS", "1").promptly();
        job.fails().prints("received as another element type").run(|world| {
            let (peer, message) = (world.process_at_rank(1 - world.rank()), BLOCK.message(0));
            let mut room = GuardedVec::from_elem(0i64, BLOCK.rows * BLOCK.width);
            match (world.rank(), world.rank() == in_place_rank) {
                (0, true) => {
                    detached::isend(BLOCK.holding(&message).part(BLOCK.strided())?, &peer, 0)?
                        .wait()?
                }
                (0, false) => detached::isend(&message, &peer, 0)?.wait()?,
                (_, true) => {
                    _ = detached::irecv(room.part_mut(BLOCK.strided())?, &peer, 0)?.wait()?
                }
                (_, false) => _ = detached::irecv(&mut room, &peer, 0)?.wait()?,
            }
            Ok(())
        });
    }
}
