//! Handles, pollers and wakers against completion.

use std::sync::Arc;
use std::task::{Wake, Waker};

use loom::cell::UnsafeCell;
use loom::thread::{self, JoinHandle};

use crate::guard::{Cancel, Lifecycle, Polled, Slot, Tally};
use crate::model;
use crate::sync::{AtomicUsize, Ordering};

/// It checks that it is counted once, and not freed while MPI is using it.
#[derive(Default)]
struct Operation {
    /// Its outcome.
    name: char,
    is_in_flight: bool,
    /// Two threads must not test it at once.
    request: UnsafeCell<()>,
}

impl Operation {
    /// Stands for `MPI_Test`.
    fn test(&mut self, is_done: bool) -> Option<char> {
        assert!(self.is_in_flight, "tested after its end");
        self.request.with_mut(|_| ());
        is_done.then_some(self.name)
    }
}

impl Tally for Operation {
    fn count_start(&mut self, is_pending: bool) {
        self.is_in_flight = is_pending;
    }

    fn count_end(&mut self) {
        assert!(std::mem::take(&mut self.is_in_flight), "ended twice");
    }
}

impl Drop for Operation {
    fn drop(&mut self) {
        assert!(std::thread::panicking() || !self.is_in_flight, "freed while in flight");
    }
}

type Operations = Arc<Lifecycle<Operation, char>>;

/// The number of the thread that has the handles.
const MAIN: usize = 0;

fn start(operations: &Operations, name: char) -> Slot {
    let (slot, spare) = operations.begin(MAIN);
    let mut operation = spare.unwrap_or_default();
    assert!(!operation.is_in_flight, "reused while in flight");
    operation.name = name;
    operations.park(slot, operation);
    slot
}

fn outcome(polled: Polled<char>) -> Option<char> {
    if let Polled::Over(outcome) = polled { Some(outcome) } else { None }
}

/// The handle polls, and MPI says that the operation is done.
fn collect(operations: &Operations, slot: Slot) -> Option<char> {
    outcome(operations.poll(slot, MAIN, true, |operation, _, _| operation.test(true)))
}

/// Another thread does the same. It returns an outcome that had no handle left.
fn complete(operations: &Operations, slot: Slot, thread: usize) -> JoinHandle<Option<char>> {
    let operations = Arc::clone(operations);
    thread::spawn(move || {
        outcome(operations.poll(slot, thread, false, |operation, _, _| operation.test(true)))
    })
}

struct Task {
    operations: Operations,
    wakes: AtomicUsize,
}

impl Task {
    fn new(operations: &Operations) -> Arc<Self> {
        Arc::new(Self { operations: Arc::clone(operations), wakes: AtomicUsize::new(0) })
    }

    fn watch(self: &Arc<Self>, slot: Slot) {
        self.operations.watch(slot, Waker::from(Arc::clone(self)));
    }

    fn wakes(&self) -> usize {
        self.wakes.load(Ordering::Relaxed)
    }
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        // An executor may poll at once, so the lock must be free.
        self.operations.pending();
        self.wakes.fetch_add(1, Ordering::Relaxed);
    }
}

#[test]
fn drop_against_completion() {
    model(|| {
        let operations = Arc::new(Lifecycle::new());
        let first = start(&operations, 'a');
        let completer = complete(&operations, first, 1);
        let dropped = operations.abandon(first);
        // The slot may be reused, and must not be given the first operation's outcome.
        let second = start(&operations, 'b');
        let discarded = completer.join().unwrap();
        assert_eq!(dropped.xor(discarded), Some('a'), "one outcome, reported once");
        assert_eq!(collect(&operations, second), Some('b'));
        assert_eq!(operations.pending(), []);
    });
}

#[test]
fn waker_against_completion() {
    model(|| {
        let operations = Arc::new(Lifecycle::new());
        let (slot, task) = (start(&operations, 'a'), Task::new(&operations));
        let completer = complete(&operations, slot, 1);
        task.watch(slot);
        completer.join().unwrap();
        assert_eq!((task.wakes(), operations.awaited()), (1, None));
        assert_eq!(collect(&operations, slot), Some('a'));
    });
}

#[test]
fn two_pollers_against_the_handle() {
    model(|| {
        let operations = Arc::new(Lifecycle::new());
        let slot = start(&operations, 'a');
        let pollers = [1, 2].map(|thread| complete(&operations, slot, thread));
        let early = collect(&operations, slot);
        assert_eq!(pollers.map(|poller| poller.join().unwrap()), [None, None]);
        assert_eq!(early.or_else(|| collect(&operations, slot)), Some('a'));
        assert_eq!(operations.pending(), []);
    });
}

/// The handle takes the short way, twice, and falls back on a poll if another thread was quicker.
#[test]
fn taking_against_a_poller() {
    model(|| {
        let operations = Arc::new(Lifecycle::new());
        let slot = start(&operations, 'a');
        let poller = complete(&operations, slot, 1);
        let taken = [false, true].into_iter().find_map(|is_done| {
            let mut operation = operations.take_if(slot, MAIN, |_| true)?;
            let outcome = operation.test(is_done);
            match outcome {
                Some(_) => operations.collect(slot, operation),
                None => operations.put_back(slot, operation),
            }
            outcome
        });
        assert_eq!(poller.join().unwrap(), None);
        assert_eq!(taken.or_else(|| collect(&operations, slot)), Some('a'));
        assert_eq!(operations.pending(), []);
    });
}

/// A request that comes while the operation is out is there for the next poll.
#[test]
fn cancel_against_a_poll() {
    fn poll(operations: &Operations, slot: Slot, thread: usize) -> Option<char> {
        outcome(operations.poll(slot, thread, false, |operation, cancel, _| {
            operation.test(cancel == Cancel::Requested)
        }))
    }
    model(|| {
        let operations = Arc::new(Lifecycle::new());
        let slot = start(&operations, 'a');
        let poller = thread::spawn({
            let operations = Arc::clone(&operations);
            move || poll(&operations, slot, 1)
        });
        operations.cancel(slot, Cancel::Requested);
        let dropped = operations.abandon(slot);
        let outcomes = [dropped, poller.join().unwrap(), poll(&operations, slot, MAIN)];
        assert_eq!(outcomes.into_iter().flatten().collect::<String>(), "a");
    });
}

/// MPI calls the program back, which polls the same operation and starts another.
#[test]
fn reentry_against_a_poller() {
    model(|| {
        let operations = Arc::new(Lifecycle::new());
        let slot = start(&operations, 'a');
        let poller = complete(&operations, slot, 1);
        let polled = operations.poll(slot, MAIN, true, |operation, _, _| {
            let again = operations.poll(slot, MAIN, false, |_, _, _| unreachable!("it is out"));
            assert!(matches!(again, Polled::Reentered));
            assert_eq!(collect(&operations, start(&operations, 'b')), Some('b'));
            operation.test(true)
        });
        assert!(!matches!(polled, Polled::Reentered), "another thread was taken for this one");
        poller.join().unwrap();
        assert_eq!(outcome(polled).or_else(|| collect(&operations, slot)), Some('a'));
    });
}

/// The future has moved to another task, which is the one that must be woken.
#[test]
fn new_waker_against_completion() {
    model(|| {
        let operations = Arc::new(Lifecycle::new());
        let slot = start(&operations, 'a');
        let [old, new] = [Task::new(&operations), Task::new(&operations)];
        old.watch(slot);
        let completer = complete(&operations, slot, 1);
        new.watch(slot);
        completer.join().unwrap();
        assert_eq!((new.wakes(), operations.awaited()), (1, None));
        assert_eq!(collect(&operations, slot), Some('a'));
    });
}

/// Where no helper may call MPI, tasks are woken in turn to poll for themselves.
#[test]
fn wake_in_turn_against_completion() {
    model(|| {
        let operations = Arc::new(Lifecycle::new());
        let (slot, task) = (start(&operations, 'a'), Task::new(&operations));
        task.watch(slot);
        let completer = complete(&operations, slot, 1);
        operations.wake_one();
        completer.join().unwrap();
        assert_eq!((task.wakes(), operations.awaited()), (1, None));
        assert_eq!(collect(&operations, slot), Some('a'));
    });
}
