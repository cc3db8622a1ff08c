//! Naming the parts of a [`GuardedArray`] with `s![]`.

use std::ops::Range;

use ndarray::{Dimension, Order, SliceArg, SliceInfo, SliceInfoElem};

use super::guarded_array::GuardedArray;
use super::views::{check_axes, check_part};
use crate::element::{Element, MessageType};
use crate::error::Result;
use crate::lease::{Input, Output, Selection};
use crate::vec::part::{PartIndex, Select};
use crate::vec::strided::Strided;

fn sliced<D: Dimension>(part: &impl SliceArg<D>, (shape, order): &(D, Order)) -> Result<Strided> {
    let part = part.as_ref();
    check_part(shape.slice(), part)?;
    let taken = part.iter().filter_map(|axis| match *axis {
        SliceInfoElem::Index(index) => Some((index, Some(index + 1).filter(|end| *end != 0), 1)),
        SliceInfoElem::Slice { start, end, step } => Some((start, end, step)),
        SliceInfoElem::NewAxis => None,
    });
    let axes = taken.zip(shape.slice()).map(|((start, end, step), &len)| {
        let position =
            |index: isize| if index < 0 { len - index.unsigned_abs() } else { index as usize };
        let (mut start, end) = (position(start), end.map_or(len, position));
        // A negative step counts from the range's end.
        if step < 0 && start < end {
            start += (end - start - 1) % step.unsigned_abs();
        }
        (len, start..end.max(start), step)
    });
    Ok(Strided::new(axes, order.is_row_major()))
}

/// `Strided` checks the ranges.
fn ranges<D: Dimension, const N: usize>(
    ranges: &[Range<usize>; N],
    (shape, order): &(D, Order),
) -> Result<Strided> {
    check_axes(N, shape.ndim())?;
    let axes = shape.slice().iter().zip(ranges).map(|(len, range)| (*len, range.clone(), 1));
    Ok(Strided::new(axes, order.is_row_major()))
}

/// For one way to name a box: the box, and the lists of such.
macro_rules! part_indices {
    (@ [$($generics:tt)*] [$($bounds:tt)*] [$($more:tt)*] $index:ty: |$part:ident, $frame:ident| $select:expr) => {
        impl<'a, D: Dimension, $($generics)*, $($more)*> PartIndex<'a, (D, Order)> for $index where $($bounds)* {}

        impl<'a, D: Dimension, $($generics)*, $($more)*> Select<'a, (D, Order)> for $index where $($bounds)* {
            fn select(self, $frame: (D, Order)) -> Result<Selection<'a>> {
                let $part = self;
                $select
            }
        }
    };
    ($generics:tt $bounds:tt $block:ty, $convert:ident) => {
        part_indices!(@ $generics $bounds [] $block: |part, frame| {
            $convert(&part, &frame)?.select(frame.0.size())
        });
        part_indices!(@ $generics $bounds [] &$block: |part, frame| {
            $convert(part, &frame)?.select(frame.0.size())
        });
        part_indices!(@ $generics $bounds [] &[$block]: |parts, frame| {
            let blocks: Result<Vec<_>> = parts.iter().map(|part| $convert(part, &frame)).collect();
            Strided::select_each(&blocks?, frame.0.size())
        });
        part_indices!(@ $generics $bounds [] &Vec<$block>: |parts, frame| parts[..].select(frame));
        part_indices!(@ $generics $bounds [const LEN: usize] &[$block; LEN]: |parts, frame| parts[..].select(frame));
    };
}
part_indices!([A, I: Dimension, O: Dimension] [SliceInfo<A, I, O>: SliceArg<D>] SliceInfo<A, I, O>, sliced);
part_indices!([const N: usize] [] [Range<usize>; N], ranges);

/// Parts, for the operations in [`detached`](crate::detached), as [`GuardedVec`](crate::GuardedVec::part)
/// has them. A part is an `s![]` or a range for each axis, such as `[0..2, 1..4]`. It may also be a
/// reference to a list of either: in a variable-count collective, one for each peer. Each method fails if an index is out of bounds.
impl<T: Element, D: Dimension> GuardedArray<T, D> {
    /// Some elements, for an operation to read.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::mpi::traits::*;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// use guarded_mpi::{GuardedArray, detached, ndarray::s};
    ///
    /// // From a band of rows on each rank to a band of columns.
    /// let ranks = world.size() as usize;
    /// let rows = GuardedArray::from_elem((2, 3 * ranks), 1.0);
    /// let mut columns = GuardedArray::zeros((2 * ranks, 3));
    /// let sent: Vec<_> = (0..ranks).map(|peer| s![.., 3 * peer..3 * peer + 3]).collect();
    /// let received: Vec<_> = (0..ranks).map(|peer| s![2 * peer..2 * peer + 2, ..]).collect();
    /// detached::iall_to_all_varcount(rows.part(&sent)?, columns.part_mut(&received)?, &world)?;
    /// assert_eq!(columns[[1, 2]], 1.0);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    pub fn part<'a>(&'a self, part: impl PartIndex<'a, (D, Order)>) -> Result<Input<'a, T>> {
        Ok(self.buffer().input(part.select(self.frame())?))
    }

    /// Some elements, for an operation to write.
    pub fn part_mut<'a>(&'a mut self, part: impl PartIndex<'a, (D, Order)>) -> Result<Output<'a, T>>
    where
        T: MessageType,
    {
        let selection = part.select(self.frame())?;
        Ok(self.buffer_mut().output(selection))
    }

    /// An input and an output in this one array.
    ///
    /// # Errors
    /// Also if an element is in both.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::mpi::traits::*;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// use guarded_mpi::{GuardedArray, detached, ndarray::s};
    ///
    /// let ring = world.create_cartesian_communicator(&[world.size()], &[true], false).unwrap();
    /// let mut field = GuardedArray::from_shape_fn((2, 4), |(_, column)| column);
    /// let (edges, ghosts) = field.parts(&[s![.., 1], s![.., -2]], &[s![.., 0], s![.., -1]])?;
    /// detached::ineighbor_all_to_all(edges, ghosts, &ring)?;
    /// assert_eq!(field.slice(s![1, ..])?.to_vec(), [2, 1, 2, 1]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    pub fn parts<'a>(
        &'a mut self,
        input: impl PartIndex<'a, (D, Order)>,
        output: impl PartIndex<'a, (D, Order)>,
    ) -> Result<(Input<'a, T>, Output<'a, T>)>
    where
        T: MessageType,
    {
        let (read, written) = (input.select(self.frame())?, output.select(self.frame())?);
        self.buffer_mut().input_and_output(read, written)
    }
}

impl<'a, T: Element, D: Dimension> From<&'a GuardedArray<T, D>> for Input<'a, T> {
    #[inline]
    fn from(array: &'a GuardedArray<T, D>) -> Self {
        array.buffer().into()
    }
}

impl<'a, T: MessageType, D: Dimension> From<&'a mut GuardedArray<T, D>> for Output<'a, T> {
    #[inline]
    fn from(array: &'a mut GuardedArray<T, D>) -> Self {
        array.buffer_mut().into()
    }
}
