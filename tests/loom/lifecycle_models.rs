//! Handles and wakers against completion.

use std::sync::Arc;
use std::task::{Wake, Waker};

use loom::sync::atomic::AtomicBool;
use loom::thread;

use crate::guard::{Lifecycle, Transport};
use crate::model;
use crate::sync::{AtomicUsize, Ordering};

/// An operation whose buffer checks that it is not freed while MPI is using it.
struct Operation {
    is_done: Arc<AtomicBool>,
}

impl Drop for Operation {
    fn drop(&mut self) {
        assert!(
            std::thread::panicking() || self.is_done.load(Ordering::Acquire),
            "freed while in flight"
        );
    }
}

#[derive(Default)]
struct Network {
    discarded: usize,
}

impl Transport for Network {
    type Operation = Operation;
    type Outcome = ();

    fn test(&mut self, operation: &mut Operation) -> bool {
        operation.is_done.load(Ordering::Acquire)
    }

    fn retire(&mut self, _: Operation) {}

    fn discard(&mut self, (): ()) {
        self.discarded += 1;
    }
}

/// Starts an operation, and a thread that completes it and then reaps.
fn start(lifecycle: &Arc<Lifecycle<Network>>) -> (crate::guard::Slot, thread::JoinHandle<()>) {
    let is_done = Arc::new(AtomicBool::new(false));
    let slot = lifecycle.with(|table| table.insert(Operation { is_done: Arc::clone(&is_done) }));
    let lifecycle = Arc::clone(lifecycle);
    let completer = thread::spawn(move || {
        is_done.store(true, Ordering::Release);
        lifecycle.with(|table| table.sweep(|_| true));
    });
    (slot, completer)
}

#[test]
fn drop_against_completion() {
    model(|| {
        let lifecycle = Arc::new(Lifecycle::new(Network::default()));
        let (first, first_completer) = start(&lifecycle);
        let collected = lifecycle.with(|table| table.collect(first)).is_some();
        // The slot is reused, and must not be given the first operation's outcome.
        let (second, second_completer) = start(&lifecycle);
        [first_completer, second_completer].into_iter().for_each(|thread| thread.join().unwrap());
        lifecycle.with(|table| {
            assert!(table.pending_count() == 0 && table.collect(second).is_some());
            assert_eq!(
                table.transport.discarded + usize::from(collected),
                1,
                "one outcome, reported once"
            );
        });
    });
}

#[test]
fn waker_against_completion() {
    struct Task {
        lifecycle: Arc<Lifecycle<Network>>,
        wakes: AtomicUsize,
    }
    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            // An executor may poll at once, so the lock must be free.
            assert_eq!(self.lifecycle.with(|table| table.pending_count()), 0);
            self.wakes.fetch_add(1, Ordering::Relaxed);
        }
    }
    model(|| {
        let lifecycle = Arc::new(Lifecycle::new(Network::default()));
        let task = Arc::new(Task { lifecycle: Arc::clone(&lifecycle), wakes: AtomicUsize::new(0) });
        let (slot, completer) = start(&lifecycle);
        let was_ready = lifecycle.with(|table| table.poll(slot));
        if !was_ready {
            lifecycle.with(|table| table.watch(slot, Waker::from(Arc::clone(&task))));
        }
        completer.join().unwrap();
        assert_eq!(task.wakes.load(Ordering::Relaxed), usize::from(!was_ready));
        assert!(lifecycle.with(|table| !table.is_any_awaited() && table.collect(slot).is_some()));
    });
}
