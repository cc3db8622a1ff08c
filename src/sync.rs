//! Everything that `guard` takes from outside itself.
//!
//! The loom models compile the same `guard` files against loom's versions of these names.

pub(crate) use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};
pub(crate) use std::sync::{Mutex, MutexGuard};

pub(crate) use crate::sys::Futex;

/// Locks without regard to poison: no user code runs under our locks, and `Drop` must not panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
