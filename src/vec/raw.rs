//! The fields of [`GuardedVec`], and the few methods that rely on their invariants.

use std::mem::MaybeUninit;
use std::ops::{Bound, Index, IndexMut, Range, RangeBounds};
use std::panic::Location;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::engine::{Input, Output, Region};
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::guard::Intent;
use crate::{Element, OnConflict, Receivable};

/// The pointer of a buffer without memory is aligned to every page size that Linux has.
const DANGLING: usize = 1 << 18;

/// A `Vec` that MPI can send and receive in place, safely.
///
/// Its memory is page-aligned and shares no page with other data. It derefs to `[T]`, and an
/// access waits only for the operations that it conflicts with:
///
/// | access | waits for |
/// |---|---|
/// | [`len`](Self::len), [`capacity`](Self::capacity), [`as_ptr`](Self::as_ptr), [`as_mut_ptr`](Self::as_mut_ptr) | nothing |
/// | `&v[..]`, [`slice`](Self::slice) | receives into those elements |
/// | `&mut v[..]`, [`slice_mut`](Self::slice_mut), [`push`](Self::push) | receives into them, and protected sends from them |
/// | a slice method, such as `iter` or `fill` | the same, for every element |
///
/// A writer need not wait: see [`OnConflict`]. Each slice is ordinary memory, which the kernel and
/// rsmpi can use. Dropping the buffer never waits; its memory lives until MPI has finished with it.
///
/// # Examples
/// ```
/// use guarded_mpi::{GuardedVec, mpi::traits::*};
///
/// let universe = guarded_mpi::initialize()?;
/// let world = universe.world();
/// let me = world.this_process();
///
/// let mut values: GuardedVec<u32> = (0..1000).collect();
/// values.isend_detached(&me, 0)?;
/// values.fill(7);
/// let (received, _) = GuardedVec::<u32>::recv(&me, 0)?;
/// assert_eq!(received[999], 999);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct GuardedVec<T> {
    /// The user view of `region`, which has room for `capacity` elements. The first `len` are
    /// initialized.
    pointer: NonNull<T>,
    len: usize,
    capacity: usize,
    region: Option<Arc<Region>>,
    on_conflict: Option<OnConflict>,
    /// False only if no operation has a claim on the buffer. Unlike the guard's own flags, these
    /// two are read without an atomic load, which lets the compiler hoist the check from a loop.
    may_be_claimed: AtomicBool,
    /// False only if no receive has.
    may_be_receiving: bool,
}

// SAFETY: the buffer owns its elements, and `Region` is `Send` and `Sync`.
unsafe impl<T: Send> Send for GuardedVec<T> {}
// SAFETY: `&self` gives out only `&[T]`, and starts sends, which the guard's lock orders.
unsafe impl<T: Sync> Sync for GuardedVec<T> {}

/// Checks `range` against a length.
#[inline]
pub(crate) fn resolve(range: impl RangeBounds<usize>, len: usize) -> Result<Range<usize>> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(end) => end.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => len,
    };
    if start <= end && end <= len { Ok(start..end) } else { Err(out_of_bounds(start, end, len)) }
}

#[cold]
fn out_of_bounds(start: usize, end: usize, len: usize) -> Error {
    Error::new(
        ErrorKind::OutOfBounds,
        format_args!("the range {start}..{end} is out of bounds for a buffer of {len} elements"),
    )
}

impl<T: Element> GuardedVec<T> {
    /// An empty buffer. It does not allocate, and MPI need not be running.
    pub const fn new() -> Self {
        const {
            assert!(
                size_of::<T>() > 0 && align_of::<T>() <= 4096,
                "an element must have a size, and an alignment of at most 4096"
            )
        };
        Self {
            pointer: NonNull::new(std::ptr::without_provenance_mut(DANGLING)).unwrap(),
            len: 0,
            capacity: 0,
            region: None,
            on_conflict: None,
            may_be_claimed: AtomicBool::new(false),
            may_be_receiving: false,
        }
    }

    /// The number of elements.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no elements.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many elements fit without growing, which is also the most that
    /// [`irecv`](Self::irecv) accepts. The constructors give exactly what they are asked for.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// A pointer to the first element. It is valid until the buffer grows, shrinks or is dropped.
    #[inline]
    pub fn as_ptr(&self) -> *const T {
        self.pointer.as_ptr()
    }

    /// As [`as_ptr`](Self::as_ptr), for writing. It stays valid while the buffer is in flight.
    ///
    /// A write through it during a send is held or diverted, so the message is intact. Rust's own
    /// rules still apply: no slice of those elements may be alive. `SAFETY.md` has the details.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let mut values = guarded_vec![1u8; 1 << 20];
    /// let alias = values.as_mut_ptr();
    /// let sending = values.isend(&me, 0)?;
    /// let receiving = guarded_vec![0u8; 1 << 20].irecv(&me, 0)?;
    /// // SAFETY: the buffer is alive, and no slice of it is.
    /// unsafe { alias.write(2) };
    /// assert_eq!(receiving.wait()?.0[0], 1);
    /// assert_eq!(sending.wait()?[0], 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn as_mut_ptr(&mut self) -> *mut T {
        self.pointer.as_ptr()
    }

    /// This buffer's own conflict policy. With `None` it follows the process's.
    pub fn on_conflict(&self) -> Option<OnConflict> {
        self.on_conflict
    }

    /// Sets this buffer's own conflict policy, or clears it with `None`.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{GuardedVec, OnConflict, guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let mut values = guarded_vec![1u8; 8 << 20];
    /// values.set_on_conflict(OnConflict::Copy);
    /// values.isend_detached(&me, 0)?;
    /// values[0] = 2; // copies one page, and does not wait
    /// assert_eq!(GuardedVec::<u8>::recv(&me, 0)?.0[0], 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn set_on_conflict(&mut self, policy: impl Into<Option<OnConflict>>) {
        self.on_conflict = policy.into();
        if let Some(region) = &self.region {
            region.set_policy(self.on_conflict);
        }
    }

    /// Keeps the first `len` elements, and the capacity. It never waits.
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// The elements in `range`, once no receive is pending into them.
    ///
    /// # Errors
    /// If the range is out of bounds. Indexing does the same, but panics.
    #[inline]
    #[track_caller]
    pub fn slice(&self, range: impl RangeBounds<usize>) -> Result<&[T]> {
        let range = resolve(range, self.len)?;
        self.admit_read(range.clone());
        // SAFETY: the elements are initialized and readable. Only a receive changes that, and
        // starting one takes `&mut self`.
        Ok(unsafe { std::slice::from_raw_parts(self.as_ptr().add(range.start), range.len()) })
    }

    /// The elements in `range`, once no operation needs them. Operations on other elements go on,
    /// even on the same page.
    ///
    /// # Errors
    /// If the range is out of bounds. Indexing does the same, but panics.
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
        let range = resolve(range, self.len)?;
        self.admit_write(range.clone());
        // SAFETY: the elements are initialized and writable, and MPI is not using their pages in
        // this view. No operation can start while `self` is borrowed.
        Ok(unsafe {
            std::slice::from_raw_parts_mut(self.as_mut_ptr().add(range.start), range.len())
        })
    }

    #[inline]
    #[track_caller]
    pub(super) fn admit_read(&self, range: Range<usize>) {
        if self.may_be_receiving {
            admit::<T>(self.region.as_deref(), range, Intent::Read);
        }
    }

    #[inline]
    #[track_caller]
    pub(super) fn admit_write(&mut self, range: Range<usize>) {
        if *self.may_be_claimed.get_mut() {
            admit::<T>(self.region.as_deref(), range, Intent::Write);
            self.refresh();
        }
    }

    /// Appends `count` elements, which `fill` writes.
    ///
    /// # Safety
    /// `fill` must initialize the whole slice, or panic.
    #[inline]
    #[track_caller]
    pub(super) unsafe fn append_with(
        &mut self,
        count: usize,
        fill: impl FnOnce(&mut [MaybeUninit<T>]),
    ) {
        if count > self.capacity - self.len {
            self.reserve(count);
        }
        self.admit_write(self.len..self.len + count);
        // SAFETY: the room was just reserved and admitted.
        fill(unsafe {
            std::slice::from_raw_parts_mut(self.as_mut_ptr().add(self.len).cast(), count)
        });
        self.len += count;
    }

    /// Sets the capacity, which must hold the elements. They move only if the memory is too small,
    /// or with `relocate`.
    #[track_caller]
    pub(super) fn set_capacity(&mut self, capacity: usize, relocate: bool) -> Result<()> {
        assert!(capacity >= self.len);
        let bytes = capacity.saturating_mul(size_of::<T>());
        ensure!(
            isize::try_from(bytes).is_ok(),
            OutOfMemory,
            "no memory for {capacity} elements: capacity overflow"
        );
        if relocate || bytes > self.room() {
            let mut moved = Self::new();
            moved.on_conflict = self.on_conflict;
            if bytes > 0 {
                let region = moved.region.insert(Region::allocate(bytes, self.on_conflict)?);
                moved.pointer = NonNull::new(region.block().user(0).cast())
                    .expect("a block is not at address 0");
                moved.capacity = capacity;
                moved.extend_from_slice(self);
            }
            // Pending operations keep the old memory alive.
            *self = moved;
        }
        self.capacity = capacity;
        Ok(())
    }

    /// The bytes of memory that the buffer holds.
    pub(super) fn room(&self) -> usize {
        self.region.as_ref().map_or(0, |region| region.block().len())
    }

    /// Makes the hints exact.
    #[inline]
    pub(crate) fn refresh(&mut self) {
        let is_blocked =
            |intent| self.region.as_ref().is_some_and(|region| !region.is_clear_for(intent));
        (*self.may_be_claimed.get_mut(), self.may_be_receiving) =
            (is_blocked(Intent::Write), is_blocked(Intent::Read));
    }

    /// For a buffer that a handle gives back before its send is complete. Without a claim nothing
    /// would stop a writer, so MPI keeps that memory and the program gets a copy.
    pub(crate) fn leave_unguarded_send(&mut self) {
        if self.region.as_ref().is_some_and(Region::is_lent_unguarded) {
            self.set_capacity(self.capacity, true).unwrap_or_else(|error| panic!("{error}"));
        }
    }

    /// `range`, which is in bounds, for an operation to read.
    #[inline]
    pub(crate) fn input(&self, range: Range<usize>) -> Input<'_, T> {
        assert!(range.end <= self.len);
        // Relaxed: it is read only through `&mut self`, after this borrow has ended.
        self.may_be_claimed.store(true, Ordering::Relaxed);
        Input::new(self.region.as_ref(), range, self.len)
    }
}

impl<T: Receivable> GuardedVec<T> {
    /// `range`, which is within the capacity, for an operation to write.
    #[inline]
    pub(crate) fn output(&mut self, range: Range<usize>) -> Output<'_, T> {
        assert!(range.end <= self.capacity);
        (*self.may_be_claimed.get_mut(), self.may_be_receiving) = (true, true);
        Output::new(&mut self.region, range, self.len)
    }
}

impl<T: Element> GuardedVec<T> {
    /// # Safety
    /// A receive must have written the first `len` elements.
    pub(crate) unsafe fn set_received_len(&mut self, len: usize) {
        assert!(len <= self.capacity);
        self.len = len;
    }
}

impl<T: Element> Index<usize> for GuardedVec<T> {
    type Output = T;

    #[inline]
    #[track_caller]
    fn index(&self, index: usize) -> &T {
        check_index(index, self.len);
        self.admit_read(index..index + 1);
        // SAFETY: as in `slice`.
        unsafe { self.pointer.add(index).as_ref() }
    }
}

impl<T: Element> IndexMut<usize> for GuardedVec<T> {
    #[inline]
    #[track_caller]
    fn index_mut(&mut self, index: usize) -> &mut T {
        check_index(index, self.len);
        self.admit_write(index..index + 1);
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

#[cold]
#[track_caller]
fn admit<T>(region: Option<&Region>, range: Range<usize>, intent: Intent) {
    let bytes = range.start * size_of::<T>()..range.end * size_of::<T>();
    if let Some(region) = region {
        region.admit(&bytes, intent, Location::caller()).expect("only a receive is ever refused");
    }
}
