//! References to the elements, each made only once the guard admits it.

use std::ops::{Index, IndexMut, Range, RangeBounds};
use std::panic::Location;
use std::sync::atomic::Ordering;

use super::{GuardedVec, bytes_of, notes, or_panic};
use crate::element::Element;
use crate::error::Result;
use crate::guard::Intent;
use crate::lease::{Region, Selection};
use crate::vec::clear::{Clear, narrow};
use crate::{progress, sys};

impl<T: Element> GuardedVec<T> {
    /// The elements in `range`, once no receive is pending into them.
    ///
    /// # Errors
    /// If the range is out of bounds, or a receive into it has failed and the program has not been
    /// given that error. Indexing does the same, but panics.
    #[inline]
    #[track_caller]
    pub fn slice(&self, range: impl RangeBounds<usize>) -> Result<&[T]> {
        let range = Selection::resolve(range, self.len)?;
        self.admit_read(&Selection::range(range.clone(), self.len)?)?;
        // SAFETY: the elements are initialized and readable. Only a receive changes that, and
        // starting one takes `&mut self`.
        Ok(unsafe { std::slice::from_raw_parts(self.start().add(range.start), range.len()) })
    }

    /// The elements in `range`, once no operation needs them. Operations on other elements go on,
    /// even on the same page.
    ///
    /// # Errors
    /// If the range is out of bounds, or a receive into it has failed and the program has not been
    /// given that error. Indexing does the same, but panics.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{GuardedVec, guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let mut values = guarded_vec![0.0; 400_000];
    /// values.isend_range(..200_001, &me, 0)?;
    /// values.slice_mut(200_001..)?.fill(1.0);
    /// assert_eq!(values.slice(200_000..200_002)?, [0.0, 1.0]);
    /// assert_eq!(guarded_mpi::counters().waits, 0);
    /// # GuardedVec::<f64>::recv(&me, 0)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    #[track_caller]
    pub fn slice_mut(&mut self, range: impl RangeBounds<usize>) -> Result<&mut [T]> {
        let range = Selection::resolve(range, self.len)?;
        self.admit_write(&Selection::range(range.clone(), self.len)?)?;
        // SAFETY: the elements are initialized and writable, and MPI is not using their pages in
        // this view. No operation can start while `self` is borrowed.
        Ok(unsafe { std::slice::from_raw_parts_mut(self.start().add(range.start), range.len()) })
    }

    /// Whether the hints show that `range` is in no receive, and on no closed page.
    #[inline(always)]
    pub(super) fn is_known_readable(&self, range: &Range<usize>) -> bool {
        !self.may_be_receiving.is_set() || self.clear.reads_all(range)
    }

    /// Waits until a shared view of `selection` may be made.
    #[inline(always)]
    #[track_caller]
    pub(in crate::vec) fn admit_read(&self, selection: &Selection<'_>) -> Result<()> {
        let Some(region) = &self.region else { return Ok(()) };
        if !self.is_known_readable(&selection.hull()) {
            progress::admit_all(
                region,
                selection,
                size_of::<T>(),
                Intent::Read,
                Location::caller(),
            )?;
        }
        if !self.slices.is_settled() {
            progress::ready_for_slice(region, &self.slices, &bytes_of::<T>(selection.hull()));
        }
        Ok(())
    }

    /// Waits until a mutable view of `selection` may be made.
    #[inline(always)]
    #[track_caller]
    pub(in crate::vec) fn admit_write(&mut self, selection: &Selection<'_>) -> Result<()> {
        self.slices.note_no_slices();
        if let Some(region) = self.region.as_ref().filter(|_| *self.may_be_claimed.get_mut()) {
            if !self.clear.writes_all(&selection.hull()) {
                let site = Location::caller();
                progress::admit_all(region, selection, size_of::<T>(), Intent::Write, site)?;
            }
            self.refresh();
        }
        Ok(())
    }
}

impl<T: Element> Index<usize> for GuardedVec<T> {
    type Output = T;

    #[inline]
    #[track_caller]
    fn index(&self, index: usize) -> &T {
        // Read before any branch, or the compiler would not take it out of a loop.
        let pointer = self.pointer;
        // No index changes this flag, so the compiler can make a second loop that is a `Vec`'s.
        if !self.may_be_receiving.is_set() {
            check_index(index, self.len);
        } else if !self.clear.reads(index) {
            std::hint::cold_path();
            if index >= self.len || !is_noted_readable(self.region.as_deref(), index) {
                note_readable::<T>(self.region.as_deref(), index, self.len);
            }
        }
        // SAFETY: as in `slice`.
        unsafe { pointer.add(index).as_ref() }
    }
}

impl<T: Element> IndexMut<usize> for GuardedVec<T> {
    #[inline]
    #[track_caller]
    fn index_mut(&mut self, index: usize) -> &mut T {
        if !*self.may_be_claimed.get_mut() {
            check_index(index, self.len);
        } else if !self.clear.writes(index) {
            // The call is not given `self`, so that its fields can stay in registers.
            let (start, len) =
                admit_at::<T>(self.region.as_deref(), index, self.len, Intent::Write);
            self.clear = Clear::at(start, len);
        }
        // SAFETY: as in `slice_mut`.
        unsafe { self.pointer.add(index).as_mut() }
    }
}

#[inline]
#[track_caller]
fn check_index(index: usize, len: usize) {
    #[cold]
    #[inline(never)]
    #[track_caller]
    fn fail(index: usize, len: usize) -> ! {
        panic!("the index {index} is out of bounds for a buffer of {len} elements")
    }
    if index >= len {
        fail(index, len);
    }
}

/// Waits until `intent` is allowed at `index`, and returns the start and the length of indices
/// around it, below `len`, where it is too.
#[cold]
#[inline(never)]
#[track_caller]
fn admit_at<T>(region: Option<&Region>, index: usize, len: usize, intent: Intent) -> (u32, u32) {
    check_index(index, len);
    let Some(region) = region.filter(|region| !region.is_clear_for(intent)) else {
        return narrow(&(0..len));
    };
    let bytes = bytes_of::<T>(index..index + 1);
    let mut clear = region.guard().clear_span(bytes.start, intent);
    if clear.end < bytes.end {
        or_panic(progress::admit(region, &bytes, intent, Location::caller()));
        clear = region.guard().clear_span(bytes.start, intent);
    }
    narrow(&(clear.start.div_ceil(size_of::<T>())..len.min(clear.end / size_of::<T>())))
}

#[inline(always)]
fn is_noted_readable(region: Option<&Region>, index: usize) -> bool {
    // Pairs with the store in `note_readable`: the message comes before the caller's read.
    let readable = region.map_or(0, |region| sys::acquire_in_loop(&notes(region).readable));
    index.wrapping_sub(readable as u32 as usize) < (readable >> 32) as usize
}

/// Under `&self` the buffer's own fields cannot change, so what is learnt goes to its notes.
#[cold]
#[inline(never)]
#[track_caller]
fn note_readable<T>(region: Option<&Region>, index: usize, len: usize) {
    let (start, len) = admit_at::<T>(region, index, len, Intent::Read);
    if let Some(region) = region {
        notes(region).readable.store(u64::from(len) << 32 | u64::from(start), Ordering::Release);
    }
}
