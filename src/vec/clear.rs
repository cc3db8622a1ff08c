//! The indices of a buffer that are known to need no ruling by the guard.
//!
//! They are plain numbers in the buffer, so that in a loop over `v[i]` one comparison stands for
//! the guard.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

/// Elements from `start` on that can be read, all within the buffer's length.
#[derive(Debug)]
pub(super) struct Clear {
    start: u32,
    len: u32,
    /// Whether they can be written too. A send under `&self` clears it, and only `&mut self` reads
    /// it, after that borrow has ended: `Relaxed`.
    is_writable: AtomicBool,
}

/// The start and the length of as much of `range` as fits.
#[inline]
pub(super) fn narrow(range: &Range<usize>) -> (u32, u32) {
    let [start, end] = [range.start, range.end].map(|index| index.min(u32::MAX as usize) as u32);
    (start, end.saturating_sub(start))
}

impl Clear {
    pub(super) const fn none() -> Self {
        Self { start: 0, len: 0, is_writable: AtomicBool::new(false) }
    }

    /// `range` can be read and written.
    #[inline]
    pub(super) fn all(range: Range<usize>) -> Self {
        let (start, len) = narrow(&range);
        Self::at(start, len)
    }

    /// The same, as `narrow` gives it.
    #[inline]
    pub(super) fn at(start: u32, len: u32) -> Self {
        Self { start, len, is_writable: AtomicBool::new(true) }
    }

    #[inline]
    fn range(&self) -> Range<usize> {
        self.start as usize..self.start as usize + self.len as usize
    }

    #[inline]
    pub(super) fn reads(&self, index: usize) -> bool {
        index.wrapping_sub(self.start as usize) < self.len as usize
    }

    #[inline]
    pub(super) fn writes(&mut self, index: usize) -> bool {
        self.reads(index) && *self.is_writable.get_mut()
    }

    #[inline]
    pub(super) fn reads_all(&self, indices: &Range<usize>) -> bool {
        self.range().start <= indices.start && indices.end <= self.range().end
    }

    #[inline]
    pub(super) fn writes_all(&mut self, indices: &Range<usize>) -> bool {
        self.reads_all(indices) && *self.is_writable.get_mut()
    }

    #[inline]
    pub(super) fn forbid_writes(&self) {
        self.is_writable.store(false, Ordering::Relaxed);
    }

    /// Keeps the longer of the two sides of `taken`.
    #[inline]
    pub(super) fn exclude(&mut self, taken: Range<usize>) {
        let Range { start, end } = self.range();
        let (before, after) = (start..end.min(taken.start), start.max(taken.end)..end);
        (self.start, self.len) = narrow(if before.len() >= after.len() { &before } else { &after });
    }
}
