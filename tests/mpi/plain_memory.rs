//! Inputs and outputs in memory that no guard protects.

use std::panic::{AssertUnwindSafe, catch_unwind};

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::{ArrayOf, Output, detached};

use crate::support::*;

#[test]
fn one_value_is_an_input_and_plain_memory_an_output() {
    ranks(2).quiet().run(|world| {
        let (rank, peer) = (world.rank(), world.process_at_rank(1 - world.rank()));
        detached::isend(&ArrayOf([rank; 2]), &peer, 0)?;
        detached::isend(&Box::<[i32]>::from([rank]), &peer, 0)?;
        detached::isend(&mut [rank; 3][1..], &peer, 0)?;
        for len in [2, 1, 2] {
            assert_eq!(plain_receive::<i32>(&peer), vec![1 - rank; len]);
        }
        let mut sum = 0;
        Output::with_plain(std::slice::from_mut(&mut sum), |output| {
            detached::iall_reduce(&(rank + 1), output, world, SystemOperation::sum())
        })?;
        assert_eq!(sum, 3);

        for len in SIZES {
            let mut plain = vec![9u8; len + 1];
            Output::with_plain(&mut plain, |output| {
                std::mem::forget(detached::irecv(output, &peer, 0)?);
                detached::isend(&vec![rank as u8; len], &peer, 0)
            })?;
            assert_eq!(plain.pop(), Some(9));
            assert_filled(&plain, len, 1 - rank as u8);
        }

        let mut plain = [7u8; 2];
        let too_long = Output::with_plain(&mut plain, |output| {
            detached::isend(&[1u8; 3], &peer, 0)?;
            detached::irecv(output, &peer, 0)
        });
        assert_eq!(too_long.unwrap_err().kind(), ErrorKind::Truncated);
        for len in SIZES {
            let me = world.this_process();
            let bad_tag = Output::with_plain(&mut vec![0u8; len], |output| {
                detached::irecv(output, &me, 5)?;
                detached::isend(&1u8, &me, -7)
            });
            assert_eq!(bad_tag.unwrap_err().kind(), ErrorKind::InvalidTag);
            detached::isend(&42u8, &me, 5)?;
            assert_eq!(GuardedVec::<u8>::recv(&me, 5)?.0, [42]);
        }
        // The message comes after the panic, and must not reach memory that is no longer lent.
        let mut ticket = None;
        let panics = |output: Output<'_, u8>| -> guarded_mpi::Result<()> {
            ticket = Some(detached::irecv(output, &peer, 0)?);
            std::panic::resume_unwind(Box::new(()))
        };
        assert!(catch_unwind(AssertUnwindSafe(|| Output::with_plain(&mut plain, panics))).is_err());
        detached::isend(&[1u8; 2], &peer, 0)?;
        assert_eq!((ticket.unwrap().wait()?.count(), plain), (2, [7; 2]));
        Ok(())
    });
}

#[test]
#[cfg(feature = "ndarray")]
fn any_view_is_sent_in_the_order_of_its_iterator() {
    use guarded_mpi::ndarray::{Array, ArrayView, Dimension, NewAxis, arr0, s};

    fn check<D: Dimension>(view: ArrayView<'_, u32, D>) {
        let world = SimpleCommunicator::world();
        detached::isend(view.clone(), &world.this_process(), 0).unwrap();
        assert!(
            plain_receive::<u32>(&world.this_process()).iter().eq(&view),
            "{:?}",
            view.strides()
        );
    }

    alone().quiet().run(|world| {
        let me = world.this_process();
        for len in [3, 100, 30_000] {
            let mut array =
                Array::from_iter(0..20 * len as u32).into_shape_with_order((4, 5, len))?;
            check(array.view());
            check(array.t());
            check(array.view().permuted_axes([1, 0, 2]));
            check(array.slice(s![..;-1, 1..;2, ..]));
            check(array.slice(s![1.., NewAxis, ..;-2, ..;-1]));
            check(array.slice(s![.., .., 1]).into_dyn());
            check(array.slice(s![.., 2..2, ..;-1]));
            check(array.slice(s![.., ..1, 1..]).broadcast((2, 4, 3, len - 1)).unwrap());
            check(array.slice(s![.., .., ..1]).broadcast((4, 5, len)).unwrap());

            let expected = array.slice(s![..;-1, 0, ..]).to_owned();
            detached::isend(&expected, &me, 0)?;
            detached::isend(&*expected, &me, 0)?;
            detached::isend(array.slice_mut(s![..;-1, 0, ..]), &me, 0)?;
            array.fill(0);
            (0..2).for_each(|_| assert!(plain_receive::<u32>(&me).iter().eq(&expected)));
            let mut face = array.slice_mut(s![.., 1, ..;-1]);
            Output::with_plain(&mut face, |output| detached::irecv(output, &me, 0))?;
            assert!(face == expected && array.slice(s![.., 2.., ..]).iter().all(|it| *it == 0));
        }
        let one = arr0(7u32);
        check(one.view());
        let endless = one.broadcast(isize::MAX as usize).unwrap();
        assert_refused(detached::isend(endless, &me, 0), ErrorKind::StagingLimit, "would pass");
        let request = GuardedVec::new().send_init_part(.., &me, 0)?;
        assert_refused(request.start_from(endless), ErrorKind::StagingLimit, "would pass");
        Ok(())
    });
}
