//! The untyped handle on an operation, and the calls that move every operation along.

use std::task::Waker;

use super::driver;
use super::operation::Statuses;
use super::runtime::Runtime;
use super::transport::Mpi;
use crate::error::{Result, ensure};
use crate::guard::{Slot, Table, Transport};
use crate::sys;

/// Dropping it parks the operation.
#[derive(Debug)]
pub(crate) struct Handle {
    /// `None` for an operation that succeeded as it started.
    slot: Option<Slot>,
    cancel_on_drop: bool,
}

/// Polls as MPI's own waits do, but lets other ranks on this core run once that takes a while.
#[inline]
pub(crate) fn spin_until<R>(mut poll: impl FnMut() -> Option<R>) -> R {
    const POLLS_BEFORE_YIELDING: u64 = 500;
    let mut polls = 0;
    loop {
        if let Some(result) = poll() {
            return result;
        }
        polls += 1;
        if polls > POLLS_BEFORE_YIELDING {
            std::thread::yield_now();
        }
    }
}

impl Handle {
    pub(super) const COMPLETE: Self = Self { slot: None, cancel_on_drop: false };

    pub(super) fn new(slot: Slot) -> Self {
        Self { slot: Some(slot), cancel_on_drop: false }
    }

    /// Has dropping the handle cancel the operation, if it is a receive.
    pub(crate) fn cancelling_on_drop(mut self) -> Self {
        self.cancel_on_drop = true;
        self
    }

    /// Whether the operation is complete. A thread that may not call MPI can only learn that it is.
    #[inline]
    fn poll_in(&self, table: &mut Table<Mpi>, runtime: &Runtime) -> Result<bool> {
        if runtime.may_call() {
            table.issue_owed_cancels();
        }
        let Some(slot) = self.slot.filter(|slot| table.operation(*slot).is_some()) else {
            return Ok(true);
        };
        runtime.check_thread()?;
        Ok(table.poll(slot))
    }

    /// Whether the outcome has yet to be collected.
    pub(crate) fn is_pending(&self) -> bool {
        self.slot.is_some()
    }

    /// The outcome, once there is one. The handle must not be used again after that.
    #[inline]
    pub(crate) fn try_finish(&mut self) -> Option<Result<Statuses>> {
        match self.slot {
            Some(slot) => self.collect(slot).transpose(),
            None => Some(Ok(Statuses::new())),
        }
    }

    fn collect(&mut self, slot: Slot) -> Result<Option<Statuses>> {
        let runtime = runtime()?;
        runtime.lifecycle.with(|table| {
            if !self.poll_in(table, runtime)? {
                return Ok(None);
            }
            self.slot = None;
            let outcome = table.collect(slot);
            if runtime.may_call() {
                table.tidy();
            }
            outcome.transpose()
        })
    }

    #[inline]
    pub(crate) fn wait(&mut self) -> Result<Statuses> {
        match self.slot {
            Some(slot) => spin_until(|| self.collect(slot).transpose()),
            None => Ok(Statuses::new()),
        }
    }

    /// Has `waker` woken when it is worth calling `try_finish` again.
    pub(crate) fn watch(&self, waker: &Waker) {
        let (Some(slot), Ok(runtime), true) = (self.slot, runtime(), driver::start()) else {
            return waker.wake_by_ref();
        };
        let waker = waker.clone();
        if runtime.lifecycle.with(|table| table.watch(slot, waker)).is_none() {
            driver::wake();
        }
    }

    /// Cancels the receives. Those that it stops are left out of the statuses.
    pub(crate) fn cancel(&self) {
        if let (Some(slot), Ok(runtime)) = (self.slot, runtime()) {
            runtime
                .lifecycle
                .with(|table| table.operation(slot).map(|operation| operation.cancel_on_request()));
        }
    }

    fn abandon(&self, slot: Slot) {
        let Ok(runtime) = runtime() else { return };
        runtime.lifecycle.with(|table| {
            if let Some(operation) = table
                .operation(slot)
                .filter(|operation| self.cancel_on_drop && operation.receives.is_some())
            {
                operation.cancel();
                // Now if possible, before it takes a message that is meant for a later receive.
                if runtime.may_call_unasked() {
                    table.poll(slot);
                } else {
                    table.transport.owes_cancels = true;
                }
            }
            if let Some(outcome) = table.collect(slot) {
                table.transport.discard(outcome);
            }
        });
    }
}

impl Drop for Handle {
    #[inline]
    fn drop(&mut self) {
        if let Some(slot) = self.slot {
            self.abandon(slot);
        }
    }
}

/// The runtime that a handle came from, even after finalize.
#[inline]
fn runtime() -> Result<&'static Runtime> {
    ensure!(!sys::is_forked_child(), WrongThread, "a forked child cannot call MPI");
    Runtime::get().map_or_else(Runtime::enter, Ok)
}

/// The positions of up to `limit` complete operations among `handles`.
pub(crate) fn completed(handles: &[&Handle], limit: usize) -> Result<Vec<usize>> {
    if handles.is_empty() {
        return Ok(Vec::new());
    }
    let runtime = runtime()?;
    runtime.lifecycle.with(|table| {
        let position_if_complete = |(position, handle): (usize, &&Handle)| {
            handle.poll_in(table, runtime).map(|done| done.then_some(position)).transpose()
        };
        handles.iter().enumerate().filter_map(position_if_complete).take(limit).collect()
    })
}

/// Tests every pending operation once, and returns how many are left.
///
/// No program needs this for correctness: starting an operation, or waiting for one, also retires
/// a few finished ones. It helps transports that move data only while MPI is being called.
///
/// # Errors
/// If MPI cannot be called, or an operation failed after its handle was dropped. Each such
/// failure is also printed.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// guarded_vec![1.5; 100_000].isend_detached(&me, 0)?;
/// me.receive_vec::<f64>();
/// while guarded_mpi::progress()? > 0 {}
/// assert_eq!(guarded_mpi::counters().bytes_in_flight, 0);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn progress() -> Result<usize> {
    Runtime::enter()?.with_mpi(|table| {
        table.sweep(|_| true);
        table.transport.unreported.take().map_or(Ok(table.pending_count()), Err)
    })
}

/// Waits until this process has no pending operation, on any thread.
///
/// [`set::wait_all`](crate::set::wait_all) waits for chosen ones.
///
/// # Errors
/// As for [`progress`]. A failed operation does not cut the wait short.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let mut inbox = guarded_vec![0; 3];
/// inbox.irecv_range(.., &me, 0)?;
/// guarded_vec![1, 2, 3].isend_detached(&me, 0)?;
/// guarded_mpi::wait_all()?;
/// assert_eq!(guarded_mpi::counters().operations_in_flight, 0);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn wait_all() -> Result<()> {
    let runtime = Runtime::enter()?;
    spin_until(|| {
        runtime.lifecycle.with(|table| {
            table.sweep(|_| true);
            (table.pending_count() == 0)
                .then(|| table.transport.unreported.take().map_or(Ok(()), Err))
        })
    })
}
