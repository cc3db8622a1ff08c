//! A struct's field that holds a buffer, or the operation that has taken it.

use std::task::Waker;
use std::{fmt, mem};

use super::handle_kinds::{Either, Kind};
use super::in_flight::InFlight;
use crate::element::Element;
use crate::error::{BufferError, Error, ErrorKind, Result};
use crate::progress::Handle;
use crate::status::Status;

/// A place for a buffer in a struct: it holds the idle buffer, or the [`InFlight`] that has it.
///
/// [`isend`](crate::GuardedVec::isend) and the other operations take their buffer, which Rust does
/// not allow for a field behind `&mut self`. [`start`](Self::start) hands the buffer to one of them,
/// and [`wait`](Self::wait) is the way back to it. An error leaves the buffer here.
///
/// By default it holds one buffer, for sends and receives. For another operation, name its
/// [`Kind`]: `MaybeInFlight<f64, Exchanging>` holds the two buffers of a collective.
///
/// Like an `InFlight`, it works with [`set`](crate::set), where an idle one counts as complete, and
/// dropping it cancels a receive. `(&mut field).await` gives what `wait` gives.
///
/// # Examples
/// ```
/// # use guarded_mpi::mpi::{topology::Process, traits::*};
/// use guarded_mpi::{Error, GuardedVec, MaybeInFlight};
///
/// struct Solver {
///     cells: Vec<f64>,
///     edge: MaybeInFlight<f64>,
///     ghost: MaybeInFlight<f64>,
/// }
///
/// impl Solver {
///     fn begin(&mut self, peer: &Process) -> Result<(), Error> {
///         self.ghost.start(|ghost| ghost.irecv(peer, 0))?;
///         self.edge.wait()?.copy_from_slice(&self.cells[2..]);
///         self.edge.start(|edge| edge.isend(peer, 0))
///     }
///
///     fn finish(&mut self) -> Result<(), Error> {
///         self.cells[..2].copy_from_slice(self.ghost.wait()?);
///         Ok(())
///     }
/// }
///
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let mut solver = Solver {
///     cells: vec![0.0, 0.0, 1.0, 2.0],
///     edge: MaybeInFlight::new(GuardedVec::zeroed(2)),
///     ghost: MaybeInFlight::new(GuardedVec::zeroed(2)),
/// };
/// solver.begin(&world.this_process())?;
/// solver.finish()?;
/// assert_eq!(solver.cells, [1.0, 2.0, 1.0, 2.0]);
/// # Ok::<(), Error>(())
/// ```
pub struct MaybeInFlight<T: Element, K: Kind = Either> {
    state: State<T, K>,
    status: Option<Status>,
}

enum State<T: Element, K: Kind> {
    Idle(K::Buffers<T>),
    InFlight(InFlight<T, K>),
    /// The closure of `start` has the buffers. If it panics, it drops them.
    Taken,
}

impl<T: Element, K: Kind> MaybeInFlight<T, K> {
    /// Holds an idle buffer, or the pair of them that a collective takes.
    pub fn new(buffers: K::Buffers<T>) -> Self {
        Self { state: State::Idle(buffers), status: None }
    }

    /// Gives the buffer to `operation`, and keeps the handle that it returns.
    ///
    /// # Errors
    /// That of `operation`, which gives the buffer back. An [`Overlap`](ErrorKind::Overlap) if the
    /// last operation has not been waited for, since its message would be lost.
    ///
    /// If `operation` itself panics, Rust drops the buffer that it owns, and every later call here
    /// returns an error. So work its arguments out beforehand.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{MaybeInFlight, guarded_vec, mpi::traits::*};
    /// # use guarded_mpi::mpi::collective::SystemOperation;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// use guarded_mpi::kind::Exchanging;
    ///
    /// let mut sums = MaybeInFlight::<i32, Exchanging>::new((guarded_vec![7], guarded_vec![0]));
    /// sums.start(|(own, all)| own.iall_reduce(all, &world, SystemOperation::sum()))?;
    /// assert_eq!(sums.wait()?.1, [7]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    pub fn start<H: Into<InFlight<T, K>>>(
        &mut self,
        operation: impl FnOnce(K::Buffers<T>) -> Result<H, BufferError<K::Buffers<T>>>,
    ) -> Result<()> {
        match mem::replace(&mut self.state, State::Taken) {
            State::Idle(buffers) => {
                self.status = None;
                let handle = operation(buffers).map_err(|failed| self.recover(failed))?;
                self.state = State::InFlight(handle.into());
                Ok(())
            }
            in_flight @ State::InFlight(_) => {
                self.state = in_flight;
                let message =
                    "the buffer is in flight: call `wait` before starting another operation";
                Err(Error::new(ErrorKind::Overlap, message))
            }
            State::Taken => Err(dropped_by_a_panic()),
        }
    }

    /// Waits for the operation, if there is one, and lends the buffer.
    ///
    /// # Errors
    /// As for [`InFlight::wait`]. The next call then gives the buffer.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{MaybeInFlight, guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let mut inbox = MaybeInFlight::<u8>::new(guarded_vec![0; 8]);
    /// inbox.start(|buffer| buffer.irecv(&me, guarded_mpi::ANY_TAG))?;
    /// assert!(inbox.get().is_none());
    /// me.send_with_tag(&[1u8, 2], 7);
    /// assert_eq!(*inbox.wait()?, [1, 2]);
    /// assert_eq!(inbox.status().unwrap().tag(), 7);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    pub fn wait(&mut self) -> Result<&mut K::Buffers<T>> {
        self.end_with(|handle| handle.wait().map(K::split))
    }

    /// As [`wait`](Self::wait), but it cancels a receive first. If a message had matched already,
    /// it is in the buffer, and there is a [`status`](Self::status).
    ///
    /// # Errors
    /// As for [`wait`](Self::wait).
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{MaybeInFlight, guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let mut inbox = MaybeInFlight::<u8>::new(guarded_vec![7; 2]);
    /// inbox.start(|buffer| buffer.irecv(&world.any_process(), 0))?;
    /// assert_eq!(*inbox.cancel()?, [7, 7]);
    /// assert!(inbox.status().is_none());
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    pub fn cancel(&mut self) -> Result<&mut K::Buffers<T>> {
        self.end_with(|handle| Ok(handle.cancel_one()?.map_or_else(|it| (it, None), K::split)))
    }

    /// The buffer, unless an operation has it. [`wait`](Self::wait) has an example.
    pub fn get(&self) -> Option<&K::Buffers<T>> {
        if let State::Idle(buffers) = &self.state { Some(buffers) } else { None }
    }

    /// The status of the message that the last operation received, once that has been waited for.
    /// Of several messages, it is the first one's. [`wait`](Self::wait) has an example.
    pub fn status(&self) -> Option<Status> {
        self.status
    }

    fn end_with(
        &mut self,
        end: impl FnOnce(InFlight<T, K>) -> Result<Ended<T, K>, BufferError<K::Buffers<T>>>,
    ) -> Result<&mut K::Buffers<T>> {
        match mem::replace(&mut self.state, State::Taken) {
            State::InFlight(handle) => {
                let (buffers, status) = end(handle).map_err(|failed| self.recover(failed))?;
                (self.state, self.status) = (State::Idle(buffers), status);
            }
            other => self.state = other,
        }
        match &mut self.state {
            State::Idle(buffers) => Ok(buffers),
            _ => Err(dropped_by_a_panic()),
        }
    }

    fn recover(&mut self, failed: BufferError<K::Buffers<T>>) -> Error {
        let (error, buffers) = failed.into_parts();
        self.state = State::Idle(buffers);
        error
    }

    pub(super) fn handle(&self) -> &Handle {
        if let State::InFlight(handle) = &self.state { handle.handle() } else { Handle::none() }
    }

    pub(super) fn watch(&mut self, waker: &Waker) {
        if let State::InFlight(handle) = &mut self.state {
            handle.watch(waker);
        }
    }
}

type Ended<T, K> = (<K as Kind>::Buffers<T>, Option<Status>);

#[cold]
fn dropped_by_a_panic() -> Error {
    let message =
        "the buffer was dropped when the closure given to `MaybeInFlight::start` panicked";
    Error::new(ErrorKind::Unsupported, message)
}

/// Holds an empty buffer.
impl<T: Element, K: Kind<Buffers<T>: Default>> Default for MaybeInFlight<T, K> {
    fn default() -> Self {
        Self::new(Default::default())
    }
}

impl<T: Element, K: Kind> fmt::Debug for MaybeInFlight<T, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_in_flight = matches!(self.state, State::InFlight(_));
        f.debug_struct("MaybeInFlight").field("is_in_flight", &is_in_flight).finish_non_exhaustive()
    }
}
