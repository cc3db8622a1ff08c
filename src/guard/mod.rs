//! Who may touch which bytes, and who waits. No MPI, no system calls and no `unsafe`.
//!
//! The loom models compile these very files, so they use nothing of the crate but `crate::sync`.

#![forbid(unsafe_code)]

mod buffer;
mod ledger;
mod lifecycle;
mod mailbox;
mod memory;
mod pages;
mod steps;

pub(crate) use buffer::{Claim, Decision, Guard, Intent, Stance};
pub(crate) use ledger::Blocker;
pub(crate) use lifecycle::{Lifecycle, Pending, Slot, Table, Transport};
pub(crate) use mailbox::{Answer, Fault, Mailbox};
pub(crate) use memory::{Memory, Protection, Refused, View};

/// Byte offsets into one buffer.
pub(crate) type Span = std::ops::Range<usize>;

pub(crate) fn overlap(a: &Span, b: &Span) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}
