//! Finishing a whole set.

#![expect(clippy::type_complexity, reason = "aliases would hide the signatures")]

use super::poll::Pending;
use crate::element::Element;
use crate::error::{BufferError, Error, Result};
use crate::ops::handle_kinds::Kind;
use crate::ops::in_flight::InFlight;
use crate::ops::ticket::Ticket;

pub(crate) trait Cause {
    fn cause(&self) -> &Error;
}

impl Cause for Error {
    fn cause(&self) -> &Error {
        self
    }
}

impl<B> Cause for BufferError<B> {
    fn cause(&self) -> &Error {
        self.error()
    }
}

/// An [`InFlight`] or a [`Ticket`], with what its `wait` returns. Only this crate implements it.
#[expect(private_bounds, reason = "sealed")]
pub trait Waitable: Pending + Sized {
    /// What the operation returns.
    type Output;
    /// An [`Error`], or a [`BufferError`] if the handle holds buffers.
    type Error: Cause + std::error::Error + Into<Error>;

    /// As the handle's own `wait`.
    fn wait(self) -> Result<Self::Output, Self::Error>;
}

impl<T: Element, K: Kind> Waitable for InFlight<T, K> {
    type Output = K::Output<T>;
    type Error = BufferError<K::Buffers<T>>;

    fn wait(self) -> Result<Self::Output, Self::Error> {
        Self::wait(self)
    }
}

impl<O> Waitable for Ticket<O> {
    type Output = O;
    type Error = Error;

    fn wait(self) -> Result<O> {
        Self::wait(self)
    }
}

/// Waits for every operation, and returns what each returned, in order.
///
/// # Errors
/// That of the first handle, in order, that failed. The others are still waited for, and the error
/// holds the result of each, so no buffer is lost.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let handles = [guarded_vec![0].irecv(&me, 0)?, guarded_vec![0].irecv(&me, 1)?];
/// me.send_with_tag(&6, 1);
/// me.send_with_tag(&5, 0);
/// let results = guarded_mpi::set::finish_all(handles)?;
/// assert_eq!((results[0].0[0], results[1].0[0]), (5, 6));
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn finish_all<H: Waitable>(
    handles: impl IntoIterator<Item = H>,
) -> Result<Vec<H::Output>, BufferError<Vec<Result<H::Output, H::Error>>>> {
    // An iterator may start operations as it goes, and an early one may depend on a later one.
    let handles: Vec<H> = handles.into_iter().collect();
    let results: Vec<_> = handles.into_iter().map(H::wait).collect();
    match results.iter().find_map(|result| result.as_ref().err()) {
        Some(first) => Err(BufferError::new(first.cause().clone(), results)),
        None => Ok(results.into_iter().flatten().collect()),
    }
}
