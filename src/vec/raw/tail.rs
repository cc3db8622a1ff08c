//! The end of a buffer, cut off while some of its elements are removed.

use std::ops::Range;

use super::{GuardedVec, or_panic};
use crate::element::Element;

/// A buffer's elements from some index on. Dropping it gives them back, but for those in `gap`.
/// Leaking it leaves the buffer without any of them, as leaking a `Vec`'s `Drain` does.
pub(in crate::vec) struct Tail<'a, T: Element> {
    /// Its length stays where the tail starts.
    buffer: &'a mut GuardedVec<T>,
    /// That many elements follow, which are initialized, and which the guard has admitted.
    len: usize,
    is_writable: bool,
    pub(in crate::vec) gap: Range<usize>,
}

impl<'a, T: Element> Tail<'a, T> {
    /// Waits here for all that it will need, so that a warning or a panic names the caller.
    #[inline]
    #[track_caller]
    pub(in crate::vec) fn cut(
        buffer: &'a mut GuardedVec<T>,
        start: usize,
        is_writable: bool,
    ) -> Self {
        let len = match is_writable {
            true => or_panic(buffer.slice_mut(start..)).len(),
            false => or_panic(buffer.slice(start..)).len(),
        };
        buffer.truncate(start);
        Self { buffer, len, is_writable, gap: 0..0 }
    }

    #[inline]
    fn start(&self) -> *mut T {
        self.buffer.start().wrapping_add(self.buffer.len)
    }

    #[inline]
    pub(in crate::vec) fn as_slice(&self) -> &[T] {
        // SAFETY: see `len`. No operation can start while the buffer is borrowed.
        unsafe { std::slice::from_raw_parts(self.start(), self.len) }
    }

    #[inline]
    pub(in crate::vec) fn as_mut_slice(&mut self) -> &mut [T] {
        assert!(self.is_writable);
        // SAFETY: as above, and they were admitted for writing.
        unsafe { std::slice::from_raw_parts_mut(self.start(), self.len) }
    }

    /// Gives the elements back now.
    #[inline]
    pub(in crate::vec) fn close(&mut self) -> &mut GuardedVec<T> {
        let Range { start, end } = std::mem::replace(&mut self.gap, 0..0);
        assert!(start <= end && end <= self.len);
        if start < end && end < self.len {
            self.as_mut_slice().copy_within(end.., start);
        }
        self.buffer.len += std::mem::take(&mut self.len) - (end - start);
        self.buffer
    }
}

impl<T: Element> Drop for Tail<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.close();
    }
}
