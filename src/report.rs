//! Warnings, and ending the process with one.

use std::fmt;

pub(crate) use crate::sys::{Caveat, set_rank, warn};

/// Ends the process without MPI, from any thread. The launcher then ends the other ranks.
pub(crate) fn die(message: impl fmt::Display) -> ! {
    warn(message);
    std::process::abort()
}
