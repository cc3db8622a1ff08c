//! The indices of a buffer that are known to need no ruling by the guard.
//!
//! They are plain numbers in the buffer, so that in a loop over `v[i]` one comparison stands for
//! the guard.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

/// Elements from `start` on, all within the buffer's length.
#[derive(Debug)]
pub(super) struct Clear {
    start: u32,
    readable: u32,
    /// No more than `readable`. A send under `&self` sets it to 0, and only `&mut self` reads it,
    /// after that borrow has ended: `Relaxed`.
    writable: AtomicU32,
}

/// The start and the length of as much of `range` as fits.
#[inline]
pub(super) fn narrow(range: &Range<usize>) -> (u32, u32) {
    let [start, end] = [range.start, range.end].map(|index| index.min(u32::MAX as usize) as u32);
    (start, end.saturating_sub(start))
}

impl Clear {
    pub(super) const fn none() -> Self {
        Self { start: 0, readable: 0, writable: AtomicU32::new(0) }
    }

    /// `range` can be read and written.
    #[inline]
    pub(super) fn all(range: Range<usize>) -> Self {
        let (start, len) = narrow(&range);
        Self { start, readable: len, writable: AtomicU32::new(len) }
    }

    #[inline]
    pub(super) fn reads(&self, index: usize) -> bool {
        index.wrapping_sub(self.start as usize) < self.readable as usize
    }

    #[inline]
    pub(super) fn writes(&mut self, index: usize) -> bool {
        index.wrapping_sub(self.start as usize) < *self.writable.get_mut() as usize
    }

    #[inline]
    pub(super) fn forbid_writes(&self) {
        self.writable.store(0, Ordering::Relaxed);
    }

    /// Keeps the longer of the two sides of `taken`.
    #[inline]
    pub(super) fn exclude(&mut self, taken: Range<usize>) {
        let (start, end) = (self.start as usize, (self.start + self.readable) as usize);
        let (before, after) = (start..end.min(taken.start), start.max(taken.end)..end);
        let was_writable = *self.writable.get_mut() == self.readable;
        *self = Self::all(if before.len() >= after.len() { before } else { after });
        if !was_writable {
            self.forbid_writes();
        }
    }
}
