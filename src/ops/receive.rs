//! Receives from one peer.

use std::ops::RangeBounds;

use mpi::Tag;
use mpi::traits::Source;

use super::handle_kinds::{self, Receiving};
use super::in_flight::InFlight;
use super::one_message::receive;
use super::ticket::Ticket;
use crate::calls::point_to_point::Manner;
use crate::calls::{Peer, probed};
use crate::element::{Element, MessageType};
use crate::error::{BufferError, Result};
use crate::lease::Selection;
use crate::progress::{enter, look_thoroughly, wait_until};
use crate::status::Status;
use crate::vec::GuardedVec;
use crate::wire::Permit;

/// Receives. `peer` may be `any_process()`, and `tag` may be [`ANY_TAG`](crate::ANY_TAG).
///
/// | the length is | use |
/// |---|---|
/// | at most the buffer's capacity | [`irecv`](Self::irecv), which takes the buffer and returns an [`InFlight`] |
/// | at most that of a part | [`detached::irecv`](crate::detached::irecv), which leaves the buffer with you |
/// | unknown | [`irecv_append`](Self::irecv_append), or [`recv`](Self::recv), which waits |
///
/// They fail as sends do, and a message that is too long fails the `wait`. A receive does not wait
/// for pending sends of the same elements, which keep the old ones. It is ordered after a pending
/// receive into them, or refused if that one outlasts the patience.
impl<T: Element> GuardedVec<T> {
    /// Starts a receive of up to [`capacity`](Self::capacity) elements. The buffer comes back at
    /// the length that arrived, and keeps its capacity for the next message.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{GuardedVec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let receiving = GuardedVec::<u16>::with_capacity(100).irecv(&world.any_process(), guarded_mpi::ANY_TAG)?;
    /// me.send_with_tag(&[1u16, 2], 7);
    /// let (values, status) = receiving.wait()?;
    /// assert_eq!(values, [1, 2]);
    /// assert_eq!((status.tag(), status.count()), (7, 2));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline(always)]
    #[track_caller]
    pub fn irecv(
        self, // For a buffer in a struct's field, use `MaybeInFlight`, not `clone`.
        peer: &impl Source,
        tag: Tag,
    ) -> Result<InFlight<T, Receiving>, BufferError<Self>>
    where
        T: MessageType,
    {
        let manner = Manner::here("irecv", tag);
        InFlight::launch(self, |buffer: &mut Self| {
            // SAFETY: it goes into the handle.
            receive(&manner, || unsafe { buffer.whole_room(false) }, peer)
        })
    }

    /// Shorthand for [`detached::irecv(buffer.part_mut(range)?, peer, tag)`](crate::detached::irecv).
    /// An access to those elements waits for the message; the others stay usable. A shorter message
    /// leaves the rest of the range as it was.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let mut row = guarded_vec![0; 5];
    /// row.irecv_range(..1, &me, 0)?; // the ghost cell
    /// row[1..].fill(1);
    /// me.send(&9);
    /// assert_eq!(row, [9, 1, 1, 1, 1]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    #[track_caller]
    pub fn irecv_range(
        &mut self,
        range: impl RangeBounds<usize>,
        peer: &impl Source,
        tag: Tag,
    ) -> Result<Ticket<Status>>
    where
        T: MessageType,
    {
        let selection = Selection::range(range, self.len())?;
        receive(&Manner::here("irecv_range", tag), || self.output(selection), peer)
            .map(Ticket::receiving)
    }

    /// Waits for a message of any length, and receives it into a new buffer.
    ///
    /// If there is no memory for it, or it is not a whole number of elements, it stays queued.
    /// A buffer takes at least a page, so keep many small messages in one, with
    /// [`irecv_append`](Self::irecv_append).
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{GuardedVec, guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// guarded_vec![1u8, 2, 3].isend_detached(&me, 0)?;
    /// let (bytes, _status) = GuardedVec::<u8>::recv(&me, 0)?;
    /// assert_eq!(bytes, [1, 2, 3]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn recv(peer: &impl Source, tag: Tag) -> Result<(Self, Status)>
    where
        T: MessageType,
    {
        let manner = Manner::here("recv", tag);
        Self::receive_when_queued(manner, peer, |_| Ok(()))
    }

    /// As [`recv`](Self::recv), but returns `None` if no message has been announced. One that has
    /// is received to its end.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{GuardedVec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// assert!(GuardedVec::<u8>::try_recv(&me, 0)?.is_none());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn try_recv(peer: &impl Source, tag: Tag) -> Result<Option<(Self, Status)>>
    where
        T: MessageType,
    {
        Self::receive_if_come(Manner::here("try_recv", tag), peer, |_| Ok(()))
    }

    /// Waits for the next message, and receives it if `accept` has no objection.
    #[inline]
    pub(super) fn receive_when_queued(
        manner: Manner,
        peer: &impl Source,
        accept: impl Fn(Status) -> Result<()>,
    ) -> Result<(Self, Status)>
    where
        T: MessageType,
    {
        let describe = |permit: &Permit| probed::awaited(permit, manner, peer);
        wait_until(describe, || Self::receive_if_queued(manner, peer, &accept).transpose())
    }

    /// The same without waiting, but with time for MPI to take in what has arrived.
    pub(super) fn receive_if_come(
        manner: Manner,
        peer: &impl Source,
        accept: impl Fn(Status) -> Result<()>,
    ) -> Result<Option<(Self, Status)>>
    where
        T: MessageType,
    {
        look_thoroughly(|| Self::receive_if_queued(manner, peer, &accept).transpose()).transpose()
    }

    /// A message whose status `accept` refuses stays queued.
    #[inline]
    pub(super) fn receive_if_queued(
        manner: Manner,
        peer: &impl Source,
        accept: impl FnOnce(Status) -> Result<()>,
    ) -> Result<Option<(Self, Status)>>
    where
        T: MessageType,
    {
        let permit = enter()?;
        let peer = Peer::source(&permit, peer)?;
        let make_room = |status: Status| {
            accept(status)?;
            let mut buffer = Self::try_with_capacity(status.count())?;
            buffer.prepare(status.count());
            Ok(buffer)
        };
        let received = probed::receive_if_queued(&permit, manner, &peer, make_room, |buffer| {
            // SAFETY: it is returned only once the receive has completed.
            unsafe { buffer.whole_room(true) }
        })?;
        Ok(received.map(|(buffer, status)| {
            // SAFETY: the status is that of the receive just above.
            (unsafe { handle_kinds::received(buffer, status.count) }, status)
        }))
    }
}
