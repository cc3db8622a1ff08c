//! Serves faults: the handler's hook, and the rulings of the warden thread.
//!
//! The warden never calls MPI. It can therefore divert a writer at any threading level, and while
//! that writer holds MPI's own lock.

use std::sync::OnceLock;
use std::time::Duration;

use mpi::Threading;

use super::bell;
use super::linger::OPERATOR_WAITS;
use super::waiter::{Origin, Waiter, trace_and_abort};
use crate::counters::FAULTS;
use crate::guard::{Answer, Decision, Fault, Mailbox};
use crate::lease::{Region, Rule, broken_rule};
use crate::report;
use crate::sys::signal::Response;
use crate::sys::{self, Futex};
use crate::wire::{Session, is_in_operator};

/// Further threads nap until one of these is served.
const MAX_FAULTING_THREADS: usize = 4096;
/// How often a waiting fault is checked against the patience.
const TICK: Duration = Duration::from_millis(10);

static MAILBOX: OnceLock<Mailbox<Waiter>> = OnceLock::new();

/// Runs in the signal handler.
pub(super) fn on_fault(address: usize, is_write: Option<bool>) -> Response {
    let Some(mailbox) = MAILBOX.get() else { return Response::Foreign };
    FAULTS.add(1);
    match mailbox.submit(Fault { address, is_write, thread: sys::thread_id() }) {
        Some(Answer::Retry) => Response::Retry,
        Some(Answer::Foreign) => Response::Foreign,
        Some(Answer::Abort) => Response::EndIn(trace_and_abort),
        None => {
            Futex::new(0).wait(0, Some(TICK));
            Response::Retry
        }
    }
}

/// Readies the mailbox, and returns the body of the warden thread.
pub(super) fn warden() -> impl FnOnce() + Send {
    let mailbox = MAILBOX.get_or_init(|| Mailbox::new(MAX_FAULTING_THREADS));
    || mailbox.attend(TICK, || false, judge)
}

fn judge(fault: Fault, waiter: &mut Waiter) -> Option<Answer> {
    let (Some(session), Some((region, offset))) = (Session::get(), Region::find(fault.address))
    else {
        return Some(Answer::Foreign);
    };
    if let Some((Rule { phase, since, .. }, offset)) = broken_rule(fault.address, fault.is_write) {
        let origin = Origin::Raw { thread: fault.thread };
        report::warn(format_args!(
            "an access {origin} hit a window at byte offset {offset}, which its phase does not allow.\n  The phase {phase} began at {since}."
        ));
        return Some(Answer::Abort);
    }
    let has_driver = session.threading() == Threading::Multiple;
    let decision =
        region.guard().fault(offset, fault, waiter.stance(region.policy(), has_driver, true));
    let (waited_for, origin) = (waiter.blocker(), Origin::Raw { thread: fault.thread });
    waiter.observe(&decision, offset, origin);
    match decision {
        Decision::Foreign => return Some(Answer::Foreign),
        Decision::Report(_) => return Some(Answer::Abort),
        Decision::Wait(_)
            if waiter.is_too_long_for_an_operator() && is_in_operator(fault.thread) =>
        {
            report::warn(OPERATOR_WAITS);
            return Some(Answer::Abort);
        }
        Decision::Wait(_) if waited_for == waiter.blocker() => {}
        Decision::Wait(_) if has_driver => bell::ring(),
        Decision::Wait(blocker) => {
            let problem = format_args!(
                "an access {origin} needs {}, but at threading level {:?} no helper may call MPI for it. \
                 Wait for the operation first, or use guarded_mpi::initialize().",
                blocker.label.label,
                session.threading()
            );
            if session.is_sole_caller(fault.thread) {
                report::warn(format_args!(
                    "{problem} No other thread may either, so the job ends."
                ));
                return Some(Answer::Abort);
            }
            waiter.warn(problem);
        }
        _ => return Some(Answer::Retry),
    }
    None
}

/// Looks at the waiting faults again, after an operation has ended.
pub(super) fn serve() {
    if let Some(mailbox) = MAILBOX.get() {
        mailbox.serve(judge);
    }
}

/// `visit` runs under the mailbox's lock, so it must not call MPI.
pub(super) fn for_each_waiter(visit: impl FnMut(&mut Waiter)) {
    if let Some(mailbox) = MAILBOX.get().filter(|mailbox| mailbox.has_waiters()) {
        mailbox.for_each_note(visit);
    }
}
