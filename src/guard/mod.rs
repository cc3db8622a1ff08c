//! Who may touch which bytes, and who waits. No MPI, no system calls and no `unsafe`.
//!
//! The loom models compile these very files, so they use nothing of the crate but `crate::sync`.

#![forbid(unsafe_code)]

mod board;
mod buffer;
mod decision;
mod lifecycle;
mod mailbox;
mod memory;
mod pages;
mod receives;
mod ring;
mod rows;
mod runs;
mod sends;
mod span;
mod state;
mod steps;

pub(crate) use board::{Access, Attendance, Boards, Meeting, Place, Stripe, word};
pub(crate) use buffer::{Guard, ReceiveClaim, Released, SendClaim};
pub(crate) use decision::{Blocker, Decision, Intent, Stance};
pub(crate) use lifecycle::{Cancel, Lifecycle, Polled, Slot, Tally};
pub(crate) use mailbox::{Answer, Fault, Mailbox};
pub(crate) use memory::{Lapse, Memory, Protection, Refused, View};
pub(crate) use pages::Views;
pub(crate) use rows::{Rows, gcd};
pub(crate) use runs::Runs;
pub(crate) use span::{Span, merged, pages_around, pages_within};
pub(crate) use state::{Closing, Refresh};
