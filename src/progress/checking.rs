//! What `GUARDED_MPI_CHECK` needs of this layer: a helper thread, and what each operation waits for.

use std::fmt::Display;
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use mpi::Threading;

use super::faults;
use super::pending::{self, LIFECYCLE};
use crate::check::{self, Awaited, Waiting};
use crate::error::Result;
use crate::guard::{Polled, Slot};
use crate::sys::lock;
use crate::wire::{self, Permit};

/// How often the helper looks whether another rank has a question.
const TICK: Duration = Duration::from_millis(10);

/// The wait of the tasks and of the threads in a fault, which cannot tell of it themselves.
static SLEEPERS: Mutex<Option<Waiting>> = Mutex::new(None);

/// Just after MPI has started `library_threads`. Every rank calls it.
pub(super) fn start(permit: &Permit, library_threads: Vec<usize>) -> Result<()> {
    check::start(permit, library_threads)?;
    let session = permit.session();
    if session.threading() == Threading::Multiple {
        wire::dismiss_helpers_at_finalize();
        // Without it, this rank answers only while it waits, as at a lower level.
        let _ = thread::Builder::new().name("guard-check".into()).spawn(move || {
            while wire::as_helper(|| session.try_enter().map(|permit| attend(&permit))).is_some() {
                thread::sleep(TICK);
            }
        });
    }
    Ok(())
}

/// From the start of finalize on, its thread does the check's work.
pub(super) fn take_over() {
    *lock(&SLEEPERS) = None;
}

/// Does the check's work on behalf of those who sleep.
pub(super) fn attend(permit: &Permit) {
    if let Ok(mut sleepers) = SLEEPERS.try_lock() {
        sleepers.get_or_insert_with(Waiting::of_sleepers).confirm(|| {
            let mut held = Vec::new();
            faults::for_each_waiter(|it| held.extend(it.blocker().map(|_| it.receive())));
            // One that waits for a send is diverted before long.
            let raw = held
                .into_iter()
                .map(|slot| awaited(permit, slot?, &"has a raw access that waits for"));
            let tasks =
                LIFECYCLE.all_awaited().into_iter().map(|slot| awaited(permit, slot, &"awaits"));
            raw.chain(tasks).collect()
        });
    }
    check::serve(permit);
}

/// What an operation needs of other ranks. `None` if it may end by itself. `how` is such as
/// "waits for".
pub(super) fn awaited(permit: &Permit, slot: Slot, how: &dyn Display) -> Option<Awaited> {
    loop {
        let mut awaited = None;
        let polled = pending::poll_if(permit, slot, 1, |operation, _| {
            awaited = operation.awaited(permit, how);
            true
        });
        match polled {
            Polled::Pending => return awaited,
            Polled::Busy => permit.set_aside(thread::yield_now),
            _ => return None,
        }
    }
}
