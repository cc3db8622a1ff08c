//! Applies the conflict policy to one access, safe or raw: the stance, the warnings, the counters.

use std::backtrace::Backtrace;
use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::linger::longest_in_operator;
use super::{summary, user_line};
use crate::config::{OnConflict, SETTINGS};
use crate::counters::{DIVERTS, NANOS_BLOCKED, WAITS};
use crate::guard::{Blocker, Decision, Slot, Stance};
use crate::label::{Label, Peers};
use crate::lease::Claimant;
use crate::report;
use crate::sys::lock;
use crate::wire::Session;

const REMEDY: &str = "Both are intact. To avoid the delay, receive before writing, or set GUARDED_MPI_ON_CONFLICT=copy.";

/// The lines whose sends have stalled a writer, and whether the last wait for each did.
static STALLED_LINES: Mutex<BTreeMap<&Location<'static>, bool>> = Mutex::new(BTreeMap::new());

#[derive(Debug, Clone, Copy)]
pub(super) enum Origin {
    Safe(&'static Location<'static>),
    Raw { thread: usize },
}

impl std::fmt::Display for Origin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Safe(site) => f.write_str(&user_line::describe(site)),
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
    /// The first operation that stood in the way, and the one that does now.
    label: Label,
    slot: Slot,
    /// How long a send is waited for before a sign of a circle counts. `None` for a receive.
    grace: Option<Duration>,
    sign: Option<Sign>,
    was_diverted: bool,
}

/// A reason to think that the send's receiver is waiting for this rank.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Sign {
    UnreceivedMessage,
    LineStalledBefore,
}

impl Wait {
    fn new(blocker: &Blocker<Claimant>) -> Self {
        let Claimant { label, slot, .. } = blocker.label;
        let patience = SETTINGS.get().patience;
        let has_stalled =
            !blocker.is_receive && lock(&STALLED_LINES).get(label.call.site) == Some(&true);
        // About what diverting the bytes and writing them all costs, and time enough to send them.
        let transfer = Duration::from_millis(1) + Duration::from_nanos(blocker.bytes.len() as u64);
        let lateness = if has_stalled {
            Duration::ZERO
        } else {
            (patience / 100).min(Duration::from_millis(500))
        };
        Self {
            since: Instant::now(),
            patience,
            label,
            slot,
            grace: (!blocker.is_receive).then_some(transfer + lateness),
            sign: has_stalled.then_some(Sign::LineStalledBefore),
            was_diverted: false,
        }
    }

    fn is_past_grace(&self) -> bool {
        self.grace.is_some_and(|grace| self.since.elapsed() >= grace)
    }
}

impl Waiter {
    /// The operation that is being waited for.
    pub(super) fn blocker(&self) -> Option<Slot> {
        self.wait.as_ref().map(|wait| wait.slot)
    }

    /// The same, if that writes the bytes.
    pub(super) fn receive(&self) -> Option<Slot> {
        self.wait.as_ref().filter(|wait| wait.grace.is_none()).map(|wait| wait.slot)
    }

    pub(super) fn is_too_long_for_an_operator(&self) -> bool {
        self.wait.as_ref().is_some_and(|wait| {
            let is_for_collective = matches!(wait.label.peers, Peers::Root(_) | Peers::All);
            wait.since.elapsed() > longest_in_operator(wait.patience, is_for_collective)
        })
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.wait.as_ref().is_some_and(|wait| wait.since.elapsed() >= wait.patience)
    }

    /// Whether it is time to look for an unreceived message.
    pub(super) fn wants_sign(&self) -> bool {
        self.wait.as_ref().is_some_and(|wait| wait.sign.is_none() && wait.is_past_grace())
    }

    pub(super) fn note_unreceived_message(&mut self) {
        if let Some(wait) = &mut self.wait {
            wait.sign.get_or_insert(Sign::UnreceivedMessage);
        }
    }

    /// Whether waiting for the send looks like one half of a deadlock.
    pub(super) fn suspects_circle(&self) -> bool {
        self.wait.as_ref().is_some_and(|wait| wait.sign.is_some() && wait.is_past_grace())
    }

    /// `can_progress` says whether anything would complete a send while this access waits.
    /// Until `has_polled`, the send may be complete already, and a divert would be wasted.
    #[inline]
    pub(super) fn stance(
        &self,
        policy: OnConflict,
        can_progress: bool,
        has_polled: bool,
    ) -> Stance {
        match policy {
            OnConflict::Abort => Stance::Report,
            _ if !can_progress || self.is_overdue() || self.suspects_circle() => Stance::Divert,
            OnConflict::Copy | OnConflict::Snapshot if has_polled => Stance::Divert,
            _ => Stance::Wait,
        }
    }

    /// Counts and prints what `decision` calls for. A report ends a safe access here.
    pub(super) fn observe(&mut self, decision: &Decision<Claimant>, offset: usize, origin: Origin) {
        match decision {
            Decision::Proceed | Decision::Foreign | Decision::Failed(_) => {}
            Decision::Beside => DIVERTS.add(1),
            Decision::Diverted(send) => {
                DIVERTS.add(1);
                self.explain_divert(&send.label.label, origin);
            }
            Decision::Wait(blocker) => {
                let wait = self.wait.get_or_insert_with(|| {
                    WAITS.add(1);
                    Wait::new(blocker)
                });
                wait.slot = blocker.label.slot;
                // An overdue send is diverted at the next look, which has its own warning.
                if blocker.is_receive && self.is_overdue() {
                    self.explain_wait(&blocker.label.label, origin);
                }
            }
            Decision::Report(Blocker { label: Claimant { label, .. }, bytes, .. }) => {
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

    fn explain_divert(&mut self, send: &Label, origin: Origin) {
        let is_overdue = self.is_overdue();
        let has_stalled = is_overdue || self.suspects_circle();
        let Some(wait) = self.wait.as_mut().filter(|_| has_stalled) else { return };
        wait.was_diverted = true;
        let is_new_line = lock(&STALLED_LINES).insert(send.call.site, true).is_none();
        if is_overdue {
            self.warn(format_args!("a write {origin} waited past the patience for {send}, and was diverted to a copy. {REMEDY}"));
        } else if is_new_line {
            self.warn(format_args!(
                "a write {origin} waited for {send} while a message to this rank lay unreceived, and was diverted to a copy, in case the ranks wait for each other. {REMEDY}"
            ));
        }
    }

    fn explain_wait(&mut self, receive: &Label, origin: Origin) {
        let stuck = Session::get()
            .filter(|session| matches!(origin, Origin::Safe(_)) && !session.may_call());
        match stuck.map(Session::threading) {
            Some(threading) => self.warn(format_args!(
                "an access {origin} needs {receive}, but at threading level {threading:?} this thread may not call MPI, so it cannot take the message even if that has come. \
                 Wait for the receive on the main thread first, or use guarded_mpi::initialize()."
            )),
            None => self.warn(format_args!(
                "an access {origin} has waited past the patience for {receive}, and goes on waiting for the message."
            )),
        }
    }

    /// At most once for each access.
    pub(super) fn warn(&mut self, message: std::fmt::Arguments<'_>) {
        if !std::mem::replace(&mut self.warned, true) {
            report::warn(message);
        }
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        let (time, site) = (self.since.elapsed(), self.label.call.site);
        NANOS_BLOCKED.add(time.as_nanos() as usize);
        summary::record_block(site, time);
        if self.sign == Some(Sign::LineStalledBefore) && !self.was_diverted {
            lock(&STALLED_LINES).insert(site, false);
        }
    }
}

/// Runs on the writer's thread, outside the signal handler.
pub(super) extern "C" fn trace_and_abort() -> ! {
    report::die(format_args!("the write came from:\n{}", Backtrace::force_capture()))
}
