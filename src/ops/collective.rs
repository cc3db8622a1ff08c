//! Collectives.

use mpi::collective::SystemOperation;
use mpi::traits::{Communicator, Root};

use super::in_flight::Launched;
use super::kind::{Exchanging, Updating};
use super::{InFlight, Ticket};
use crate::engine::collective::{Collective, Reduction};
use crate::engine::{Call, Handle, Input, Output};
use crate::error::{BufferError, Result};
use crate::{GuardedVec, Receivable};

#[track_caller]
fn rooted<'c>(name: &'static str, root: &'c impl Root) -> Result<Collective<'c>> {
    Collective::new(Call::here(name), root.as_communicator(), Some(root.root_rank()))
}

#[track_caller]
fn unrooted<'c>(name: &'static str, comm: &'c impl Communicator) -> Result<Collective<'c>> {
    Collective::new(Call::here(name), comm, None)
}

/// Starts a barrier, which completes once every rank of `comm` has started it.
///
/// # Errors
/// If MPI cannot be called, or `comm` is an inter-communicator.
///
/// # Examples
/// ```
/// # use guarded_mpi::mpi::traits::*;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// guarded_mpi::ibarrier(&world)?.wait()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[track_caller]
pub fn ibarrier(comm: &impl Communicator) -> Result<Ticket> {
    unrooted("ibarrier", comm)?.barrier().map(Ticket::new)
}

/// Collectives, named as in rsmpi. `self` is the send buffer, and `wait` returns `(self, receive)`.
///
/// Every rank makes the same call. What only the root uses is ignored elsewhere, so pass
/// `GuardedVec::new()` and `&[]` there. Counts follow the buffer that they divide, and their blocks
/// lie end to end.
///
/// Each length must be exactly what the collective needs, and each count at most `i32::MAX`. If
/// not, or on an inter-communicator, the call fails before MPI sees it, and the other ranks wait
/// until this one calls again. As in MPI, they do not match rsmpi's blocking collectives, only its
/// `immediate_` ones.
impl<T: Receivable> GuardedVec<T> {
    fn exchange<'c>(
        self,
        receive: Self,
        collective: Result<Collective<'c>>,
        start: impl FnOnce(Collective<'c>, Input<'_, T>, Output<'_, T>) -> Result<Handle>,
    ) -> Launched<T, Exchanging> {
        InFlight::launch((self, receive), |(send, receive): &mut (Self, Self)| {
            start(collective?, send.whole_input(), receive.whole_output())
        })
    }

    /// Copies the root's buffer into every other rank's, which has the same length.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// assert_eq!(guarded_vec![1, 2].ibroadcast(&me)?.wait()?, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn ibroadcast(self, root: &impl Root) -> Result<InFlight<T, Updating>, BufferError<Self>> {
        let collective = rooted("ibroadcast", root);
        InFlight::launch(self, |buffer: &mut Self| collective?.broadcast(buffer.whole_output()))
    }

    /// As [`iall_reduce`](Self::iall_reduce), with the result replacing the input.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # use guarded_mpi::mpi::collective::SystemOperation;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let largest = guarded_vec![1, 2].iall_reduce_in_place(&world, SystemOperation::max())?.wait()?;
    /// assert_eq!(largest, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn iall_reduce_in_place(
        self,
        comm: &impl Communicator,
        op: SystemOperation,
    ) -> Result<InFlight<T, Updating>, BufferError<Self>> {
        let collective = unrooted("iall_reduce_in_place", comm);
        InFlight::launch(self, |buffer: &mut Self| {
            collective?.reduce_on_all(Reduction::All, None, buffer.whole_output(), op)
        })
    }

    /// Combines the ranks' buffers, element by element, into the root's `receive`.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # use guarded_mpi::mpi::collective::SystemOperation;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let (_send, result) = guarded_vec![1, 2].ireduce(guarded_vec![0; 2], &me, SystemOperation::sum())?.wait()?;
    /// assert_eq!(result, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn ireduce(
        self,
        receive: Self,
        root: &impl Root,
        op: SystemOperation,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = rooted("ireduce", root);
        self.exchange(receive, collective, |collective, input, output| {
            collective.reduce(input, output, op)
        })
    }

    /// Combines the ranks' buffers, element by element, into every rank's `receive`.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # use guarded_mpi::mpi::collective::SystemOperation;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let (_send, result) = guarded_vec![1, 2].iall_reduce(guarded_vec![0; 2], &world, SystemOperation::sum())?.wait()?;
    /// assert_eq!(result, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn iall_reduce(
        self,
        receive: Self,
        comm: &impl Communicator,
        op: SystemOperation,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = unrooted("iall_reduce", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.reduce_on_all(Reduction::All, Some(input), output, op)
        })
    }

    /// Combines the buffers of the ranks up to and including this one.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # use guarded_mpi::mpi::collective::SystemOperation;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let (_send, result) = guarded_vec![1, 2].iscan(guarded_vec![0; 2], &world, SystemOperation::sum())?.wait()?;
    /// assert_eq!(result, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn iscan(
        self,
        receive: Self,
        comm: &impl Communicator,
        op: SystemOperation,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = unrooted("iscan", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.reduce_on_all(Reduction::Scan, Some(input), output, op)
        })
    }

    /// Combines the buffers of the ranks before this one. MPI leaves rank 0's result unspecified.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # use guarded_mpi::mpi::collective::SystemOperation;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let (_send, result) = guarded_vec![1, 2].iexclusive_scan(guarded_vec![0; 2], &world, SystemOperation::sum())?.wait()?;
    /// assert_eq!(result.len(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn iexclusive_scan(
        self,
        receive: Self,
        comm: &impl Communicator,
        op: SystemOperation,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = unrooted("iexclusive_scan", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.reduce_on_all(Reduction::ExclusiveScan, Some(input), output, op)
        })
    }

    /// Combines the ranks' buffers, and gives each rank an equal block of the result.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # use guarded_mpi::mpi::collective::SystemOperation;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let (_send, result) = guarded_vec![1, 2].ireduce_scatter_block(guarded_vec![0; 2], &world, SystemOperation::sum())?.wait()?;
    /// assert_eq!(result, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn ireduce_scatter_block(
        self,
        receive: Self,
        comm: &impl Communicator,
        op: SystemOperation,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = unrooted("ireduce_scatter_block", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.reduce_scatter_block(input, output, op)
        })
    }

    /// Combines the ranks' buffers, and gives rank `r` the next `counts[r]` elements of the result.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # use guarded_mpi::mpi::collective::SystemOperation;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let (_send, result) = guarded_vec![1, 2].ireduce_scatter(&[2], guarded_vec![0; 2], &world, SystemOperation::sum())?.wait()?;
    /// assert_eq!(result, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn ireduce_scatter(
        self,
        counts: &[usize],
        receive: Self,
        comm: &impl Communicator,
        op: SystemOperation,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = unrooted("ireduce_scatter", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.reduce_scatter(input, counts, output, op)
        })
    }

    /// Joins the ranks' buffers, of equal length, in the root's `receive`.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let (_send, result) = guarded_vec![1, 2].igather(guarded_vec![0; 2], &me)?.wait()?;
    /// assert_eq!(result, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn igather(
        self,
        receive: Self,
        root: &impl Root,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = rooted("igather", root);
        self.exchange(receive, collective, |collective, input, output| {
            collective.gather(input, output, None)
        })
    }

    /// As [`igather`](Self::igather), with `counts[r]` elements from rank `r`.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let (_send, result) = guarded_vec![1, 2].igather_varcount(guarded_vec![0; 2], &[2], &me)?.wait()?;
    /// assert_eq!(result, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn igather_varcount(
        self,
        receive: Self,
        counts: &[usize],
        root: &impl Root,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = rooted("igather_varcount", root);
        self.exchange(receive, collective, |collective, input, output| {
            collective.gather(input, output, Some(counts))
        })
    }

    /// Joins the ranks' buffers, of equal length, in every rank's `receive`.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let (_send, result) = guarded_vec![1, 2].iall_gather(guarded_vec![0; 2], &world)?.wait()?;
    /// assert_eq!(result, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn iall_gather(
        self,
        receive: Self,
        comm: &impl Communicator,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = unrooted("iall_gather", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.gather(input, output, None)
        })
    }

    /// As [`iall_gather`](Self::iall_gather), with `counts[r]` elements from rank `r`.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let (_send, result) = guarded_vec![1, 2].iall_gather_varcount(guarded_vec![0; 2], &[2], &world)?.wait()?;
    /// assert_eq!(result, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn iall_gather_varcount(
        self,
        receive: Self,
        counts: &[usize],
        comm: &impl Communicator,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = unrooted("iall_gather_varcount", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.gather(input, output, Some(counts))
        })
    }

    /// Gives each rank an equal block of the root's buffer.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let (_send, result) = guarded_vec![1, 2].iscatter(guarded_vec![0; 2], &me)?.wait()?;
    /// assert_eq!(result, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn iscatter(
        self,
        receive: Self,
        root: &impl Root,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = rooted("iscatter", root);
        self.exchange(receive, collective, |collective, input, output| {
            collective.scatter(input, None, output)
        })
    }

    /// As [`iscatter`](Self::iscatter), with `counts[r]` elements for rank `r`.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let (_send, result) = guarded_vec![1, 2].iscatter_varcount(&[2], guarded_vec![0; 2], &me)?.wait()?;
    /// assert_eq!(result, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn iscatter_varcount(
        self,
        counts: &[usize],
        receive: Self,
        root: &impl Root,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = rooted("iscatter_varcount", root);
        self.exchange(receive, collective, |collective, input, output| {
            collective.scatter(input, Some(counts), output)
        })
    }

    /// Sends an equal block of the buffer to each rank, and receives one from each.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let (_send, result) = guarded_vec![1, 2].iall_to_all(guarded_vec![0; 2], &world)?.wait()?;
    /// assert_eq!(result, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn iall_to_all(
        self,
        receive: Self,
        comm: &impl Communicator,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = unrooted("iall_to_all", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.all_to_all(input, output)
        })
    }

    /// As [`iall_to_all`](Self::iall_to_all), with a count for each rank on each side.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let (_send, result) = guarded_vec![1, 2].iall_to_all_varcount(&[2], guarded_vec![0; 2], &[2], &world)?.wait()?;
    /// assert_eq!(result, [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn iall_to_all_varcount(
        self,
        send_counts: &[usize],
        receive: Self,
        receive_counts: &[usize],
        comm: &impl Communicator,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>> {
        let collective = unrooted("iall_to_all_varcount", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.all_to_all_varcount(input, send_counts, output, receive_counts)
        })
    }
}
