//! Sends and receives of array parts.

use ndarray::{Dimension, IntoDimension, SliceArg};

use mpi::Tag;
use mpi::traits::{Destination, Source};

use super::Ticket;
use crate::engine::Call;
use crate::engine::point_to_point::Mode;
use crate::error::{Result, ensure};
use crate::guard::Span;
use crate::{Element, GuardedVec, Receivable, Status};

/// With the `ndarray` feature. `shape` and `part` are as for [`view_part`](Self::view_part),
/// without negative steps. The message holds the part's elements in row-major order.
///
/// A contiguous part, such as a row, is handled as a range. A strided one, such as a column, is
/// packed into staging memory, so that the elements in its gaps stay ordinary memory.
impl<T: Element> GuardedVec<T> {
    fn byte_runs<D: Dimension>(&self, shape: D, part: impl SliceArg<D>) -> Result<Vec<Span>> {
        let selection = self.select(shape, part)?;
        ensure!(
            selection.is_ascending(),
            Unsupported,
            "a part with a negative step cannot be sent or received"
        );
        Ok(selection
            .runs()
            .into_iter()
            .map(|run| run.start * size_of::<T>()..run.end * size_of::<T>())
            .collect())
    }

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
        let input = self.whole_input().narrow(self.byte_runs(shape.into_dimension(), part)?);
        super::send::send(Call::here("isend_part"), input, peer, tag, Mode::Standard)
            .map(Ticket::new)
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
        T: Receivable,
    {
        let runs = self.byte_runs(shape.into_dimension(), part)?;
        super::receive::receive(
            Call::here("irecv_part"),
            self.whole_output().narrow(runs),
            peer,
            tag,
        )
        .map(Ticket::receiving)
    }
}
