//! Views of a buffer as a row-major `ndarray` array.

use std::ops::Range;

use ndarray::{
    ArrayView, ArrayViewMut, Axis, Dimension, IntoDimension, RawArrayViewMut, SliceArg,
    SliceInfoElem,
};

use super::GuardedVec;
use crate::Element;
use crate::error::{Result, ensure};

/// Some elements of a buffer, chosen by slicing an array.
pub(crate) struct Selection<T, D> {
    view: RawArrayViewMut<T, D>,
    base: *const T,
}

impl<T, D: Dimension> Selection<T, D> {
    /// Whether array order is memory order.
    pub(crate) fn is_ascending(&self) -> bool {
        self.view
            .shape()
            .iter()
            .zip(self.view.strides())
            .all(|(&len, &stride)| len <= 1 || stride >= 0)
    }

    /// The runs of adjacent elements, as ascending ranges of the buffer.
    pub(crate) fn runs(&self) -> Vec<Range<usize>> {
        if self.view.is_empty() {
            return Vec::new();
        }
        let mut view = self.view.clone();
        for axis in 0..view.ndim() {
            if view.strides()[axis] < 0 {
                view.invert_axis(Axis(axis));
            }
        }
        let start = (view.as_ptr().addr() - self.base.addr()) / size_of::<T>();
        let mut runs = Vec::from_iter(std::iter::once(start..start + 1));
        // From the innermost axis out: each either lengthens the one run or repeats them all.
        for (&len, &stride) in
            view.shape().iter().zip(view.strides()).rev().filter(|(len, _)| **len > 1)
        {
            let stride = stride as usize;
            runs = match &runs[..] {
                [run] if run.len() == stride => {
                    Vec::from_iter(std::iter::once(run.start..run.start + len * stride))
                }
                inner => {
                    let mut repeated = Vec::with_capacity(len * inner.len());
                    for shift in (0..len).map(|index| index * stride) {
                        repeated.extend(inner.iter().map(|run| run.start + shift..run.end + shift));
                    }
                    repeated
                }
            };
        }
        runs
    }
}

/// Finds what `ndarray` would panic on.
fn check_part(shape: &[usize], part: &[SliceInfoElem]) -> Result<()> {
    let axes: Vec<_> = part.iter().filter(|element| !element.is_new_axis()).collect();
    ensure!(
        axes.len() == shape.len(),
        OutOfBounds,
        "the part has {} axes, and the array {}",
        axes.len(),
        shape.len()
    );
    for (element, &len) in axes.into_iter().zip(shape) {
        let within = |index: isize| index.unsigned_abs() <= len;
        let is_valid = match *element {
            SliceInfoElem::Index(index) => within(index) && index != len as isize,
            SliceInfoElem::Slice { start, end, step } => {
                step != 0 && within(start) && end.is_none_or(within)
            }
            SliceInfoElem::NewAxis => true,
        };
        ensure!(is_valid, OutOfBounds, "the index {element} is out of bounds for an axis of {len}");
    }
    Ok(())
}

/// With the `ndarray` feature. `shape` is row-major and must cover the buffer exactly, and `part`
/// comes from [`ndarray::s!`]. Anything else is an error.
impl<T: Element> GuardedVec<T> {
    fn check_shape<D: Dimension>(&self, shape: D) -> Result<D> {
        let is_addressable = shape
            .slice()
            .iter()
            .try_fold(1isize, |size, &len| size.checked_mul(isize::try_from(len.max(1)).ok()?))
            .is_some();
        ensure!(
            is_addressable && shape.size() == self.len(),
            InvalidLength,
            "the shape {:?} does not fit a buffer of {} elements",
            shape.slice(),
            self.len()
        );
        Ok(shape)
    }

    pub(crate) fn select<D: Dimension, I: SliceArg<D>>(
        &self,
        shape: D,
        part: I,
    ) -> Result<Selection<T, I::OutDim>> {
        let shape = self.check_shape(shape)?;
        check_part(shape.slice(), part.as_ref())?;
        // SAFETY: the shape covers exactly the buffer's elements, and nothing is dereferenced.
        let whole = unsafe { RawArrayViewMut::from_shape_ptr(shape, self.as_ptr().cast_mut()) };
        Ok(Selection { view: whole.slice_move(part), base: self.as_ptr() })
    }

    /// The whole buffer as an array, once no receive is pending.
    ///
    /// # Examples
    /// ```
    /// let mut grid = guarded_mpi::guarded_vec![0; 6];
    /// grid.view_mut((2, 3))?.row_mut(1).fill(5);
    /// assert_eq!(grid.view((2, 3))?.sum(), 15);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[track_caller]
    pub fn view<S: IntoDimension>(&self, shape: S) -> Result<ArrayView<'_, T, S::Dim>> {
        let shape = self.check_shape(shape.into_dimension())?;
        Ok(ArrayView::from_shape(shape, self.as_slice()).expect("the shape was checked"))
    }

    /// The whole buffer as a mutable array, once no operation needs it.
    #[track_caller]
    pub fn view_mut<S: IntoDimension>(&mut self, shape: S) -> Result<ArrayViewMut<'_, T, S::Dim>> {
        let shape = self.check_shape(shape.into_dimension())?;
        Ok(ArrayViewMut::from_shape(shape, self.as_mut_slice()).expect("the shape was checked"))
    }

    /// A part of the array, once no receive is pending into that part.
    #[track_caller]
    pub fn view_part<S: IntoDimension, I: SliceArg<S::Dim>>(
        &self,
        shape: S,
        part: I,
    ) -> Result<ArrayView<'_, T, I::OutDim>> {
        let selection = self.select(shape.into_dimension(), part)?;
        for run in selection.runs() {
            self.admit_read(run);
        }
        // SAFETY: the view reaches only the runs, each admitted as `slice` would have.
        Ok(unsafe { selection.view.deref_into_view() })
    }

    /// A part of the array, once no operation needs that part. Ghost columns around it can be
    /// in flight meanwhile.
    ///
    /// # Examples
    /// ```
    /// use guarded_mpi::{guarded_vec, ndarray::s};
    ///
    /// let mut grid = guarded_vec![0; 9];
    /// grid.view_part_mut((3, 3), s![.., 1])?.fill(1);
    /// assert_eq!(grid.view_part((3, 3), s![2, ..])?.to_vec(), [0, 1, 0]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[track_caller]
    pub fn view_part_mut<S: IntoDimension, I: SliceArg<S::Dim>>(
        &mut self,
        shape: S,
        part: I,
    ) -> Result<ArrayViewMut<'_, T, I::OutDim>> {
        let selection = self.select(shape.into_dimension(), part)?;
        for run in selection.runs() {
            self.admit_write(run);
        }
        // SAFETY: the view reaches only the runs, each admitted as `slice_mut` would have.
        Ok(unsafe { selection.view.deref_into_view_mut() })
    }
}
