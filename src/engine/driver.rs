//! The helper thread that moves MPI along for faulting threads and awaiting tasks. It is parked
//! whenever there are none.

use std::sync::OnceLock;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use mpi::Threading;

use super::faults;
use super::operation::may_hold_a_fault;
use super::runtime::Runtime;

/// A transfer that has started usually ends within this, and a nap would delay its waiter.
const SPIN: Duration = Duration::from_millis(1);
const LONGEST_NAP: Duration = Duration::from_millis(1);
/// A nap is at most this share of the wait so far.
const NAP_DIVISOR: u32 = 16;

static DRIVER: OnceLock<Option<Thread>> = OnceLock::new();

/// Whether the thread is running.
pub(super) fn start() -> bool {
    let spawn = || {
        let runtime = Runtime::get()?;
        let body = if runtime.threading == Threading::Multiple { drive } else { remind };
        let spawned = thread::Builder::new().name("guard-driver".into()).spawn(move || {
            loop {
                thread::park();
                body(runtime);
            }
        });
        Some(spawned.ok()?.thread().clone())
    };
    DRIVER.get_or_init(spawn).is_some()
}

/// Call it after making the demand visible: the park token keeps the wake-up from being lost.
pub(super) fn wake() {
    if let Some(Some(driver)) = DRIVER.get() {
        driver.unpark();
    }
}

fn drive(runtime: &Runtime) {
    let mut since = Instant::now();
    loop {
        let for_faults = faults::is_any_waiting();
        let for_tasks = runtime.lifecycle.with(|table| {
            table
                .sweep(|pending| pending.is_awaited() || (for_faults && may_hold_a_fault(pending)));
            table.is_any_awaited()
        });
        if !for_tasks && !faults::is_any_waiting() {
            return;
        }
        let waited = since.elapsed();
        if waited < SPIN {
            thread::yield_now();
            continue;
        }
        let (nap, napping) = ((waited / NAP_DIVISOR).min(LONGEST_NAP), Instant::now());
        thread::park_timeout(nap);
        if napping.elapsed() < nap {
            since = Instant::now(); // A new waiter.
        }
    }
}

/// Below `MPI_THREAD_MULTIPLE` this thread is only a timer, and the tasks poll for themselves.
fn remind(runtime: &Runtime) {
    thread::sleep(LONGEST_NAP);
    runtime.lifecycle.with(|table| table.wake_all());
}
