//! The one way to name a part of a buffer for an operation.

use std::ops::{self, Range};

use super::raw::GuardedVec;
use super::strided::Strided;
use crate::element::{Element, MessageType};
use crate::error::Result;
use crate::lease::{Input, Output, Selection};

pub(crate) trait Select<'a, S = usize> {
    /// Checks the part against the length of a buffer, or the shape and order of an array.
    fn select(self, whole: S) -> Result<Selection<'a>>;
}

/// Names some elements of a buffer, and their order in a message. Only this crate implements it.
///
/// | index | names |
/// |---|---|
/// | `a..b`, `a..`, `..` and the other ranges | those elements |
/// | a slice, array or `Vec` of `Range<usize>`, by reference | each range in turn; in a variable-count collective, a range for each peer, in any order |
/// | a [`Strided`], or a reference to one | a box within an array |
/// | a slice, array or `Vec` of `Strided`, by reference | each box in turn; in a variable-count collective, a box for each peer |
/// | a slice, array or `Vec` of `usize`, by reference | the element at each index in turn |
///
/// With the `ndarray` feature, a part of a `GuardedArray` is an `s![]`, an array with a range for
/// each axis, or a list of either. `S` is then that array's shape and order, and otherwise a buffer's length.
///
/// An input may name an element twice, and an output may not.
#[expect(private_bounds, reason = "sealed")]
#[diagnostic::on_unimplemented(
    message = "`{Self}` does not name a part of a buffer",
    note = "a part of a `GuardedVec` is a range, a `Strided`, or a reference to a list of those or of indices",
    note = "a part of a `GuardedArray` is an `s![]`, an array with a range for each axis, or a reference to a list of those"
)]
pub trait PartIndex<'a, S = usize>: Select<'a, S> {}

macro_rules! part_indices {
    ($([$($generics:tt)*] $index:ty: |$part:ident, $len:ident| $select:expr;)*) => {$(
        impl<'a, $($generics)*> PartIndex<'a> for $index {}

        impl<'a, $($generics)*> Select<'a> for $index {
            #[inline]
            fn select(self, $len: usize) -> Result<Selection<'a>> {
                let $part = self;
                $select
            }
        }
    )*};
}
part_indices! {
    [] Range<usize>: |range, len| Selection::range(range, len);
    [] ops::RangeFrom<usize>: |range, len| Selection::range(range, len);
    [] ops::RangeTo<usize>: |range, len| Selection::range(range, len);
    [] ops::RangeFull: |range, len| Selection::range(range, len);
    [] ops::RangeInclusive<usize>: |range, len| Selection::range(range, len);
    [] ops::RangeToInclusive<usize>: |range, len| Selection::range(range, len);
    [] Strided: |strided, len| Strided::select(&strided, len);
    [] &Strided: |strided, len| Strided::select(strided, len);
    [] &[Strided]: |blocks, len| Strided::select_each(blocks, len);
    [] &Vec<Strided>: |blocks, len| Strided::select_each(blocks, len);
    [const N: usize] &[Strided; N]: |blocks, len| Strided::select_each(blocks, len);
    ['b: 'a] &'b [usize]: |indices, len| Selection::indices(indices, len);
    ['b: 'a] &'b Vec<usize>: |indices, len| Selection::indices(&indices[..], len);
    ['b: 'a, const N: usize] &'b [usize; N]: |indices, len| Selection::indices(&indices[..], len);
    ['b: 'a] &'b [Range<usize>]: |ranges, len| Selection::ranges(ranges, len);
    ['b: 'a] &'b Vec<Range<usize>>: |ranges, len| Selection::ranges(&ranges[..], len);
    ['b: 'a, const N: usize] &'b [Range<usize>; N]: |ranges, len| Selection::ranges(&ranges[..], len);
}

/// Parts, for the operations in [`detached`](crate::detached). Each fails if an index is out of
/// bounds. A large [`Strided`] part goes in place, as a range does. Any other that is not contiguous
/// is gathered straight into staging memory, or scattered from it. An access to the elements in the
/// gaps never waits.
impl<T: Element> GuardedVec<T> {
    /// Some elements, for an operation to read.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let values = guarded_vec![10, 11, 12, 13];
    /// guarded_mpi::detached::isend(values.part(&[3, 0])?, &me, 0)?;
    /// assert_eq!(me.receive_vec::<i32>().0, [13, 10]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[inline]
    pub fn part<'a>(&'a self, part: impl PartIndex<'a>) -> Result<Input<'a, T>> {
        Ok(self.input(part.select(self.len())?))
    }
}

impl<T: Element> GuardedVec<T> {
    /// Some elements, for an operation to write.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let mut values = guarded_vec![0; 4];
    /// guarded_mpi::detached::irecv(values.part_mut(&[3, 0])?, &me, 0)?;
    /// me.send(&[7, 8]);
    /// assert_eq!(values, [8, 0, 0, 7]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[inline]
    pub fn part_mut<'a>(&'a mut self, part: impl PartIndex<'a>) -> Result<Output<'a, T>>
    where
        T: MessageType,
    {
        let selection = part.select(self.len())?;
        Ok(self.output(selection))
    }

    /// An input and an output in this one buffer.
    ///
    /// # Errors
    /// Also if an element is in both.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let mut values = guarded_vec![1, 2, 0, 0];
    /// let (own, ghosts) = values.parts(..2, 2..)?;
    /// guarded_mpi::detached::iall_to_all(own, ghosts, &world)?;
    /// assert_eq!(values, [1, 2, 1, 2]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    pub fn parts<'a>(
        &'a mut self,
        input: impl PartIndex<'a>,
        output: impl PartIndex<'a>,
    ) -> Result<(Input<'a, T>, Output<'a, T>)>
    where
        T: MessageType,
    {
        let (read, written) = (input.select(self.len())?, output.select(self.len())?);
        self.input_and_output(read, written)
    }
}

impl<'a, T: Element> From<&'a GuardedVec<T>> for Input<'a, T> {
    #[inline]
    fn from(buffer: &'a GuardedVec<T>) -> Self {
        buffer.input(Selection::first(buffer.len()))
    }
}

impl<'a, T: MessageType> From<&'a mut GuardedVec<T>> for Output<'a, T> {
    #[inline]
    fn from(buffer: &'a mut GuardedVec<T>) -> Self {
        buffer.output(Selection::first(buffer.len()))
    }
}
