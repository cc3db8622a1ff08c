//! Views of a buffer as an `ndarray` array.

use ndarray::{
    ArrayView, ArrayViewMut, Axis, Dimension, IntoDimension, Order, RawArrayViewMut, ShapeBuilder,
    SliceArg, SliceInfoElem,
};

use crate::element::Element;
use crate::error::{Result, ensure};
use crate::lease::{Lattice, Selection};
use crate::vec::raw::GuardedVec;

/// The elements of a part of the row-major array at `base`, in ascending order.
fn lattice<T, D: Dimension>(mut view: RawArrayViewMut<T, D>, base: *const T) -> Lattice {
    if view.is_empty() {
        return Lattice::new(0, [(0, 1)]);
    }
    for axis in 0..view.ndim() {
        if view.strides()[axis] < 0 {
            view.invert_axis(Axis(axis));
        }
    }
    let start = (view.as_ptr().addr() - base.addr()) / size_of::<T>();
    let axes = view.shape().iter().zip(view.strides()).rev();
    Lattice::new(start, axes.map(|(&len, &stride)| (len, stride as usize)))
}

pub(super) fn check_axes(of_part: usize, of_array: usize) -> Result<()> {
    ensure!(
        of_part == of_array,
        OutOfBounds,
        "the part has {of_part} axes, and the array {of_array}"
    );
    Ok(())
}

/// Finds what `ndarray` would panic on.
pub(super) fn check_part(shape: &[usize], part: &[SliceInfoElem]) -> Result<()> {
    let axes = part.iter().filter(|element| !element.is_new_axis());
    check_axes(axes.clone().count(), shape.len())?;
    for (element, &len) in axes.zip(shape) {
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
/// comes from [`ndarray::s!`]. Anything else is an error. A [`GuardedArray`](crate::GuardedArray)
/// remembers its shape instead.
impl<T: Element> GuardedVec<T> {
    pub(super) fn check_shape<D: Dimension>(&self, shape: D) -> Result<D> {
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

    fn select<D: Dimension, I: SliceArg<D>>(
        &self,
        (shape, order): (D, Order),
        part: I,
    ) -> Result<(RawArrayViewMut<T, I::OutDim>, Selection<'static>)> {
        let shape = self.check_shape(shape)?;
        check_part(shape.slice(), part.as_ref())?;
        // SAFETY: the shape covers exactly the buffer's elements, and nothing is dereferenced.
        let whole = unsafe {
            RawArrayViewMut::from_shape_ptr(shape.set_f(order.is_column_major()), self.start())
        };
        let view = whole.slice_move(part);
        let row_major =
            if order.is_row_major() { view.clone() } else { view.clone().reversed_axes() };
        let selection = Selection::lattice(lattice(row_major, self.start()), self.len())?;
        Ok((view, selection))
    }

    /// The elements of a part, for a message, which holds them in row-major order.
    pub(crate) fn select_in_order<D: Dimension>(
        &self,
        shape: D,
        part: impl SliceArg<D>,
    ) -> Result<Selection<'static>> {
        let (view, selection) = self.select((shape, Order::RowMajor), part)?;
        ensure!(
            view.shape().iter().zip(view.strides()).all(|(&len, &stride)| len <= 1 || stride >= 0),
            Unsupported,
            "a part with a negative step cannot be sent or received"
        );
        Ok(selection)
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
        Ok(ArrayView::from_shape(shape, self.slice(..)?).expect("the shape was checked"))
    }

    /// The whole buffer as a mutable array, once no operation needs it.
    #[track_caller]
    pub fn view_mut<S: IntoDimension>(&mut self, shape: S) -> Result<ArrayViewMut<'_, T, S::Dim>> {
        let shape = self.check_shape(shape.into_dimension())?;
        Ok(ArrayViewMut::from_shape(shape, self.slice_mut(..)?).expect("the shape was checked"))
    }

    /// A part of the array, once no receive is pending into that part.
    #[track_caller]
    pub fn view_part<S: IntoDimension, I: SliceArg<S::Dim>>(
        &self,
        shape: S,
        part: I,
    ) -> Result<ArrayView<'_, T, I::OutDim>> {
        self.view_in((shape.into_dimension(), Order::RowMajor), part)
    }

    #[track_caller]
    pub(super) fn view_in<D: Dimension, I: SliceArg<D>>(
        &self,
        frame: (D, Order),
        part: I,
    ) -> Result<ArrayView<'_, T, I::OutDim>> {
        let (view, selection) = self.select(frame, part)?;
        self.admit_read(&selection)?;
        // SAFETY: the view reaches only the runs, each admitted as `slice` would have.
        Ok(unsafe { view.deref_into_view() })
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
        self.view_mut_in((shape.into_dimension(), Order::RowMajor), part)
    }

    #[track_caller]
    pub(super) fn view_mut_in<D: Dimension, I: SliceArg<D>>(
        &mut self,
        frame: (D, Order),
        part: I,
    ) -> Result<ArrayViewMut<'_, T, I::OutDim>> {
        let (view, selection) = self.select(frame, part)?;
        self.admit_write(&selection)?;
        // SAFETY: the view reaches only the runs, each admitted as `slice_mut` would have.
        Ok(unsafe { view.deref_into_view_mut() })
    }
}
