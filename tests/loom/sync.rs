//! The names of `src/sync.rs`, from loom.

use std::ops::Deref;
use std::time::Duration;

use loom::sync::Condvar;
use loom::sync::atomic::AtomicU32;
pub(crate) use loom::sync::atomic::{AtomicU8, AtomicUsize, Ordering};
pub(crate) use loom::sync::{Mutex, MutexGuard};

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap()
}

/// The kernel's side of a futex. No sleep times out, so a lost wake-up shows as a deadlock.
#[derive(Debug)]
pub(crate) struct Futex {
    word: AtomicU32,
    queue: Mutex<()>,
    sleepers: Condvar,
}

impl Futex {
    pub(crate) fn new(value: u32) -> Self {
        Self { word: AtomicU32::new(value), queue: Mutex::new(()), sleepers: Condvar::new() }
    }

    pub(crate) fn wait(&self, expected: u32, _: Option<Duration>) {
        let queue = lock(&self.queue);
        if self.word.load(Ordering::Relaxed) == expected {
            drop(self.sleepers.wait(queue));
        }
    }

    pub(crate) fn wake_all(&self) {
        let _queue = lock(&self.queue);
        self.sleepers.notify_all();
    }
}

impl Deref for Futex {
    type Target = AtomicU32;

    fn deref(&self) -> &AtomicU32 {
        &self.word
    }
}
