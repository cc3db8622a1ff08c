//! Starting many persistent requests.

#![expect(clippy::type_complexity, reason = "aliases would hide the signatures")]

use crate::element::{Element, MessageType};
use crate::error::{BufferError, Result};
use crate::ops::handle_kinds::{Receiving, Sending, Started};
use crate::ops::in_flight::InFlight;
use crate::ops::persistent::Persistent;

pub(crate) trait Sealed {}

impl<T: Element, K> Sealed for Persistent<T, K> {}

/// A [`Persistent`] send or receive. Only this crate implements it.
#[expect(private_bounds, reason = "sealed")]
pub trait Startable: Sealed + Sized {
    /// The handle that holds the request while it is in flight.
    type Started;

    /// As the request's own `start`.
    #[track_caller]
    fn start(self) -> Result<Self::Started, BufferError<Self>>;
}

impl<T: Element> Startable for Persistent<T, Sending> {
    type Started = InFlight<T, Started<Sending>>;

    fn start(self) -> Result<Self::Started, BufferError<Self>> {
        Self::start(self)
    }
}

impl<T: MessageType> Startable for Persistent<T, Receiving> {
    type Started = InFlight<T, Started<Receiving>>;

    fn start(self) -> Result<Self::Started, BufferError<Self>> {
        Self::start(self)
    }
}

/// Starts each request, in order. For parts of one buffer, see
/// [`start_parts`](crate::GuardedVec::start_parts).
///
/// # Errors
/// It stops at the first that fails. The error holds the handles of those before it, and then the
/// requests from that one on.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// use guarded_mpi::set;
///
/// let mut sends = vec![guarded_vec![1].send_init(&me, 0)?, guarded_vec![2].send_init(&me, 1)?];
/// for _ in 0..3 {
///     let sending = set::start_all(sends)?;
///     assert_eq!((me.receive::<i32>().0, me.receive::<i32>().0), (1, 2));
///     sends = set::finish_all(sending)?;
/// }
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[track_caller]
pub fn start_all<R: Startable>(
    requests: impl IntoIterator<Item = R>,
) -> Result<Vec<R::Started>, BufferError<(Vec<R::Started>, Vec<R>)>> {
    let mut requests = requests.into_iter();
    let mut started = Vec::with_capacity(requests.size_hint().0);
    for request in requests.by_ref() {
        match request.start().map_err(BufferError::into_parts) {
            Ok(handle) => started.push(handle),
            Err((error, request)) => {
                let unstarted = std::iter::once(request).chain(requests).collect();
                return Err(BufferError::new(error, (started, unstarted)));
            }
        }
    }
    Ok(started)
}
