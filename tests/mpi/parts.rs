//! Every kind of part, on each side of messages and collectives.

use std::ops::Range;

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::{Error, Input, Output, Strided, detached};

use crate::support::*;

type Buffer = GuardedVec<i64>;

/// Multiples of 4: staged, in place but not protected, and over 1 MiB.
const COUNTS: [usize; 3] = [8, 2000, 140_000];
const UNTOUCHED: i64 = -1;

enum Index {
    Range(Range<usize>),
    Ranges(Vec<Range<usize>>),
    Strided(Strided),
    Indices(Vec<usize>),
}

/// A part of a buffer of `len`, and the places that it names, worked out apart from the crate.
struct Shape {
    name: &'static str,
    index: Index,
    places: Vec<usize>,
    len: usize,
}

/// Each has `count` elements.
fn shapes(count: usize) -> Vec<Shape> {
    let (len, half) = (3 * count + 40, count / 2);
    let ranges = vec![count + 9..count + 9 + half, 3..3 + half];
    let indices: Vec<usize> = (0..count).map(|at| at * 11 % count * 2 + 1).rev().collect();
    let rows = Strided::row_major([half + 1, 5], [1..half + 1, 2..4]);
    let planes = Strided::column_major([3, half / 2, 4], [0..3, 0..half / 2, 1..3]).step_by(0, 2);
    let in_rows = (1..=half).flat_map(|row| [5 * row + 2, 5 * row + 3]);
    let in_planes = (half / 2..3 * half / 2).flat_map(|line| [3 * line, 3 * line + 2]);
    let shape = |name, places, index| Shape { name, index, places, len };
    vec![
        shape("range", (5..5 + count).collect(), Index::Range(5..5 + count)),
        shape("ranges", ranges.iter().cloned().flatten().collect(), Index::Ranges(ranges)),
        shape("row-major", in_rows.collect(), Index::Strided(rows)),
        shape("column-major", in_planes.collect(), Index::Strided(planes)),
        shape("indices", indices.clone(), Index::Indices(indices)),
    ]
}

impl Shape {
    fn holding(&self, message: &[i64]) -> Vec<i64> {
        let mut elements = vec![UNTOUCHED; self.len];
        self.places.iter().zip(message).for_each(|(&place, &value)| elements[place] = value);
        elements
    }

    fn input<'a>(&'a self, buffer: &'a Buffer) -> Result<Input<'a, i64>, Error> {
        match &self.index {
            Index::Range(range) => buffer.part(range.clone()),
            Index::Ranges(ranges) => buffer.part(ranges),
            Index::Strided(strided) => buffer.part(strided),
            Index::Indices(indices) => buffer.part(indices),
        }
    }

    fn output<'a>(&'a self, buffer: &'a mut Buffer) -> Result<Output<'a, i64>, Error> {
        match &self.index {
            Index::Range(range) => buffer.part_mut(range.clone()),
            Index::Ranges(ranges) => buffer.part_mut(ranges),
            Index::Strided(strided) => buffer.part_mut(strided),
            Index::Indices(indices) => buffer.part_mut(indices),
        }
    }
}

fn message(rank: Rank, count: usize) -> Vec<i64> {
    (0..count as i64).map(|at| 10 * at + i64::from(rank)).collect()
}

/// Runs `start` on two ranks from each kind of input, and into each kind of output. The source is
/// overwritten at once, and the target is read with no wait.
fn check_kinds(
    world: &SimpleCommunicator,
    start: impl Fn(Input<'_, i64>, Output<'_, i64>, usize) -> Result<(), Error>,
    expected: impl Fn([Vec<i64>; 2]) -> Vec<i64>,
) -> Outcome {
    for count in COUNTS {
        let (shapes, own) = (shapes(count), message(world.rank(), count));
        let expected = expected([0, 1].map(|rank| message(rank, count)));
        for kind in 0..shapes.len() + 2 {
            // The ranks differ in their outputs.
            let to = &shapes[(kind + world.rank() as usize) % shapes.len()];
            let mut target = guarded_vec![UNTOUCHED; to.len];
            let output = to.output(&mut target)?;
            if let Some(from) = shapes.get(kind) {
                let mut source = Buffer::from(from.holding(&own));
                start(from.input(&source)?, output, count)?;
                source.fill(0);
            } else if kind == shapes.len() {
                start((&own).into(), output, count)?;
            } else {
                let input = Input::packed(count + 3, |packer| {
                    packer.push(own[0]);
                    packer.extend_from_slice(&own[1..4]);
                    packer.extend(own[4..].iter().copied());
                })?;
                start(input, output, count)?;
            }
            assert!(target == to.holding(&expected), "{count} of kind {kind} into {}", to.name);
        }
    }
    Ok(guarded_mpi::wait_all()?)
}

#[test]
fn every_kind_of_part_is_sent_and_received() {
    ranks(2).quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        let start = |input: Input<'_, i64>, output: Output<'_, i64>, _| {
            detached::irecv(output, &peer, 0)?;
            detached::isend(input, &peer, 0).map(drop)
        };
        check_kinds(world, start, |sent| sent[peer.rank() as usize].clone())
    });
}

#[test]
fn every_kind_of_part_is_either_side_of_a_collective() {
    ranks(2).quiet().run(|world| {
        let comm: &dyn Communicator = world;
        let rank = world.rank() as usize;
        let halves = |sent: [Vec<i64>; 2]| {
            sent.iter()
                .flat_map(|all| all.chunks(all.len() / 2).nth(rank).unwrap())
                .copied()
                .collect()
        };
        check_kinds(world, |i, o, _| detached::iall_to_all(i, o, comm).map(drop), halves)?;
        check_kinds(world, |i, o, _| detached::iall_to_all_varcount(i, o, comm).map(drop), halves)?;
        check_kinds(
            world,
            |i, o, _| detached::iall_reduce(i, o, comm, SystemOperation::sum()).map(drop),
            |[a, b]| a.iter().zip(b).map(|(a, b)| a + b).collect(),
        )?;
        // Each keeps all but its last element. Counts overrule a range for each peer.
        let swap_one = |i: Input<'_, i64>, o: Output<'_, i64>, count: usize| {
            let counts = if rank == 0 { [count - 1, 1] } else { [1, count - 1] };
            detached::iall_to_all_varcount(i.split(&counts)?, o.split(&counts)?, comm).map(drop)
        };
        check_kinds(world, swap_one, |[mut a, mut b]| {
            std::mem::swap(a.last_mut().unwrap(), &mut b[0]);
            if rank == 0 { a } else { b }
        })
    });
}

#[test]
fn every_kind_of_part_is_updated_in_place_and_keeps_what_a_short_message_leaves() {
    ranks(2).quiet().run(|world| {
        let (rank, root) = (world.rank(), world.process_at_rank(0));
        for count in COUNTS {
            for shape in shapes(count) {
                let mut buffer = Buffer::from(shape.holding(&message(rank, count)));
                let max = SystemOperation::max();
                detached::iall_reduce_in_place(shape.output(&mut buffer)?, world, max)?;
                assert!(buffer == shape.holding(&message(1, count)), "{}", shape.name);

                buffer.copy_from_slice(&shape.holding(&message(5 + rank, count)));
                detached::ibroadcast(shape.output(&mut buffer)?, &root)?;
                assert!(buffer == shape.holding(&message(5, count)), "{}", shape.name);

                buffer.fill(UNTOUCHED);
                let (peer, short) = (world.process_at_rank(1 - rank), message(7, count - 3));
                let receiving = detached::irecv(shape.output(&mut buffer)?, &peer, 0)?;
                detached::isend(&short, &peer, 0)?;
                assert_eq!(receiving.wait()?.count(), short.len());
                assert!(buffer == shape.holding(&short), "{}", shape.name);
            }
        }
        Ok(())
    });
}

#[test]
fn a_range_for_each_peer_may_be_anywhere_in_the_input_s_own_buffer() {
    ranks(3).quiet().run(|world| {
        let rank = world.rank() as usize;
        for n in COUNTS {
            // Interleaved, out of order, and with gaps. Rank 1 gets nothing from rank 2.
            let len = |from: usize, to: usize| if (from, to) == (2, 1) { 0 } else { n + from + to };
            let slot = |slot: usize, len: usize| slot * (n + 9)..slot * (n + 9) + len;
            let sent = [0, 1, 2].map(|to| slot([4, 0, 2][to], len(rank, to)));
            let received = [0, 1, 2].map(|from| slot([3, 5, 1][from], len(from, rank)));
            let block = |from: usize, to: usize| message((3 * from + to) as Rank, len(from, to));
            let mut buffer = guarded_vec![UNTOUCHED; 6 * (n + 9)];
            (0..3).for_each(|to| buffer[sent[to].clone()].copy_from_slice(&block(rank, to)));
            let mut expected = buffer.to_vec();
            for from in 0..3 {
                expected[received[from].clone()].copy_from_slice(&block(from, rank));
            }

            let before = counters();
            let (input, output) = buffer.parts(&sent, &received)?;
            detached::iall_to_all_varcount(input, output, world)?;
            assert!(buffer == expected, "{n} elements");
            let after = counters();
            let copies = after.sends_copied + after.receives_copied
                - before.sends_copied
                - before.receives_copied;
            assert!(n < COUNTS[2] || copies == 0, "large ranges were copied");
        }
        Ok(())
    });
}

#[test]
fn a_root_gathers_into_and_scatters_from_ranges_in_any_order() {
    ranks(2).quiet().run(|world| {
        let (rank, root) = (world.rank(), world.process_at_rank(1));
        for n in COUNTS {
            let ranges = [n + 5..2 * n + 5, 1..n + 2];
            let own = message(rank, n + rank as usize);
            let (mut all, mut back) =
                (guarded_vec![UNTOUCHED; 2 * n + 6], Buffer::zeroed(own.len()));
            detached::igather_varcount(&own, all.part_mut(&ranges)?, &root)?;
            detached::iscatter_varcount(all.part(&ranges)?, &mut back, &root)?;
            assert!(back == own);
            let joined = [&[-1][..], &message(1, n + 1), &[-1; 3], &message(0, n), &[-1]].concat();
            assert!(if rank == 1 { all == joined } else { all == vec![UNTOUCHED; 2 * n + 6] });
        }
        Ok(())
    });
}

#[test]
fn the_gaps_of_a_part_stay_usable_while_it_is_in_flight() {
    alone().quiet().promptly().run(|world| {
        let me = world.this_process();
        for shape in COUNTS.into_iter().flat_map(shapes) {
            let sent = message(0, shape.places.len());
            let mut expected = shape.holding(&sent);
            let mut buffer = guarded_vec![UNTOUCHED; shape.len];
            detached::irecv(shape.output(&mut buffer)?, &me, 0)?;
            let gaps: Vec<usize> = (0..shape.len).filter(|&at| expected[at] == UNTOUCHED).collect();
            for &gap in gaps.iter().step_by(gaps.len() / 20) {
                (buffer[gap], expected[gap]) = (-2, -2);
            }
            detached::isend(&sent, &me, 0)?;
            assert!(buffer == expected, "{}", shape.name);
        }
        Ok(())
    });
}

#[test]
fn bad_parts_are_errors_that_name_them() {
    use ErrorKind::{InvalidLength, OutOfBounds, Overlap};
    alone().quiet().run(|world| {
        let (me, mut v) = (world.this_process(), Buffer::from_fn(12, |at| at as i64));
        assert_refused(v.part(5..13), OutOfBounds, "5..13");
        assert_refused(v.part_mut(&[0..2, 11..14]), OutOfBounds, "11..14");
        assert_refused(v.part(&[3, 12, 1]), OutOfBounds, "index 12");
        assert_refused(v.part(Strided::row_major([4, 4], [0..1, 0..1])), InvalidLength, "[4, 4]");
        let huge = Strided::row_major([usize::MAX, 2], [0..1, 0..1]);
        assert_refused(v.part(huge), InvalidLength, "does not fit");
        assert_refused(v.part(Strided::column_major([3, 4], [0..1, 2..5])), OutOfBounds, "axis 1");
        let still = Strided::row_major([3, 4], [0..3, 0..4]).step_by(0, 0);
        assert_refused(v.part(still), OutOfBounds, "step along axis 0");

        assert_refused(v.parts(..5, 4..), Overlap, "element 4");
        assert_refused(v.parts(&[1, 9], &[0..1, 8..10]), Overlap, "element 9");
        assert_refused(detached::irecv(v.part_mut(&[2, 7, 2])?, &me, 0), Overlap, "element 2");
        let twice = v.part_mut(&[0..3, 2..3])?;
        assert_refused(detached::iall_gather(&[0; 4], twice, world), Overlap, "element 2");

        assert_refused(v.part(..4)?.split(&[1, 2]), InvalidLength, "add up to 3");
        assert_refused(v.part_mut(..4)?.split(&[usize::MAX, 5]), InvalidLength, "there are 4");
        assert_refused(detached::iall_gather(&[0; 4], &mut v, world), InvalidLength, "has 12");
        let two = v.part_mut(&[0..1, 1..2])?;
        assert_refused(detached::iall_gather_varcount(&[0], two, world), InvalidLength, "2 counts");
        let result = detached::iall_to_all_varcount(&[0; 3], &mut v, world);
        assert_refused(result, InvalidLength, "has 3 elements, but its count is 12");
        assert_refused(Input::<i64>::packed(usize::MAX, |_| {}), ErrorKind::StagingLimit, "limit");

        // Nothing was started, and an input may repeat itself.
        assert!(v.iter().copied().eq(0..12) && counters().operations_in_flight == 0);
        detached::isend(v.part(&[2, 7, 2])?, &me, 0)?;
        assert_eq!(Buffer::recv(&me, 0)?.0, [2, 7, 2]);
        Ok(())
    });
}

#[test]
fn packing_too_much_panics() {
    alone()
        .fails()
        .prints("more than 2 elements were packed")
        .run(|_| Ok(Input::packed(2, |packer| packer.extend([1, 2, 3])).map(drop)?));
}
