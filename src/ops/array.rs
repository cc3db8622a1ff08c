//! Sends and receives of array parts, and persistent requests for them.

#![expect(clippy::type_complexity, reason = "aliases would hide the signatures")]

use ndarray::{Dimension, IntoDimension, Order, SliceArg};

use mpi::Tag;
use mpi::traits::{Destination, Source};

use super::handle_kinds::{Receiving, Sending};
use super::one_message::{receive, send};
use super::persistent_part::{PersistentPart, Whole, start_all};
use super::ticket::Ticket;
use crate::calls::Route;
use crate::calls::point_to_point::Manner;
use crate::element::{Element, MessageType};
use crate::error::{BufferError, Result};
use crate::status::Status;
use crate::vec::{GuardedArray, GuardedVec, PartIndex};

/// With the `ndarray` feature. `shape` and `part` are as for [`view_part`](Self::view_part),
/// without negative steps. The message holds the part's elements in row-major order.
///
/// A contiguous part, such as a row, is handled as a range. A strided one, such as a column, is
/// copied unless it is very large. An access to its gaps never waits.
///
/// These are shorthand for [`detached`](crate::detached) functions. A
/// [`GuardedArray`](crate::GuardedArray) keeps the shape, so that no call repeats it.
impl<T: Element> GuardedVec<T> {
    /// As [`isend_range`](Self::isend_range), for a row, a column, a face or any other part.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{GuardedVec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// use guarded_mpi::ndarray::s;
    ///
    /// let grid: GuardedVec<i32> = (0..6).collect();
    /// grid.isend_part((2, 3), s![.., 1], &me, 0)?;
    /// assert_eq!(me.receive_vec::<i32>().0, [1, 4]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn isend_part<S: IntoDimension>(
        &self,
        shape: S,
        part: impl SliceArg<S::Dim>,
        peer: &impl Destination,
        tag: Tag,
    ) -> Result<Ticket> {
        let selection = self.select_in_order(shape.into_dimension(), part)?;
        send(&Manner::here("isend_part", tag), || self.input(selection), peer).map(Ticket::new)
    }

    /// As [`irecv_range`](Self::irecv_range), for a row, a column, a face or any other part.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// use guarded_mpi::ndarray::s;
    ///
    /// let mut grid = guarded_vec![0; 6];
    /// grid.irecv_part((2, 3), s![.., 0], &me, 0)?;
    /// grid.view_part_mut((2, 3), s![.., 1..])?.fill(1); // does not wait
    /// me.send(&[8, 9]);
    /// assert_eq!(grid, [8, 1, 1, 9, 1, 1]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn irecv_part<S: IntoDimension>(
        &mut self,
        shape: S,
        part: impl SliceArg<S::Dim>,
        peer: &impl Source,
        tag: Tag,
    ) -> Result<Ticket<Status>>
    where
        T: MessageType,
    {
        let selection = self.select_in_order(shape.into_dimension(), part)?;
        receive(&Manner::here("irecv_part", tag), || self.output(selection), peer)
            .map(Ticket::receiving)
    }
}

impl<T: Element, D: Dimension> Whole<T> for GuardedArray<T, D> {
    fn elements(&self) -> &GuardedVec<T> {
        self.buffer()
    }

    fn elements_mut(&mut self) -> &mut GuardedVec<T> {
        self.buffer_mut()
    }

    fn arrangement(&self) -> (&[usize], bool) {
        (self.shape(), self.order().is_column_major())
    }
}

/// Persistent requests, which serve any array of this shape and order.
///
/// # Examples
/// ```
/// # use guarded_mpi::mpi::traits::*;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let neighbour = world.this_process();
/// use guarded_mpi::{GuardedArray, ndarray::s};
///
/// let mut field = GuardedArray::from_shape_fn((2, 4), |(_, column)| column);
/// let edge = field.send_init_part(s![.., -2], &neighbour, 0)?;
/// let ghost = field.recv_init_part(s![.., 0], &neighbour, 0)?;
/// ghost.start(&mut field)?;
/// edge.start(&field)?;
/// assert_eq!(field[[1, 0]], 2);
///
/// field[[1, 2]] = 9;
/// field.start_parts(&[edge], &[ghost])?;
/// assert_eq!(field[[1, 0]], 9);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
impl<T: Element, D: Dimension> GuardedArray<T, D> {
    /// As [`GuardedVec::send_init_part`].
    pub fn send_init_part<'a>(
        &self,
        part: impl PartIndex<'a, (D, Order)>,
        peer: &impl Destination,
        tag: Tag,
    ) -> Result<PersistentPart<T, Sending, Self>> {
        Ok(PersistentPart::bind(self, &part.select(self.frame())?, Route::to::<T>(peer, tag)?))
    }

    /// As [`GuardedVec::recv_init_part`].
    pub fn recv_init_part<'a>(
        &self,
        part: impl PartIndex<'a, (D, Order)>,
        peer: &impl Source,
        tag: Tag,
    ) -> Result<PersistentPart<T, Receiving, Self>>
    where
        T: MessageType,
    {
        Ok(PersistentPart::bind(self, &part.select(self.frame())?, Route::from::<T>(peer, tag)?))
    }

    /// As [`GuardedVec::start_parts`].
    #[track_caller]
    pub fn start_parts(
        &mut self,
        sends: &[PersistentPart<T, Sending, Self>],
        receives: &[PersistentPart<T, Receiving, Self>],
    ) -> Result<(Vec<Ticket>, Vec<Ticket<Status>>), BufferError<(Vec<Ticket>, Vec<Ticket<Status>>)>>
    where
        T: MessageType,
    {
        start_all(self, sends, receives)
    }
}
