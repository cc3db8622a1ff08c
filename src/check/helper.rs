//! When a helper thread may do the check's work: only until the program calls `MPI_Finalize`.
//!
//! A library may stop taking its own locks before it tells us of that call.

use std::sync::Mutex;

use crate::sys::lock;

/// Held while the helper works.
static IS_DISMISSED: Mutex<bool> = Mutex::new(false);

/// Runs `work`, unless the helper has been dismissed.
pub(crate) fn as_helper<R>(work: impl FnOnce() -> Option<R>) -> Option<R> {
    let is_dismissed = lock(&IS_DISMISSED);
    if *is_dismissed { None } else { work() }
}

/// Returns once the helper has made its last MPI call.
pub(crate) fn dismiss_helper() {
    *lock(&IS_DISMISSED) = true;
}
