//! Sends and receives of array parts.

use ndarray::{IntoDimension, SliceArg};

use mpi::Tag;
use mpi::traits::{Destination, Source};

use super::one_message::{receive, send};
use super::ticket::Ticket;
use crate::calls::point_to_point::Manner;
use crate::element::{Element, MessageType};
use crate::error::Result;
use crate::status::Status;
use crate::vec::GuardedVec;

/// With the `ndarray` feature. `shape` and `part` are as for [`view_part`](Self::view_part),
/// without negative steps. The message holds the part's elements in row-major order.
///
/// A contiguous part, such as a row, is handled as a range. A strided one, such as a column, is
/// packed into staging memory unless it is very large. An access to its gaps never waits.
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
