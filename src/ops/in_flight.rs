//! The handle that owns its buffers.

#![expect(clippy::type_complexity, reason = "aliases would hide the signatures")]

use std::fmt;
use std::ops::Deref;
use std::sync::{Arc, Mutex};

#[cfg(feature = "ndarray")]
use super::handle_kinds::Shaped;
use super::handle_kinds::{Collecting, Either, Exchanging, Kind, Receiving, Sending};
use super::test_result::Tested;
use crate::element::Element;
use crate::error::{BufferError, Error, ErrorKind, Result};
use crate::progress::{Handle, Outcome};
use crate::status::Status;
use crate::sys::lock;
use crate::vec::GuardedVec;

/// A pending operation that owns its buffers, so that safe code cannot write to them.
///
/// Every method that takes a buffer, such as [`isend`](GuardedVec::isend), returns one. To keep the
/// buffer, or to use a part of it, call a [`detached`](crate::detached) function instead.
///
/// [`wait`](Self::wait), [`test`](Self::test) or `.await` gives them back; `K` is the
/// [`Kind`], which says in what form. A send derefs to `&[T]`, and a collective from one buffer
/// into another lends its [`input`](InFlight::input). Nothing else can be reached.
///
/// Dropping or forgetting the handle never blocks, and the memory lives until MPI has finished
/// with it. Everything runs to its end, except that dropping a receive cancels it. A message that
/// had matched it is then discarded; [`cancel`](Self::cancel) returns it. Under
/// `Threading::Serialized`, or on a thread that may not call MPI, the drop leaves the cancelling
/// to this crate's next call.
///
/// # A buffer in a struct
///
/// `self.inbox.irecv(..)` does not compile, because it would move the buffer out of the struct. Do
/// not clone it, as rustc suggests: a clone costs a copy, and has no spare capacity for a message.
/// Make the field a [`MaybeInFlight`](crate::MaybeInFlight), which holds the buffer or its handle:
///
/// ```
/// # use guarded_mpi::mpi::{topology::Process, traits::*};
/// use guarded_mpi::{Error, GuardedVec, MaybeInFlight};
///
/// struct Solver {
///     inbox: MaybeInFlight<f64>,
/// }
///
/// impl Solver {
///     fn begin(&mut self, peer: &Process) -> Result<(), Error> {
///         self.inbox.start(|inbox| inbox.irecv(peer, 0))
///     }
///
///     fn finish(&mut self) -> Result<f64, Error> {
///         Ok(self.inbox.wait()?.iter().sum())
///     }
/// }
///
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let mut solver = Solver { inbox: MaybeInFlight::new(GuardedVec::with_capacity(100)) };
/// solver.begin(&me)?;
/// me.send(&[1.0, 2.0]);
/// assert_eq!(solver.finish()?, 3.0);
/// # Ok::<(), Error>(())
/// ```
#[must_use = "the buffer comes back from `wait`, `test` or `.await`; dropping a receive cancels it"]
pub struct InFlight<T: Element, K: Kind> {
    /// Always the operation that was started on `buffers`.
    handle: Handle,
    buffers: Held<K::Buffers<T>>,
}

enum Held<B> {
    Here(B),
    /// By the operation too, which makes room in it once the length of its message is known.
    Appending(Arc<SharedBuffer<B>>),
}

/// `None` once the handle has taken it back.
pub(super) type SharedBuffer<B> = Mutex<Option<B>>;

impl<B> Held<B> {
    /// For a kind that never appends.
    fn get(&self) -> &B {
        let Self::Here(buffers) = self else { unreachable!("only a receive appends") };
        buffers
    }

    #[inline(always)]
    fn take(self) -> B {
        match self {
            Self::Here(buffers) => buffers,
            Self::Appending(shared) => lock(&shared).take().expect("only the handle takes it"),
        }
    }
}

/// What starting an operation on owned buffers returns.
pub(super) type Launched<T, K> = Result<InFlight<T, K>, BufferError<<K as Kind>::Buffers<T>>>;

impl<T: Element, K: Kind> InFlight<T, K> {
    /// `start` starts an operation of kind `K` on the buffers.
    #[inline(always)]
    pub(super) fn launch(
        mut buffers: K::Buffers<T>,
        start: impl FnOnce(&mut K::Buffers<T>) -> Result<Handle>,
    ) -> Launched<T, K> {
        match start(&mut buffers) {
            Ok(handle) => {
                Ok(Self { handle: handle.cancelling_on_drop(), buffers: Held::Here(buffers) })
            }
            Err(error) => Err(BufferError::new(error, buffers)),
        }
    }

    pub(super) fn handle(&self) -> &Handle {
        &self.handle
    }

    pub(super) fn watch(&mut self, waker: &std::task::Waker) {
        self.handle.watch(waker);
    }

    /// For reading what only a send uses.
    pub(super) fn buffers(&self) -> &K::Buffers<T> {
        self.buffers.get()
    }

    /// Cancels the receive, and waits. The buffers alone come back if no message had matched.
    pub(super) fn cancel_one(
        mut self,
    ) -> Result<Result<K::Output<T>, K::Buffers<T>>, BufferError<K::Buffers<T>>> {
        self.handle.cancel();
        match self.handle.wait() {
            Ok(Outcome::Nothing) => Ok(Err(self.buffers.take())),
            outcome => self.finish(outcome).map(Ok),
        }
    }

    /// Waits for the operation to complete, and lifts its protection.
    ///
    /// # Errors
    /// If MPI reports a failure, such as a message that is too long. A receive buffer then keeps
    /// its length, and each of its bytes is either as it was or the message's. On a thread that may not call
    /// MPI, the buffers come back still guarded, and the operation is treated as dropped.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let sending = guarded_vec![1, 2, 3].isend(&me, 0)?;
    /// me.receive_vec::<i32>();
    /// let mut values = sending.wait()?;
    /// values[0] = 4;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline(always)]
    pub fn wait(mut self) -> Result<K::Output<T>, BufferError<K::Buffers<T>>> {
        match self.handle.wait_briefly() {
            Some(status) => self.finish(Ok(status.into())),
            None => self.wait_long(),
        }
    }

    #[inline(never)]
    fn wait_long(mut self) -> Result<K::Output<T>, BufferError<K::Buffers<T>>> {
        let outcome = self.handle.wait_long();
        self.finish(outcome)
    }

    /// Returns the result if the operation is complete, and the handle if not.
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
    /// use guarded_mpi::Tested;
    ///
    /// let Tested::Pending(receiving) = guarded_vec![0u8].irecv(&me, 0)?.test()? else {
    ///     unreachable!("nothing has been sent");
    /// };
    /// me.send(&9u8);
    /// assert_eq!(receiving.wait()?.0, [9]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn test(mut self) -> Result<Tested<K::Output<T>, Self>, BufferError<K::Buffers<T>>> {
        match self.handle.try_finish() {
            Some(outcome) => self.finish(outcome).map(Tested::Complete),
            None => Ok(Tested::Pending(self)),
        }
    }

    #[inline(always)]
    fn finish(self, outcome: Result<Outcome>) -> Result<K::Output<T>, BufferError<K::Buffers<T>>> {
        let Self { handle, buffers } = self;
        let has_appended = matches!(buffers, Held::Appending(_));
        let mut buffers = buffers.take();
        match outcome {
            Ok(Outcome::Received(status)) if has_appended => {
                let outcome = Outcome::Appended(status, K::at_stake(&mut buffers).len());
                // SAFETY: the message went after the elements, whose number nothing has changed.
                Ok(unsafe { K::output(buffers, outcome) })
            }
            // SAFETY: the outcome comes from `handle`, which belongs to `buffers`.
            Ok(outcome) => Ok(unsafe { K::output(buffers, outcome) }),
            Err(error) => {
                handle.guard_output();
                let buffer = K::at_stake(&mut buffers);
                buffer.give_back(handle.is_pending());
                let may_be_a_clone =
                    K::FILLS_CAPACITY && !has_appended && buffer.len() == buffer.capacity();
                let error = if may_be_a_clone { with_hint_for_a_clone(error) } else { error };
                Err(BufferError::new(error, buffers))
            }
        }
    }
}

/// rustc suggests `.clone()` for a buffer in a struct's field, and a clone has no spare capacity.
#[cold]
fn with_hint_for_a_clone(error: Error) -> Error {
    const HINT: &str = "If the buffer is a clone: a clone has the original's length for room, not its capacity. \
        To receive into a struct's field without cloning it, keep the buffer in a guarded_mpi::MaybeInFlight.";
    match error.kind() {
        kind @ ErrorKind::Truncated => Error::new(kind, format_args!("{error} {HINT}")),
        _ => error,
    }
}

#[cfg(feature = "ndarray")]
impl<T: Element, K: Kind, D> InFlight<T, Shaped<K, D>>
where
    Shaped<K, D>: Kind,
{
    /// The same operation, with its buffers inside the arrays that `shape` makes of them.
    pub(super) fn wrap(
        launched: Launched<T, K>,
        shape: impl FnOnce(K::Buffers<T>) -> <Shaped<K, D> as Kind>::Buffers<T>,
    ) -> Launched<T, Shaped<K, D>> {
        match launched.map_err(BufferError::into_parts) {
            Ok(InFlight { handle, buffers }) => {
                Ok(Self { handle, buffers: Held::Here(shape(buffers.take())) })
            }
            Err((error, buffers)) => Err(BufferError::new(error, shape(buffers))),
        }
    }
}

impl<T: Element> InFlight<T, Receiving> {
    /// `start` starts a receive into the end of the buffer that it is given.
    pub(super) fn launch_appending(
        buffer: GuardedVec<T>,
        start: impl FnOnce(Arc<SharedBuffer<GuardedVec<T>>>) -> Result<Handle>,
    ) -> Launched<T, Receiving> {
        let shared = Arc::new(Mutex::new(Some(buffer)));
        let buffers = Held::Appending(Arc::clone(&shared));
        match start(shared) {
            Ok(handle) => Ok(Self { handle: handle.cancelling_on_drop(), buffers }),
            Err(error) => Err(BufferError::new(error, buffers.take())),
        }
    }

    /// Cancels the receive, and waits for MPI to confirm. If a message had matched already, it is
    /// not lost: it is in the buffer, and the status is `Some`.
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
    /// let (buffer, status) = guarded_vec![7; 4].irecv(&me, 0)?.cancel()?;
    /// assert!(status.is_none() && buffer == [7; 4]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn cancel(self) -> Result<(GuardedVec<T>, Option<Status>), BufferError<GuardedVec<T>>> {
        InFlight::<T, Either>::from(self).cancel()
    }
}

impl<T: Element> InFlight<T, Either> {
    /// Cancels a receive, and then waits. A send cannot be cancelled, so it is only waited for.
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
    /// use guarded_mpi::{InFlight, kind::Either};
    ///
    /// let either: InFlight<u8, Either> = guarded_vec![0].irecv(&me, 0)?.into();
    /// assert!(either.cancel()?.1.is_none());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn cancel(self) -> Result<(GuardedVec<T>, Option<Status>), BufferError<GuardedVec<T>>> {
        self.handle.cancel();
        self.wait()
    }
}

impl<T: Element> InFlight<T, Collecting> {
    /// Cancels the receives, and then waits. Only those that had matched already have a status.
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
    /// let receiving = guarded_vec![0, 0].irecv_from_each(&[me, me], 0)?;
    /// me.synchronous_send(&5);
    /// let (buffer, statuses) = receiving.cancel()?;
    /// assert!(buffer == [5, 0] && statuses.len() == 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn cancel(self) -> Result<(GuardedVec<T>, Vec<Status>), BufferError<GuardedVec<T>>> {
        self.handle.cancel();
        self.wait()
    }
}

impl<T: Element> InFlight<T, Exchanging> {
    /// The send buffer, which the collective only reads.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let gathering = guarded_vec![1, 2].iall_gather(guarded_vec![0; 2], &world)?;
    /// assert_eq!(gathering.input(), [1, 2]);
    /// gathering.wait()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn input(&self) -> &[T] {
        &self.buffers().0
    }
}

impl<T: Element> Deref for InFlight<T, Sending> {
    type Target = [T];

    #[track_caller]
    fn deref(&self) -> &[T] {
        self.buffers()
    }
}

impl<T: Element> From<InFlight<T, Sending>> for InFlight<T, Either> {
    fn from(InFlight { handle, buffers }: InFlight<T, Sending>) -> Self {
        Self { handle, buffers }
    }
}

impl<T: Element> From<InFlight<T, Receiving>> for InFlight<T, Either> {
    fn from(InFlight { handle, buffers }: InFlight<T, Receiving>) -> Self {
        Self { handle, buffers }
    }
}

impl<T: Element, K: Kind> fmt::Debug for InFlight<T, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InFlight").finish_non_exhaustive()
    }
}
