//! Allocating a buffer's memory, and growing it.

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{GuardedVec, notes, or_panic};
use crate::config::OnConflict;
use crate::element::{Element, MessageType, are_zeroes_valid, blank};
use crate::error::{Result, ensure};
use crate::guard::Intent;
use crate::lease::{Need, Region};
use crate::sys::{self, Contents};

/// Below this many bytes, clearing memory that has been used is quicker than faulting new pages in.
const SMALLEST_UNTOUCHED: usize = 64 << 10;

impl<T: Element> GuardedVec<T> {
    /// Makes room for at least `additional` more elements.
    pub(in crate::vec) fn make_room(&mut self, additional: usize) -> Result<()> {
        let needed = self.len.saturating_add(additional);
        if needed <= self.capacity() {
            return Ok(());
        }
        // Memory that is held already comes first: moving would invalidate raw pointers for nothing.
        let held = self.room() / size_of::<T>();
        let doubled =
            needed.max(2 * self.capacity()).min(if needed <= held { held } else { usize::MAX });
        self.set_capacity(doubled, false, Need::Optional).or_else(|_| self.grow_modestly(needed))
    }

    /// For when memory is short. Growing by a share still keeps a run of pushes linear.
    #[cold]
    fn grow_modestly(&mut self, needed: usize) -> Result<()> {
        let modest = needed.max(self.capacity() + self.capacity() / 8);
        self.set_capacity(modest, false, Need::Required)
            .or_else(|_| self.set_capacity(needed, false, Need::Required))
    }

    /// Readies the memory for the buffer to grow to `len` elements, which fit its capacity.
    ///
    /// Huge pages are committed whole, so they are taken only as the buffer grows into them.
    #[inline]
    pub(crate) fn prepare(&mut self, len: usize) {
        let Some(region) = &self.region else { return };
        let (bytes, half) = (len * size_of::<T>(), sys::huge_page_size() / 2);
        let ready = if bytes < half {
            half - 1
        } else {
            region.block().make_huge((self.len * size_of::<T>()).min(bytes - 1)..bytes);
            bytes.next_multiple_of(sys::huge_page_size())
        };
        notes(region)
            .prepared
            .store(self.capacity().min(ready / size_of::<T>()), Ordering::Relaxed);
    }

    /// An empty buffer with room for `capacity` elements.
    #[inline(always)]
    pub(in crate::vec) fn allocate(
        capacity: usize,
        on_conflict: Option<OnConflict>,
        contents: Contents,
        need: Need,
    ) -> Result<Self> {
        let bytes = capacity.saturating_mul(size_of::<T>());
        ensure!(
            isize::try_from(bytes).is_ok(),
            OutOfMemory,
            "no memory for {capacity} elements: capacity overflow"
        );
        let mut buffer = Self::new();
        buffer.policy = OnConflict::code(on_conflict);
        if bytes > 0 {
            let region =
                buffer.region.insert(Region::allocate(bytes, on_conflict, contents, need)?);
            notes(region).capacity.store(capacity, Ordering::Relaxed);
            buffer.pointer =
                NonNull::new(region.block().user(0).cast()).expect("a block is not at address 0");
            buffer.prepare(0);
        }
        Ok(buffer)
    }

    /// `len` copies of `element`, if fresh pages hold them already and they are enough to gain by it.
    #[inline]
    #[track_caller]
    pub(in crate::vec) fn from_zeroes(element: &T, len: usize) -> Option<Self> {
        if len.saturating_mul(size_of::<T>()) < SMALLEST_UNTOUCHED || !sys::is_all_zeroes(element) {
            return None;
        }
        // SAFETY: zeroes are the bytes of `element`.
        Some(or_panic(unsafe { Self::allocate_zeroes(len, Contents::Zeroes) }))
    }

    /// # Safety
    /// Zeroes must be a valid `T`.
    unsafe fn allocate_zeroes(len: usize, contents: Contents) -> Result<Self> {
        let mut buffer = Self::allocate(len, None, contents, Need::Required)?;
        if contents == Contents::Any {
            // SAFETY: there is room for them.
            unsafe { buffer.start().write_bytes(0, len) };
        }
        buffer.len = len;
        buffer.ask_guard();
        Ok(buffer)
    }

    /// Sets the capacity, which must hold the elements. They move only if the memory is too small,
    /// or with `relocate`, which a pending receive overrules. It waits for nothing.
    pub(in crate::vec) fn set_capacity(
        &mut self,
        capacity: usize,
        relocate: bool,
        need: Need,
    ) -> Result<()> {
        assert!(capacity >= self.len);
        let bytes = capacity.saturating_mul(size_of::<T>());
        let fits = |region: &&Arc<Region>| bytes <= region.block().len() || region.extend(bytes);
        let stays = |region: &&Arc<Region>| !relocate || !region.is_clear_for(Intent::Read);
        if let Some(region) = self.region.as_ref().filter(stays).filter(fits) {
            notes(region).capacity.store(capacity, Ordering::Relaxed);
            notes(region).prepared.fetch_min(capacity, Ordering::Relaxed);
            return Ok(());
        }
        let contents = if relocate || self.len == 0 { Contents::Any } else { Contents::Grown };
        let mut moved = Self::allocate(capacity, self.on_conflict(), contents, need)?;
        moved.prepare(self.len);
        if let (Some(old), Some(new)) = (&self.region, &moved.region) {
            // SAFETY: the region is new, and this buffer, which is borrowed mutably, moves there.
            unsafe { old.move_to(new, self.len * size_of::<T>()) };
        }
        moved.len = self.len;
        moved.ask_guard();
        // Pending operations keep the old memory alive.
        *self = moved;
        Ok(())
    }

    /// The bytes of memory that the buffer holds.
    pub(in crate::vec) fn room(&self) -> usize {
        self.region.as_ref().map_or(0, |region| region.block().len())
    }
}

impl<T: Element> GuardedVec<T> {
    /// `len` elements whose bytes are zero. An enum that has no such variant gets its first.
    ///
    /// As with `vec![0; len]`, a large buffer takes no memory until it is used, and each page is
    /// placed near the thread that first writes it.
    ///
    /// # Panics
    /// If there is no memory.
    ///
    /// # Examples
    /// ```
    /// let field = guarded_mpi::GuardedVec::<f64>::zeroed(1 << 20);
    /// assert_eq!(field[12_345], 0.0);
    /// ```
    #[track_caller]
    pub fn zeroed(len: usize) -> Self
    where
        T: MessageType,
    {
        if !are_zeroes_valid::<T>() {
            return Self::from_elem(blank(), len);
        }
        let is_large = len.saturating_mul(size_of::<T>()) >= SMALLEST_UNTOUCHED;
        let contents = if is_large { Contents::Untouched } else { Contents::Any };
        // SAFETY: that was just checked.
        or_panic(unsafe { Self::allocate_zeroes(len, contents) })
    }
}
