//! The guards of locks.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use mpi::Rank;

use super::phase::{Phase, Writing};
use super::target::Target;
use crate::element::MessageType;
use crate::error::Result;
use crate::label::Call;
use crate::remote::{self, Held, Member, Membership};

/// A lock on one rank's elements. It derefs to their [`Target`]: for `Reading` if it is shared, and
/// for `Writing` if it is exclusive.
///
/// Dropping it completes the operations at that rank, and releases the lock. A panic does not poison it.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// use guarded_mpi::window::{Locking, Window};
///
/// let window = Window::new(guarded_vec![20], &world)?.begin::<Locking>()?;
/// let account = window.lock_exclusive(0)?;
/// let balance = account.get_owned(guarded_vec![0], ..)?.wait()?;
/// account.put(&[balance[0] + 1], ..)?;
/// drop(account);
/// assert_eq!(window.into_inner()?, [21]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[must_use = "the lock is released at once if it is not kept"]
pub struct Lock<'w, T, P> {
    target: Target<'w, T, P>,
    _held: Held<'w>,
}

/// A lock on this rank's own elements, which derefs to a slice: a mutable one for `Writing`.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// use guarded_mpi::window::{Locking, Window};
///
/// let window = Window::new(guarded_vec![3, 1, 2], &world)?.begin::<Locking>()?;
/// window.write()?.sort();
/// assert_eq!(*window.read()?, [1, 2, 3]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[must_use = "the lock is released at once if it is not kept"]
pub struct OwnLock<'w, T: MessageType, P> {
    window: &'w Membership<T>,
    _held: Held<'w>,
    _rights: PhantomData<P>,
}

fn is_exclusive<P: Phase>() -> bool {
    P::PHASE == remote::Phase::Writing
}

impl<'w, T: MessageType, P: Phase> Lock<'w, T, P> {
    /// # Safety
    /// It must be a window of `T`, in the phase of locks. `P` must be `Reading` or `Writing`.
    pub(super) unsafe fn take(member: &'w Member, rank: Rank, call: Call) -> Result<Self> {
        let (rank, is_exclusive) = (member.check_rank(rank)?, is_exclusive::<P>());
        let held = member.lock(rank, is_exclusive, false, call)?;
        // SAFETY: the lock gives those rights, and the target is only lent for as long as it is held.
        Ok(Self { target: unsafe { Target::new(member, rank, is_exclusive) }, _held: held })
    }
}

impl<'w, T, P> Deref for Lock<'w, T, P> {
    type Target = Target<'w, T, P>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.target
    }
}

impl<'w, T: MessageType, P: Phase> OwnLock<'w, T, P> {
    /// # Safety
    /// As for `Lock::take`.
    pub(super) unsafe fn take(window: &'w Membership<T>, call: Call) -> Result<Self> {
        let (member, is_exclusive) = (window.member(), is_exclusive::<P>());
        let held = member.lock(member.rank() as usize, is_exclusive, true, call)?;
        window.note_slice(Some(is_exclusive));
        Ok(Self { window, _held: held, _rights: PhantomData })
    }
}

impl<T: MessageType, P> Deref for OwnLock<'_, T, P> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: no one else writes them while the lock is held.
        unsafe { self.window.elements().as_ref() }
    }
}

impl<T: MessageType> DerefMut for OwnLock<'_, T, Writing> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: the lock is exclusive, and is borrowed mutably.
        unsafe { self.window.elements().as_mut() }
    }
}

impl<T: MessageType, P> Drop for OwnLock<'_, T, P> {
    fn drop(&mut self) {
        self.window.note_slice(None);
    }
}

impl<T, P> fmt::Debug for Lock<'_, T, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lock").field(&self.target).finish()
    }
}

impl<T: MessageType + fmt::Debug, P> fmt::Debug for OwnLock<'_, T, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}
