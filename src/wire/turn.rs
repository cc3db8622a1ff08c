//! A lock that its holder may take again, as code that MPI calls back does.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard};

use crate::sys::{lock, thread_token};

const NO_ONE: usize = 0;

pub(crate) struct Turns {
    mutex: Mutex<()>,
    /// A thread only ever looks for its own token here: `Relaxed`.
    holder: AtomicUsize,
}

pub(crate) struct Turn {
    turns: &'static Turns,
    _guard: MutexGuard<'static, ()>,
}

impl Turns {
    pub(crate) const fn new() -> Self {
        Self { mutex: Mutex::new(()), holder: AtomicUsize::new(NO_ONE) }
    }

    #[inline]
    pub(super) fn is_ours(&self) -> bool {
        self.holder.load(Ordering::Relaxed) == thread_token()
    }

    /// `None` if it is this thread's turn already.
    #[inline]
    pub(crate) fn take(&'static self) -> Option<Turn> {
        (!self.is_ours()).then(|| {
            let guard = lock(&self.mutex);
            self.holder.store(thread_token(), Ordering::Relaxed);
            Turn { turns: self, _guard: guard }
        })
    }
}

impl Drop for Turn {
    #[inline]
    fn drop(&mut self) {
        self.turns.holder.store(NO_ONE, Ordering::Relaxed);
    }
}
