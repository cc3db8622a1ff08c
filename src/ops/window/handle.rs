//! The window itself: its creation, its changes of phase, and this rank's own elements.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use mpi::Rank;
use mpi::traits::Communicator;

use super::lock::{Lock, OwnLock};
use super::phase::{Local, Locking, Phase, Reaches, Reading, Writing};
use super::target::Target;
use crate::element::MessageType;
use crate::error::{BufferError, Result};
use crate::label::Call;
use crate::remote::{self, Membership};
use crate::vec::GuardedVec;

/// A [`GuardedVec`] on each rank, which the other ranks can use without its help.
///
/// `P` is the phase that every rank is in, and decides what compiles: see [the module](super).
///
/// Dropping it waits for no one. Its memory stays until every rank has dropped it, and a rank that
/// calls [`begin`](Self::begin) afterwards gets an error.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// use guarded_mpi::window::{Window, Writing};
///
/// let window = Window::new(guarded_vec![0; 3], &world)?.begin::<Writing>()?;
/// window.at((window.rank() + 1) % window.size())?.put(&[7, 8], 1..)?;
/// assert_eq!(window.into_inner()?, [0, 7, 8]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub struct Window<T: MessageType, P: Phase = Local>(Membership<T>, PhantomData<P>);

impl<T: MessageType> Window<T> {
    /// Makes a window of every rank's buffer. They may have any lengths. Every rank calls it, and it
    /// waits for them.
    ///
    /// It first waits for the operations on the buffer. If a send still needs the memory after that,
    /// the elements move, as when the buffer grows.
    ///
    /// # Errors
    /// If the ranks have different element types, the type holds a `bool`, a `char` or an enum, or the
    /// call fails on another rank. If MPI has no one-sided transport between the ranks, the message
    /// names the setting that helps.
    #[track_caller]
    pub fn new(
        buffer: GuardedVec<T>,
        comm: &(impl Communicator + ?Sized),
    ) -> Result<Self, BufferError<GuardedVec<T>>> {
        Ok(Self(Membership::new(buffer, comm)?, PhantomData))
    }

    /// A pointer to this rank's first element. It stays valid in every phase, and an access through it
    /// that the phase does not allow is reported, and ends the job.
    pub fn as_ptr(&self) -> *const T {
        self.0.expose()
    }

    /// As [`as_ptr`](Self::as_ptr), for writing.
    pub fn as_mut_ptr(&mut self) -> *mut T {
        self.as_ptr().cast_mut()
    }
}

impl<T: MessageType, P: Phase> Window<T, P> {
    /// Completes every operation of this phase, and begins `Next`, which may be the same. Every rank
    /// calls it, and it waits for them.
    ///
    /// As with collectives, all ranks take their windows in the same order.
    ///
    /// # Errors
    /// If a rank asks for another phase, waits in another window past the patience, has dropped the
    /// window, or has forgotten a lock. The window then ends, and the error holds a copy of this
    /// rank's elements.
    #[track_caller]
    pub fn begin<Next: Phase>(self) -> Result<Window<T, Next>, BufferError<GuardedVec<T>>> {
        Ok(Window(self.0.begin(Next::PHASE, Call::here(Next::PHASE.call()))?, PhantomData))
    }

    /// Completes every operation, ends the window, and gives this rank's buffer back. Every rank calls
    /// it, and it waits for them.
    ///
    /// # Errors
    /// As for [`begin`](Self::begin).
    #[track_caller]
    pub fn into_inner(self) -> Result<GuardedVec<T>, BufferError<GuardedVec<T>>> {
        self.0.close(Call::here(remote::Phase::Closed.call()))
    }

    /// This rank, in the window's communicator.
    pub fn rank(&self) -> Rank {
        self.0.member().rank()
    }

    /// How many ranks the window has.
    pub fn size(&self) -> Rank {
        self.lens().len() as Rank
    }

    /// How many elements each rank has.
    pub fn lens(&self) -> &[usize] {
        self.0.member().lens()
    }

    /// The elements of `rank`, which may be this one.
    ///
    /// # Errors
    /// If the window has no such rank.
    #[inline]
    #[expect(private_bounds, reason = "sealed")]
    pub fn at(&self, rank: Rank) -> Result<Target<'_, T, P>>
    where
        P: Reaches,
    {
        let member = self.0.member();
        // SAFETY: it is a window of `T` in that phase, which cannot end while it is borrowed.
        Ok(unsafe { Target::new(member, member.check_rank(rank)?, false) })
    }

    /// As [`Target::flush`], for every rank.
    ///
    /// # Errors
    /// If MPI reports a failure, or this thread may not call MPI.
    #[expect(private_bounds, reason = "sealed")]
    pub fn flush(&self) -> Result<()>
    where
        P: Reaches,
    {
        self.0.member().flush(None)
    }
}

/// Each waits for the lock of one rank. A lock serves in the order of arrival, so no one starves.
///
/// # Errors
/// If the window has no such rank, this thread holds a lock there that is in the way, or a rank has
/// left the window without releasing that lock.
impl<T: MessageType> Window<T, Locking> {
    /// A lock for gets from `rank`, which others may share.
    #[track_caller]
    pub fn lock_shared(&self, rank: Rank) -> Result<Lock<'_, T, Reading>> {
        // SAFETY: it is a window of `T` in the phase of locks.
        unsafe { Lock::take(self.0.member(), rank, Call::here("lock_shared")) }
    }

    /// A lock for puts, gets and accumulates at `rank`.
    #[track_caller]
    pub fn lock_exclusive(&self, rank: Rank) -> Result<Lock<'_, T, Writing>> {
        // SAFETY: as above.
        unsafe { Lock::take(self.0.member(), rank, Call::here("lock_exclusive")) }
    }

    /// A shared lock on this rank's own elements, which derefs to `&[T]`.
    #[track_caller]
    pub fn read(&self) -> Result<OwnLock<'_, T, Reading>> {
        // SAFETY: as above.
        unsafe { OwnLock::take(&self.0, Call::here("read")) }
    }

    /// An exclusive lock on this rank's own elements, which derefs to `&mut [T]`.
    #[track_caller]
    pub fn write(&self) -> Result<OwnLock<'_, T, Writing>> {
        // SAFETY: as above.
        unsafe { OwnLock::take(&self.0, Call::here("write")) }
    }
}

impl<T: MessageType> Deref for Window<T, Local> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: no other rank touches them until this one has come to the next meeting.
        unsafe { self.0.elements().as_ref() }
    }
}

impl<T: MessageType> DerefMut for Window<T, Local> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as above, and the window is borrowed mutably.
        unsafe { self.0.elements().as_mut() }
    }
}

impl<T: MessageType> Deref for Window<T, Reading> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: no rank writes them until this one has come to the next meeting.
        unsafe { self.0.elements().as_ref() }
    }
}

/// Leaves out the elements, which the phase may not allow to be read.
impl<T: MessageType, P: Phase> fmt::Debug for Window<T, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_mapped = self.0.member().is_mapped();
        let mut fields = f.debug_struct("Window");
        fields.field("phase", &P::PHASE).field("lens", &self.lens()).field("is_mapped", &is_mapped);
        fields.finish_non_exhaustive()
    }
}
