//! When a helper thread may call MPI: only until the program calls `MPI_Finalize`.
//!
//! A library may stop taking its own locks before it tells us of that call, so the call itself is
//! redirected here.

use std::ffi::{c_int, c_void};
use std::sync::{Once, OnceLock, PoisonError, RwLock};

use crate::sys;

type Finalize = unsafe extern "C" fn() -> c_int;

/// Each helper reads it for as long as it works.
static ARE_DISMISSED: RwLock<bool> = RwLock::new(false);
static FINALIZE: OnceLock<Finalize> = OnceLock::new();

/// Runs `work`, unless the helpers have been dismissed.
pub(crate) fn as_helper<R>(work: impl FnOnce() -> Option<R>) -> Option<R> {
    let are_dismissed = ARE_DISMISSED.read().unwrap_or_else(PoisonError::into_inner);
    if *are_dismissed { None } else { work() }
}

/// It does not wait, since a helper itself may ask.
pub(crate) fn are_helpers_dismissed() -> bool {
    ARE_DISMISSED.try_read().map_or(true, |are_dismissed| *are_dismissed)
}

/// Returns once each helper has made its last MPI call.
pub(crate) fn dismiss_helpers() {
    // A child has no helpers, and one of its parent's may have held the lock.
    if !sys::is_forked_child() {
        *ARE_DISMISSED.write().unwrap_or_else(PoisonError::into_inner) = true;
    }
}

/// Has a call of `MPI_Finalize`, from any object that is loaded now, dismiss the helpers first.
pub(crate) fn dismiss_helpers_at_finalize() {
    unsafe extern "C" fn finalize() -> c_int {
        dismiss_helpers();
        // SAFETY: this is the call that the program meant to make.
        unsafe { FINALIZE.wait()() }
    }

    static REDIRECTED: Once = Once::new();
    REDIRECTED.call_once(|| {
        let Some(meant) = sys::symbol(c"MPI_Finalize") else { return };
        // SAFETY: both functions have that signature, and ours calls the other.
        unsafe {
            FINALIZE.get_or_init(|| std::mem::transmute::<*mut c_void, Finalize>(meant.as_ptr()));
            sys::redirect(&[(c"MPI_Finalize", finalize as Finalize as usize)]);
        }
    });
}
