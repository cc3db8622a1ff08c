//! The handle on a detached operation.

use super::test_result::Tested;
use crate::error::Result;
use crate::progress::{Handle, Outcome};
use crate::status::Status;

/// A pending operation whose buffer stays with you: what a [`detached`](crate::detached) function
/// returns. An access to the elements in flight waits for the operation.
///
/// It may be dropped: the operation goes on, a receive too, and later calls of the crate clear it
/// away. `O` is what [`wait`](Self::wait) returns: `()`, the [`Status`] of a receive, or a
/// reduced value.
///
/// If a receive fails, each byte of its elements is either as it was or the message's. Unless the
/// program has been given the error, the first access to any of them gets it: an `Err` where the
/// accessor has one, and otherwise a panic.
#[derive(Debug)]
pub struct Ticket<O = ()> {
    handle: Handle,
    output: fn(Outcome) -> O,
}

impl Ticket {
    #[inline]
    pub(super) fn new(handle: Handle) -> Self {
        Self { handle, output: drop }
    }
}

impl<O> Ticket<O> {
    /// `output` makes the result from the outcome.
    #[inline]
    pub(super) fn giving(handle: Handle, output: fn(Outcome) -> O) -> Self {
        Self { handle, output }
    }

    pub(super) fn handle(&self) -> &Handle {
        &self.handle
    }

    pub(super) fn watch(&mut self, waker: &std::task::Waker) {
        self.handle.watch(waker);
    }

    /// Waits for the operation to complete.
    ///
    /// # Errors
    /// If MPI reports a failure, or this thread may not call MPI.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let ticket = guarded_vec![1, 2, 3].isend_detached(&me, 0)?;
    /// me.receive_vec::<i32>();
    /// ticket.wait()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline(always)]
    pub fn wait(mut self) -> Result<O> {
        self.handle.wait().map(self.output)
    }

    /// Returns the result if the operation is complete, and the ticket if not.
    ///
    /// # Errors
    /// As for [`wait`](Self::wait).
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::mpi::traits::*;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// use guarded_mpi::Tested;
    ///
    /// let mut ticket = guarded_mpi::ibarrier(&world)?;
    /// while let Tested::Pending(pending) = ticket.test()? {
    ///     ticket = pending;
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn test(mut self) -> Result<Tested<O, Self>> {
        match self.handle.try_finish() {
            Some(outcome) => outcome.map(self.output).map(Tested::Complete),
            None => Ok(Tested::Pending(self)),
        }
    }
}

impl Ticket<Status> {
    #[inline]
    pub(super) fn receiving(handle: Handle) -> Self {
        Self { handle, output: |outcome| outcome.status().expect("a receive has a status") }
    }

    /// Cancels the receive, and waits for MPI to confirm. The status is `Some` if a message had
    /// matched already.
    ///
    /// # Errors
    /// As for [`wait`](Self::wait).
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let mut values = guarded_vec![7; 4];
    /// assert!(values.irecv_range(..2, &me, 0)?.cancel()?.is_none());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn cancel(mut self) -> Result<Option<Status>> {
        self.handle.cancel();
        self.handle.wait().map(|outcome| outcome.status())
    }
}

/// Forgets the status, so that one collection can hold sends and receives.
impl From<Ticket<Status>> for Ticket {
    fn from(ticket: Ticket<Status>) -> Self {
        Self::new(ticket.handle)
    }
}
