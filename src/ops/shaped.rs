//! The operations that take a whole [`GuardedArray`], and their kinds of handle.

#![expect(clippy::type_complexity, reason = "aliases would hide the signatures")]

use mpi::Tag;
use mpi::collective::SystemOperation;
use mpi::traits::{Communicator, Destination, Root, Source};
use ndarray::{ArrayView, Dimension};

use super::handle_kinds::{Exchanging, Finish, Kind, Receiving, Sending, Shaped, Updating};
use super::in_flight::{InFlight, Launched};
use super::one_message::receive;
use crate::calls::point_to_point::Manner;
use crate::element::{Element, MessageType};
use crate::error::{BufferError, Error, ErrorKind};
use crate::progress::Outcome;
use crate::status::Status;
use crate::vec::{GuardedArray, GuardedVec};

macro_rules! kinds {
    ($($kind:ty: $holds:ty => $output:ty {
        output: |$arrays:pat_param, $outcome:pat_param| $finish:expr,
        split: |$whole:pat_param| $split:expr,
        $(at_stake: $field:tt,)?
    })*) => {$(
        impl<D: Dimension + 'static> Kind for Shaped<$kind, D> {
            type Buffers<T: Element> = $holds;
            type Output<T: Element> = $output;
        }

        impl<D: Dimension + 'static> Finish for Shaped<$kind, D> {
            unsafe fn output<T: Element>($arrays: <Self as Kind>::Buffers<T>, $outcome: Outcome) -> <Self as Kind>::Output<T> {
                $finish
            }

            fn split<T: Element>($whole: <Self as Kind>::Output<T>) -> (<Self as Kind>::Buffers<T>, Option<Status>) {
                $split
            }

            fn at_stake<T: Element>(arrays: &mut <Self as Kind>::Buffers<T>) -> &mut GuardedVec<T> {
                (*arrays)$(.$field)?.buffer_mut()
            }
        }
    )*};
}
kinds! {
    Sending: GuardedArray<T, D> => GuardedArray<T, D> {
        output: |array, _| refreshed(array),
        split: |array| (array, None),
    }
    Receiving: GuardedArray<T, D> => (GuardedArray<T, D>, Status) {
        output: |array, outcome| (refreshed(array), outcome.status().expect("a receive has a status")),
        split: |(array, status)| (array, Some(status)),
    }
    Updating: GuardedArray<T, D> => GuardedArray<T, D> {
        output: |array, _| refreshed(array),
        split: |array| (array, None),
    }
    Exchanging: (GuardedArray<T, D>, GuardedArray<T, D>) => (GuardedArray<T, D>, GuardedArray<T, D>) {
        output: |(sent, received), _| (refreshed(sent), refreshed(received)),
        split: |arrays| (arrays, None),
        at_stake: 1,
    }
}

fn refreshed<T: Element, D: Dimension>(mut array: GuardedArray<T, D>) -> GuardedArray<T, D> {
    array.buffer_mut().refresh();
    array
}

/// As on [`GuardedVec`], for all of the elements as they lie. The handle gives the array back with
/// its shape. For another collective, use a [`detached`](crate::detached) function.
///
/// # Examples
/// ```
/// # use guarded_mpi::mpi::{collective::SystemOperation, traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// use guarded_mpi::GuardedArray;
///
/// let receiving = GuardedArray::<i32, _>::zeros((2, 3)).irecv(&me, 0)?;
/// let sending = GuardedArray::from_elem((2, 3), 7).isend(&me, 0)?;
/// assert_eq!(sending.view()[[1, 2]], 7);
/// let (sent, (received, _)) = (sending.wait()?, receiving.wait()?);
///
/// let sent = sent.ibroadcast(&me)?.wait()?;
/// let (sent, sums) = sent.iall_reduce(received, &world, SystemOperation::sum())?.wait()?;
/// let (sums, blocks) = sums.iall_to_all(sent, &world)?.wait()?;
/// assert_eq!(blocks, sums);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
impl<T: Element, D: Dimension + 'static> GuardedArray<T, D> {
    /// Starts a send.
    #[track_caller]
    pub fn isend(
        self,
        peer: &impl Destination,
        tag: Tag,
    ) -> Result<InFlight<T, Shaped<Sending, D>>, BufferError<Self>> {
        let (buffer, shaped) = self.take_apart();
        InFlight::wrap(buffer.isend(peer, tag), shaped)
    }

    /// Starts a receive. A shorter message leaves the rest of the array as it was.
    #[track_caller]
    pub fn irecv(
        self,
        peer: &impl Source,
        tag: Tag,
    ) -> Result<InFlight<T, Shaped<Receiving, D>>, BufferError<Self>>
    where
        T: MessageType,
    {
        let manner = Manner::here("irecv", tag);
        InFlight::launch(self, |array: &mut Self| receive(&manner, || array.into(), peer))
    }

    /// Copies the root's array into every other rank's.
    #[track_caller]
    pub fn ibroadcast(
        self,
        root: &impl Root,
    ) -> Result<InFlight<T, Shaped<Updating, D>>, BufferError<Self>>
    where
        T: MessageType,
    {
        let (buffer, shaped) = self.take_apart();
        InFlight::wrap(buffer.ibroadcast(root), shaped)
    }

    /// Combines the ranks' arrays, element by element, into every rank's `receive`. That must have
    /// the same shape and order.
    #[track_caller]
    pub fn iall_reduce(
        self,
        receive: Self,
        comm: &(impl Communicator + ?Sized),
        op: SystemOperation,
    ) -> Result<InFlight<T, Shaped<Exchanging, D>>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let [own, other] = [&self, &receive].map(|array| (array.shape(), array.order()));
        if own != other {
            let message = format!("an array of {own:?} cannot be reduced into one of {other:?}");
            let error = Error::new(ErrorKind::InvalidLength, message);
            return Err(BufferError::new(error, (self, receive)));
        }
        let (send, receive, shaped) = take_both_apart(self, receive);
        shaped(send.iall_reduce(receive, comm, op))
    }

    /// Sends an equal share of the elements to each rank, and receives one from each.
    #[track_caller]
    pub fn iall_to_all(
        self,
        receive: Self,
        comm: &(impl Communicator + ?Sized),
    ) -> Result<InFlight<T, Shaped<Exchanging, D>>, BufferError<(Self, Self)>>
    where
        T: MessageType,
    {
        let (send, receive, shaped) = take_both_apart(self, receive);
        shaped(send.iall_to_all(receive, comm))
    }
}

/// The buffers, and what gives an operation on them the shapes again.
fn take_both_apart<T: Element, D: Dimension + 'static>(
    send: GuardedArray<T, D>,
    receive: GuardedArray<T, D>,
) -> (
    GuardedVec<T>,
    GuardedVec<T>,
    impl FnOnce(Launched<T, Exchanging>) -> Launched<T, Shaped<Exchanging, D>>,
) {
    let ((send, as_sent), (receive, as_received)) = (send.take_apart(), receive.take_apart());
    let shaped = |(send, receive)| (as_sent(send), as_received(receive));
    (send, receive, |launched| InFlight::wrap(launched, shaped))
}

impl<T: Element, D: Dimension + 'static> InFlight<T, Shaped<Sending, D>> {
    /// The array, which a send only reads.
    pub fn view(&self) -> ArrayView<'_, T, D> {
        self.buffers().view().expect("the send has waited for every receive")
    }
}

impl<T: Element, D: Dimension + 'static> InFlight<T, Shaped<Receiving, D>> {
    /// Cancels the receive, and waits. If a message had matched already, the status is `Some`.
    ///
    /// # Errors
    /// As for [`wait`](Self::wait).
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::mpi::traits::*;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let array = guarded_mpi::GuardedArray::from_elem((2, 2), 7);
    /// let (array, status) = array.irecv(&world.this_process(), 0)?.cancel()?;
    /// assert!(status.is_none() && array[[1, 1]] == 7);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    pub fn cancel(
        self,
    ) -> Result<(GuardedArray<T, D>, Option<Status>), BufferError<GuardedArray<T, D>>> {
        Ok(self.cancel_one()?.map_or_else(|array| (array, None), Shaped::<Receiving, D>::split))
    }
}
