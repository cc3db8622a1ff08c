//! A sub-block for each peer on the even ranks, against the same elements end to end on the others.

use guarded_mpi::mpi::datatype::{Partition, PartitionMut};
use guarded_mpi::{InPlace, Input, Output, Ticket, detached};

use super::*;

/// The rows and the columns of a box in a matrix.
type Tile = [Range<usize>; 2];

/// A box for each peer, in a matrix of this shape.
#[derive(Clone)]
struct Tiles([usize; 2], Vec<Tile>);

impl Tiles {
    /// Side by side, with `gap` columns in front of each.
    fn columns(rows: usize, widths: &[usize], gap: usize) -> Self {
        let mut end = 0;
        let tile = |width: &usize| {
            end += gap + width;
            [0..rows, end - width..end]
        };
        let tiles = widths.iter().map(tile).collect();
        Self([rows, end], tiles)
    }

    /// One below the other, with a column to spare.
    fn bands(heights: &[usize], width: usize) -> Self {
        let Self([_, rows], columns) = Self::columns(width, heights, 0);
        Self([rows, width + 1], columns.into_iter().map(|[across, down]| [down, across]).collect())
    }

    fn reversed(mut self) -> Self {
        self.1.reverse();
        self
    }

    fn strided(&self) -> Vec<Strided> {
        self.1.iter().map(|tile| Strided::row_major(self.0, tile.clone())).collect()
    }

    fn counts(&self) -> Vec<usize> {
        self.1.iter().map(|[rows, columns]| rows.len() * columns.len()).collect()
    }

    fn message(&self, rank: Rank) -> Vec<u64> {
        numbers(rank, self.counts().iter().sum())
    }

    fn holding(&self, mut message: &[u64]) -> GuardedVec<u64> {
        let mut matrix = GuardedVec::from_elem(OLD, self.0[0] * self.0[1]);
        for [rows, columns] in &self.1 {
            for row in rows.clone() {
                let elements = message.split_off(..columns.len()).unwrap();
                matrix[row * self.0[1]..][columns.clone()].copy_from_slice(elements);
            }
        }
        matrix
    }
}

/// Rows that go in place on every library.
const WIDE: usize = 2050;
/// So many of those, three times over, are just enough.
const ROWS: usize = 342;

/// Whether the library takes a datatype for each peer where the others make the plain call.
fn goes_pairwise() -> bool {
    let name = guarded_mpi::mpi::environment::library_version().unwrap();
    is_open_mpi() || name.starts_with("MPICH")
}

/// Checks that `start` gives the same for lists as for elements that lie end to end, and which of
/// the lists go in place.
#[track_caller]
fn compare(
    [from, to]: [&Tiles; 2],
    expected_in_place: [bool; 2],
    start: impl for<'a> Fn(Input<'a, u64>, Output<'a, u64>) -> guarded_mpi::Result<Ticket>,
) {
    let rank = SimpleCommunicator::world().rank();
    let (message, before) = (from.message(rank), to.message(rank + 100));
    let (sent, received) = (from.counts(), to.counts());
    let end_to_end = || {
        let mut result = GuardedVec::from(&before[..]);
        let output = Output::from(&mut result).split(&received).unwrap();
        start(Input::from(&message).split(&sent).unwrap(), output).unwrap().wait().unwrap();
        result
    };
    let expected = end_to_end();
    if rank % 2 == 1 {
        return assert_same(&end_to_end(), &expected);
    }
    let (mut source, mut target) = (from.holding(&message), to.holding(&before));
    let input = source.part(&from.strided()).unwrap();
    let output = target.part_mut(&to.strided()).unwrap();
    with_in_place(expected_in_place, || start(input, output).unwrap());
    source.fill(0);
    assert_same(&target, &to.holding(&expected));
}

/// Every collective that divides a side, with rows of about `wide` elements.
fn compare_all(world: &SimpleCommunicator, rows: usize, wide: usize) {
    let (rank, root) = (world.rank() as usize, world.process_at_rank(2));
    let (is_root, is_large) = (rank == 2, rows == ROWS);
    let is_pairwise = is_large && goes_pairwise();
    let columns = |widths: &[usize], gap| Tiles::columns(rows, widths, gap);
    let (even, uneven) = ([wide; 3], [wide + 1, wide, wide + 7]);
    let (alike, unlike) = (columns(&even, 0), columns(&uneven, 0));
    let (own, own_uneven) = (columns(&[wide], 1), columns(&[uneven[rank]], 1));
    let at_root = |tiles: &Tiles| if is_root { tiles.clone() } else { columns(&[], 0) };

    let all_to_all =
        |i: Input<'_, _>, o: Output<'_, _>| detached::iall_to_all_varcount(i, o, world);
    compare([&alike, &columns(&even, 3).reversed()], [is_large; 2], all_to_all);
    compare(
        [&unlike, &Tiles::bands(&[rows; 3], uneven[rank])],
        [is_pairwise, is_large],
        all_to_all,
    );
    compare(
        [&columns(&uneven, 3), &columns(&[uneven[rank]; 3], 0)],
        [is_pairwise, is_large],
        all_to_all,
    );
    // Ranks 0 and 2 send each other nothing, and the first sends itself nothing.
    let sparse = [[0, 4 * wide, 0], [4 * wide, 9, wide], [0, wide, 2 * wide + 1]][rank];
    let sparse = [columns(&sparse, 1), columns(&sparse, 2)];
    compare(
        [&sparse[0], &sparse[1]],
        [if is_root { is_pairwise } else { is_large }; 2],
        all_to_all,
    );
    compare([&alike, &columns(&even, 3)], [is_large; 2], |i, o| detached::iall_to_all(i, o, world));

    let (in_root, pairwise_in_root) = (is_large && is_root, is_pairwise && is_root);
    compare([&own, &at_root(&alike)], [false, in_root], |i, o| detached::igather(i, o, &root));
    compare([&at_root(&alike), &own], [in_root, false], |i, o| detached::iscatter(i, o, &root));
    compare([&own, &alike], [false, is_large], |i, o| detached::iall_gather(i, o, world));
    compare([&own_uneven, &at_root(&unlike)], [false, pairwise_in_root], |i, o| {
        detached::igather_varcount(i, o, &root)
    });
    compare([&at_root(&unlike), &own_uneven], [pairwise_in_root, false], |i, o| {
        detached::iscatter_varcount(i, o, &root)
    });
    let all_gather =
        |i: Input<'_, _>, o: Output<'_, _>| detached::iall_gather_varcount(i, o, world);
    compare([&own, &alike.clone().reversed()], [false, is_large], all_gather);
    compare([&own_uneven, &unlike], [false, is_large && is_open_mpi()], all_gather);

    let widths = [2 * wide, 0, wide + 1];
    let (with_gap, own_or_none) = (at_root(&columns(&widths, 0)), columns(&[widths[rank]], 1));
    compare([&own_or_none, &with_gap], [false, pairwise_in_root], |i, o| {
        detached::igather_varcount(i, o, &root)
    });
    compare([&with_gap, &own_or_none], [pairwise_in_root && !is_open_mpi(), false], |i, o| {
        detached::iscatter_varcount(i, o, &root)
    });

    let whole_or_own = if is_root { &unlike } else { &own_uneven };
    compare([&own, whole_or_own], [false, pairwise_in_root], |_, o| {
        detached::igather_varcount(InPlace, o, &root)
    });
    compare([&own, whole_or_own], [pairwise_in_root, false], |_, o| {
        detached::iscatter_varcount(InPlace, o, &root)
    });
    compare([&own, &unlike], [false, is_large && is_open_mpi()], |_, o| {
        detached::iall_gather_varcount(InPlace, o, world)
    });

    // Along the second axis each rank is both of its own neighbours, and along the first the ends
    // have only one. Open MPI counts the ranks of such a communicator wrongly, too.
    let grid = world.create_cartesian_communicator(&[3, 1], &[false, true], false).unwrap();
    let faces = [wide, wide, wide + 5, wide + 5];
    compare([&columns(&faces, 0), &columns(&faces, 2)], [is_pairwise; 2], |i, o| {
        detached::ineighbor_all_to_all_varcount(i, o, &grid)
    });
    // What goes from rank to rank is empty.
    let sent = columns(&[0, 0, 2 * wide, wide + 1], 1);
    compare([&sent, &columns(&[0, 0, wide + 1, 2 * wide], 1)], [is_pairwise; 2], |i, o| {
        detached::ineighbor_all_to_all_varcount(i, o, &grid)
    });
    let around =
        [uneven[rank.saturating_sub(1)], uneven[(rank + 1) % 3], uneven[rank], uneven[rank]];
    compare([&own_uneven, &columns(&around, 0)], [false, is_pairwise], |i, o| {
        detached::ineighbor_all_gather_varcount(i, o, &grid)
    });
    compare([&unlike, &columns(&[uneven[rank]; 3], 0)], [is_pairwise, is_large], |i, o| {
        detached::iall_to_all_varcount(i, o, &grid)
    });
}

#[test]
fn collectives_give_the_same_for_a_list_of_sub_blocks() {
    job(3).set("ON_CONFLICT", "copy").quiet().run(|world| {
        compare_all(world, 3, 2);
        compare_all(world, ROWS, WIDE);
        Ok(())
    });
}

guarded_mpi::message_type! {
    /// Its datatype has a gap, and its value is checked.
    #[derive(Debug, Clone, Copy, PartialEq)]
    struct Cell { number: u64, is_set: bool }
}

#[test]
fn declared_elements_cross_a_list_under_each_policy() {
    job(2).quiet().run(|world| {
        let (rank, rows) = (world.rank() as usize, 512);
        let policies = [OnConflict::Snapshot, OnConflict::Abort];
        for (widths, policy) in [[1025, 1025], [1024, 1031]].into_iter().zip(policies) {
            let from = Tiles::columns(rows, &widths, 0);
            let to = Tiles::columns(rows, &[widths[rank]; 2], 1);
            let cells = |tiles: &Tiles, numbers: &[u64]| {
                let cell = |&number: &u64| Cell { number, is_set: number % 3 == 1 };
                let mut cells = GuardedVec::from_iter(tiles.holding(numbers).iter().map(cell));
                cells.set_on_conflict(policy);
                cells
            };
            let (source, mut target) =
                (cells(&from, &from.message(rank as Rank)), cells(&to, &to.message(9)));
            let (input, output) = (source.part(&from.strided())?, target.part_mut(&to.strided())?);
            let in_place = [widths[0] == widths[1] || goes_pairwise(), true];
            with_in_place(in_place, || detached::iall_to_all_varcount(input, output, world))?;
            let share =
                |peer| from.message(peer)[rank * rows * widths[0]..][..to.counts()[0]].to_vec();
            assert!(target == cells(&to, &[share(0), share(1)].concat()));
        }
        Ok(())
    });
}

#[test]
fn a_plain_peer_matches_a_list_with_its_ordinary_call() {
    job(2).unchecked().quiet().run(|world| {
        for (rows, wide) in [(3, 2), (2 * ROWS, WIDE)] {
            let (rank, widths) = (world.rank(), [wide, wide + 1]);
            let from = Tiles::columns(rows, &widths, 0);
            let to = Tiles::columns(rows, &[widths[rank as usize]; 2], 1);
            let (start, count) = (rank as usize * rows * wide, to.counts()[0]);
            let expected =
                [0, 1].map(|peer| from.message(peer)[start..][..count].to_vec()).concat();
            if rank == 0 {
                let (source, mut target) =
                    (from.holding(&from.message(0)), to.holding(&to.message(9)));
                let (input, output) =
                    (source.part(&from.strided())?, target.part_mut(&to.strided())?);
                detached::iall_to_all_varcount(input, output, world)?;
                assert_same(&target, &to.holding(&expected));
                continue;
            }
            let (message, mut result) = (from.message(1), to.message(9));
            let [start, count] = [start, count].map(|it| it as i32);
            let input = Partition::new(&message[..], [start, count], [0, start]);
            let mut output = PartitionMut::new(&mut result[..], [count; 2], [0, count]);
            guarded_mpi::mpi::request::scope(|scope| {
                world.immediate_all_to_all_varcount_into(scope, &input, &mut output).wait();
            });
            assert_same(&result, &expected);
        }
        Ok(())
    });
}

#[test]
fn a_list_in_place_is_guarded_and_its_gaps_are_free() {
    job(2).quiet().run(|world| {
        for (gap, is_exposed) in [(0, false), (0, true), (600, false), (600, true)] {
            let tiles = Tiles::columns(2 * ROWS, &[WIDE; 2], gap);
            let (list, half) = (tiles.strided(), tiles.counts()[0]);
            let (mut source, mut target) =
                (tiles.holding(&tiles.message(world.rank())), tiles.holding(&tiles.message(9)));
            let aliases = is_exposed.then(|| [Alias::of(&mut source), Alias::of(&mut target)]);
            if world.rank() == 1 {
                await_go(0);
            }
            let (input, output) = (source.part(&list)?, target.part_mut(&list)?);
            with_in_place([true; 2], || detached::iall_to_all_varcount(input, output, world))?;
            // In the middle of the first row that the ranks exchange.
            let (at, arriving) = (2 * gap + WIDE + WIDE / 2, tiles.message(1)[WIDE / 2]);
            if world.rank() == 0 {
                let waits = counters().waits;
                source[..gap].fill(OLD);
                target[..gap].fill(OLD);
                assert_eq!(counters().waits, waits);
                match aliases {
                    // A raw write to a strided send is diverted, and need not wait.
                    Some([source, _]) if gap > 0 => source.write(at, 0),
                    _ => {}
                }
                assert_held(|| match aliases {
                    Some([_, target]) if gap > 0 => {
                        assert_eq!(target.read(at), arriving)
                    }
                    Some([source, _]) => source.write(at, 0),
                    None if gap > 0 => assert_eq!(target[at], arriving),
                    None => source[at] = 0,
                });
            }
            let share = |peer| tiles.message(peer)[world.rank() as usize * half..][..half].to_vec();
            assert_same(&target, &tiles.holding(&[share(0), share(1)].concat()));
        }
        Ok(())
    });
}

#[test]
fn a_huge_transpose_takes_little_memory_however_uneven_and_short_its_rows() {
    job(2).quiet().run(|world| {
        let (rank, widths, rows) = (world.rank() as usize, [7, 8], 140 * MIB / 8 / 15);
        let (from, to) = (Tiles::columns(rows, &widths, 0), Tiles::bands(&[rows; 2], widths[rank]));
        let source = GuardedVec::from_fn(rows * 15, |index| (rank << 40 | index) as u64);
        let mut target = GuardedVec::from_elem(OLD, to.0[0] * to.0[1]);
        std::fs::write("/proc/self/clear_refs", "5")?;
        let (peak, shared) = (memory("VmHWM"), memory("RssShmem"));
        let (input, output) = (source.part(&from.strided())?, target.part_mut(&to.strided())?);
        let start = || detached::iall_to_all_varcount(input, output, world);
        with_in_place([goes_pairwise(), true], start)?.wait()?;
        let added = (memory("VmHWM") + shared).saturating_sub(peak + memory("RssShmem"));
        assert!(!goes_pairwise() || added < 14 * MIB, "it took {added} bytes");
        for (row, cells) in target.chunks(to.0[1]).enumerate() {
            let first = ((row / rows) << 40 | (row % rows * 15 + 7 * rank)) as u64;
            assert!(cells.iter().copied().eq((first..).take(widths[rank]).chain([OLD])));
        }
        Ok(())
    });
}

#[test]
fn a_bad_list_is_refused_at_every_size() {
    job(1).quiet().run(|world| {
        let ring = world.create_cartesian_communicator(&[1], &[true], false).unwrap();
        for (rows, wide) in [(3, 2), (2 * ROWS, WIDE)] {
            let tiles = Tiles::columns(rows, &[wide; 2], 0);
            let (mut list, message) = (tiles.strided(), tiles.message(0));
            let mut target = tiles.holding(&message);
            let refused = detached::iall_to_all_varcount(&message, target.part_mut(&list)?, world);
            assert_refused(refused, ErrorKind::InvalidLength, "2 counts for 1 ranks");
            assert_refused(target.parts(&list[..1], &list), ErrorKind::Overlap, "both sent and");
            list[1] = Strided::row_major(tiles.0, [0..rows, 1..wide + 1]);
            let output = target.part_mut(&list)?;
            let refused = detached::ineighbor_all_to_all_varcount(&message, output, &ring);
            assert_refused(refused, ErrorKind::Overlap, "element 1 would be received twice");
            list[1] = Strided::row_major(tiles.0, [0..rows + 1, 0..1]);
            assert_refused(target.part(&list), ErrorKind::OutOfBounds, "axis 0");
            assert_same(&target, &tiles.holding(&message));

            // An input may name an element twice, and a message takes the blocks in turn.
            list[1] = list[0].clone();
            let (half, me) = (&message[..rows * wide], world.this_process());
            let mut twice = guarded_vec![0; message.len()];
            detached::ineighbor_all_to_all_varcount(target.part(&list)?, &mut twice, &ring)?;
            assert_same(&twice, &half.repeat(2));
            detached::isend(target.part(&tiles.strided())?, &me, 0)?;
            assert_same(&plain_receive(&me), &message);
        }
        Ok(())
    });
}
