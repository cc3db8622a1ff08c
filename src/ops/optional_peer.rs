//! A peer that may be no one.

use std::fmt;

use mpi::topology::AnyProcess;
use mpi::traits::{AsCommunicator, Communicator, Destination, Source};
use mpi::{Rank, ffi};

use crate::error::Result;
use crate::progress::enter;
use crate::wire::Comm;

/// A rank, or the null peer, as at the edge of a grid. It is a `Source` and a `Destination`.
///
/// A send to the null peer, or a receive from it, completes at once. The receive has a count of 0:
/// a part keeps its elements, and [`irecv`](crate::GuardedVec::irecv) gives an empty buffer.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// use guarded_mpi::OptionalPeer;
///
/// let line = world.create_cartesian_communicator(&[world.size()], &[false], false).unwrap();
/// let (left, right) = line.shift(0, 1);
/// let (left, right) = (OptionalPeer::new(&line, left)?, OptionalPeer::new(&line, right)?);
///
/// let mut cells = guarded_vec![-1.0, 0.5, 0.5];
/// cells.irecv_range(..1, &left, 0)?;
/// cells.isend_range(2.., &right, 0)?;
/// assert_eq!(cells[0], if left.rank().is_some() { 0.5 } else { -1.0 });
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct OptionalPeer<'a> {
    /// Stands for a communicator of any type.
    comm: AnyProcess<'a>,
    rank: Option<Rank>,
}

impl<'a> OptionalPeer<'a> {
    /// That rank of `comm`, or with `None`, the null peer.
    ///
    /// # Errors
    /// If the rank is not in `comm`, or MPI cannot be called.
    pub fn new(comm: &'a (impl Communicator + ?Sized), rank: Option<Rank>) -> Result<Self> {
        let permit = enter()?;
        if let Some(rank) = rank {
            Comm::of(&permit, comm)?.check_rank(&permit, rank)?;
        }
        Ok(Self { comm: comm.any_process(), rank })
    }

    /// `None` for the null peer.
    pub fn rank(&self) -> Option<Rank> {
        self.rank
    }
}

impl<'a> AsCommunicator for OptionalPeer<'a> {
    type Out = AnyProcess<'a>;

    fn as_communicator(&self) -> &AnyProcess<'a> {
        &self.comm
    }
}

impl Destination for OptionalPeer<'_> {
    fn destination_rank(&self) -> Rank {
        self.rank.unwrap_or(ffi::MPI_PROC_NULL)
    }
}

// SAFETY: `new` has checked the rank, and MPI takes the null peer wherever it takes a source.
unsafe impl Source for OptionalPeer<'_> {
    fn source_rank(&self) -> Rank {
        self.destination_rank()
    }
}

impl fmt::Debug for OptionalPeer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OptionalPeer").field("rank", &self.rank).finish_non_exhaustive()
    }
}
