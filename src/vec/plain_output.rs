//! Receiving into memory that no guard protects.

use super::raw::GuardedVec;
use crate::element::MessageType;
use crate::error::Result;
use crate::lease::Output;

impl<T: MessageType> Output<'_, T> {
    /// Lends `start` an output that stands for `plain`: a slice, an array, a `Vec`, or an `ndarray`
    /// array or view, in the order of its `iter_mut`. For one value, pass `slice::from_mut(&mut x)`.
    ///
    /// MPI writes a copy. Once `start` has returned, this waits for that copy and writes it to
    /// `plain`. So start the matching sends, and do the work that should overlap, inside `start`.
    /// A `&mut [T]` cannot be an output itself, because a [`Ticket`](crate::Ticket) may outlive it.
    ///
    /// # Errors
    /// If `start` or the operation fails. `plain` is then as it was, as it is after a panic. A receive
    /// that is still pending is cancelled, unless you have kept its ticket.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::mpi::traits::*;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let peer = world.this_process();
    /// use guarded_mpi::{Output, detached};
    ///
    /// let mut ghosts = [0; 3];
    /// Output::with_plain(&mut ghosts, |output| {
    ///     detached::irecv(output, &peer, 0)?;
    ///     detached::isend(&[7, 8], &peer, 0)
    /// })?;
    /// assert_eq!(ghosts, [7, 8, 0]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[track_caller]
    pub fn with_plain<C: ?Sized, R>(
        plain: &mut C,
        start: impl FnOnce(Output<'_, T>) -> Result<R>,
    ) -> Result<R>
    where
        for<'e> &'e mut C: IntoIterator<Item = &'e mut T>,
    {
        let StandIn(copy) = &mut StandIn(plain.into_iter().map(|element| *element).collect());
        let started = start(copy.into())?;
        for (element, arrived) in plain.into_iter().zip(copy.slice(..)?) {
            *element = *arrived;
        }
        Ok(started)
    }
}

/// If it is dropped early, its receive must not go on to take a message that no one could read.
struct StandIn<T: MessageType>(GuardedVec<T>);

impl<T: MessageType> Drop for StandIn<T> {
    fn drop(&mut self) {
        self.0.cancel_orphan();
    }
}
