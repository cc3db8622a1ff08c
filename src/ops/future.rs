//! Awaiting handles and tickets.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use super::handle_kinds::Kind;
use super::in_flight::InFlight;
use super::maybe_in_flight::MaybeInFlight;
use super::set::Pending;
use super::test_result::Tested;
use super::ticket::Ticket;
use crate::element::Element;
use crate::error::{BufferError, Result};

/// The future of an [`InFlight`], a [`Ticket`] or a `&mut` [`MaybeInFlight`]. It gives what their
/// `wait` gives.
///
/// It works on any executor. Under `MPI_THREAD_MULTIPLE`, a helper thread drives MPI and wakes the
/// task once. Below that, the tasks are woken in turn to test for each other, so they must run
/// on a thread that may call MPI. Dropping the future is the same as dropping the handle.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let receiving = guarded_vec![0; 3].irecv(&me, 0)?;
/// let sending = guarded_vec![1, 2, 3].isend(&me, 0)?;
/// let (received, _) = pollster::block_on(async {
///     sending.await?;
///     receiving.await
/// })?;
/// assert_eq!(received, [1, 2, 3]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use = "a future does nothing unless it is awaited"]
pub struct Completion<H>(Option<H>);

/// Nothing in a handle points into it.
impl<H> Unpin for Completion<H> {}

impl<H: Pending> Completion<H> {
    /// The handle again, as after a timeout. `None` if the future has completed.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let future = guarded_vec![0u8; 3].irecv(&me, 0)?.into_future();
    /// let (buffer, _) = future.into_handle().unwrap().cancel()?;
    /// assert_eq!(buffer.len(), 3);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn into_handle(self) -> Option<H> {
        self.0
    }

    fn poll_with<O, E>(
        &mut self,
        context: &Context<'_>,
        test: impl FnOnce(H) -> Result<Tested<O, H>, E>,
        watch: fn(&mut H, &Waker),
    ) -> Poll<Result<O, E>> {
        match test(self.0.take().expect("the future was polled after it completed"))? {
            Tested::Complete(output) => Poll::Ready(Ok(output)),
            Tested::Pending(handle) => {
                watch(self.0.insert(handle), context.waker());
                Poll::Pending
            }
        }
    }
}

impl<T: Element, K: Kind> Future for Completion<InFlight<T, K>> {
    type Output = Result<K::Output<T>, BufferError<K::Buffers<T>>>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_with(context, InFlight::test, InFlight::watch)
    }
}

impl<O> Future for Completion<Ticket<O>> {
    type Output = Result<O>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_with(context, Ticket::test, Ticket::watch)
    }
}

impl<T: Element, K: Kind> IntoFuture for InFlight<T, K> {
    type Output = Result<K::Output<T>, BufferError<K::Buffers<T>>>;
    type IntoFuture = Completion<Self>;

    fn into_future(self) -> Completion<Self> {
        Completion(Some(self))
    }
}

impl<O> IntoFuture for Ticket<O> {
    type Output = Result<O>;
    type IntoFuture = Completion<Self>;

    fn into_future(self) -> Completion<Self> {
        Completion(Some(self))
    }
}

impl<'a, T: Element, K: Kind> Future for Completion<&'a mut MaybeInFlight<T, K>> {
    type Output = Result<&'a mut K::Buffers<T>>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let field = self.0.take().expect("the future was polled after it completed");
        if field.is_complete()? {
            return Poll::Ready(field.wait());
        }
        self.0.insert(field).watch(context.waker());
        Poll::Pending
    }
}

/// Dropping the future leaves the operation in flight.
impl<'a, T: Element, K: Kind> IntoFuture for &'a mut MaybeInFlight<T, K> {
    type Output = Result<&'a mut K::Buffers<T>>;
    type IntoFuture = Completion<Self>;

    fn into_future(self) -> Completion<Self> {
        Completion(Some(self))
    }
}
