//! `GuardedArray` against `ndarray`, in both orders.

#![expect(clippy::reversed_empty_ranges, reason = "in `s![]`, -1 counts from the end")]

use std::panic::catch_unwind;

use guarded_mpi::kind::{Receiving, Shaped};
use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::ndarray::{
    Array, Array3, ArrayView, ArrayViewD, Ix2, Ix3, IxDyn, ShapeBuilder, SliceInfo, SliceInfoElem,
    s,
};
use guarded_mpi::{GuardedArray, MaybeInFlight, detached};

use crate::support::*;

type Part = SliceInfo<Vec<SliceInfoElem>, IxDyn, IxDyn>;

/// Any indices, ranges and steps, from either end.
fn random_part(random: &mut fastrand::Rng, shape: &[usize]) -> Part {
    let mut axes = Vec::new();
    for len in shape.iter().map(|len| *len as isize) {
        axes.extend((random.u8(..9) == 0).then_some(SliceInfoElem::NewAxis));
        axes.push(match random.u8(..4) {
            0 => random.isize(-len..len).into(),
            1 => (..).into(),
            _ => SliceInfoElem::Slice {
                start: if random.bool() { 0 } else { random.isize(-len..=len) },
                end: random.bool().then(|| random.isize(-len..=len)),
                step: [1, 1, 2, 3, -1, -2, isize::MAX][random.usize(..7)],
            },
        });
    }
    axes.try_into().unwrap()
}

fn message(view: ArrayViewD<'_, u32>, is_fortran: bool) -> Vec<u32> {
    if is_fortran { view.reversed_axes() } else { view }.iter().copied().collect()
}

#[test]
fn any_part_is_what_ndarray_takes_it_for() {
    alone().quiet().run(|world| {
        let (me, mut random) = (world.this_process(), fastrand::Rng::with_seed(1));
        for case in 0..2000 {
            let (is_fortran, shape) = (case % 2 == 1, [random.usize(2..5), random.usize(1..6), 4]);
            let value = |index: IxDyn| (100 * index[0] + 10 * index[1] + index[2]) as u32;
            let mut ours = GuardedArray::from_shape_fn(IxDyn(&shape).set_f(is_fortran), value);
            let mut theirs = Array::from_shape_fn(IxDyn(&shape), value);
            let parts = [(); 2].map(|()| random_part(&mut random, &shape));
            let [first, second] = parts.each_ref().map(|it| message(theirs.slice(it), is_fortran));
            assert_eq!(ours.slice(&parts[0])?, theirs.slice(&parts[0]));

            detached::isend(ours.part(&parts[0])?, &me, 0)?;
            assert_eq!(plain_receive::<u32>(&me), first, "{:?}", parts[0]);
            detached::isend(ours.part(&parts)?, &me, 0)?;
            assert_eq!(plain_receive::<u32>(&me), [&first[..], &second].concat(), "{parts:?}");

            detached::irecv(ours.part_mut(&parts[0])?, &me, 0)?;
            detached::isend(&Vec::from_iter(first.iter().map(|it| it + 1000)), &me, 0)?;
            theirs.slice_mut(&parts[0]).mapv_inplace(|it| it + 1000);
            ours.slice_mut(&parts[1])?.mapv_inplace(|it| it * 2);
            theirs.slice_mut(&parts[1]).mapv_inplace(|it| it * 2);
            assert_eq!(ours.view()?, theirs, "{parts:?}");
            assert!(theirs.indexed_iter().all(|(index, value)| ours[index] == *value));
            assert!(ours == GuardedArray::from(theirs.view()) && ours.clone() == ours);
        }
        Ok(())
    });
}

/// The 26 directions, each with a tag.
fn directions() -> impl Iterator<Item = (Tag, [Tag; 3])> {
    (0..27).filter(|tag| *tag != 13).map(|tag| (tag, [tag / 9, tag / 3 % 3, tag % 3]))
}

#[test]
fn the_interior_waits_for_none_of_26_ghosts() {
    ranks(2).set("COPY_THRESHOLD", "16K").quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for (side, is_fortran, is_exposed) in
            [(3, false, false), (3, true, true), (70, false, true), (70, true, false)]
        {
            let shape = (side + 2, side + 3, side + 4).set_f(is_fortran);
            let mut field = GuardedArray::<i32, Ix3>::zeros(shape);
            let ghost = |direction: [Tag; 3]| {
                let (low, inner, high) = (s![..1], s![1..-1], s![-1..]);
                let axes = direction.map(|side| [low, inner, high][side as usize][0]);
                SliceInfo::<_, Ix3, Ix3>::try_from(axes).unwrap()
            };
            if world.rank() == 1 {
                await_go(0);
                for (tag, direction) in directions() {
                    peer.send_with_tag(&vec![tag; field.slice(ghost(direction))?.len()], tag);
                }
                continue;
            }
            if is_exposed {
                field.as_mut_ptr();
            }
            let request = |(tag, direction)| field.recv_init_part(ghost(direction), &peer, tag);
            let requests: Vec<_> = directions().map(request).collect::<Result<_, _>>()?;
            field.start_parts(&[], &requests)?;
            let waits = counters().waits;
            field.slice_mut(s![1..-1, 1..-1, 1..-1])?.fill(12);
            field[[1, 1, 1]] += 1;
            assert_eq!(field.slice(s![1..-1, 1..-1, 1..-1])?.iter().max(), Some(&field[(1, 1, 1)]));
            assert_eq!(counters().waits, waits);
            assert_held(|| assert_eq!(field.slice(s![0, 1, 1]).unwrap()[()], 4));
            for (tag, direction) in directions() {
                assert!(field.slice(ghost(direction))?.iter().all(|it| *it == tag));
            }
            assert_eq!(field[[1, 1, 1]] + field[[side, side, side]], 25);
        }
        Ok(())
    });
}

#[test]
fn a_handle_takes_an_array_and_gives_it_back_with_its_shape() {
    ranks(2).quiet().run(|world| {
        let (rank, peer) = (world.rank(), world.process_at_rank(1 - world.rank()));
        for rows in [2, 2000, 100_000] {
            let filled = |value| GuardedArray::from_elem((rows, 3).f(), value);
            let mut field = MaybeInFlight::<i32, Shaped<Receiving, Ix2>>::new(filled(9));
            field.start(|array| array.irecv(&peer, 0))?;
            let sending = GuardedArray::from_elem((rows, 2), rank).isend(&peer, 0)?;
            assert_eq!(sending.view().dim(), (rows, 2));
            let received = field.wait()?;
            assert_eq!([received[[rows - 1, 1]], received[[0, 2]]], [1 - rank, 9]);
            assert_eq!(sending.wait()?.dim(), (rows, 2));

            let root = world.process_at_rank(1);
            assert!(filled(rank).ibroadcast(&root)?.wait()? == filled(1));
            let reducing =
                filled(rank + 1).iall_reduce(filled(0), world, SystemOperation::sum())?;
            assert!(reducing.wait()? == (filled(rank + 1), filled(3)));
            let (sent, blocks) =
                filled(rank).iall_to_all(GuardedArray::zeros((2, rows / 2 * 3)), world)?.wait()?;
            assert!(sent == filled(rank) && blocks.slice(s![.., -1])?.to_vec() == [0, 1]);

            let other_order = GuardedArray::zeros((rows, 3));
            let failed = filled(5).iall_reduce(other_order, world, SystemOperation::max());
            assert_eq!(failed.unwrap_err().kind(), ErrorKind::InvalidLength);
            let failed = filled(5).iall_to_all(GuardedArray::zeros((1, 1)), world).unwrap_err();
            assert!(failed.into_buffer() == (filled(5), GuardedArray::zeros((1, 1))));
            // Room that lies behind the elements is not the array's.
            let mut roomy = GuardedVec::with_capacity(9);
            roomy.extend([7; 4]);
            let receiving = GuardedArray::from_shape_vec((2, 2), roomy)?.irecv(&peer, 1)?;
            peer.send_with_tag(&[1; 5], 1);
            let failed = receiving.wait().unwrap_err();
            assert!(failed.kind() == ErrorKind::Truncated && failed.into_buffer().dim() == (2, 2));
        }
        Ok(())
    });
}

#[test]
fn bad_shapes_and_parts_are_refused() {
    alone().quiet().run(|world| {
        let me = world.this_process();
        let mut array = GuardedArray::from_elem((2, 3), 1);
        assert_refused(array.part(s![2, ..]), ErrorKind::OutOfBounds, "an axis of 2");
        assert_refused(array.slice(s![.., -4..]), ErrorKind::OutOfBounds, "an axis of 3");
        assert_refused(array.part_mut(&[s![.., 0], s![.., 3]]), ErrorKind::OutOfBounds, "index 3");
        assert_refused(array.parts(s![0, ..], s![.., 2]), ErrorKind::Overlap, "element 2");
        assert_refused(array.part([0..2, 1..4]), ErrorKind::OutOfBounds, "1..4");
        assert_refused(array.part([0..2, 0..1, 0..1]), ErrorKind::OutOfBounds, "3 axes");
        let any = GuardedArray::from_elem(IxDyn(&[2, 3]), 1);
        assert_refused(any.part(s![.., .., 0]), ErrorKind::OutOfBounds, "3 axes");
        assert!(catch_unwind(|| GuardedArray::from_elem((2, 3), 1)[[0, 3]]).is_err());
        assert!(catch_unwind(|| GuardedArray::from_elem(IxDyn(&[2, 3]), 1)[IxDyn(&[0])]).is_err());

        let request = array.recv_init_part(s![0, ..], &me, 0)?;
        let others = [GuardedArray::zeros((3, 2)), GuardedArray::zeros((2, 3).f())];
        for mut other in others {
            assert_refused(request.start(&mut other), ErrorKind::InvalidLength, "[2, 3] in C's");
        }
        for shape in [(2, 2), (usize::MAX, 2), (0, usize::MAX)] {
            let failed = GuardedArray::from_shape_vec(shape, guarded_vec![1; 6]).unwrap_err();
            assert!(failed.kind() == ErrorKind::InvalidLength && failed.into_buffer() == [1; 6]);
        }

        let mut empty = GuardedArray::<i32, Ix3>::zeros((2, 0, 3).f());
        detached::iall_to_all(array.part(s![..0, ..])?, empty.part_mut(s![1, .., ..;-1])?, world)?;
        assert_eq!(empty.slice(s![.., .., 1..])?, Array3::zeros((2, 0, 2)));
        assert_eq!(GuardedArray::<i32, Ix2>::default().dim(), (0, 0));
        let fortran = ArrayView::from_shape((2, 2).f(), &[1, 2, 3, 4])?;
        assert_eq!(GuardedArray::from(fortran).into_buffer(), [1, 2, 3, 4]);
        Ok(())
    });
}
