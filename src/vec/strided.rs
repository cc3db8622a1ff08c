//! A part of a multi-dimensional array, without `ndarray`.

use std::ops::Range;

use smallvec::SmallVec;

use crate::error::{Result, ensure};
use crate::guard::gcd;
use crate::lease::{BlockList, Lattice, Selection};

/// A box within an array that starts at the buffer's first element: a column, a face, or every
/// second plane. A message holds its elements in the order in which they lie in memory.
///
/// A list of them is a box for each peer of a [variable-count](crate::detached#variable-counts)
/// collective, which is what `MPI_Alltoallw` is for.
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
    /// The message goes down along it. Only `s![]` can ask for that.
    is_reversed: bool,
}

impl Axis {
    fn count(&self) -> usize {
        self.taken.len().div_ceil(self.step)
    }

    fn last(&self) -> usize {
        self.taken.start + (self.count() - 1) * self.step
    }

    /// If so, no index is in both. Neither may be empty.
    fn is_apart_from(&self, other: &Self) -> bool {
        let (own, others) = (self.taken.start, other.taken.start);
        self.last() < others
            || other.last() < own
            || !own.abs_diff(others).is_multiple_of(gcd(self.step, other.step))
    }

    /// Takes what `other` does too, and what else it must for even steps. Neither may be empty.
    fn widen(&mut self, other: &Self) {
        let spacing = |axis: &Self| if axis.count() > 1 { axis.step } else { 0 };
        let offset = self.taken.start.abs_diff(other.taken.start);
        let step = gcd(gcd(spacing(self), spacing(other)), offset).max(1);
        self.taken = self.taken.start.min(other.taken.start)..self.last().max(other.last()) + 1;
        self.step = step;
    }
}

impl Strided {
    /// The elements within `ranges` of an array of `shape` whose last axis is contiguous, as in C.
    pub fn row_major<const N: usize>(shape: [usize; N], ranges: [Range<usize>; N]) -> Self {
        Self::new(shape.into_iter().zip(ranges).map(|(len, taken)| (len, taken, 1)), true)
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

    /// Each axis is its length, a range, and a step. With a negative one, the range must end just
    /// behind an index that is taken.
    pub(super) fn new(
        axes: impl Iterator<Item = (usize, Range<usize>, isize)>,
        is_row_major: bool,
    ) -> Self {
        let axis = |(len, taken, step): (_, _, isize)| Axis {
            len,
            taken,
            step: step.unsigned_abs(),
            is_reversed: step < 0,
        };
        Self { axes: axes.map(axis).collect(), is_row_major }
    }

    pub(super) fn select(&self, len: usize) -> Result<Selection<'static>> {
        self.check(len)?;
        match self.is_reversed() {
            true => Selection::indices(self.indices(), len),
            false => Selection::lattice(self.lattice(), len),
        }
    }

    /// One for each peer.
    pub(super) fn select_each(blocks: &[Self], len: usize) -> Result<Selection<'static>> {
        blocks.iter().try_for_each(|block| block.check(len))?;
        let indices = || blocks.iter().flat_map(Self::indices).collect();
        let indices = blocks.iter().any(Self::is_reversed).then(indices);
        let cover = Self::cover(blocks).map(|cover| cover.lattice());
        let list = BlockList::new(blocks.iter().map(Self::lattice).collect(), cover, indices);
        Selection::blocks(list, len)
    }

    /// The box that `blocks` fill, if they do and no two overlap. It stands for them in the guard,
    /// which would otherwise note each of their rows.
    fn cover(blocks: &[Self]) -> Option<Self> {
        let blocks: Vec<_> = blocks.iter().filter(|block| block.count() > 0).collect();
        let mut cover = (*blocks.first()?).clone();
        for block in &blocks {
            let is_same_array =
                block.is_row_major == cover.is_row_major && block.shape().eq(cover.shape());
            is_same_array.then_some(())?;
            cover.axes.iter_mut().zip(&block.axes).for_each(|(own, other)| own.widen(other));
        }
        let count = blocks.iter().try_fold(0, |sum, block| block.count().checked_add(sum))?;
        // Comparing each pair must not take longer than a copy would.
        (count == cover.count() && blocks.len() <= count / blocks.len()).then_some(())?;
        let are_apart =
            |a: &Self, b: &Self| a.axes.iter().zip(&b.axes).any(|(a, b)| a.is_apart_from(b));
        let meets_none =
            |at: usize| blocks[..at].iter().all(|earlier| are_apart(earlier, blocks[at]));
        (0..blocks.len()).all(meets_none).then_some(cover)
    }

    fn shape(&self) -> impl Iterator<Item = usize> {
        self.axes.iter().map(|axis| axis.len)
    }

    /// The other methods count on this.
    fn check(&self, len: usize) -> Result<()> {
        let size = self.shape().try_fold(1, usize::checked_mul);
        ensure!(
            size.is_some_and(|size| size <= len),
            InvalidLength,
            "the shape {:?} does not fit a buffer of {len} elements",
            Vec::from_iter(self.shape())
        );
        for (index, Axis { len, taken, step, .. }) in self.axes.iter().enumerate() {
            ensure!(
                taken.start <= taken.end && taken.end <= *len,
                OutOfBounds,
                "the range {taken:?} is out of bounds for axis {index}, which has {len} elements"
            );
            ensure!(*step > 0, OutOfBounds, "the step along axis {index} is 0");
        }
        Ok(())
    }

    fn count(&self) -> usize {
        self.axes.iter().map(Axis::count).product()
    }

    fn is_reversed(&self) -> bool {
        self.axes.iter().any(|axis| axis.is_reversed && axis.count() > 1)
    }

    /// From the contiguous axis outwards, each with its stride. The box must not be empty.
    fn outwards(&self) -> impl Iterator<Item = (&Axis, usize)> {
        let last = self.axes.len().saturating_sub(1);
        let axes = (0..self.axes.len())
            .map(move |at| &self.axes[if self.is_row_major { last - at } else { at }]);
        axes.scan(1, |stride, axis| Some((axis, std::mem::replace(stride, *stride * axis.len))))
    }

    /// The elements in ascending order.
    fn lattice(&self) -> Lattice {
        if self.count() == 0 {
            return Lattice::new(0, [(0, 1)]);
        }
        let start = self.outwards().map(|(axis, stride)| axis.taken.start * stride).sum();
        let repeats =
            self.outwards().map(|(axis, stride)| (axis.count(), axis.step.saturating_mul(stride)));
        Lattice::new(start, repeats)
    }

    /// The index of each element, in the order of the message.
    fn indices(&self) -> Vec<usize> {
        if self.count() == 0 {
            return Vec::new();
        }
        self.outwards().fold(vec![0], |inner, (axis, stride)| {
            let mut along: Vec<_> = axis.taken.clone().step_by(axis.step).collect();
            if axis.is_reversed {
                along.reverse();
            }
            along.iter().flat_map(|at| inner.iter().map(move |index| index + at * stride)).collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The guard trusts a cover, so it must be just the blocks' elements, each of them once.
    #[test]
    fn a_cover_is_exactly_its_blocks() {
        let (mut random, mut covers) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..100_000 {
            let count = random.usize(2..4);
            let mut axis = |len: usize| {
                let start = random.usize(..len).min(random.usize(..len));
                (
                    len,
                    start..random.usize(start..=len).max(random.usize(..=len)),
                    random.isize(1..3),
                )
            };
            let mut block = |_| Strided::new([axis(2), axis(4), (3, 0..3, 1)].into_iter(), true);
            let blocks: Vec<_> = (0..count).map(&mut block).collect();
            let Some(cover) = Strided::cover(&blocks) else { continue };
            let mut all: Vec<_> = blocks.iter().flat_map(Strided::indices).collect();
            all.sort_unstable();
            assert_eq!(all, cover.indices(), "{blocks:?}");
            covers += usize::from(blocks.iter().all(|block| block.count() > 0));
        }
        assert!(covers > 1000, "{covers}");
    }
}
