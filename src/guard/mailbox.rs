//! Where a faulting thread leaves its fault and sleeps until another thread answers.
//!
//! [`Mailbox::submit`] runs in the signal handler: it uses only atomics and futexes.

use std::time::Duration;

use crate::sync::{AtomicU8, AtomicUsize, Futex, Mutex, Ordering, lock};

const FREE: u32 = 0;
const FILLING: u32 = 1;
const POSTED: u32 = 2;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Fault {
    pub(crate) address: usize,
    /// `None` where the processor does not say.
    pub(crate) is_write: Option<bool>,
    pub(crate) thread: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Answer {
    Retry = 3,
    Foreign,
    Abort,
}

#[derive(Debug)]
struct Pigeonhole {
    /// `FREE`, `FILLING`, `POSTED` or an [`Answer`], in that order.
    state: Futex,
    address: AtomicUsize,
    is_write: AtomicU8,
    thread: AtomicUsize,
}

/// `N` is what the servers remember about a fault while it waits.
#[derive(Debug)]
pub(crate) struct Mailbox<N> {
    holes: Box<[Pigeonhole]>,
    /// No hole from here on has ever been used.
    used: AtomicUsize,
    bell: Futex,
    /// The lock also makes sure that each fault is answered once.
    notes: Mutex<Vec<Option<N>>>,
}

impl<N: Default> Mailbox<N> {
    pub(crate) fn new(capacity: usize) -> Self {
        let hole = |_| Pigeonhole {
            state: Futex::new(FREE),
            address: AtomicUsize::new(0),
            is_write: AtomicU8::new(0),
            thread: AtomicUsize::new(0),
        };
        Self {
            holes: (0..capacity).map(hole).collect(),
            used: AtomicUsize::new(0),
            bell: Futex::new(0),
            notes: Mutex::new((0..capacity).map(|_| None).collect()),
        }
    }

    /// Posts `fault` and sleeps until it is answered. `None` if every hole is taken.
    pub(crate) fn submit(&self, fault: Fault) -> Option<Answer> {
        // Acquire pairs with the store of `FREE`: the last fault here has been read.
        let take = |hole: &Pigeonhole| {
            hole.state.compare_exchange(FREE, FILLING, Ordering::Acquire, Ordering::Relaxed).is_ok()
        };
        let index = self.holes.iter().position(take)?;
        let hole = self.holes.get(index)?;
        hole.address.store(fault.address, Ordering::Relaxed);
        hole.is_write.store(fault.is_write.map_or(2, u8::from), Ordering::Relaxed);
        hole.thread.store(fault.thread, Ordering::Relaxed);
        self.used.fetch_max(index + 1, Ordering::Relaxed);
        // Pairs with the load in `posted`, for the fields above.
        hole.state.store(POSTED, Ordering::Release);
        // Pairs with the load in `attend`: whoever hears this ring sees the fault.
        self.bell.fetch_add(1, Ordering::Release);
        self.bell.wake_all();
        loop {
            // Pairs with the store in `serve`: the protection was lifted before the retry.
            let state = hole.state.load(Ordering::Acquire);
            let answers = [Answer::Retry, Answer::Foreign, Answer::Abort];
            if let Some(answer) = answers.into_iter().find(|answer| *answer as u32 == state) {
                hole.state.store(FREE, Ordering::Release);
                return Some(answer);
            }
            hole.state.wait(POSTED, None);
        }
    }

    fn posted(&self) -> impl Iterator<Item = (usize, &Pigeonhole)> {
        let used = self.holes.iter().take(self.used.load(Ordering::Relaxed));
        used.enumerate().filter(|(_, hole)| hole.state.load(Ordering::Acquire) == POSTED)
    }

    pub(crate) fn has_waiters(&self) -> bool {
        self.posted().next().is_some()
    }

    /// Shows `visit` what is remembered about each fault that was left waiting.
    pub(crate) fn for_each_note(&self, visit: impl FnMut(&mut N)) {
        let mut notes = lock(&self.notes);
        notes.iter_mut().take(self.used.load(Ordering::Relaxed)).flatten().for_each(visit);
    }

    /// Puts each waiting fault before `judge`, and says whether any is left waiting.
    pub(crate) fn serve(&self, mut judge: impl FnMut(Fault, &mut N) -> Option<Answer>) -> bool {
        let mut notes = lock(&self.notes);
        let mut left_waiting = false;
        for (index, hole) in self.posted() {
            let fault = Fault {
                address: hole.address.load(Ordering::Relaxed),
                is_write: Some(hole.is_write.load(Ordering::Relaxed))
                    .filter(|code| *code < 2)
                    .map(|code| code == 1),
                thread: hole.thread.load(Ordering::Relaxed),
            };
            let Some(answer) = judge(fault, notes[index].get_or_insert_with(N::default)) else {
                left_waiting = true;
                continue;
            };
            notes[index] = None;
            hole.state.store(answer as u32, Ordering::Release);
            hole.state.wake_all();
        }
        left_waiting
    }

    /// Serves faults as they come, until `stop`. Those left waiting are seen again every `tick`.
    pub(crate) fn attend(
        &self,
        tick: Duration,
        stop: impl Fn() -> bool,
        mut judge: impl FnMut(Fault, &mut N) -> Option<Answer>,
    ) {
        loop {
            // Read before serving, so that a ring in between ends the sleep at once.
            let rings = self.bell.load(Ordering::Acquire);
            let left_waiting = self.serve(&mut judge);
            if stop() {
                return;
            }
            self.bell.wait(rings, left_waiting.then_some(tick));
        }
    }
}
