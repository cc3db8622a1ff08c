//! Writing new elements at a buffer's end.
//!
//! Memory is readied one huge page at a time, so that the page is still in the cache, where the
//! kernel's clearing left it, when it is filled.

use std::mem::MaybeUninit;
use std::ops::{ControlFlow, RangeBounds};
use std::panic::Location;
use std::sync::atomic::Ordering;

use super::{GuardedVec, bytes_of, notes, or_panic};
use crate::element::Element;
use crate::guard::Intent;
use crate::lease::Selection;
use crate::vec::clear::Clear;
use crate::{progress, sys};

impl<T: Element> GuardedVec<T> {
    /// The length that the buffer can reach in memory that is ready.
    #[inline(always)]
    fn prepared(&self) -> usize {
        self.region.as_ref().map_or(0, |region| notes(region).prepared.load(Ordering::Relaxed))
    }

    /// Makes room for `count` more elements, and readies the memory for the first of them.
    #[inline(never)]
    #[track_caller]
    fn prepare_next(&mut self, count: usize) {
        or_panic(self.make_room(count));
        self.prepare(self.len + count.min(sys::huge_page_size() / size_of::<T>()).max(1));
    }

    /// Makes room for `count` more elements, and waits until they may be written. The memory of
    /// the first is then ready.
    #[inline]
    #[track_caller]
    fn admit_more(&mut self, count: usize) {
        let end = self.len.saturating_add(count);
        if count > 0 && end > self.prepared() {
            self.prepare_next(count);
        }
        // Not in a closure, which a warning would name in place of the caller.
        let room = or_panic(Selection::range(self.len..end, end));
        or_panic(self.admit_write(&room));
    }

    /// Makes room for `count` more elements, and has any wait for that room name `site`.
    pub(in crate::vec) fn admit_room(&mut self, count: usize, site: &'static Location<'static>) {
        or_panic(self.make_room(count));
        if let Some(region) = &self.region {
            let room = bytes_of::<T>(self.len..self.len + count);
            or_panic(progress::admit(region, &room, Intent::Write, site));
        }
    }

    /// The room behind the elements, once no operation needs it.
    ///
    /// # Examples
    /// ```
    /// let mut values = guarded_mpi::GuardedVec::with_capacity(4);
    /// values.spare_capacity_mut()[0].write(7);
    /// // SAFETY: that element has been written.
    /// unsafe { values.set_len(1) };
    /// assert_eq!(values, [7]);
    /// ```
    #[track_caller]
    pub fn spare_capacity_mut(&mut self) -> &mut [MaybeUninit<T>] {
        let (len, capacity) = (self.len, self.capacity());
        or_panic(self.admit_write(&or_panic(Selection::range(len.., capacity))));
        // SAFETY: the room is the buffer's, and no operation needs it or can start meanwhile.
        unsafe { std::slice::from_raw_parts_mut(self.start().add(len).cast(), capacity - len) }
    }

    /// Appends a copy of the elements in `range`.
    ///
    /// # Panics
    /// If the range is out of bounds.
    ///
    /// # Examples
    /// ```
    /// let mut values = guarded_mpi::guarded_vec![1, 2, 3];
    /// values.extend_from_within(1..);
    /// assert_eq!(values, [1, 2, 3, 2, 3]);
    /// ```
    #[track_caller]
    pub fn extend_from_within(&mut self, range: impl RangeBounds<usize>) {
        let range = or_panic(Selection::resolve(range, self.len));
        or_panic(self.make_room(range.len()));
        or_panic(self.slice(range.clone()));
        let source = self.start().wrapping_add(range.start);
        // SAFETY: the elements were admitted, and stay where they are, since there is room. The slots
        // lie behind them, and each is written.
        unsafe {
            self.append_with(range.len(), |first, slots| {
                slots.write_copy_of_slice(std::slice::from_raw_parts(
                    source.add(first),
                    slots.len(),
                ));
            });
        }
    }

    #[cold]
    #[inline(never)]
    #[track_caller]
    fn admit_one_more(&mut self) {
        self.admit_more(1);
    }

    #[inline(always)]
    #[track_caller]
    pub(in crate::vec) fn append_one(&mut self, element: T) {
        let len = self.len;
        if len >= self.prepared() || *self.may_be_claimed.get_mut() {
            self.admit_one_more();
        }
        // SAFETY: there is room for it, which no operation needs.
        unsafe { self.pointer.add(len).write(element) };
        self.len = len + 1;
    }

    /// Appends `count` elements. `fill` gets them in runs, each with the number that came before.
    ///
    /// # Safety
    /// `fill` must initialize the whole run, or panic.
    #[inline]
    #[track_caller]
    pub(in crate::vec) unsafe fn append_with(
        &mut self,
        count: usize,
        mut fill: impl FnMut(usize, &mut [MaybeUninit<T>]),
    ) {
        let (start, end) = (self.len, self.len.saturating_add(count));
        if end > self.prepared() || *self.may_be_claimed.get_mut() {
            // SAFETY: the caller's promise.
            return unsafe { self.append_in_runs(count, fill) };
        }
        // SAFETY: there is room for them, which no operation needs.
        fill(0, unsafe { std::slice::from_raw_parts_mut(self.start().add(start).cast(), count) });
        self.len = end;
    }

    /// Widens the hints. They hold without that, so a short append does not pay for it.
    #[inline]
    fn note_appended(&mut self) {
        if !*self.may_be_claimed.get_mut() {
            self.clear = Clear::all(0..self.len);
        }
    }

    /// # Safety
    /// As for `append_with`.
    #[inline(never)]
    #[track_caller]
    unsafe fn append_in_runs(
        &mut self,
        count: usize,
        mut fill: impl FnMut(usize, &mut [MaybeUninit<T>]),
    ) {
        self.admit_more(count);
        let (start, end) = (self.len, self.len + count);
        loop {
            let (first, run) = (self.len, self.prepared().clamp(self.len, end) - self.len);
            // SAFETY: the room was reserved and admitted above.
            fill(first - start, unsafe {
                std::slice::from_raw_parts_mut(self.start().add(first).cast(), run)
            });
            self.len += run;
            if self.len == end {
                return self.note_appended();
            }
            self.prepare_next(end - self.len);
        }
    }

    /// Appends what `elements` yields, up to its first `None` or its panic. Its size hint only
    /// steers how much room is made.
    #[inline]
    #[track_caller]
    pub(in crate::vec) fn append_all(&mut self, mut elements: impl Iterator<Item = T>) {
        self.reserve(elements.size_hint().0);
        while let Some(first) = elements.next() {
            // A hint that stays too high must not move a buffer that has room.
            let spare = Some(self.capacity() - self.len).filter(|spare| *spare > 0);
            let expected =
                elements.size_hint().0.saturating_add(1).min(spare.unwrap_or(usize::MAX));
            if expected > self.prepared().saturating_sub(self.len) {
                self.prepare_next(expected);
            }
            self.append_one(first);
            // Spare room may be in flight, and only an element that does come may wait for that.
            if !*self.may_be_claimed.get_mut() && self.fill_prepared(&mut elements).is_continue() {
                break;
            }
        }
        self.note_appended();
    }

    /// Appends until `elements` ends, or breaks when the memory that is ready is full. No operation
    /// may have a claim. The loop calls nothing of ours, so that it can be vectorized.
    #[inline(always)]
    fn fill_prepared(&mut self, elements: &mut impl Iterator<Item = T>) -> ControlFlow<()> {
        let (start, end) = (self.pointer, self.prepared());
        if self.len >= end {
            return ControlFlow::Break(());
        }
        let mut len = PendingLen { value: self.len, home: &mut self.len };
        elements.try_for_each(|element| {
            // An iterator that overrides `try_fold` could go on after a break.
            assert!(len.value < end);
            // SAFETY: the index is below `end`, and so within the capacity. No operation needs it.
            unsafe { start.add(len.value).write(element) };
            len.value += 1;
            if len.value < end { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })
    }
}

/// A length that stays in a register during a loop, and is stored even if the loop panics.
struct PendingLen<'a> {
    value: usize,
    home: &'a mut usize,
}

impl Drop for PendingLen<'_> {
    #[inline]
    fn drop(&mut self) {
        *self.home = self.value;
    }
}
