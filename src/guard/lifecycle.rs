//! The life of every operation: pending, complete, collected. A dropped one is parked until it
//! completes, so what it owns outlives MPI's use of it.

use std::num::NonZeroU32;
use std::panic::catch_unwind;
use std::task::Waker;

use crate::sync::{Mutex, lock};

/// The most operations that one call to [`Table::reap`] retires.
const REAP_BATCH: usize = 8;

/// With this many pending, a reap that finds nothing is followed by a rest: MPI's tests get
/// slower as its queues grow.
const CROWD: usize = 256;

/// What moves operations along. It is only called under the lifecycle's lock.
pub(crate) trait Transport {
    type Operation;
    type Outcome;

    /// Whether the operation has finished with its buffers.
    fn test(&mut self, operation: &mut Self::Operation) -> bool;

    fn retire(&mut self, operation: Self::Operation) -> Self::Outcome;

    /// Takes the outcome of an operation whose handle was dropped.
    fn discard(&mut self, outcome: Self::Outcome);
}

/// Names an operation until it is collected or abandoned.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Slot(NonZeroU32);

impl Slot {
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

enum Entry<O> {
    Free,
    /// The position in `Table::pending`.
    Pending(usize),
    Complete(O),
}

pub(crate) struct Pending<P> {
    pub(crate) operation: P,
    /// `None` once the handle is gone.
    slot: Option<Slot>,
    waker: Option<Waker>,
}

impl<P> Pending<P> {
    pub(crate) fn has_handle(&self) -> bool {
        self.slot.is_some()
    }

    pub(crate) fn is_awaited(&self) -> bool {
        self.waker.is_some()
    }
}

pub(crate) struct Table<X: Transport> {
    pub(crate) transport: X,
    entries: Vec<Entry<X::Outcome>>,
    free: Vec<Slot>,
    pending: Vec<Pending<X::Operation>>,
    /// `reap` goes on just below this position.
    cursor: usize,
    /// How many reaps to skip.
    rest: usize,
    awaited: usize,
    /// Wakers run arbitrary code, so they are woken and dropped after the lock is released.
    to_wake: Vec<Waker>,
}

pub(crate) struct Lifecycle<X: Transport>(Mutex<Table<X>>);

impl<X: Transport> Lifecycle<X> {
    pub(crate) fn new(transport: X) -> Self {
        Self(Mutex::new(Table {
            transport,
            entries: Vec::new(),
            free: Vec::new(),
            pending: Vec::new(),
            cursor: 0,
            rest: 0,
            awaited: 0,
            to_wake: Vec::new(),
        }))
    }

    #[inline]
    pub(crate) fn with<R>(&self, action: impl FnOnce(&mut Table<X>) -> R) -> R {
        let mut table = lock(&self.0);
        let result = action(&mut table);
        if !table.to_wake.is_empty() {
            let wakers = std::mem::take(&mut table.to_wake);
            drop(table);
            for waker in wakers {
                // One task's broken waker must not strand the others, or end the helper thread.
                let _ = catch_unwind(|| waker.wake());
            }
        }
        result
    }
}

impl<X: Transport> Table<X> {
    pub(crate) fn insert(&mut self, operation: X::Operation) -> Slot {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.entries.push(Entry::Free);
            let number = u32::try_from(self.entries.len()).ok().and_then(NonZeroU32::new);
            Slot(number.expect("memory runs out before slots do"))
        });
        self.entries[slot.index()] = Entry::Pending(self.pending.len());
        self.pending.push(Pending { operation, slot: Some(slot), waker: None });
        slot
    }

    pub(crate) fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub(crate) fn operations(&mut self) -> impl Iterator<Item = &mut X::Operation> {
        self.pending.iter_mut().map(|pending| &mut pending.operation)
    }

    /// The operation, while it is pending.
    pub(crate) fn operation(&mut self, slot: Slot) -> Option<&mut X::Operation> {
        self.position(slot).map(|position| &mut self.pending[position].operation)
    }

    fn position(&self, slot: Slot) -> Option<usize> {
        match self.entries[slot.index()] {
            Entry::Pending(position) => Some(position),
            _ => None,
        }
    }

    /// Whether the operation is complete, testing it if need be.
    pub(crate) fn poll(&mut self, slot: Slot) -> bool {
        self.position(slot).is_none_or(|position| self.poll_at(position))
    }

    fn poll_at(&mut self, position: usize) -> bool {
        if !self.transport.test(&mut self.pending[position].operation) {
            return false;
        }
        self.wake(position);
        let Pending { operation, slot, .. } = self.pending.swap_remove(position);
        if let Some(moved) = self.pending.get(position).and_then(|pending| pending.slot) {
            self.entries[moved.index()] = Entry::Pending(position);
        }
        let outcome = self.transport.retire(operation);
        match slot {
            Some(slot) => self.entries[slot.index()] = Entry::Complete(outcome),
            None => self.transport.discard(outcome),
        }
        true
    }

    /// Tests every operation that is `chosen`.
    pub(crate) fn sweep(&mut self, chosen: impl Fn(&Pending<X::Operation>) -> bool) {
        // Downwards, because retiring one moves the last into its place.
        for position in (0..self.pending.len()).rev() {
            if chosen(&self.pending[position]) {
                self.poll_at(position);
            }
        }
    }

    /// A bounded share of a sweep, so that its cost does not grow with what is in flight. Returns
    /// whether it retired a whole batch, in which case there may be more.
    #[inline]
    pub(crate) fn reap(&mut self, chosen: impl Fn(&Pending<X::Operation>) -> bool) -> bool {
        if self.rest > 0 {
            self.rest -= 1;
            return false;
        }
        let before = self.pending.len();
        for _ in 0..REAP_BATCH.min(before) {
            if self.cursor == 0 || self.cursor > self.pending.len() {
                self.cursor = self.pending.len();
            }
            self.cursor -= 1;
            if chosen(&self.pending[self.cursor]) && !self.poll_at(self.cursor) {
                self.rest =
                    if self.pending.len() == before && before > CROWD { REAP_BATCH } else { 0 };
                break;
            }
        }
        before - self.pending.len() == REAP_BATCH
    }

    /// Gives up the slot. The outcome is returned if there is one, and discarded when it comes.
    pub(crate) fn collect(&mut self, slot: Slot) -> Option<X::Outcome> {
        self.free.push(slot);
        match std::mem::replace(&mut self.entries[slot.index()], Entry::Free) {
            Entry::Complete(outcome) => Some(outcome),
            Entry::Pending(position) => {
                self.pending[position].slot = None;
                self.wake(position);
                None
            }
            Entry::Free => unreachable!("a slot is collected once"),
        }
    }

    /// Has `waker` woken when the operation completes, or at once if it has. Returns the waker
    /// that it replaces, for the caller to drop after the lock is released.
    pub(crate) fn watch(&mut self, slot: Slot, waker: Waker) -> Option<Waker> {
        let Some(position) = self.position(slot) else {
            self.to_wake.push(waker);
            return None;
        };
        let replaced = self.pending[position].waker.replace(waker);
        self.awaited += usize::from(replaced.is_none());
        replaced
    }

    pub(crate) fn is_any_awaited(&self) -> bool {
        self.awaited > 0
    }

    /// Wakes every awaiting task, so that it polls on its own thread.
    pub(crate) fn wake_all(&mut self) {
        (0..self.pending.len()).for_each(|position| self.wake(position));
    }

    fn wake(&mut self, position: usize) {
        if let Some(waker) = self.pending[position].waker.take() {
            self.awaited -= 1;
            self.to_wake.push(waker);
        }
    }
}
