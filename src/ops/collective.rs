//! Collectives.

use mpi::collective::SystemOperation;
use mpi::traits::{Communicator, Root};

use super::handle_kinds::{Exchanging, Updating};
use super::in_flight::{InFlight, Launched};
use super::one_message::exclusive_input;
use super::ticket::Ticket;
use crate::calls::{Collective, Counts, Reduction};
use crate::element::{Element, MessageType};
use crate::error::{BufferError, Result};
use crate::lease::{InPlace, Input, Output};
use crate::progress::Handle;
use crate::vec::GuardedVec;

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
pub fn ibarrier(comm: &(impl Communicator + ?Sized)) -> Result<Ticket> {
    Collective::among("ibarrier", comm)?.barrier().map(Ticket::new)
}

/// Collectives that take their buffers, named as in rsmpi. `self` is the send buffer, and `wait`
/// returns `(self, receive)`. The function of the same name in [`detached`](crate::detached) leaves
/// the buffers with you, and takes any part of them.
///
/// Every rank makes the same call. What only the root uses is ignored elsewhere, so pass
/// `GuardedVec::new()` and `&[]` there. Counts follow the buffer that they divide, and their blocks
/// lie end to end.
///
/// Each length must be exactly what the collective needs, and may be [very large](crate::detached#large-collectives).
/// A wrong length, a reduction that MPI does not define for the elements, or an inter-communicator
/// fails the call before MPI sees it, and the other ranks wait until this one calls again. As in
/// MPI, they do not match rsmpi's blocking collectives, only its `immediate_` ones.
impl<T: Element> GuardedVec<T> {
    #[inline(always)]
    fn exchange<'c>(
        self,
        receive: Self,
        collective: Result<Collective<'c>>,
        start: impl FnOnce(Collective<'c>, Input<'_, T>, Output<'_, T>) -> Result<Handle>,
    ) -> Launched<T, Exchanging>
    where
        T: MessageType,
    {
        InFlight::launch((self, receive), |(send, receive): &mut (Self, Self)| {
            // SAFETY: it goes into the handle.
            start(collective?, exclusive_input(send), unsafe { receive.owned_output() })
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
    pub fn ibroadcast(self, root: &impl Root) -> Result<InFlight<T, Updating>, BufferError<Self>>
    where
        T: MessageType,
    {
        let collective = Collective::rooted("ibroadcast", root);
        InFlight::launch(self, |buffer: &mut Self| collective?.broadcast(buffer.into()))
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
        comm: &(impl Communicator + ?Sized),
        op: SystemOperation,
    ) -> Result<InFlight<T, Updating>, BufferError<Self>>
    where
        T: MessageType,
    {
        let collective = Collective::among("iall_reduce_in_place", comm);
        InFlight::launch(self, |buffer: &mut Self| {
            collective?.reduce(Reduction::Whole, InPlace.into(), buffer.into(), op.into())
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
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::rooted("ireduce", root);
        self.exchange(receive, collective, |collective, input, output| {
            collective.reduce(Reduction::Whole, input, output, op.into())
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
        comm: &(impl Communicator + ?Sized),
        op: SystemOperation,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::among("iall_reduce", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.reduce(Reduction::Whole, input, output, op.into())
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
        comm: &(impl Communicator + ?Sized),
        op: SystemOperation,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::among("iscan", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.reduce(Reduction::Scan, input, output, op.into())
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
        comm: &(impl Communicator + ?Sized),
        op: SystemOperation,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::among("iexclusive_scan", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.reduce(Reduction::ExclusiveScan, input, output, op.into())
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
        comm: &(impl Communicator + ?Sized),
        op: SystemOperation,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::among("ireduce_scatter_block", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.reduce_scatter(input, output, op.into(), Counts::Equal)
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
        comm: &(impl Communicator + ?Sized),
        op: SystemOperation,
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::among("ireduce_scatter", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.reduce_scatter(input.split(counts)?, output, op.into(), Counts::Variable)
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
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::rooted("igather", root);
        self.exchange(receive, collective, |collective, input, output| {
            collective.gather(input, output, Counts::Equal)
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
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::rooted("igather_varcount", root);
        self.exchange(receive, collective, |collective, input, output| {
            let output = if collective.is_root() { output.split(counts)? } else { output };
            collective.gather(input, output, Counts::Variable)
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
        comm: &(impl Communicator + ?Sized),
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::among("iall_gather", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.gather(input, output, Counts::Equal)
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
        comm: &(impl Communicator + ?Sized),
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::among("iall_gather_varcount", comm);
        self.exchange(receive, collective, |collective, input, output| {
            let output = if collective.is_root() { output.split(counts)? } else { output };
            collective.gather(input, output, Counts::Variable)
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
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::rooted("iscatter", root);
        self.exchange(receive, collective, |collective, input, output| {
            collective.scatter(input, output, Counts::Equal)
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
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::rooted("iscatter_varcount", root);
        self.exchange(receive, collective, |collective, input, output| {
            let input = if collective.is_root() { input.split(counts)? } else { input };
            collective.scatter(input, output, Counts::Variable)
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
        comm: &(impl Communicator + ?Sized),
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::among("iall_to_all", comm);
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
        comm: &(impl Communicator + ?Sized),
    ) -> Result<InFlight<T, Exchanging>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let collective = Collective::among("iall_to_all_varcount", comm);
        self.exchange(receive, collective, |collective, input, output| {
            collective.all_to_all_varcount(input.split(send_counts)?, output.split(receive_counts)?)
        })
    }
}
