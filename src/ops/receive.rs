//! Receives from one peer.

use std::ops::RangeBounds;

use mpi::Tag;
use mpi::traits::Source;

use super::kind::{self, Receiving};
use super::{InFlight, Ticket, from};
use crate::engine::{Call, Handle, Output, point_to_point, spin_until};
use crate::error::{BufferError, Result};
use crate::vec::resolve;
use crate::{Element, GuardedVec, Receivable, Status};

#[inline]
pub(super) fn receive<T: Receivable>(
    call: Call,
    output: Output<'_, T>,
    peer: &impl Source,
    tag: Tag,
) -> Result<Handle> {
    let message = from(peer, 0..output.count());
    point_to_point::receive(call, output, &[message], tag)
}

/// Receives. `peer` may be `any_process()`, and `tag` may be [`ANY_TAG`](crate::ANY_TAG).
///
/// They fail as sends do, and a message that is too long fails the `wait`. Towards pending sends
/// of the same elements, a receive is a writer like any other. It is ordered after a pending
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
    #[inline]
    #[track_caller]
    pub fn irecv(
        self,
        peer: &impl Source,
        tag: Tag,
    ) -> Result<InFlight<T, Receiving>, BufferError<Self>>
    where
        T: Receivable,
    {
        let call = Call::here("irecv");
        InFlight::launch(self, |buffer: &mut Self| {
            receive(call, buffer.output(0..buffer.capacity()).owned(), peer, tag)
        })
    }

    /// Starts a receive into `range`, and leaves the buffer where it is. An access to those
    /// elements waits for the message; the others stay usable. A shorter message leaves the rest
    /// of the range as it was.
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
    #[track_caller]
    pub fn irecv_range(
        &mut self,
        range: impl RangeBounds<usize>,
        peer: &impl Source,
        tag: Tag,
    ) -> Result<Ticket<Status>>
    where
        T: Receivable,
    {
        receive(Call::here("irecv_range"), self.output(resolve(range, self.len())?), peer, tag)
            .map(Ticket::receiving)
    }

    /// Waits for a message of any length, and receives it into a new buffer.
    ///
    /// If there is no memory for it, or it is not a whole number of elements, it stays queued.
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
        T: Receivable,
    {
        let call = Call::here("recv");
        spin_until(|| Self::receive_if_queued(call, peer, tag).transpose())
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
        T: Receivable,
    {
        Self::receive_if_queued(Call::here("try_recv"), peer, tag)
    }

    fn receive_if_queued(call: Call, peer: &impl Source, tag: Tag) -> Result<Option<(Self, Status)>>
    where
        T: Receivable,
    {
        let comm = peer.as_communicator();
        let Some(probed) = point_to_point::probe::<T>(comm, peer.source_rank(), tag)? else {
            return Ok(None);
        };
        let mut buffer = Self::try_with_capacity(probed.count())?;
        let statuses =
            point_to_point::receive_probed(call, buffer.output(0..probed.count()), comm, probed)?
                .wait()?;
        // SAFETY: the status is that of the receive just above.
        Ok(statuses.first().map(|&status| (unsafe { kind::received(buffer, status) }, status)))
    }
}
