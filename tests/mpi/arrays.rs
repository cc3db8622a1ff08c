//! Array views, and operations on array parts.

use guarded_mpi::ndarray::{Array3, SliceInfo, SliceInfoElem, s};

use crate::support::*;

const SHAPE: (usize, usize, usize) = (12, 250, 300);
const LEN: usize = SHAPE.0 * SHAPE.1 * SHAPE.2;

#[test]
fn every_kind_of_part_travels_as_ndarray_would_copy_it() {
    let dynamic = |part: &[SliceInfoElem]| {
        SliceInfo::<_, guarded_mpi::ndarray::Ix3, guarded_mpi::ndarray::IxDyn>::try_from(
            part.to_vec(),
        )
        .unwrap()
    };
    alone().set("COPY_THRESHOLD", "256K").set("ON_CONFLICT", "copy").run(|world| {
        let me = world.this_process();
        let parts = [
            dynamic(s![3, .., ..].as_ref()),
            dynamic(s![.., 7, ..].as_ref()),
            dynamic(s![.., .., -1].as_ref()),
            dynamic(s![1..;5, 2..9;2, 4..6].as_ref()),
            dynamic(s![.., .., ..;2].as_ref()),
            dynamic(s![4, 5, 6].as_ref()),
            dynamic(s![2..2, .., ..].as_ref()),
        ];
        for part in &parts {
            let mut source = GuardedVec::from_fn(LEN, |index| index as f64);
            let mut expected = Array3::from_elem(SHAPE, -1.0);
            expected.slice_mut(part).assign(&source.view_part(SHAPE, part)?);
            for _ in 0..2 {
                source.isend_part(SHAPE, part, &me, 0)?;
            }
            source.view_mut(SHAPE)?.fill(0.0);
            assert!(me.receive_vec::<f64>().0.iter().eq(expected.slice(part)));
            let mut target = guarded_vec![-1.0; LEN];
            target.irecv_part(SHAPE, part, &me, 0)?;
            assert_eq!(target.view(SHAPE)?, expected);
        }
        assert_eq!(counters().sends_protected, 2, "only the contiguous face is protected");
        Ok(())
    });
}

#[test]
fn ghost_columns_hold_only_the_accesses_that_touch_them() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            return send_later(&[(4, 7), (4, 8)]);
        }
        let (mut grid, peer) = (guarded_vec![0u8; 16], world.process_at_rank(1));
        grid.irecv_part((4, 4), s![.., 0], &peer, 0)?;
        grid.irecv_part((4, 4), s![.., 3], &peer, 0)?;
        grid.view_part_mut((4, 4), s![..;-1, 1..3])?.fill(1);
        assert_eq!((grid[13], counters().waits), (1, 0));
        assert_held(|| {
            assert_eq!(grid.view_part((4, 4), s![2, ..]).unwrap().to_vec(), [7, 1, 1, 8])
        });
        Ok(())
    });
}

#[test]
fn a_bad_shape_or_part_is_an_error() {
    alone().run(|world| {
        let grid = guarded_vec![0u8; 6];
        assert_eq!(grid.view((2, 2)).unwrap_err().kind(), ErrorKind::InvalidLength);
        assert_eq!(grid.view((usize::MAX, 2)).unwrap_err().kind(), ErrorKind::InvalidLength);
        assert_eq!(grid.view_part((2, 3), s![2, ..]).unwrap_err().kind(), ErrorKind::OutOfBounds);
        assert_eq!(
            grid.view_part((2, 3), s![.., -4..]).unwrap_err().kind(),
            ErrorKind::OutOfBounds
        );
        assert_eq!(
            grid.isend_part((2, 3), s![..;-1, 0], &world.this_process(), 0).unwrap_err().kind(),
            ErrorKind::Unsupported
        );
        Ok(())
    });
}
