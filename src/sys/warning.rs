//! Warnings on standard error.

use std::fmt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use super::process::write_stderr;

static RANK: OnceLock<i32> = OnceLock::new();

/// Has every later message name this rank.
pub(crate) fn set_rank(rank: i32) {
    RANK.get_or_init(|| rank);
}

/// One write for each message, so that ranks do not interleave.
pub(crate) fn warn(message: impl fmt::Display) {
    let rank = RANK.get().map(|rank| format!(" rank {rank}:")).unwrap_or_default();
    write_stderr(&format!("guarded-mpi:{rank} {message}\n"));
}

/// A warning that a process prints only once.
pub(crate) struct Caveat {
    text: &'static str,
    /// Orders nothing: `Relaxed`.
    was_printed: AtomicBool,
}

impl Caveat {
    pub(crate) const fn new(text: &'static str) -> Self {
        Self { text, was_printed: AtomicBool::new(false) }
    }

    #[cold]
    pub(crate) fn print(&self) {
        if !self.was_printed.swap(true, Ordering::Relaxed) {
            warn(self.text);
        }
    }
}
