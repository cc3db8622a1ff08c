//! A part of a multi-dimensional array, without `ndarray`.

use std::ops::Range;

use smallvec::SmallVec;

use crate::error::{Result, ensure};
use crate::lease::{Lattice, Selection};

/// A box within an array that starts at the buffer's first element: a column, a face, or every
/// second plane. A message holds its elements in the order in which they lie in memory.
///
/// # Examples
/// ```
/// # use guarded_mpi::{GuardedVec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// use guarded_mpi::{Strided, detached};
///
/// let grid: GuardedVec<i32> = (0..12).collect();
/// let column = Strided::row_major([3, 4], [0..3, 1..2]);
/// detached::isend(grid.part(&column)?, &me, 0)?;
/// assert_eq!(me.receive_vec::<i32>().0, [1, 5, 9]);
///
/// let row = Strided::column_major([3, 4], [1..2, 0..4]).step_by(1, 2);
/// detached::isend(grid.part(&row)?, &me, 0)?;
/// assert_eq!(me.receive_vec::<i32>().0, [1, 7]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Strided {
    axes: SmallVec<[Axis; 3]>,
    is_row_major: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Axis {
    len: usize,
    taken: Range<usize>,
    step: usize,
}

impl Strided {
    /// The elements within `ranges` of an array of `shape` whose last axis is contiguous, as in C.
    pub fn row_major<const N: usize>(shape: [usize; N], ranges: [Range<usize>; N]) -> Self {
        let axes = shape.into_iter().zip(ranges).map(|(len, taken)| Axis { len, taken, step: 1 });
        Self { axes: axes.collect(), is_row_major: true }
    }

    /// The same for an array whose first axis is contiguous, as in Fortran.
    pub fn column_major<const N: usize>(shape: [usize; N], ranges: [Range<usize>; N]) -> Self {
        Self { is_row_major: false, ..Self::row_major(shape, ranges) }
    }

    /// Takes only every `step`th index of the range along `axis`.
    ///
    /// # Panics
    /// If there is no such axis.
    #[must_use]
    #[track_caller]
    pub fn step_by(mut self, axis: usize, step: usize) -> Self {
        let axes = self.axes.len();
        assert!(axis < axes, "there is no axis {axis} in an array of {axes}");
        self.axes[axis].step = step;
        self
    }

    pub(super) fn select(&self, len: usize) -> Result<Selection<'static>> {
        let size = self.axes.iter().try_fold(1usize, |size, axis| size.checked_mul(axis.len));
        let shape = || self.axes.iter().map(|axis| axis.len).collect::<Vec<_>>();
        ensure!(
            size.is_some_and(|size| size <= len),
            InvalidLength,
            "the shape {:?} does not fit a buffer of {len} elements",
            shape()
        );
        for (index, Axis { len, taken, step }) in self.axes.iter().enumerate() {
            ensure!(
                taken.start <= taken.end && taken.end <= *len,
                OutOfBounds,
                "the range {taken:?} is out of bounds for axis {index}, which has {len} elements"
            );
            ensure!(*step > 0, OutOfBounds, "the step along axis {index} is 0");
        }
        if self.axes.iter().any(|axis| axis.taken.is_empty()) {
            return Ok(Selection::first(0));
        }
        let (mut start, mut stride, mut repeats) = (0, 1, SmallVec::<[_; 3]>::new());
        for position in 0..self.axes.len() {
            let axis = &self.axes
                [if self.is_row_major { self.axes.len() - 1 - position } else { position }];
            start += axis.taken.start * stride;
            repeats.push((axis.taken.len().div_ceil(axis.step), axis.step.saturating_mul(stride)));
            stride *= axis.len;
        }
        Selection::lattice(Lattice::new(start, repeats), len)
    }
}
