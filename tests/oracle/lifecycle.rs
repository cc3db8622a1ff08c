//! The lifecycle and its rings, against plain lists.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::task::{Wake, Waker};

use fastrand::Rng;

use crate::for_each_seed;
use crate::guard::{Cancel, Lifecycle, Polled, Slot, Tally};

#[derive(Default)]
struct Operation {
    /// Its outcome.
    number: u32,
    in_flight: Rc<Cell<usize>>,
}

impl Tally for Operation {
    fn count_start(&mut self, is_pending: bool) {
        self.in_flight.update(|count| count + usize::from(is_pending));
    }

    fn count_end(&mut self) {
        self.in_flight.update(|count| count - 1);
    }
}

/// Records that the task of an operation was woken.
struct Task(u32, Arc<Mutex<Vec<u32>>>);

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        self.1.lock().unwrap().push(self.0);
        if self.0.is_multiple_of(7) {
            // A broken waker, which unwinds without a message.
            std::panic::resume_unwind(Box::new(()));
        }
    }
}

/// A ring: its members from the oldest, and the one whose turn is next.
#[derive(Default)]
struct List {
    members: Vec<Slot>,
    cursor: usize,
}

impl List {
    fn remove(&mut self, slot: Slot) -> bool {
        let Some(index) = self.members.iter().position(|it| *it == slot) else { return false };
        self.members.remove(index);
        self.cursor = (self.cursor - usize::from(index < self.cursor)) % self.members.len().max(1);
        true
    }

    fn turn(&mut self) -> Option<Slot> {
        let slot = *self.members.get(self.cursor)?;
        self.cursor = (self.cursor + 1) % self.members.len();
        Some(slot)
    }
}

#[derive(Clone, Copy)]
struct Entry {
    slot: Slot,
    number: u32,
    is_complete: bool,
    has_handle: bool,
    cancel: Cancel,
}

#[derive(Default)]
struct Oracle {
    entries: Vec<Entry>,
    free: Vec<Slot>,
    spares: usize,
    pending: List,
    awaited: List,
    in_flight: Rc<Cell<usize>>,
    /// The tasks that this step must wake, and those that it did.
    due: Vec<u32>,
    woken: Arc<Mutex<Vec<u32>>>,
}

type Operations = Lifecycle<Operation, u32>;

impl Oracle {
    fn start(&mut self, operations: &Operations, number: u32, is_pending: bool) {
        let (slot, spare) = operations.begin(0);
        assert!(self.entries.iter().all(|entry| entry.slot != slot));
        assert!(self.free.is_empty() || self.free.contains(&slot), "a free slot was passed over");
        assert_eq!(spare.is_some(), self.spares > 0);
        self.free.retain(|free| *free != slot);
        self.spares = self.spares.saturating_sub(1);
        let operation = Operation { number, in_flight: Rc::clone(&self.in_flight) };
        if is_pending {
            operations.park(slot, operation);
            self.pending.members.push(slot);
            self.entries.push(Entry {
                slot,
                number,
                is_complete: false,
                has_handle: true,
                cancel: Cancel::No,
            });
        } else {
            operations.give_up(slot, operation);
            self.free.push(slot);
            self.spares += 1;
        }
    }

    fn wake(&mut self, entry: Entry) {
        if self.awaited.remove(entry.slot) {
            self.due.push(entry.number);
        }
    }

    fn vacate(&mut self, index: usize) {
        self.free.push(self.entries.remove(index).slot);
    }

    fn poll(&mut self, operations: &Operations, index: usize, collect: bool, is_done: bool) {
        let entry = self.entries[index];
        let polled = operations.poll(entry.slot, 0, collect, |operation, cancel, has_handle| {
            assert!(!entry.is_complete && cancel == entry.cancel && has_handle == entry.has_handle);
            let poll_by = |thread| operations.poll(entry.slot, thread, false, |_, _, _| None);
            assert!(matches!((poll_by(0), poll_by(1)), (Polled::Reentered, Polled::Busy)));
            is_done.then_some(operation.number)
        });
        if !entry.is_complete && !is_done {
            return assert!(matches!(polled, Polled::Pending));
        }
        self.spares += usize::from(self.pending.remove(entry.slot));
        self.wake(entry);
        if collect || !entry.has_handle {
            assert!(matches!(polled, Polled::Over(number) if number == entry.number));
            self.vacate(index);
            let late = operations.poll(entry.slot, 1, false, |_, _, _| unreachable!("it is free"));
            assert!(matches!(late, Polled::Complete));
        } else {
            assert!(matches!(polled, Polled::Complete));
            self.entries[index].is_complete = true;
        }
    }

    fn take(&mut self, operations: &Operations, index: usize, is_chosen: bool, is_done: bool) {
        let Entry { slot, number, is_complete, cancel, .. } = self.entries[index];
        let is_plain =
            !is_complete && cancel == Cancel::No && !self.awaited.members.contains(&slot);
        let taken = operations.take_if(slot, 0, |_| is_chosen);
        assert_eq!(taken.as_ref().map(|it| it.number), (is_plain && is_chosen).then_some(number));
        let Some(operation) = taken else { return };
        let poll_by = |thread| operations.poll(slot, thread, false, |_, _, _| None);
        assert!(matches!((poll_by(0), poll_by(1)), (Polled::Reentered, Polled::Busy)));
        if !is_done {
            return operations.put_back(slot, operation);
        }
        operations.collect(slot, operation);
        assert!(matches!(poll_by(1), Polled::Complete));
        self.spares += usize::from(self.pending.remove(slot));
        self.vacate(index);
    }

    fn use_handle(&mut self, operations: &Operations, index: usize, rng: &mut Rng) {
        let entry @ Entry { slot, number, is_complete, .. } = self.entries[index];
        assert_eq!(operations.is_complete(slot), is_complete);
        match rng.u8(..8) {
            0 => self.poll(operations, index, true, rng.bool()),
            1 => {
                assert_eq!(operations.abandon(slot), is_complete.then_some(number));
                self.entries[index].has_handle = false;
                if is_complete { self.vacate(index) } else { self.wake(entry) }
            }
            6 | 7 => self.take(operations, index, rng.u8(..4) > 0, rng.bool()),
            2 => {
                let cancel = rng.choice([Cancel::Imposed, Cancel::Requested]).unwrap();
                operations.cancel(slot, cancel);
                if entry.cancel != Cancel::Requested {
                    self.entries[index].cancel = cancel;
                }
            }
            _ => {
                operations
                    .watch(slot, Waker::from(Arc::new(Task(number, Arc::clone(&self.woken)))));
                if is_complete {
                    self.due.push(number);
                } else if !self.awaited.members.contains(&slot) {
                    self.awaited.members.push(slot);
                }
            }
        }
    }

    fn step(&mut self, operations: &Operations, number: u32, crowd: usize, rng: &mut Rng) {
        match (rng.u8(..12), rng.choice(0..self.entries.len())) {
            (0..3, _) if self.entries.len() < crowd => {
                self.start(operations, number, rng.u8(..5) > 0)
            }
            (3, _) => assert_eq!(operations.next_pending(), self.pending.turn()),
            (4, _) => {
                let (turn, members) = (self.awaited.turn(), &self.awaited.members);
                let expected = turn.map(|turn| [members[0], members[members.len() - 1], turn]);
                assert_eq!(operations.awaited(), expected);
            }
            (5, _) if rng.bool() => {
                let oldest = self.awaited.members.first();
                let entry = self.entries.iter().find(|entry| Some(&entry.slot) == oldest).copied();
                assert_eq!(operations.wake_one(), entry.is_some());
                entry.into_iter().for_each(|entry| self.wake(entry));
            }
            (7.., Some(index)) if self.entries[index].has_handle => {
                self.use_handle(operations, index, rng)
            }
            (6.., Some(index)) => self.poll(operations, index, false, rng.bool()),
            _ => {}
        }
        assert_eq!(operations.pending(), self.pending.members);
        assert_eq!(self.in_flight.get(), self.pending.members.len());
        assert_eq!(std::mem::take(&mut *self.woken.lock().unwrap()), std::mem::take(&mut self.due));
    }
}

#[test]
fn operations_come_and_go() {
    for_each_seed(100, |mut rng| {
        let (operations, mut oracle, crowd) =
            (Lifecycle::new(), Oracle::default(), rng.usize(1..12));
        (0..500).for_each(|number| oracle.step(&operations, number, crowd, &mut rng));
    });
}

#[test]
fn a_burst_leaves_only_so_many_spares() {
    let operations = Operations::new();
    let slots: Vec<Slot> = (0..2000).map(|_| operations.begin(0).0).collect();
    slots.into_iter().for_each(|slot| operations.give_up(slot, Operation::default()));
    assert_eq!(std::iter::from_fn(|| operations.begin(0).1).count(), 1024);
}
