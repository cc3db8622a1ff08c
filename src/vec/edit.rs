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
        or_panic(self.try_reserve_exact(additional));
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

    /// As [`reserve_exact`](Self::reserve_exact).
    ///
    /// # Errors
    /// If there is no memory. The buffer is then unchanged.
    ///
    /// # Examples
    /// ```
    /// let mut values = guarded_mpi::guarded_vec![1u64];
    /// values.try_reserve_exact(9)?;
    /// assert_eq!(values.capacity(), 10);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    pub fn try_reserve_exact(&mut self, additional: usize) -> Result<()> {
        let capacity = self.capacity().max(self.len().saturating_add(additional));
        self.set_capacity(capacity, false, Need::Required)
    }

    /// Lowers the capacity to the length, moving the elements if that frees much memory.
    #[track_caller]
    pub fn shrink_to_fit(&mut self) {
        self.shrink_to(0);
    }

    /// As [`shrink_to_fit`](Self::shrink_to_fit), but to no less than `capacity`.
    ///
    /// # Examples
    /// ```
    /// let mut values = guarded_mpi::GuardedVec::<u8>::with_capacity(100);
    /// values.shrink_to(10);
    /// assert_eq!(values.capacity(), 10);
    /// ```
    #[track_caller]
    pub fn shrink_to(&mut self, capacity: usize) {
        let capacity = capacity.clamp(self.len(), self.capacity());
        let needed = (capacity * size_of::<T>()).next_multiple_of(crate::sys::page_size());
        let moved = self.set_capacity(capacity, 2 * needed < self.room(), Need::Optional);
        // Without memory to move to, they stay.
        or_panic(moved.or_else(|_| self.set_capacity(capacity, false, Need::Required)));
    }

    /// Appends an element.
    #[inline]
    #[track_caller]
    pub fn push(&mut self, element: T) {
        self.append_one(element);
    }

    /// Appends an element, and returns it where it now lies.
    ///
    /// # Examples
    /// ```
    /// let mut values = guarded_mpi::guarded_vec![1];
    /// *values.push_mut(2) += 10;
    /// *values.insert_mut(0, 3) += 10;
    /// assert_eq!(values, [13, 1, 12]);
    /// ```
    #[inline]
    #[must_use = "use `push` if the element is not needed"]
    #[track_caller]
    pub fn push_mut(&mut self, element: T) -> &mut T {
        let index = self.len();
        self.push(element);
        &mut self[index]
    }

    /// Removes the last element.
    #[track_caller]
    pub fn pop(&mut self) -> Option<T> {
        let last = self[self.len().checked_sub(1)?];
        self.truncate(self.len() - 1);
        Some(last)
    }

    /// Removes the last element if `filter` accepts it.
    ///
    /// # Examples
    /// ```
    /// let mut values = guarded_mpi::guarded_vec![1, 2];
    /// assert_eq!(values.pop_if(|last| *last > 1), Some(2));
    /// assert_eq!(values.pop_if(|last| *last > 1), None);
    /// ```
    #[track_caller]
    pub fn pop_if(&mut self, filter: impl FnOnce(&mut T) -> bool) -> Option<T> {
        let last = self.len().checked_sub(1)?;
        if filter(&mut self[last]) { self.pop() } else { None }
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
        self.truncate(len);
        self.append_from_fn(len - self.len(), |_| element);
    }

    /// Truncates, or appends what `element` returns, to reach `len`.
    #[track_caller]
    pub fn resize_with(&mut self, len: usize, element: impl FnMut() -> T) {
        self.truncate(len);
        // Unlike `append_from_fn`, this keeps what came before a panic.
        self.append_all(std::iter::repeat_with(element).take(len - self.len()));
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

    /// As [`insert`](Self::insert), and returns the element as [`push_mut`](Self::push_mut) does.
    #[must_use = "use `insert` if the element is not needed"]
    #[track_caller]
    pub fn insert_mut(&mut self, index: usize, element: T) -> &mut T {
        self.insert(index, element);
        &mut self[index]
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

    /// A copy of the elements on the heap.
    ///
    /// # Examples
    /// ```
    /// assert_eq!(*guarded_mpi::guarded_vec![1, 2].into_boxed_slice(), [1, 2]);
    /// ```
    #[track_caller]
    pub fn into_boxed_slice(self) -> Box<[T]> {
        self.as_slice().into()
    }

    /// Every element, once no operation needs any. The memory is never freed.
    ///
    /// # Examples
    /// ```
    /// let table: &'static mut [u8] = guarded_mpi::guarded_vec![1, 2].leak();
    /// assert_eq!(table, [1, 2]);
    /// ```
    #[track_caller]
    pub fn leak<'a>(self) -> &'a mut [T] {
        Box::leak(Box::new(self)).as_mut_slice()
    }
}
