//! Warnings, and ending the process with one.

use std::fmt;
use std::sync::OnceLock;

use crate::sys;

static RANK: OnceLock<i32> = OnceLock::new();

/// Has every later message name this rank.
pub(crate) fn set_rank(rank: i32) {
    RANK.get_or_init(|| rank);
}

/// One write for each message, so that ranks do not interleave.
pub(crate) fn warn(message: impl fmt::Display) {
    let rank = RANK.get().map(|rank| format!(" rank {rank}:")).unwrap_or_default();
    sys::write_stderr(&format!("guarded-mpi:{rank} {message}\n"));
}

/// Ends the process without MPI, from any thread. The launcher then ends the other ranks.
pub(crate) fn die(message: impl fmt::Display) -> ! {
    warn(message);
    std::process::abort()
}
