//! The memory that is kept only for speed.

use super::{rotation, slabs};
use crate::sys;

/// Gives all of it back to the system, which comes before any refusal for lack of memory.
#[cold]
pub(super) fn release() {
    if !sys::is_forked_child() {
        slabs::release_idle();
        rotation::release();
        sys::release_idle();
    }
}
