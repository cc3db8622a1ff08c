//! The life of every operation: starting, pending, complete, collected. A dropped one is parked
//! until it completes, so what it owns outlives MPI's use of it.
//!
//! A thread takes an operation out to work on it, so the lock is never held across a call to MPI,
//! which may call the program back. `P` is an operation, and `O` its outcome.

use std::num::NonZeroU32;
use std::panic::{AssertUnwindSafe, UnwindSafe, catch_unwind};
use std::task::Waker;

use super::ring::Ring;
use crate::sync::{Mutex, lock};

/// Finished operations beyond this many are freed. The others are reused, since building one
/// takes longer than a small send.
const MAX_SPARES: usize = 1024;

/// Counts an operation. It is called under the lock, so the counters need no atomic update.
pub(crate) trait Tally {
    /// It has started, and is either pending or over.
    fn count_start(&mut self, is_pending: bool);
    /// It was pending, and is over.
    fn count_end(&mut self);
}

/// Names an operation until its handle is gone and it is complete. After that it may name another,
/// so whoever has no handle must do nothing with it but poll.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slot(NonZeroU32);

/// Whether an operation's receives are to be cancelled.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cancel {
    No,
    /// By finalize, so it is a failure.
    Imposed,
    Requested,
}

#[derive(Debug)]
pub(crate) enum Polled<O> {
    Pending,
    /// Another thread is working on it.
    Busy,
    /// This thread is, further up its stack.
    Reentered,
    /// It is over, and the outcome is not the caller's.
    Complete,
    /// It is over, the slot is free, and the outcome is the caller's to return or to discard.
    Over(O),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Free,
    /// With the thread that has the operation.
    Out(usize),
    Parked,
    Complete,
}

struct Entry<P, O> {
    phase: Phase,
    /// While it is parked.
    operation: Option<P>,
    /// While it is complete.
    outcome: Option<O>,
    has_handle: bool,
    cancel: Cancel,
    waker: Option<Task>,
}

struct Table<P, O> {
    /// By slot. The first is never used.
    entries: Vec<Entry<P, O>>,
    free: Vec<Slot>,
    spares: Vec<P>,
    /// Those that are out or parked.
    pending: Ring,
    /// Those of them that have a waker.
    awaited: Ring,
}

pub(crate) struct Lifecycle<P, O>(Mutex<Table<P, O>>);

fn slot(number: u32) -> Slot {
    Slot(NonZeroU32::new(number).expect("slots start at 1"))
}

/// A waker is the program's code, and any call may wake or drop one, even a call that has just
/// handed MPI some memory. So nothing that it does unwinds, and it is let go of after the lock.
struct Task(Option<Waker>);

impl Drop for Task {
    fn drop(&mut self) {
        if let Some(waker) = self.0.take() {
            contain(|| drop(waker));
        }
    }
}

#[inline]
fn wake(task: Option<Task>) {
    if let Some(waker) = task.and_then(|mut task| task.0.take()) {
        contain(|| waker.wake());
    }
}

fn contain(code: impl FnOnce() + UnwindSafe) {
    // A panic's payload is the program's too. If its drop panics, the second payload is leaked.
    if let Err(payload) = catch_unwind(code) {
        let _ = catch_unwind(AssertUnwindSafe(|| drop(payload))).map_err(std::mem::forget);
    }
}

impl<P, O> Entry<P, O> {
    const FREE: Self = Self {
        phase: Phase::Free,
        operation: None,
        outcome: None,
        has_handle: false,
        cancel: Cancel::No,
        waker: None,
    };

    #[inline(always)]
    fn park(&mut self, operation: P) {
        (self.phase, self.operation) = (Phase::Parked, Some(operation));
    }
}

impl<P, O> Table<P, O> {
    #[inline]
    fn entry(&mut self, slot: Slot) -> &mut Entry<P, O> {
        &mut self.entries[slot.0.get() as usize]
    }

    #[inline]
    fn take_waker(&mut self, slot: Slot) -> Option<Task> {
        self.entry(slot).waker.take().inspect(|_| self.awaited.remove(slot.0.get()))
    }

    /// Frees the slot, and returns its outcome if it has one.
    #[inline]
    fn vacate(&mut self, slot: Slot) -> Option<O> {
        self.free(slot);
        self.entry(slot).outcome.take()
    }

    #[inline(always)]
    fn free(&mut self, slot: Slot) {
        self.free.push(slot);
        self.entry(slot).phase = Phase::Free;
    }

    #[inline(always)]
    fn retire(&mut self, slot: Slot, operation: P) {
        self.pending.remove(slot.0.get());
        if self.spares.len() < MAX_SPARES {
            self.spares.push(operation);
        }
    }
}

impl<P: Tally, O> Lifecycle<P, O> {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(Table {
            entries: vec![Entry::FREE],
            free: Vec::new(),
            spares: Vec::new(),
            pending: Ring::default(),
            awaited: Ring::default(),
        }))
    }

    /// A slot for an operation that `thread` is starting, and a finished one to reuse. `park` or
    /// `give_up` must follow.
    #[inline(always)]
    pub(crate) fn begin(&self, thread: usize) -> (Slot, Option<P>) {
        let mut table = lock(&self.0);
        let slot = table.free.pop().unwrap_or_else(|| {
            table.entries.push(Entry::FREE);
            slot(u32::try_from(table.entries.len() - 1).expect("memory runs out before slots do"))
        });
        let entry = table.entry(slot);
        (entry.phase, entry.has_handle, entry.cancel) = (Phase::Out(thread), true, Cancel::No);
        table.pending.insert(slot.0.get());
        (slot, table.spares.pop())
    }

    /// Keeps an operation that has started until it completes.
    #[inline(always)]
    pub(crate) fn park(&self, slot: Slot, mut operation: P) {
        let mut table = lock(&self.0);
        operation.count_start(true);
        table.entry(slot).park(operation);
    }

    /// Frees the slot of an operation that was over as soon as it began.
    #[inline]
    pub(crate) fn give_up(&self, slot: Slot, mut operation: P) {
        let mut table = lock(&self.0);
        operation.count_start(false);
        table.retire(slot, operation);
        table.free(slot);
    }

    /// Has `advance` work on the operation, if it is parked. That is told whether to cancel it and
    /// whether it has a handle, and returns the outcome once there is one.
    ///
    /// With `collect`, the caller is the handle, and gives up the slot if the operation is over.
    #[inline]
    pub(crate) fn poll(
        &self,
        slot: Slot,
        thread: usize,
        collect: bool,
        advance: impl FnOnce(&mut P, Cancel, bool) -> Option<O>,
    ) -> Polled<O> {
        let mut table = lock(&self.0);
        let entry = table.entry(slot);
        match entry.phase {
            Phase::Out(holder) if holder == thread => return Polled::Reentered,
            Phase::Out(_) => return Polled::Busy,
            Phase::Complete if collect => {
                return table.vacate(slot).map_or(Polled::Complete, Polled::Over);
            }
            Phase::Complete | Phase::Free => return Polled::Complete,
            Phase::Parked => {}
        }
        let (cancel, has_handle) = (entry.cancel, entry.has_handle);
        let mut operation = entry.operation.take().expect("it is parked");
        entry.phase = Phase::Out(thread);
        drop(table);
        let outcome = advance(&mut operation, cancel, has_handle);

        let mut table = lock(&self.0);
        let Some(outcome) = outcome else {
            table.entry(slot).park(operation);
            return Polled::Pending;
        };
        operation.count_end();
        table.retire(slot, operation);
        let waker = table.take_waker(slot);
        let polled = if collect || !table.entry(slot).has_handle {
            table.free(slot);
            Polled::Over(outcome)
        } else {
            let entry = table.entry(slot);
            (entry.phase, entry.outcome) = (Phase::Complete, Some(outcome));
            Polled::Complete
        };
        drop(table);
        wake(waker);
        polled
    }

    /// For the handle: the operation, if it is parked and `chosen`, and no one has asked to cancel
    /// it or to be woken. `put_back` or `collect` must follow. It is quicker than `poll`.
    #[inline(always)]
    pub(crate) fn take_if(
        &self,
        slot: Slot,
        thread: usize,
        chosen: impl FnOnce(&P) -> bool,
    ) -> Option<P> {
        let mut table = lock(&self.0);
        let entry = table.entry(slot);
        let is_plain = entry.cancel == Cancel::No && entry.waker.is_none();
        let operation = entry.operation.take_if(|operation| is_plain && chosen(operation))?;
        entry.phase = Phase::Out(thread);
        Some(operation)
    }

    /// Parks an operation again that is still pending.
    pub(crate) fn put_back(&self, slot: Slot, operation: P) {
        lock(&self.0).entry(slot).park(operation);
    }

    /// Frees the slot of an operation that the handle has taken, and brought to its end.
    #[inline(always)]
    pub(crate) fn collect(&self, slot: Slot, mut operation: P) {
        let mut table = lock(&self.0);
        operation.count_end();
        table.retire(slot, operation);
        table.free(slot);
    }

    /// Gives up the handle. The outcome is returned if there is one; otherwise whoever completes
    /// the operation gets it.
    #[inline]
    pub(crate) fn abandon(&self, slot: Slot) -> Option<O> {
        let mut table = lock(&self.0);
        if table.entry(slot).phase == Phase::Complete {
            return table.vacate(slot);
        }
        table.entry(slot).has_handle = false;
        let waker = table.take_waker(slot);
        drop(table);
        wake(waker);
        None
    }

    /// Has the operation cancelled at its next poll.
    pub(crate) fn cancel(&self, slot: Slot, cancel: Cancel) {
        let mut table = lock(&self.0);
        let entry = table.entry(slot);
        entry.cancel = entry.cancel.max(cancel);
    }

    /// Has `waker` woken when the operation completes, or at once if it has.
    pub(crate) fn watch(&self, slot: Slot, waker: Waker) {
        let waker = Task(Some(waker));
        let mut table = lock(&self.0);
        if table.entry(slot).phase == Phase::Complete {
            drop(table);
            return wake(Some(waker));
        }
        let replaced = table.entry(slot).waker.replace(waker);
        if replaced.is_none() {
            table.awaited.insert(slot.0.get());
        }
        drop(table);
    }

    /// Wakes one awaiting task, each in turn, and says whether there was one.
    pub(crate) fn wake_one(&self) -> bool {
        let mut table = lock(&self.0);
        let waker = table.awaited.ends().and_then(|[oldest, _]| table.take_waker(slot(oldest)));
        drop(table);
        let found = waker.is_some();
        wake(waker);
        found
    }

    /// The awaited operations that are most worth a poll: the oldest, the newest, and each in turn.
    pub(crate) fn awaited(&self) -> Option<[Slot; 3]> {
        let awaited = &mut lock(&self.0).awaited;
        let [oldest, newest] = awaited.ends()?;
        Some([oldest, newest, awaited.turn()?].map(slot))
    }

    pub(crate) fn all_awaited(&self) -> Vec<Slot> {
        lock(&self.0).awaited.members().map(slot).collect()
    }

    /// A pending operation, each in turn.
    pub(crate) fn next_pending(&self) -> Option<Slot> {
        lock(&self.0).pending.turn().map(slot)
    }

    /// The pending operations, from the oldest.
    pub(crate) fn pending(&self) -> Vec<Slot> {
        lock(&self.0).pending.members().map(slot).collect()
    }

    /// For the handle, which need not poll to learn it.
    pub(crate) fn is_complete(&self, slot: Slot) -> bool {
        lock(&self.0).entry(slot).phase == Phase::Complete
    }
}
