//! Each collective with sub-blocks on the even ranks, against the same call on plain ranges.

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::{InPlace, Input, Output, Ticket, detached};

use super::*;

type Started = Result<Ticket, guarded_mpi::Error>;

/// The elements of an input or an output, in rows of `BLOCK`'s, and how many go to each peer.
#[derive(Clone, Copy)]
struct Side<'a>(usize, Option<&'a [usize]>);

impl Side<'_> {
    fn block(self) -> Block {
        Block { rows: self.0, width: BLOCK.len + 1100, ..BLOCK }
    }
}

/// Checks that `start` gives the same for sub-blocks as for ranges, and which of them go in place.
#[track_caller]
fn compare(
    [sent, received]: [Side<'_>; 2],
    expected_in_place: [bool; 2],
    start: impl for<'a> Fn(Input<'a, u64>, Output<'a, u64>) -> Started,
) {
    let rank = SimpleCommunicator::world().rank();
    let run = |input: Input<'_, u64>, output: Output<'_, u64>| {
        let (sent, received) = (sent.1.map(<[_]>::to_vec), received.1.map(<[_]>::to_vec));
        let input = match &sent {
            Some(counts) => input.split(counts).unwrap(),
            None => input,
        };
        let output = match &received {
            Some(counts) => output.split(counts).unwrap(),
            None => output,
        };
        start(input, output).unwrap().wait().unwrap();
    };
    let (from, to) = (sent.block(), received.block());
    let (message, before) = (from.message(rank), to.message(rank + 100));
    let mut expected = GuardedVec::from(before.clone());
    run((&message).into(), (&mut expected).into());
    if rank % 2 == 1 {
        let mut found = GuardedVec::from(before);
        run((&message).into(), (&mut found).into());
        return assert_same(&found, &expected);
    }
    let (source, mut target) = (from.holding(&message), to.holding(&before));
    let (input, output) =
        (source.part(from.strided()).unwrap(), target.part_mut(to.strided()).unwrap());
    with_in_place(expected_in_place, || run(input, output));
    assert_same(&target, &to.holding(&expected));
}

/// Its datatype is one run of 9 bytes, and a gap.
#[derive(Clone, Copy, PartialEq, Equivalence, bytemuck::AnyBitPattern)]
#[repr(C)]
struct Padded(u64, u8);

/// Open MPI copies 64 KiB at a time, and here the last piece is a part of one element.
#[test]
fn a_rank_s_own_block_arrives_to_its_last_byte() {
    job(1).quiet().run(|world| {
        let block = Block { rows: 130, len: 8178, start: 0, width: 8188 };
        assert_eq!(block.count() * 9 % (64 << 10), 4);
        let (message, mut matrix) = (
            vec![Padded(1, 2); block.count()],
            guarded_vec![Padded(0, 0); block.rows * block.width],
        );
        let output = matrix.part_mut(block.strided())?;
        with_in_place([false, true], || {
            detached::igather(&message, output, &world.this_process())
        })?;
        assert!(matrix[block.row(block.rows - 1).end - 1] == Padded(1, 2));
        Ok(())
    });
}

#[test]
fn collectives_give_the_same_for_sub_blocks() {
    job(3).quiet().run(|world| {
        let (rank, root) = (world.rank() as usize, world.process_at_rank(2));
        let (is_root, both) = (rank == 2, [true; 2]);
        let (one, all, unused) = (Side(513, None), Side(3 * 513, None), Side(1, None));
        let rows = [512, 0, 520];
        let counts = rows.map(|rows| rows * BLOCK.len);
        let (own, uneven) = (Side(rows[rank], None), Side(1032, Some(&counts)));
        let at_root = |side| if is_root { side } else { unused };

        compare([unused, one], [is_root, !is_root], |_, it| detached::ibroadcast(it, &root));
        compare([one, at_root(all)], [true, is_root], |i, o| detached::igather(i, o, &root));
        compare([at_root(all), one], [is_root, true], |i, o| detached::iscatter(i, o, &root));
        compare([one, all], both, |i, o| detached::iall_gather(i, o, world));
        compare([unused, all], [false, true], |_, it| detached::iall_gather(InPlace, it, world));
        compare([one, one], both, |i, o| detached::iall_to_all(i, o, world));
        compare([own, at_root(uneven)], [true, is_root], |i, o| {
            detached::igather_varcount(i, o, &root)
        });
        compare([at_root(uneven), own], [is_root, true], |i, o| {
            detached::iscatter_varcount(i, o, &root)
        });
        let all_gather =
            |i: Input<'_, _>, o: Output<'_, _>| detached::iall_gather_varcount(i, o, world);
        let (long, long_counts) = ([512, 40, 521], [512, 40, 521].map(|rows| rows * BLOCK.len));
        compare([Side(long[rank], None), Side(1073, Some(&long_counts))], both, all_gather);
        // With a short block, MPICH would cut them all into pieces that differ from rank to rank.
        compare([own, uneven], [true, is_open_mpi()], all_gather);
        let from_each = [counts[rank]; 3];
        let to_own = Side(3 * rows[rank], Some(&from_each));
        compare([uneven, to_own], both, |i, o| detached::iall_to_all_varcount(i, o, world));

        // The ends of the line have one neighbour, and the other block stays as it was.
        let line = world.create_cartesian_communicator(&[3], &[false], false).unwrap();
        let two = Side(2 * 513, None);
        compare([one, two], both, |i, o| detached::ineighbor_all_gather(i, o, &line));
        compare([two, two], both, |i, o| detached::ineighbor_all_to_all(i, o, &line));

        // No datatype describes blocks that end within a row, or can be summed.
        let cut = [counts[0] - 1, 1, counts[2]];

        if rank == 0 {
            let source = Side(1032, None).block().holding(&numbers(0, 1032 * BLOCK.len));
            let input = source.part(Side(1032, None).block().strided())?.split(&cut)?;
            let mut own = GuardedVec::from_elem(0, cut[0]);
            let root = world.process_at_rank(0);
            with_in_place([false, true], || detached::iscatter_varcount(input, &mut own, &root))?;
            assert_same(&own, &numbers(0, cut[0]));
        } else {
            let mut own = GuardedVec::from_elem(0, cut[rank]);
            detached::iscatter_varcount(&[0; 0], &mut own, &world.process_at_rank(0))?;
            assert_eq!(own[0], cut[..rank].iter().sum::<usize>() as u64);
        }
        compare([one, one], [false; 2], |i, o| {
            detached::iall_reduce(i, o, world, SystemOperation::sum())
        });
        compare([uneven, own], [false; 2], |i, o| {
            detached::ireduce_scatter(i, o, world, SystemOperation::sum())
        });
        Ok(())
    });
}
