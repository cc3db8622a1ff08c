//! A lock that its holder may take again, as code that MPI calls back does. Its waiters poll, as
//! those for MPI do.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::sys::thread_token;

const NO_ONE: usize = 0;

/// The token of the thread whose turn it is.
pub(crate) struct Turns(AtomicUsize);

/// It stays on its thread.
pub(crate) struct Turn(&'static Turns, PhantomData<*const ()>);

/// It is another thread's turn.
pub(crate) struct Taken;

impl Turns {
    pub(crate) const fn new() -> Self {
        Self(AtomicUsize::new(NO_ONE))
    }

    #[inline]
    pub(super) fn is_ours(&self) -> bool {
        // Relaxed: only this thread writes its own token.
        self.0.load(Ordering::Relaxed) == thread_token()
    }

    /// `None` if it is this thread's turn already.
    pub(crate) fn take(&'static self) -> Option<Turn> {
        loop {
            match self.try_take() {
                Ok(turn) => return turn,
                Err(Taken) => std::thread::yield_now(),
            }
        }
    }

    /// As `take`, unless it is another thread's turn.
    #[inline]
    pub(crate) fn try_take(&'static self) -> Result<Option<Turn>, Taken> {
        let own = thread_token();
        // Acquire pairs with the drop of the turn before.
        match self.0.compare_exchange(NO_ONE, own, Ordering::Acquire, Ordering::Relaxed) {
            Ok(_) => Ok(Some(Turn(self, PhantomData))),
            Err(holder) if holder == own => Ok(None),
            Err(_) => Err(Taken),
        }
    }
}

impl Drop for Turn {
    #[inline]
    fn drop(&mut self) {
        self.0.0.store(NO_ONE, Ordering::Release);
    }
}
