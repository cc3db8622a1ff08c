//! The methods that `Vec` has too.

use std::mem::MaybeUninit;

use super::raw::{GuardedVec, or_panic};
use crate::element::Element;
use crate::error::Result;
use crate::lease::Need;
use crate::sys::Contents;

/// As on `Vec`. Those that allocate panic if there is no memory, unless their name starts with
/// `try_`. Growing never waits: a send keeps the old memory, and a receive follows the elements.
/// Room that is not used takes no memory.
impl<T: Element> GuardedVec<T> {
    /// An empty buffer with room for exactly `capacity` elements.
    #[track_caller]
    pub fn with_capacity(capacity: usize) -> Self {
        or_panic(Self::try_with_capacity(capacity))
    }

    /// As [`with_capacity`](Self::with_capacity).
    ///
    /// # Errors
    /// If there is no memory.
    #[inline]
    pub fn try_with_capacity(capacity: usize) -> Result<Self> {
        Self::allocate(capacity, None, Contents::Any, Need::Required)
    }

    /// `len` copies of `element`.
    ///
    /// As with `vec!`, a large buffer of zeroes is not written, so each page is placed near the
    /// thread that first writes it. Up to 32 MiB, it may be a dropped buffer's memory instead,
    /// which is cleared. [`zeroed`](Self::zeroed) never is.
    #[track_caller]
    pub fn from_elem(element: T, len: usize) -> Self {
        if let Some(zeroes) = Self::from_zeroes(&element, len) {
            return zeroes;
        }
        let mut buffer = Self::with_capacity(len);
        buffer.append_from_fn(len, |_| element);
        buffer
    }

    /// `len` elements, each made from its index.
    ///
    /// # Examples
    /// ```
    /// assert_eq!(guarded_mpi::GuardedVec::from_fn(4, |i| i * i), [0, 1, 4, 9]);
    /// ```
    #[track_caller]
    pub fn from_fn(len: usize, element: impl FnMut(usize) -> T) -> Self {
        let mut buffer = Self::with_capacity(len);
        buffer.append_from_fn(len, element);
        buffer
    }

    #[inline]
    #[track_caller]
    fn append_from_fn(&mut self, count: usize, mut element: impl FnMut(usize) -> T) {
        let fill = |first: usize, slots: &mut [MaybeUninit<T>]| {
            for (index, slot) in slots.iter_mut().enumerate() {
                slot.write(element(first + index));
            }
        };
        // SAFETY: the loop writes every slot.
        unsafe { self.append_with(count, fill) };
    }

    /// Every element, once no receive is pending.
    #[inline]
    #[track_caller]
    pub fn as_slice(&self) -> &[T] {
        or_panic(self.slice(..))
    }

    /// Every element, once no operation needs any.
    #[inline]
    #[track_caller]
    pub fn as_mut_slice(&mut self) -> &mut [T] {
        or_panic(self.slice_mut(..))
    }

    /// Makes room for at least `additional` more elements.
    #[track_caller]
    pub fn reserve(&mut self, additional: usize) {
        or_panic(self.try_reserve(additional));
    }

    /// Makes room for exactly `additional` more elements, unless there is already.
    #[track_caller]
    pub fn reserve_exact(&mut self, additional: usize) {
        let capacity = self.capacity().max(self.len().saturating_add(additional));
        or_panic(self.set_capacity(capacity, false, Need::Required));
    }

    /// As [`reserve`](Self::reserve).
    ///
    /// # Errors
    /// If there is no memory. The buffer is then unchanged.
    ///
    /// # Examples
    /// ```
    /// let mut values = guarded_mpi::guarded_vec![1u64];
    /// assert!(values.try_reserve(1 << 55).is_err());
    /// assert_eq!(values, [1]);
    /// ```
    #[track_caller]
    pub fn try_reserve(&mut self, additional: usize) -> Result<()> {
        self.make_room(additional)
    }

    /// Lowers the capacity to the length, moving the elements if that frees much memory.
    #[track_caller]
    pub fn shrink_to_fit(&mut self) {
        let needed = (self.len() * size_of::<T>()).next_multiple_of(crate::sys::page_size());
        let moved = self.set_capacity(self.len(), 2 * needed < self.room(), Need::Optional);
        // Without memory to move to, they stay.
        or_panic(moved.or_else(|_| self.set_capacity(self.len(), false, Need::Required)));
    }

    /// Appends an element.
    #[inline]
    #[track_caller]
    pub fn push(&mut self, element: T) {
        self.append_one(element);
    }

    /// Removes the last element.
    #[track_caller]
    pub fn pop(&mut self) -> Option<T> {
        let last = self[self.len().checked_sub(1)?];
        self.truncate(self.len() - 1);
        Some(last)
    }

    /// Appends the elements of a slice.
    #[inline]
    #[track_caller]
    pub fn extend_from_slice(&mut self, elements: &[T]) {
        let fill = |first: usize, slots: &mut [MaybeUninit<T>]| {
            slots.write_copy_of_slice(&elements[first..][..slots.len()]);
        };
        // SAFETY: `write_copy_of_slice` writes every slot.
        unsafe { self.append_with(elements.len(), fill) };
    }

    /// Moves every element of `other` to the end.
    #[track_caller]
    pub fn append(&mut self, other: &mut Self) {
        self.extend_from_slice(other);
        other.clear();
    }

    /// Truncates, or appends copies of `element`, to reach `len`.
    #[track_caller]
    pub fn resize(&mut self, len: usize, element: T) {
        self.resize_with(len, || element);
    }

    /// Truncates, or appends what `element` returns, to reach `len`.
    #[track_caller]
    pub fn resize_with(&mut self, len: usize, mut element: impl FnMut() -> T) {
        self.truncate(len);
        self.append_from_fn(len - self.len(), |_| element());
    }

    /// Removes every element, and keeps the capacity.
    pub fn clear(&mut self) {
        self.truncate(0);
    }

    /// Inserts an element, shifting the later ones up.
    ///
    /// # Panics
    /// If `index > len`.
    #[track_caller]
    pub fn insert(&mut self, index: usize, element: T) {
        assert!(
            index <= self.len(),
            "cannot insert at {index} in a buffer of {} elements",
            self.len()
        );
        self.push(element);
        self[index..].rotate_right(1);
    }

    /// Removes an element, shifting the later ones down.
    ///
    /// # Panics
    /// If `index >= len`.
    #[track_caller]
    pub fn remove(&mut self, index: usize) -> T {
        let removed = self[index];
        self[index..].rotate_left(1);
        self.truncate(self.len() - 1);
        removed
    }

    /// Removes an element, and puts the last one in its place.
    ///
    /// # Panics
    /// If `index >= len`.
    #[track_caller]
    pub fn swap_remove(&mut self, index: usize) -> T {
        let removed = self[index];
        self[index] = self[self.len() - 1];
        self.truncate(self.len() - 1);
        removed
    }

    /// Keeps the elements that `keep` accepts, in order.
    #[track_caller]
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        let (elements, mut kept) = (self.as_mut_slice(), 0);
        for index in 0..elements.len() {
            if keep(&elements[index]) {
                elements[kept] = elements[index];
                kept += 1;
            }
        }
        self.truncate(kept);
    }

    /// Moves the elements from `at` on into a new buffer.
    ///
    /// # Panics
    /// If `at > len`.
    #[must_use = "use `truncate` if the other half is not needed"]
    #[track_caller]
    pub fn split_off(&mut self, at: usize) -> Self {
        let mut tail = Self::from(&self[at..]);
        tail.set_on_conflict(self.on_conflict());
        self.truncate(at);
        tail
    }
}
