//! Remembers the failures that the program has not been given yet.

use std::sync::Mutex;

use crate::error::{ErrorKind, Result};
use crate::failure::Failure;
use crate::report;
use crate::sys::lock;

/// A job that ignores more than this many must not run out of memory for it.
const MAX_KEPT: usize = 64;

/// Each with whether `take_unreported` is to return it.
static UNSEEN: Mutex<Vec<(Failure, bool)>> = Mutex::new(Vec::new());

/// A receive that finalize cancels has been listed already, and has lost no message.
fn matters(failure: &Failure) -> bool {
    !failure.is_seen() && failure.kind() != ErrorKind::Cancelled
}

#[cold]
pub(super) fn record(failure: &Failure, is_unreported: bool) {
    let mut unseen = lock(&UNSEEN);
    unseen.retain(|(other, _)| matters(other) && !other.is(failure));
    if matters(failure) && unseen.len() < MAX_KEPT + usize::from(is_unreported) {
        unseen.push((failure.clone(), is_unreported));
    }
}

/// For the failure of an operation that has no handle left to return it.
#[cold]
pub(super) fn discard(failure: &Failure) {
    if matters(failure) {
        report::warn(format_args!("after its handle was dropped, {failure}"));
        record(failure, true);
    }
}

/// The first failure that was discarded since the last call.
pub(super) fn take_unreported() -> Result<()> {
    let mut first = None;
    for (failure, is_unreported) in lock(&UNSEEN).iter_mut() {
        if std::mem::take(is_unreported) && first.is_none() {
            first = failure.give_once();
        }
    }
    first.map_or(Ok(()), Err)
}

pub(super) fn first_unseen() -> Option<Failure> {
    lock(&UNSEEN).iter().map(|(failure, _)| failure).find(|failure| matters(failure)).cloned()
}
