//! Sends to one peer.

use std::ops::RangeBounds;

use mpi::Tag;
use mpi::traits::Destination;

use super::handle_kinds::Sending;
use super::in_flight::InFlight;
use super::one_message::{owned_input, send};
use super::ticket::Ticket;
use crate::calls::point_to_point::Manner;
use crate::element::Element;
use crate::error::{BufferError, Result};
use crate::lease::Selection;
use crate::vec::{AtomicElement, GuardedVec, Shared};

/// Sends. The peer gets the elements as they are at the call, whatever happens to them afterwards.
///
/// There are two ways to send. [`isend`](Self::isend) takes the buffer, and returns an
/// [`InFlight`] that gives it back. [`detached::isend`](crate::detached::isend) leaves the buffer
/// with you, and takes any part of it. The methods here that borrow the buffer are shorthand for
/// that function.
///
/// Each fails on a bad tag, rank or range, if MPI cannot be called, or if a copy is needed and
/// staging memory is spent. A send of elements that a receive is writing waits for that receive.
impl<T: Element> GuardedVec<T> {
    // rustc prints the line of `self`, with its comment, when a buffer cannot be moved.

    /// Starts a send, and gives the buffer to the handle until it completes.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let sending = guarded_vec![1.0, 2.0].isend(&me, 0)?;
    /// assert_eq!(sending[1], 2.0); // it can be read, but not written
    /// assert_eq!(me.receive_vec::<f64>().0, [1.0, 2.0]);
    /// let values = sending.wait()?;
    /// assert_eq!(values.len(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline(always)]
    #[track_caller]
    pub fn isend(
        self, // For a buffer in a struct's field, use `MaybeInFlight`, not `clone`.
        peer: &impl Destination,
        tag: Tag,
    ) -> Result<InFlight<T, Sending>, BufferError<Self>> {
        let manner = Manner::here("isend", tag);
        InFlight::launch(self, |buffer: &mut Self| {
            // SAFETY: it goes into the handle.
            send(&manner, || unsafe { owned_input(buffer) }, peer)
        })
    }

    /// As [`isend`](Self::isend), but it completes only once the peer has started to receive.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let sending = guarded_vec![1u8].issend(&me, 0)?;
    /// me.receive_vec::<u8>();
    /// sending.wait()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn issend(
        self, // For a buffer in a struct's field, use `MaybeInFlight`, not `clone`.
        peer: &impl Destination,
        tag: Tag,
    ) -> Result<InFlight<T, Sending>, BufferError<Self>> {
        let manner = Manner::here("issend", tag).synchronous();
        InFlight::launch(self, |buffer: &mut Self| {
            // SAFETY: it goes into the handle.
            send(&manner, || unsafe { owned_input(buffer) }, peer)
        })
    }

    /// Shorthand for [`detached::isend(&buffer, peer, tag)`](crate::detached::isend). The buffer
    /// stays with you, and any number of its sends can be in flight at once.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let mut values = guarded_vec![1, 2, 3];
    /// values.isend_detached(&me, 0)?;
    /// values.fill(0); // too late to change the message
    /// assert_eq!(me.receive_vec::<i32>().0, [1, 2, 3]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    #[track_caller]
    pub fn isend_detached(&self, peer: &impl Destination, tag: Tag) -> Result<Ticket> {
        send(&Manner::here("isend_detached", tag), || self.into(), peer).map(Ticket::new)
    }

    /// Shorthand for [`detached::isend(buffer.part(range)?, peer, tag)`](crate::detached::isend).
    /// Writes to the other elements never wait.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let values = guarded_vec![1, 2, 3, 4];
    /// values.isend_range(1..3, &me, 0)?;
    /// assert_eq!(me.receive_vec::<i32>().0, [2, 3]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    #[track_caller]
    pub fn isend_range(
        &self,
        range: impl RangeBounds<usize>,
        peer: &impl Destination,
        tag: Tag,
    ) -> Result<Ticket> {
        let selection = Selection::range(range, self.len())?;
        send(&Manner::here("isend_range", tag), || self.input(selection), peer).map(Ticket::new)
    }

    /// Shorthand for [`detached::issend(buffer.part(range)?, peer, tag)`](crate::detached::issend),
    /// which completes only once the peer has started to receive.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let ticket = guarded_vec![1, 2, 3].issend_range(.., &me, 0)?;
    /// me.receive_vec::<i32>();
    /// ticket.wait()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn issend_range(
        &self,
        range: impl RangeBounds<usize>,
        peer: &impl Destination,
        tag: Tag,
    ) -> Result<Ticket> {
        let selection = Selection::range(range, self.len())?;
        send(&Manner::here("issend_range", tag).synchronous(), || self.input(selection), peer)
            .map(Ticket::new)
    }
}

impl<T: AtomicElement> Shared<'_, T> {
    /// Sends the elements as they stand at one moment of the call, while other threads go on writing
    /// them. [`GuardedVec::shared`] has an example.
    #[track_caller]
    pub fn isend_detached(&self, peer: &impl Destination, tag: Tag) -> Result<Ticket> {
        let input = self.input(..)?;
        send(&Manner::here("isend_detached", tag), || input, peer).map(Ticket::new)
    }

    /// As [`isend_detached`](Self::isend_detached), for a range of the elements.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// guarded_vec![1u32, 2, 3].shared().isend_range(1.., &me, 0)?;
    /// assert_eq!(me.receive_vec::<u32>().0, [2, 3]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn isend_range(
        &self,
        range: impl RangeBounds<usize>,
        peer: &impl Destination,
        tag: Tag,
    ) -> Result<Ticket> {
        let input = self.input(range)?;
        send(&Manner::here("isend_range", tag), || input, peer).map(Ticket::new)
    }
}
