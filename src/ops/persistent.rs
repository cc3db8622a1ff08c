//! Persistent sends and receives.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use mpi::Tag;
use mpi::traits::{Destination, Source};

use super::kind::{Receiving, Sending, Started};
use super::{InFlight, from, to};
use crate::engine::Call;
use crate::engine::persistent::Channel;
use crate::error::{BufferError, Result};
use crate::{Element, GuardedVec, Receivable};

/// A buffer bound to a peer and a tag, ready to be started again and again.
///
/// `K` is [`Sending`] or [`Receiving`]. It derefs to `[T]`. `start` consumes it and `wait` gives
/// it back, so it can be neither written nor started while it is in flight.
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
    /// Never grows, so it stays at the address that `channel` is bound to.
    buffer: GuardedVec<T>,
    channel: Arc<Channel>,
    kind: PhantomData<K>,
}

impl<T: Element> GuardedVec<T> {
    /// Makes a [`Persistent`] send of the whole buffer, and fails as [`isend`](Self::isend) does.
    pub fn send_init(
        self,
        peer: &impl Destination,
        tag: Tag,
    ) -> Result<Persistent<T, Sending>, BufferError<Self>> {
        let channel = Channel::for_sending(self.whole_input(), to(peer, 0..self.len()), tag);
        Persistent::bind(self, channel)
    }
}

impl<T: Receivable> GuardedVec<T> {
    /// Makes a [`Persistent`] receive, each start of which acts as [`irecv`](Self::irecv) does.
    pub fn recv_init(
        mut self,
        peer: &impl Source,
        tag: Tag,
    ) -> Result<Persistent<T, Receiving>, BufferError<Self>> {
        let all = 0..self.capacity();
        let channel = Channel::for_receiving(self.output(all.clone()), from(peer, all), tag);
        Persistent::bind(self, channel)
    }
}

impl<T: Element, K> Persistent<T, K> {
    fn bind(
        buffer: GuardedVec<T>,
        channel: Result<Arc<Channel>>,
    ) -> Result<Self, BufferError<GuardedVec<T>>> {
        match channel {
            Ok(channel) => Ok(Self { buffer, channel, kind: PhantomData }),
            Err(error) => Err(BufferError::new(error, buffer)),
        }
    }

    pub(super) fn map(self, change: impl FnOnce(GuardedVec<T>) -> GuardedVec<T>) -> Self {
        Self { buffer: change(self.buffer), ..self }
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
        InFlight::launch(self, |Self { buffer, channel, .. }: &mut Self| {
            channel.start_send(call, buffer.whole_input())
        })
    }
}

impl<T: Receivable> Persistent<T, Receiving> {
    /// Starts the receive.
    ///
    /// # Errors
    /// If MPI cannot be called, or reports a failure. Open MPI 4 frees a request that has failed.
    #[track_caller]
    pub fn start(self) -> Result<InFlight<T, Started<Receiving>>, BufferError<Self>> {
        let call = Call::here("a persistent receive");
        InFlight::launch(self, |Self { buffer, channel, .. }: &mut Self| {
            channel.start_receive(call, buffer.output(0..buffer.capacity()))
        })
    }
}

impl<T: Element, K> Deref for Persistent<T, K> {
    type Target = [T];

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
