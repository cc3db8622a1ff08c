//! Serves faults: the handler's hook, and the warden thread that rules on them.
//!
//! The warden never calls MPI. It can therefore divert a writer at any threading level, and while
//! that writer holds MPI's own lock.

use std::sync::{Once, OnceLock};
use std::time::Duration;

use mpi::Threading;

use super::region::Region;
use super::runtime::Runtime;
use super::waiter::{Origin, Waiter, trace_and_abort};
use super::{driver, report};
use crate::counters::FAULTS;
use crate::error::{Error, ErrorKind, Result};
use crate::guard::{Answer, Decision, Fault, Mailbox};
use crate::sys::signal::{self, Response};
use crate::sys::{self, Futex};

/// Further threads nap until one of these is served.
const MAX_FAULTING_THREADS: usize = 4096;
/// How often a waiting fault is checked against the patience.
const TICK: Duration = Duration::from_millis(10);

static MAILBOX: OnceLock<Mailbox<Waiter>> = OnceLock::new();
static WARDEN: OnceLock<bool> = OnceLock::new();

/// Runs in the signal handler.
fn on_fault(address: usize, is_write: Option<bool>) -> Response {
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

fn judge(fault: Fault, waiter: &mut Waiter) -> Option<Answer> {
    let (Some(runtime), Some((region, offset))) = (Runtime::get(), Region::find(fault.address))
    else {
        return Some(Answer::Foreign);
    };
    let has_driver = runtime.threading == Threading::Multiple;
    let decision =
        region.guard.fault(offset, fault, waiter.stance(region.policy(), has_driver, true));
    let (was_waiting, origin) = (waiter.is_waiting(), Origin::Raw { thread: fault.thread });
    waiter.observe(&decision, offset, origin);
    match decision {
        Decision::Proceed | Decision::Beside | Decision::Diverted(_) => return Some(Answer::Retry),
        Decision::Foreign => return Some(Answer::Foreign),
        Decision::Report(_) => return Some(Answer::Abort),
        Decision::Wait(_) if was_waiting => {}
        Decision::Wait(_) if has_driver => driver::wake(),
        Decision::Wait(blocker) => {
            let problem = format_args!(
                "an access {origin} needs {}, but at threading level {:?} no helper may call MPI for it. \
                 Wait for the operation first, or use guarded_mpi::initialize().",
                blocker.label, runtime.threading
            );
            if !runtime.threading_allows_any_thread() && fault.thread == runtime.main_thread {
                report::warn(format_args!(
                    "{problem} No other thread may either, so the job ends."
                ));
                return Some(Answer::Abort);
            }
            waiter.warn(problem);
        }
    }
    None
}

/// Looks at the waiting faults again, after an operation has ended.
pub(super) fn serve() {
    if let Some(mailbox) = MAILBOX.get() {
        mailbox.serve(judge);
    }
}

pub(super) fn is_any_waiting() -> bool {
    MAILBOX.get().is_some_and(Mailbox::has_waiters)
}

/// Starts the helpers and installs the handler, the first time. It runs after `MPI_Init`, during
/// which UCX installs a handler of its own.
fn start() -> bool {
    *WARDEN.get_or_init(|| {
        let mailbox = MAILBOX.get_or_init(|| Mailbox::new(MAX_FAULTING_THREADS));
        let warden = std::thread::Builder::new()
            .name("guard-warden".into())
            .spawn(|| mailbox.attend(TICK, || false, judge));
        warden.is_ok() && driver::start() && signal::install(on_fault).is_ok()
    })
}

/// Whether a fault would be served. If not, nothing new may be protected.
pub(super) fn is_armed() -> bool {
    static WARNED: Once = Once::new();
    if !start() {
        WARNED
            .call_once(|| report::warn("cannot start the helper threads, so messages are copied."));
    } else if !signal::is_installed() {
        WARNED.call_once(|| {
            report::warn("another library has replaced the SIGSEGV handler, so messages are copied. Call guarded_mpi::reinstall_fault_handler() after it has loaded.");
        });
    } else {
        return true;
    }
    false
}

/// Puts the fault handler back in front, after another library has replaced it.
///
/// Until then, messages are staged instead of protected, with one warning. The other library's
/// handler goes on getting the faults that are not ours. If ours is in front, nothing happens.
///
/// # Errors
/// If MPI cannot be called, or the handler has been put back 15 times already.
///
/// # Examples
/// ```
/// let _universe = guarded_mpi::initialize()?;
/// // ... load the library that installs a SIGSEGV handler ...
/// guarded_mpi::reinstall_fault_handler()?;
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn reinstall_fault_handler() -> Result<()> {
    Runtime::enter()?;
    if start() && signal::install(on_fault).is_ok() {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::Unsupported,
        "cannot install the fault handler: it was replaced too often, or no thread could be started",
    ))
}
