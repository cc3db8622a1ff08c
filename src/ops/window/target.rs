//! The operations on one rank's elements.

#![expect(private_bounds, reason = "sealed")]

use std::fmt;
use std::marker::PhantomData;

use mpi::collective::SystemOperation;

use super::phase::{Accumulates, Atomic, Gets, Phase, Puts};
use crate::element::{MessageType, Receivable};
use crate::error::{BufferError, Result};
use crate::label::Call;
use crate::lease::{Input, Output, Part};
use crate::ops::handle_kinds::{Sending, Updating};
use crate::ops::in_flight::InFlight;
use crate::ops::one_message::owned_input;
use crate::ops::ticket::Ticket;
use crate::progress::Handle;
use crate::remote::{Fetch, Member, Motion, Number, Remote};
use crate::vec::{AtomicElement, GuardedVec, PartIndex};

/// One rank's elements in a window, from [`Window::at`](super::Window::at) or a [`Lock`](super::Lock).
/// `P` says what may be done with them.
///
/// A transfer takes the elements on this rank first, and then the `part` of the target's: a range, a
/// [`Strided`](crate::Strided), or a list of indices or of ranges. Its handle is complete once this
/// rank's buffer can be used again. A put or an accumulate may not have arrived by then: see
/// [`flush`](Self::flush).
///
/// # Errors
/// A part that is out of bounds, two sides of different lengths, or a put that names an element twice
/// is an `Err`, and nothing is moved. So is a call on a thread that may not call MPI.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// use guarded_mpi::mpi::collective::SystemOperation;
/// use guarded_mpi::window::{Window, Writing};
///
/// let window = Window::new(guarded_vec![0; 4], &world)?.begin::<Writing>()?;
/// let target = window.at(0)?;
/// target.put(&[1, 2], ..2)?;
/// let spare = target.put_owned(guarded_vec![3, 4], 2..)?.wait()?;
/// target.flush()?;
/// target.accumulate(&[10, 10], &[0, 3], SystemOperation::sum())?;
/// target.flush()?;
/// assert_eq!(target.get_owned(spare, &[3, 0])?.wait()?, [14, 11]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
// It must not be `Clone`, or a copy could outlive a lock.
pub struct Target<'w, T, P>(Remote<'w>, PhantomData<(T, P)>);

/// What starting a transfer on an owned buffer returns.
type Started<T, K> = Result<InFlight<T, K>, BufferError<GuardedVec<T>>>;

impl<'w, T: MessageType, P: Phase> Target<'w, T, P> {
    /// # Safety
    /// It must be a window of `T`. Otherwise as for [`Remote::new`], with the rights `P`.
    #[inline]
    pub(super) unsafe fn new(member: &'w Member, rank: usize, is_exclusive: bool) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { Remote::new(member, rank, P::PHASE, is_exclusive) }, PhantomData)
    }

    /// `local` must be elements of `T`.
    #[inline]
    fn start<'p>(
        &self,
        call: Call,
        motion: Motion,
        local: &mut Part<'_>,
        part: impl PartIndex<'p>,
    ) -> Result<Handle> {
        // SAFETY: each caller passes the part of an `Input` or an `Output` of `T`, and `T`'s arithmetic.
        unsafe { self.0.start(call, motion, local, &part.select(self.0.len())?) }
    }

    /// Starts to read `part` into `output`. An access to `output` waits until it has arrived.
    #[inline]
    #[track_caller]
    pub fn get<'o, 'p>(
        &self,
        output: impl Into<Output<'o, T>>,
        part: impl PartIndex<'p>,
    ) -> Result<Ticket>
    where
        P: Gets,
    {
        self.start(Call::here("get"), Motion::Get, output.into().part(), part).map(Ticket::new)
    }

    /// As [`get`](Self::get), into all of a buffer that the handle holds.
    #[inline]
    #[track_caller]
    pub fn get_owned<'p>(
        &self,
        buffer: GuardedVec<T>,
        part: impl PartIndex<'p>,
    ) -> Started<T, Updating>
    where
        P: Gets,
    {
        let call = Call::here("get_owned");
        InFlight::launch(buffer, |buffer: &mut GuardedVec<T>| {
            // SAFETY: the buffer goes into the handle.
            self.start(call, Motion::Get, unsafe { buffer.owned_output() }.part(), part)
        })
    }

    /// Starts to write `input`, as it is now, to `part`.
    #[inline]
    #[track_caller]
    pub fn put<'i, 'p>(
        &self,
        input: impl Into<Input<'i, T>>,
        part: impl PartIndex<'p>,
    ) -> Result<Ticket>
    where
        P: Puts,
    {
        self.start(Call::here("put"), Motion::Put, input.into().part(), part).map(Ticket::new)
    }

    /// As [`put`](Self::put), from all of a buffer that the handle holds.
    #[inline]
    #[track_caller]
    pub fn put_owned<'p>(
        &self,
        buffer: GuardedVec<T>,
        part: impl PartIndex<'p>,
    ) -> Started<T, Sending>
    where
        P: Puts,
    {
        let call = Call::here("put_owned");
        InFlight::launch(buffer, |buffer: &mut GuardedVec<T>| {
            // SAFETY: the buffer goes into the handle.
            self.start(call, Motion::Put, unsafe { owned_input(buffer) }.part(), part)
        })
    }

    /// Returns once this rank's operations so far have taken effect at the target. No other rank
    /// takes part.
    #[inline]
    pub fn flush(&self) -> Result<()> {
        self.0.flush()
    }
}

impl<T: Receivable + AtomicElement, P: Phase> Target<'_, T, P> {
    #[inline]
    fn number() -> Number {
        Number::of::<T>().expect("an atomic element that can be received is a number")
    }

    #[inline]
    fn combining(&self, operator: SystemOperation) -> Result<Motion> {
        Self::number().with(operator, self.0.member().layout()).map(Motion::Accumulate)
    }

    /// Starts to combine `input` into `part`, each element atomically. An element may be named more
    /// than once. Integers wrap.
    ///
    /// It is also an error if MPI does not define `operator` for `T`.
    #[inline]
    #[track_caller]
    pub fn accumulate<'i, 'p>(
        &self,
        input: impl Into<Input<'i, T>>,
        part: impl PartIndex<'p>,
        operator: SystemOperation,
    ) -> Result<Ticket>
    where
        P: Accumulates,
    {
        self.start(Call::here("accumulate"), self.combining(operator)?, input.into().part(), part)
            .map(Ticket::new)
    }

    /// As [`accumulate`](Self::accumulate), from all of a buffer that the handle holds.
    #[inline]
    #[track_caller]
    pub fn accumulate_owned<'p>(
        &self,
        buffer: GuardedVec<T>,
        part: impl PartIndex<'p>,
        operator: SystemOperation,
    ) -> Started<T, Sending>
    where
        P: Accumulates,
    {
        let call = Call::here("accumulate_owned");
        InFlight::launch(buffer, |buffer: &mut GuardedVec<T>| {
            // SAFETY: the buffer goes into the handle.
            self.start(call, self.combining(operator)?, unsafe { owned_input(buffer) }.part(), part)
        })
    }
}

/// Each is one atomic step on the element at `index`, and waits for the value that it had.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// use guarded_mpi::window::{Atomic, Window};
///
/// let window = Window::new(guarded_vec![5u64], &world)?.begin::<Atomic>()?;
/// let counter = window.at(0)?;
/// assert_eq!(counter.fetch_add(0, 2)?, 5);
/// assert_eq!(counter.swap(0, 1)?, 7);
/// assert_eq!(counter.compare_and_swap(0, 9, 3)?, 1); // not 9, so nothing is written
/// assert_eq!(counter.load(0)?, 1);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
impl<T: Receivable + AtomicElement> Target<'_, T, Atomic> {
    /// Changes nothing.
    #[inline]
    pub fn load(&self, index: usize) -> Result<T> {
        self.fetch(index, Fetch::Load)
    }

    /// Adds `value`. Integers wrap.
    #[inline]
    pub fn fetch_add(&self, index: usize, value: T) -> Result<T> {
        self.fetch(index, Fetch::Add(word_of(value)))
    }

    /// Writes `value`.
    #[inline]
    pub fn swap(&self, index: usize, value: T) -> Result<T> {
        self.fetch(index, Fetch::Swap(word_of(value)))
    }

    /// Writes `new`, if the element has the same bits as `current`.
    #[inline]
    pub fn compare_and_swap(&self, index: usize, current: T, new: T) -> Result<T> {
        self.fetch(index, Fetch::CompareAndSwap { current: word_of(current), new: word_of(new) })
    }

    #[inline]
    fn fetch(&self, index: usize, fetch: Fetch) -> Result<T> {
        // SAFETY: it is a window of `T`.
        let word = unsafe { self.0.fetch(fetch, Self::number(), index) }?;
        Ok(bytemuck::pod_read_unaligned(&word.to_ne_bytes()[..size_of::<T>()]))
    }
}

#[inline]
fn word_of<T: AtomicElement>(value: T) -> u64 {
    const { assert!(size_of::<T>() <= size_of::<u64>()) };
    let mut word = 0u64;
    // SAFETY: it fits, and an atomic element has no padding.
    unsafe { (&raw mut word).cast::<T>().write(value) };
    word
}

impl<T, P> fmt::Debug for Target<'_, T, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Target").field("rank", &self.0.rank()).field("len", &self.0.len()).finish()
    }
}
