//! The receive that takes a message of any length, and does not block.

use std::sync::Arc;

use mpi::Tag;
use mpi::traits::Source;

use super::handle_kinds::Receiving;
use super::in_flight::{InFlight, SharedBuffer};
use crate::calls::Peer;
use crate::calls::appending::{self, Growing};
use crate::calls::point_to_point::Manner;
use crate::element::{Element, MessageType};
use crate::error::{BufferError, Error, ErrorKind, Result};
use crate::lease::Output;
use crate::progress::enter;
use crate::sys::lock;
use crate::vec::GuardedVec;

impl<T: Element> GuardedVec<T> {
    /// Starts a receive of any length, which adds the message to the end of the buffer. The status
    /// counts the new elements. With an empty buffer, it is [`recv`](Self::recv) without the wait.
    ///
    /// The buffer grows as it does for `extend`, and MPI writes straight into it. So take pointers
    /// to it anew afterwards. Many small messages can share one buffer in this way, where a buffer
    /// for each would take a page.
    ///
    /// MPI can be given the receive only once the message has been announced. Each of this crate's
    /// waits looks for that, and under `MPI_THREAD_MULTIPLE`, a helper thread does every
    /// millisecond. Messages go to this crate's receives in the order in which those started, as in
    /// MPI. So a later `irecv` that could take the same message is given to MPI only after this one.
    /// Until then, a plain rsmpi receive may get the message of either first.
    ///
    /// Cancelling it or dropping it leaves the message to the next receive, unless it has begun to take
    /// that. [`cancel`](InFlight::cancel) then returns the message, and a drop discards it.
    ///
    /// # Errors
    /// As for [`irecv`](Self::irecv). If there is no memory for the message, or it is not a whole
    /// number of elements, the `wait` fails and the message stays queued. It may fail too if its
    /// inter-communicator is dropped first. After any error the buffer has the elements that it had.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let receiving = guarded_vec![1].irecv_append(&me, 0)?;
    /// guarded_vec![2, 3].isend(&me, 0)?.wait()?;
    /// let (values, status) = receiving.wait()?;
    /// assert_eq!(values, [1, 2, 3]);
    /// assert_eq!(status.count(), 2);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[track_caller]
    pub fn irecv_append(
        mut self, // For a buffer in a struct's field, use `MaybeInFlight`, not `clone`.
        peer: &impl Source,
        tag: Tag,
    ) -> Result<InFlight<T, Receiving>, BufferError<Self>>
    where
        T: MessageType,
    {
        let manner = Manner::here("irecv_append", tag);
        let admitted = self.admit_appending();
        InFlight::launch_appending(self, |buffer| {
            let permit = admitted.and_then(|()| enter())?;
            appending::receive(&permit, manner, Admitted(buffer), Peer::source(&permit, peer)?)
        })
    }
}

/// A buffer whose spare memory the guard has admitted, and which a handle holds.
struct Admitted<T>(Arc<SharedBuffer<GuardedVec<T>>>);

// SAFETY: memory that the buffer gains has no claim, and the handle lets nothing start on it.
unsafe impl<T: MessageType> Growing<T> for Admitted<T> {
    fn with_room(
        &self,
        count: usize,
        take: impl FnOnce(Output<'_, T>) -> Result<()>,
    ) -> Result<()> {
        match lock(&self.0).as_mut() {
            Some(buffer) => take(buffer.room_to_append(count)?),
            None => Err(Error::new(ErrorKind::Cancelled, "its buffer has been given back")),
        }
    }
}
