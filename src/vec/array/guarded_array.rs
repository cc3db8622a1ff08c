//! [`GuardedArray`], and access to its elements.

use std::fmt;
use std::ops::{Index, IndexMut};

use ndarray::{ArrayView, ArrayViewMut, Dimension, IntoDimension, Order, ShapeBuilder, SliceArg};

use crate::config::OnConflict;
use crate::element::{Element, MessageType};
use crate::error::{BufferError, Error, ErrorKind, Result};
use crate::vec::raw::{GuardedVec, or_panic};

/// A [`GuardedVec`] that has a shape, in C's order or Fortran's. It needs the `ndarray` feature.
///
/// [`s![]`](ndarray::s) names a part of it, for an operation or for an access. An access waits
/// only for the operations on the elements that it names, so the interior can be used while the
/// ghosts around it are on their way.
///
/// | to | use |
/// |---|---|
/// | read or write a part, or one element | [`slice`](Self::slice), [`slice_mut`](Self::slice_mut), `a[[i, j]]` |
/// | give a part to a [`detached`](crate::detached) operation | [`part`](Self::part), [`part_mut`](Self::part_mut), [`parts`](Self::parts); `&a` or `&mut a` for all of it |
/// | repeat a transfer | [`send_init_part`](Self::send_init_part), [`recv_init_part`](Self::recv_init_part) |
/// | give all of it to an [`InFlight`](crate::InFlight) | [`isend`](Self::isend), [`irecv`](Self::irecv), [`ibroadcast`](Self::ibroadcast), [`iall_reduce`](Self::iall_reduce), [`iall_to_all`](Self::iall_to_all) |
///
/// A message holds a part's elements in the array's order: the last index runs fastest in C's, and
/// the first in Fortran's.
///
/// `s![]` does not compile under `#![forbid(unsafe_code)]`, only under `#![deny(unsafe_code)]`. A
/// range for each axis, such as `a.part([0..2, 1..4])`, compiles under both.
///
/// # Examples
/// ```
/// # use guarded_mpi::mpi::traits::*;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let neighbour = world.this_process();
/// use guarded_mpi::{GuardedArray, detached, ndarray::s};
///
/// let mut field = GuardedArray::<f64, _>::zeros((6, 6));
/// detached::irecv(field.part_mut(s![1..-1, 0])?, &neighbour, 0)?;
/// field.slice_mut(s![1..-1, 1..-1])?.fill(1.0); // does not wait
/// detached::isend(field.part(s![1..-1, -2])?, &neighbour, 0)?;
/// assert_eq!(field[[1, 0]], 1.0); // waits for the message
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub struct GuardedArray<T, D> {
    /// It has as many elements as the shape. No unsafe code counts on that.
    buffer: GuardedVec<T>,
    shape: D,
    order: Order,
}

/// An array with at most one axis longer than 1 is in both orders, and counts as row-major.
fn shape_and_order<S: ShapeBuilder>(shape: S) -> Result<(S::Dim, Order)> {
    let shape = shape.into_shape_with_order();
    let lens = shape.raw_dim().clone();
    // `ndarray` tells the order only of an array, and one of `()` takes no memory.
    match ArrayView::from_shape(shape, &[(); isize::MAX as usize]) {
        Ok(units) if units.is_standard_layout() => Ok((lens, Order::RowMajor)),
        Ok(_) => Ok((lens, Order::ColumnMajor)),
        Err(_) => {
            let message = format_args!("the shape {:?} has too many elements", lens.slice());
            Err(Error::new(ErrorKind::InvalidLength, message))
        }
    }
}

/// The constructors take a shape as `ndarray`'s do: `(2, 3)` in C's order, and `(2, 3).f()` in
/// Fortran's. They panic if there is no memory.
impl<T: Element, D: Dimension> GuardedArray<T, D> {
    /// An array of zeroes, whose pages are not touched: see [`GuardedVec::zeroed`].
    #[track_caller]
    pub fn zeros(shape: impl ShapeBuilder<Dim = D>) -> Self
    where
        T: MessageType,
    {
        let (shape, order) = or_panic(shape_and_order(shape));
        Self { buffer: GuardedVec::zeroed(shape.size()), shape, order }
    }

    /// An array of copies of `element`.
    ///
    /// # Examples
    /// ```
    /// let array = guarded_mpi::GuardedArray::from_elem((2, 3), 7);
    /// assert_eq!((array.shape(), array.dim()), (&[2, 3][..], (2, 3)));
    /// assert_eq!(array.view()?.sum(), 42);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[track_caller]
    pub fn from_elem(shape: impl ShapeBuilder<Dim = D>, element: T) -> Self {
        let (shape, order) = or_panic(shape_and_order(shape));
        Self { buffer: GuardedVec::from_elem(element, shape.size()), shape, order }
    }

    /// An array whose elements are made from their indices, in the order in which they lie.
    ///
    /// # Examples
    /// ```
    /// use guarded_mpi::{GuardedArray, ndarray::{Order, ShapeBuilder}};
    ///
    /// let array = GuardedArray::from_shape_fn((2, 2).f(), |(i, j)| 10 * i + j);
    /// assert_eq!(array.order(), Order::ColumnMajor);
    /// assert_eq!(*array.buffer(), [0, 10, 1, 11]);
    /// ```
    #[track_caller]
    pub fn from_shape_fn(
        shape: impl ShapeBuilder<Dim = D>,
        mut element: impl FnMut(D::Pattern) -> T,
    ) -> Self {
        let (shape, order) = or_panic(shape_and_order(shape));
        let (mut index, axes) = (D::zeros(shape.ndim()), shape.ndim());
        let buffer = GuardedVec::from_fn(shape.size(), |_| {
            let made = element(index.clone().into_pattern());
            for axis in (0..axes).map(|at| if order.is_row_major() { axes - 1 - at } else { at }) {
                index[axis] += 1;
                if index[axis] < shape[axis] {
                    break;
                }
                index[axis] = 0;
            }
            made
        });
        Self { buffer, shape, order }
    }

    /// Gives `buffer` a shape, without a copy. Its pending operations go on.
    ///
    /// # Errors
    /// Unless the shape has just as many elements. The error holds the buffer.
    ///
    /// # Examples
    /// ```
    /// use guarded_mpi::{GuardedArray, guarded_vec};
    ///
    /// let mut array = GuardedArray::from_shape_vec((2, 2), guarded_vec![1, 2, 3, 4])?;
    /// array.view_mut()?.row_mut(0).fill(0);
    /// assert_eq!(array.into_buffer(), [0, 0, 3, 4]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    pub fn from_shape_vec(
        shape: impl ShapeBuilder<Dim = D>,
        buffer: GuardedVec<T>,
    ) -> Result<Self, BufferError<GuardedVec<T>>> {
        let fitted = |(shape, order)| Ok((buffer.check_shape(shape)?, order));
        match shape_and_order(shape).and_then(fitted) {
            Ok((shape, order)) => Ok(Self { buffer, shape, order }),
            Err(error) => Err(BufferError::new(error, buffer)),
        }
    }

    /// The length of each axis.
    pub fn shape(&self) -> &[usize] {
        self.shape.slice()
    }

    /// The same as a tuple, such as `(rows, columns)`.
    pub fn dim(&self) -> D::Pattern {
        self.shape.clone().into_pattern()
    }

    /// The order in which the elements lie. It is C's if the two are the same for this shape.
    pub fn order(&self) -> Order {
        self.order
    }

    /// The elements, as they lie.
    pub fn buffer(&self) -> &GuardedVec<T> {
        &self.buffer
    }

    /// The same, without the shape. Pending operations go on.
    pub fn into_buffer(self) -> GuardedVec<T> {
        self.buffer
    }

    /// The caller must leave its length as it is.
    pub(crate) fn buffer_mut(&mut self) -> &mut GuardedVec<T> {
        &mut self.buffer
    }

    /// The buffer, and what makes an array of it again.
    pub(crate) fn take_apart(self) -> (GuardedVec<T>, impl FnOnce(GuardedVec<T>) -> Self) {
        let Self { buffer, shape, order } = self;
        (buffer, move |buffer| Self { buffer, shape, order })
    }

    /// What a part is checked against.
    pub(crate) fn frame(&self) -> (D, Order) {
        (self.shape.clone(), self.order)
    }

    /// As [`GuardedVec::as_mut_ptr`], for C or Fortran code.
    ///
    /// # Examples
    /// ```
    /// let mut array = guarded_mpi::GuardedArray::from_elem((2, 2), 0);
    /// array.set_on_conflict(guarded_mpi::OnConflict::Copy);
    /// // SAFETY: the array has that element, and no view of it is alive.
    /// unsafe { array.as_mut_ptr().add(2).write(7) };
    /// assert_eq!(array[[1, 0]], 7);
    /// ```
    pub fn as_mut_ptr(&mut self) -> *mut T {
        self.buffer.as_mut_ptr()
    }

    /// As [`GuardedVec::set_on_conflict`].
    pub fn set_on_conflict(&mut self, policy: impl Into<Option<OnConflict>>) {
        self.buffer.set_on_conflict(policy);
    }

    /// A part, once no receive is pending into it.
    ///
    /// # Errors
    /// If an index is out of bounds, or as [`GuardedVec::slice`] fails.
    #[track_caller]
    pub fn slice<I: SliceArg<D>>(&self, part: I) -> Result<ArrayView<'_, T, I::OutDim>> {
        self.buffer.view_in(self.frame(), part)
    }

    /// A part, once no operation needs it.
    ///
    /// # Errors
    /// As for [`slice`](Self::slice).
    #[track_caller]
    pub fn slice_mut<I: SliceArg<D>>(&mut self, part: I) -> Result<ArrayViewMut<'_, T, I::OutDim>> {
        self.buffer.view_mut_in(self.frame(), part)
    }

    /// All of the array, once no receive is pending. Use [`slice`](Self::slice) to wait for less.
    ///
    /// # Errors
    /// As [`GuardedVec::slice`] fails.
    #[track_caller]
    pub fn view(&self) -> Result<ArrayView<'_, T, D>> {
        let shape = self.shape.clone().set_f(self.order.is_column_major());
        Ok(ArrayView::from_shape(shape, self.buffer.slice(..)?).expect("the shape fits"))
    }

    /// All of the array, once no operation needs any of it.
    ///
    /// # Errors
    /// As [`GuardedVec::slice`] fails.
    #[track_caller]
    pub fn view_mut(&mut self) -> Result<ArrayViewMut<'_, T, D>> {
        let shape = self.shape.clone().set_f(self.order.is_column_major());
        Ok(ArrayViewMut::from_shape(shape, self.buffer.slice_mut(..)?).expect("the shape fits"))
    }

    #[inline]
    #[track_caller]
    fn offset(&self, index: &D) -> usize {
        let (shape, index) = (self.shape.slice(), index.slice());
        let axes = || index.iter().zip(shape);
        if index.len() != shape.len() || axes().any(|(index, len)| index >= len) {
            out_of_bounds(index, shape);
        }
        let step = |offset, (index, len)| offset * len + index;
        if self.order.is_row_major() { axes().fold(0, step) } else { axes().rfold(0, step) }
    }
}

#[cold]
#[track_caller]
fn out_of_bounds(index: &[usize], shape: &[usize]) -> ! {
    panic!("the index {index:?} is out of bounds for an array of shape {shape:?}")
}

/// It waits only for that element, and panics if the index is out of bounds.
impl<T: Element, D: Dimension, I: IntoDimension<Dim = D>> Index<I> for GuardedArray<T, D> {
    type Output = T;

    #[inline]
    #[track_caller]
    fn index(&self, index: I) -> &T {
        &self.buffer[self.offset(&index.into_dimension())]
    }
}

impl<T: Element, D: Dimension, I: IntoDimension<Dim = D>> IndexMut<I> for GuardedArray<T, D> {
    #[inline]
    #[track_caller]
    fn index_mut(&mut self, index: I) -> &mut T {
        let offset = self.offset(&index.into_dimension());
        &mut self.buffer[offset]
    }
}

/// Copies the elements. The array is in Fortran's order if the view is contiguous only in that.
impl<T: Element, D: Dimension> From<ArrayView<'_, T, D>> for GuardedArray<T, D> {
    #[track_caller]
    fn from(view: ArrayView<'_, T, D>) -> Self {
        let is_column_major = !view.is_standard_layout() && view.t().is_standard_layout();
        let (shape, order) = or_panic(shape_and_order(view.raw_dim().set_f(is_column_major)));
        let in_order = if is_column_major { view.reversed_axes() } else { view };
        Self { buffer: in_order.iter().copied().collect(), shape, order }
    }
}

/// An array of no elements, or with no axes, of one zero.
impl<T: MessageType, D: Dimension> Default for GuardedArray<T, D> {
    fn default() -> Self {
        Self::zeros(D::default())
    }
}

impl<T: Element, D: Dimension> Clone for GuardedArray<T, D> {
    #[track_caller]
    fn clone(&self) -> Self {
        Self { buffer: self.buffer.clone(), shape: self.shape.clone(), order: self.order }
    }
}

/// Arrays are equal if they have the same element at each index, in whichever order.
impl<T: Element + PartialEq, D: Dimension> PartialEq for GuardedArray<T, D> {
    #[track_caller]
    fn eq(&self, other: &Self) -> bool {
        or_panic(self.view()) == or_panic(other.view())
    }
}

impl<T: Element + fmt::Debug, D: Dimension> fmt::Debug for GuardedArray<T, D> {
    #[track_caller]
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        or_panic(self.view()).fmt(f)
    }
}
