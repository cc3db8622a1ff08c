//! The names of `src/sync.rs`, for one thread.

use std::ops::Deref;
use std::sync::MutexGuard;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

pub(crate) use std::sync::Mutex;
pub(crate) use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.try_lock().expect("this thread holds the lock already")
}

#[derive(Debug)]
pub(crate) struct Futex(AtomicU32);

impl Futex {
    pub(crate) fn new(value: u32) -> Self {
        Self(AtomicU32::new(value))
    }

    pub(crate) fn wait(&self, _: u32, _: Option<Duration>) {
        unreachable!("no other thread could end the sleep");
    }

    pub(crate) fn wake_all(&self) {}
}

impl Deref for Futex {
    type Target = AtomicU32;

    fn deref(&self) -> &AtomicU32 {
        &self.0
    }
}
