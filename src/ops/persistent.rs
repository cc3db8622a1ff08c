//! Persistent sends and receives.

#![expect(clippy::type_complexity, reason = "aliases would hide the signatures")]

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use mpi::Tag;
use mpi::traits::{Destination, Source};

use super::handle_kinds::{Finish, Kind, Receiving, Sending, Started};
use super::in_flight::InFlight;
use super::one_message::exclusive_input;
use crate::calls::Route;
use crate::element::{Element, MessageType};
use crate::error::{BufferError, Result};
use crate::label::Call;
use crate::progress::Outcome;
use crate::status::Status;
use crate::vec::GuardedVec;

/// A buffer bound to a peer and a tag, ready to be started again and again.
///
/// `K` is [`Sending`] or [`Receiving`]. It derefs to `[T]`. `start` consumes it and `wait` gives
/// it back, so it can be neither written nor started while it is in flight. It can outlive its
/// communicator, except that dropping an inter-communicator makes `start` fail.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let mut outgoing = guarded_vec![0; 4].send_init(&me, 0)?;
/// let mut incoming = guarded_vec![0; 4].recv_init(&me, 0)?;
/// for step in 1..=3 {
///     outgoing.fill(step);
///     let (receiving, sending) = (incoming.start()?, outgoing.start()?);
///     outgoing = sending.wait()?;
///     (incoming, _) = receiving.wait()?;
///     assert_eq!(incoming[3], step);
/// }
/// assert_eq!(incoming.into_buffer(), [3; 4]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Persistent<T: Element, K> {
    buffer: GuardedVec<T>,
    route: Arc<Route>,
    kind: PhantomData<K>,
}

impl<T: Element> GuardedVec<T> {
    /// Makes a [`Persistent`] send of the whole buffer, and fails as [`isend`](Self::isend) does.
    pub fn send_init(
        self,
        peer: &impl Destination,
        tag: Tag,
    ) -> Result<Persistent<T, Sending>, BufferError<Self>> {
        Persistent::bind(self, Route::to::<T>(peer, tag))
    }
}

impl<T: Element> GuardedVec<T> {
    /// Makes a [`Persistent`] receive, each start of which acts as [`irecv`](Self::irecv) does.
    pub fn recv_init(
        self,
        peer: &impl Source,
        tag: Tag,
    ) -> Result<Persistent<T, Receiving>, BufferError<Self>>
    where
        T: MessageType,
    {
        Persistent::bind(self, Route::from::<T>(peer, tag))
    }
}

impl<T: Element, K> Persistent<T, K> {
    fn bind(
        buffer: GuardedVec<T>,
        route: Result<Route>,
    ) -> Result<Self, BufferError<GuardedVec<T>>> {
        match route {
            Ok(route) => Ok(Self { buffer, route: Arc::new(route), kind: PhantomData }),
            Err(error) => Err(BufferError::new(error, buffer)),
        }
    }

    /// As [`GuardedVec::as_ptr`].
    pub fn as_ptr(&self) -> *const T {
        self.buffer.as_ptr()
    }

    /// As [`GuardedVec::as_mut_ptr`].
    pub fn as_mut_ptr(&mut self) -> *mut T {
        self.buffer.as_mut_ptr()
    }

    /// Frees the request, and returns the buffer.
    pub fn into_buffer(self) -> GuardedVec<T> {
        self.buffer
    }
}

impl<T: Element> Persistent<T, Sending> {
    /// Starts the send.
    ///
    /// # Errors
    /// If MPI cannot be called, or reports a failure.
    #[track_caller]
    pub fn start(self) -> Result<InFlight<T, Started<Sending>>, BufferError<Self>> {
        let call = Call::here("a persistent send");
        InFlight::launch(self, |Self { buffer, route, .. }: &mut Self| {
            route.send(call, exclusive_input(buffer))
        })
    }
}

impl<T: MessageType> Persistent<T, Receiving> {
    /// Starts the receive.
    ///
    /// # Errors
    /// If MPI cannot be called, or reports a failure.
    #[track_caller]
    pub fn start(self) -> Result<InFlight<T, Started<Receiving>>, BufferError<Self>> {
        let call = Call::here("a persistent receive");
        InFlight::launch(self, |Self { buffer, route, .. }: &mut Self| {
            // SAFETY: it goes into the handle.
            route.receive(call, unsafe { buffer.whole_room(false) })
        })
    }
}

impl<T: Element, K> Deref for Persistent<T, K> {
    type Target = [T];

    #[track_caller]
    fn deref(&self) -> &[T] {
        &self.buffer
    }
}

impl<T: Element, K> DerefMut for Persistent<T, K> {
    #[track_caller]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.buffer
    }
}

impl<T: Element, K> fmt::Debug for Persistent<T, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Persistent").field("len", &self.buffer.len()).finish_non_exhaustive()
    }
}

impl Kind for Started<Sending> {
    type Buffers<T: Element> = Persistent<T, Sending>;
    type Output<T: Element> = Persistent<T, Sending>;
}

impl Finish for Started<Sending> {
    unsafe fn output<T: Element>(
        request: <Self as Kind>::Buffers<T>,
        _: Outcome,
    ) -> <Self as Kind>::Output<T> {
        request
    }

    fn split<T: Element>(
        request: <Self as Kind>::Output<T>,
    ) -> (<Self as Kind>::Buffers<T>, Option<Status>) {
        (request, None)
    }

    fn at_stake<T: Element>(request: &mut <Self as Kind>::Buffers<T>) -> &mut GuardedVec<T> {
        &mut request.buffer
    }
}

impl Kind for Started<Receiving> {
    type Buffers<T: Element> = Persistent<T, Receiving>;
    type Output<T: Element> = (Persistent<T, Receiving>, Status);
}

impl Finish for Started<Receiving> {
    const FILLS_CAPACITY: bool = true;

    unsafe fn output<T: Element>(
        request: <Self as Kind>::Buffers<T>,
        outcome: Outcome,
    ) -> <Self as Kind>::Output<T> {
        // SAFETY: the caller's promise.
        let (buffer, status) = unsafe { Receiving::output(request.buffer, outcome) };
        (Persistent { buffer, ..request }, status)
    }

    fn split<T: Element>(
        (request, status): <Self as Kind>::Output<T>,
    ) -> (<Self as Kind>::Buffers<T>, Option<Status>) {
        (request, Some(status))
    }

    fn at_stake<T: Element>(request: &mut <Self as Kind>::Buffers<T>) -> &mut GuardedVec<T> {
        &mut request.buffer
    }
}

impl<T: Element> InFlight<T, Started<Receiving>> {
    /// Cancels this start of a persistent receive, which can then be started again. The status is
    /// `Some` if a message had matched already.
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
    /// let (_request, status) = guarded_vec![0; 4].recv_init(&me, 0)?.start()?.cancel()?;
    /// assert!(status.is_none());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn cancel(
        self,
    ) -> Result<(Persistent<T, Receiving>, Option<Status>), BufferError<Persistent<T, Receiving>>>
    {
        Ok(match self.cancel_one()? {
            Ok((request, status)) => (request, Some(status)),
            Err(request) => (request, None),
        })
    }
}

impl<T: Element> Deref for InFlight<T, Started<Sending>> {
    type Target = [T];

    #[track_caller]
    fn deref(&self) -> &[T] {
        self.buffers()
    }
}
