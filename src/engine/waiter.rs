//! Applies the conflict policy to one access, safe or raw: the stance, the warnings, the counters.

use std::backtrace::Backtrace;
use std::panic::Location;
use std::time::{Duration, Instant};

use super::label::Label;
use super::report;
use crate::OnConflict;
use crate::config::SETTINGS;
use crate::counters::{DIVERTS, NANOS_BLOCKED, WAITS};
use crate::guard::{Blocker, Decision, Stance};

#[derive(Debug, Clone, Copy)]
pub(super) enum Origin {
    Safe(&'static Location<'static>),
    Raw { thread: usize },
}

impl std::fmt::Display for Origin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Safe(site) => write!(f, "at {site}"),
            Self::Raw { thread } => write!(f, "through a raw pointer on thread {thread}"),
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Waiter {
    wait: Option<Wait>,
    warned: bool,
}

#[derive(Debug)]
struct Wait {
    since: Instant,
    patience: Duration,
    blocker: Label,
}

impl Waiter {
    pub(super) fn is_waiting(&self) -> bool {
        self.wait.is_some()
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.wait.as_ref().is_some_and(|wait| wait.since.elapsed() >= wait.patience)
    }

    /// `can_progress` says whether anything would complete a send while this access waits.
    /// Until `has_polled`, the send may be complete already, and a divert would be wasted.
    pub(super) fn stance(
        &self,
        policy: OnConflict,
        can_progress: bool,
        has_polled: bool,
    ) -> Stance {
        match policy {
            OnConflict::Abort => Stance::Report,
            _ if !can_progress || self.is_overdue() => Stance::Divert,
            OnConflict::Copy if has_polled => Stance::Divert,
            _ => Stance::Wait,
        }
    }

    /// Counts and prints what `decision` calls for. A report ends a safe access here.
    pub(super) fn observe(&mut self, decision: &Decision<Label>, offset: usize, origin: Origin) {
        match decision {
            Decision::Proceed | Decision::Foreign => {}
            Decision::Beside => DIVERTS.add(1),
            Decision::Diverted(Blocker { label, .. }) => {
                DIVERTS.add(1);
                if self.is_overdue() {
                    self.warn(format_args!(
                        "a write {origin} waited past the patience for {label}, and was diverted to a copy. \
                         Both are intact. To avoid the delay, receive before writing, or set GUARDED_MPI_ON_CONFLICT=copy."
                    ));
                }
            }
            Decision::Wait(blocker) => {
                self.wait.get_or_insert_with(|| {
                    WAITS.add(1);
                    Wait {
                        since: Instant::now(),
                        patience: SETTINGS.get().patience,
                        blocker: blocker.label,
                    }
                });
                // An overdue send is diverted at the next look, which has its own warning.
                if blocker.is_receive && self.is_overdue() {
                    self.warn(format_args!("an access {origin} has waited past the patience for {}, and goes on waiting for the message.", blocker.label));
                }
            }
            Decision::Report(Blocker { label, bytes, .. }) => {
                let offset = offset.max(bytes.start);
                report::warn(format_args!(
                    "a write {origin} hit a buffer in flight, at byte offset {offset}.\n  Bytes {bytes:?} are in flight for {label}."
                ));
                if let Origin::Safe(_) = origin {
                    trace_and_abort();
                }
            }
        }
    }

    /// At most once for each access.
    pub(super) fn warn(&mut self, message: std::fmt::Arguments<'_>) {
        if !std::mem::replace(&mut self.warned, true) {
            report::warn(message);
        }
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        if let Some(wait) = &self.wait {
            let time = wait.since.elapsed();
            NANOS_BLOCKED.add(time.as_nanos() as usize);
            report::record_block(wait.blocker.call.site, time);
        }
    }
}

/// Runs on the writer's thread, outside the signal handler.
pub(super) extern "C" fn trace_and_abort() -> ! {
    report::die(format_args!("the write came from:\n{}", Backtrace::force_capture()))
}
