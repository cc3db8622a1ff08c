//! Accesses to the rows of a sub-block in flight, and between them. Rank 1 is plain.

use guarded_mpi::detached;

use super::*;

fn receive_when_told(times: usize) -> Outcome {
    for _ in 0..times {
        await_go(0);
        let message = plain_receive(&SimpleCommunicator::world().process_at_rank(0));
        assert_same(&message, &BLOCK.message(0));
    }
    Ok(())
}

fn send_when_told(times: usize) -> Outcome {
    for _ in 0..times {
        await_go(0);
        SimpleCommunicator::world().process_at_rank(0).send(&BLOCK.message(1));
    }
    Ok(())
}

/// An element on a page that holds only its row.
fn middle(row: usize) -> usize {
    BLOCK.row(row).start + BLOCK.len / 2
}

#[test]
fn a_write_to_a_row_waits_for_its_send() {
    job(2).quiet().run(|world| {
        if world.rank() == 1 {
            return receive_when_told(2);
        }
        for is_raw in [false, true] {
            let mut matrix = BLOCK.holding(&BLOCK.message(0));
            let input = matrix.part(BLOCK.strided())?;
            with_in_place([true, false], || detached::issend(input, &world.process_at_rank(1), 0))?;
            // With a pointer taken earlier, the send is diverted as it starts.
            let alias = Alias::of(&mut matrix);
            assert_held(
                || if is_raw { alias.write(middle(300), 7) } else { matrix[middle(300)] = 7 },
            );
            assert_eq!(matrix[middle(300)], 7);
        }
        Ok(())
    });
}

#[test]
fn writes_that_are_diverted_reach_the_next_send_and_not_this_one() {
    let policies = [OnConflict::Wait, OnConflict::Copy, OnConflict::Snapshot];
    job(2).quiet().run(|world| {
        let (peer, changed) = (world.process_at_rank(1 - world.rank()), BLOCK.message(5));
        for policy in policies {
            if world.rank() == 1 {
                receive_when_told(1)?;
                assert_same(&plain_receive(&peer), &changed);
                continue;
            }
            let (mut matrix, mut expected) =
                (BLOCK.holding(&BLOCK.message(0)), BLOCK.holding(&changed));
            matrix.set_on_conflict(policy);
            let (alias, waits) = (Alias::of(&mut matrix), counters().waits);
            let send = |matrix: &GuardedVec<u64>| {
                with_in_place([true, false], || {
                    detached::issend(matrix.part(BLOCK.strided())?, &peer, 0)
                })
            };
            let sending = send(&matrix)?;
            for row in 0..BLOCK.rows - 1 {
                let gap = BLOCK.gap(row);
                expected.slice_mut(gap.clone())?.fill(0);
                match row % 2 {
                    0 => kernel_zeroes(bytemuck::cast_slice_mut(matrix.slice_mut(gap)?)),
                    _ => gap.for_each(|index| alias.write(index, 0)),
                }
            }
            // No page is read-only any more, so these too get past the send.
            for (row, elements) in changed.chunks(BLOCK.len).enumerate() {
                match policy == OnConflict::Wait || row % 2 == 0 {
                    true => {
                        BLOCK.row(row).zip(elements).for_each(|(at, new)| alias.write(at, *new))
                    }
                    false => matrix.slice_mut(BLOCK.row(row))?.copy_from_slice(elements),
                }
            }
            assert_eq!(counters().waits, waits);
            go(1);
            sending.wait()?;
            send(&matrix)?.wait()?;
            assert_same(&matrix, &expected);
        }
        Ok(())
    });
}

#[test]
fn an_access_to_a_row_waits_for_its_receive_and_one_between_rows_does_not() {
    job(2).quiet().run(|world| {
        if world.rank() == 1 {
            return send_when_told(3);
        }
        // Whether the pointer is handed out before the receive starts, or after.
        for is_exposed_early in [None, Some(true), Some(false)] {
            let (mut matrix, mut expected) = (BLOCK.blank(), BLOCK.holding(&BLOCK.message(1)));
            let early = (is_exposed_early == Some(true)).then(|| Alias::of(&mut matrix));
            let (output, waits) = (matrix.part_mut(BLOCK.strided())?, counters().waits);
            with_in_place([false, true], || detached::irecv(output, &world.process_at_rank(1), 0))?;
            let alias = early.or_else(|| is_exposed_early.map(|_| Alias::of(&mut matrix)));
            for row in 0..BLOCK.rows - 1 {
                let gap = BLOCK.gap(row);
                expected.slice_mut(gap.clone())?.fill(3);
                match alias.filter(|_| row % 2 == 1) {
                    Some(alias) => gap.for_each(|index| alias.write(index, 3)),
                    None => matrix.slice_mut(gap)?.fill(3),
                }
            }
            assert_eq!(counters().waits, waits);
            expected[middle(300)] = 7;
            assert_held(|| match alias {
                Some(alias) => alias.write(middle(300), 7),
                None => matrix[middle(300)] = 7,
            });
            assert_same(&matrix, &expected);
        }
        Ok(())
    });
}

#[test]
fn a_send_and_a_receive_share_the_pages_of_one_matrix() {
    const LEFT: Block = Block { start: 0, ..BLOCK };
    const RIGHT: Block = Block { start: BLOCK.len, ..BLOCK };
    job(2).quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for policy in [OnConflict::Copy, OnConflict::Snapshot] {
            if world.rank() == 1 {
                send_when_told(1)?;
                receive_when_told(1)?;
                continue;
            }
            let (mut matrix, mut expected) =
                (LEFT.holding(&LEFT.message(0)), RIGHT.holding(&RIGHT.message(1)));
            matrix.set_on_conflict(policy);
            let (alias, late) = (Alias::of(&mut matrix), RIGHT.row(300).start + RIGHT.len / 2);
            let (input, output) = matrix.parts(LEFT.strided(), RIGHT.strided())?;
            with_in_place([false, true], || detached::irecv(output, &peer, 0))?;
            let sending = with_in_place([true, false], || detached::issend(input, &peer, 0))?;
            for row in 0..LEFT.rows {
                matrix.slice_mut(LEFT.row(row))?.fill(OLD);
            }
            assert_held(|| alias.write(late, 7));
            go(1);
            sending.wait()?;
            expected[late] = 7;
            assert_same(&matrix, &expected);
        }
        let overlapping = Block { start: BLOCK.len - 1, ..BLOCK }.strided();
        assert_refused(LEFT.blank().parts(LEFT.strided(), overlapping), ErrorKind::Overlap, "4098");
        Ok(())
    });
}

#[test]
fn a_matrix_that_grows_keeps_its_messages() {
    job(2).quiet().run(|world| {
        if world.rank() == 1 {
            return send_when_told(1);
        }
        let mut matrix = BLOCK.blank();
        let output = matrix.part_mut(BLOCK.strided())?;
        with_in_place([false, true], || detached::irecv(output, &world.process_at_rank(1), 0))?;
        matrix.reserve(matrix.capacity());
        assert_held(|| assert_eq!(matrix[BLOCK.start], 1 << 40));
        assert_same(&matrix, &BLOCK.holding(&BLOCK.message(1)));
        Ok(())
    });
}

#[test]
fn abort_reports_a_write_to_a_row_and_none_between_rows() {
    job(1).set("ON_CONFLICT", "abort").fails().prints("between").prints("in flight").run(|world| {
        let mut matrix = BLOCK.blank();
        detached::issend(matrix.part(BLOCK.strided())?, &world.this_process(), 0)?;
        matrix.slice_mut(BLOCK.gap(0))?.fill(1);
        println!("between");
        matrix[middle(1)] = 1;
        std::process::exit(0)
    });
}

#[test]
fn the_kernel_reaches_what_lies_between_rows_through_a_raw_pointer() {
    job(1).quiet().run(|world| {
        let (me, mut source, mut target) =
            (world.this_process(), BLOCK.holding(&BLOCK.message(0)), BLOCK.blank());
        let middle_of_gap = BLOCK.gap(7).start + 2000;
        let gaps =
            [&mut source, &mut target].map(|it| Alias::of(it).at(middle_of_gap).cast::<u8>());
        let write = |gap: *mut u8| kernel_zeroes(unsafe { std::slice::from_raw_parts_mut(gap, 8) });
        with_in_place([true, false], || detached::issend(source.part(BLOCK.strided())?, &me, 0))?;
        with_in_place([false, true], || {
            detached::irecv(target.part_mut(BLOCK.strided())?, &me, 1)
        })?;
        gaps.into_iter().for_each(write);
        me.send_with_tag(&plain_receive::<u64>(&me), 1);
        assert_same(&target, &source);
        assert_eq!(target[middle_of_gap], 0);
        Ok(())
    });
}
