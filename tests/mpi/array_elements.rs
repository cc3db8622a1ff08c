//! Arrays as elements.

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::{ArrayOf, detached};

use crate::support::*;

type Point = ArrayOf<f64, 3>;

fn points(len: usize, scale: f64) -> Vec<[f64; 3]> {
    (0..len).map(|index| [index as f64, 0.5, -2.0].map(|value| scale * value)).collect()
}

#[test]
fn arrays_are_plain_numbers_to_a_peer() {
    ranks(2).quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for len in SIZES.map(|bytes| bytes / size_of::<Point>()) {
            let expected = points(len, 1.0);
            if world.rank() == 1 {
                let (numbers, _) = peer.receive_vec::<f64>();
                assert!(numbers == expected.as_flattened());
                peer.send(ArrayOf::from_arrays(&expected));
                assert!(peer.receive_vec::<f64>().0 == numbers);
                continue;
            }
            detached::isend(ArrayOf::from_arrays(&expected), &peer, 0)?;
            let (mut back, status) = GuardedVec::<Point>::recv(&peer, 0)?;
            assert!(status.count() == len && ArrayOf::as_arrays(&back) == expected);
            back.isend_detached(&peer, 0)?;
            ArrayOf::as_arrays_mut(&mut back).fill([9.0; 3]);
        }
        Ok(())
    });
}

#[test]
fn a_predefined_reduction_combines_each_item_of_an_array() {
    ranks(3).run(|world| {
        for len in [2, LARGE / 3 / size_of::<Point>()] {
            let own = points(len, f64::from(world.rank() + 1));
            let own = GuardedVec::from(ArrayOf::from_arrays(&own));
            let sums = own.iall_reduce_in_place(world, SystemOperation::sum())?.wait()?;
            assert!(ArrayOf::as_arrays(&sums) == points(len, 6.0));
        }
        let nested = guarded_vec![ArrayOf([ArrayOf([world.rank(), -world.rank()]); 2])];
        let largest = nested.iall_reduce_in_place(world, SystemOperation::max())?.wait()?;
        assert_eq!(largest[0].map(<[i32; 2]>::from), [[2, 0]; 2]);
        Ok(())
    });
}

#[test]
fn items_with_padding_keep_their_places() {
    #[derive(Debug, Clone, Copy, PartialEq, Equivalence, bytemuck::AnyBitPattern)]
    #[repr(C, align(16))]
    struct Aligned(u32);

    alone().run(|world| {
        let me = world.this_process();
        let element = |index| ArrayOf([0, 1, 2].map(|item| Aligned(3 * index as u32 + item)));
        for len in [2, 30_000] {
            let sent = GuardedVec::from_fn(len, element);
            sent.isend_detached(&me, 0)?;
            sent.isend_detached(&me, 0)?;
            assert!(GuardedVec::<ArrayOf<Aligned, 3>>::recv(&me, 0)?.0 == sent);
            assert!(GuardedVec::<u32>::recv(&me, 0)?.0.into_iter().eq(0..3 * len as u32));
        }
        Ok(())
    });
}

#[test]
fn a_message_that_ends_within_an_array_stays_queued() {
    alone().run(|world| {
        let me = world.this_process();
        guarded_vec![1.0; 4].isend_detached(&me, 0)?;
        assert!(GuardedVec::<Point>::recv(&me, 0).is_err());
        assert_eq!(GuardedVec::<f64>::recv(&me, 0)?.0, [1.0; 4]);
        Ok(())
    });
}
