//! The fields of [`GuardedVec`], and the few methods that rely on their invariants.

use std::mem::MaybeUninit;
use std::ops::{Index, IndexMut, Range, RangeBounds};
use std::panic::Location;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::clear::{Clear, narrow};
use crate::config::OnConflict;
use crate::element::{Element, Receivable};
use crate::error::{Result, ensure};
use crate::guard::{Intent, pages_around};
use crate::lease::{Input, Loan, Output, Region, Role, Selection, SliceRecord};
use crate::{progress, sys};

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
    /// The user view of `region`, whose notes hold the capacity. The first `len` elements are
    /// initialized.
    pointer: NonNull<T>,
    len: usize,
    region: Option<Arc<Region>>,
    clear: Clear,
    on_conflict: Option<OnConflict>,
    slices: SliceRecord,
    /// False only if no operation has a claim on the buffer. It is set under `&self`, and read
    /// only through `&mut self`, after that borrow has ended: `Relaxed`.
    may_be_claimed: AtomicBool,
    /// False only if no receive has.
    may_be_receiving: bool,
}

// SAFETY: the buffer owns its elements, and `Region` is `Send` and `Sync`.
unsafe impl<T: Send> Send for GuardedVec<T> {}
// SAFETY: `&self` gives out only `&[T]`, and starts sends, which the guard's lock orders.
unsafe impl<T: Sync> Sync for GuardedVec<T> {}

#[track_caller]
#[inline]
pub(super) fn or_panic<V>(result: Result<V>) -> V {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{error}"),
    }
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
            region: None,
            clear: Clear::none(),
            on_conflict: None,
            slices: SliceRecord::new(),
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
        self.region.as_ref().map_or(0, |region| region.notes.capacity.load(Ordering::Relaxed))
    }

    /// A pointer to the first element. It is valid until the buffer grows, shrinks or is dropped.
    ///
    /// From then on, receives of every size hold raw accesses to the pages that they share with
    /// no other element, at the cost of protecting those pages.
    #[inline]
    pub fn as_ptr(&self) -> *const T {
        if let Some(region) = self.region.as_ref().filter(|region| !region.is_exposed()) {
            progress::expose(region, self.len * size_of::<T>());
        }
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
        self.as_ptr().cast_mut()
    }

    /// As `as_mut_ptr`, for views that ask the guard themselves.
    #[inline]
    pub(super) fn start(&self) -> *mut T {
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
        self.clear.exclude(len..usize::MAX);
    }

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

    /// Waits until a shared view of `selection` may be made.
    #[inline]
    #[track_caller]
    pub(super) fn admit_read(&self, selection: &Selection<'_>) -> Result<()> {
        let Some(region) = &self.region else { return Ok(()) };
        if self.may_be_receiving {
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
    #[inline]
    #[track_caller]
    pub(super) fn admit_write(&mut self, selection: &Selection<'_>) -> Result<()> {
        self.slices.note_no_slices();
        if let Some(region) = self.region.as_ref().filter(|_| *self.may_be_claimed.get_mut()) {
            progress::admit_all(
                region,
                selection,
                size_of::<T>(),
                Intent::Write,
                Location::caller(),
            )?;
            self.refresh();
        }
        Ok(())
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
        let (start, end) = (self.len, self.len.saturating_add(count));
        let prepared =
            self.region.as_ref().map_or(0, |it| it.notes.prepared.load(Ordering::Relaxed));
        if end > prepared {
            or_panic(self.make_room(count).map(|()| self.prepare(end)));
        }
        or_panic(Selection::range(start..end, end).and_then(|room| self.admit_write(&room)));
        // SAFETY: the room was just reserved and admitted.
        fill(unsafe { std::slice::from_raw_parts_mut(self.start().add(start).cast(), count) });
        self.len = end;
        if !*self.may_be_claimed.get_mut() {
            self.clear = Clear::all(0..end);
        }
    }

    /// Makes room for at least `additional` more elements.
    pub(super) fn make_room(&mut self, additional: usize) -> Result<()> {
        let needed = self.len.saturating_add(additional);
        if needed <= self.capacity() {
            return Ok(());
        }
        // Memory that is held already comes first: moving would invalidate raw pointers for nothing.
        let held = self.room() / size_of::<T>();
        let doubled =
            needed.max(2 * self.capacity()).min(if needed <= held { held } else { usize::MAX });
        self.set_capacity(doubled, false).or_else(|_| self.set_capacity(needed, false))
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
        region.notes.prepared.store(self.capacity().min(ready / size_of::<T>()), Ordering::Relaxed);
    }

    /// An empty buffer with room for `capacity` elements. With `zeroed`, no page of it has been
    /// touched, and it holds zeroes.
    #[inline]
    pub(super) fn allocate(
        capacity: usize,
        on_conflict: Option<OnConflict>,
        zeroed: bool,
    ) -> Result<Self> {
        let bytes = capacity.saturating_mul(size_of::<T>());
        ensure!(
            isize::try_from(bytes).is_ok(),
            OutOfMemory,
            "no memory for {capacity} elements: capacity overflow"
        );
        let mut buffer = Self::new();
        buffer.on_conflict = on_conflict;
        if bytes > 0 {
            let region = buffer.region.insert(Region::allocate(bytes, on_conflict, zeroed)?);
            region.notes.capacity.store(capacity, Ordering::Relaxed);
            buffer.pointer =
                NonNull::new(region.block().user(0).cast()).expect("a block is not at address 0");
            buffer.prepare(0);
        }
        Ok(buffer)
    }

    /// Sets the capacity, which must hold the elements. They move only if the memory is too small,
    /// or with `relocate`, which a pending receive overrules. It waits for nothing.
    pub(super) fn set_capacity(&mut self, capacity: usize, relocate: bool) -> Result<()> {
        assert!(capacity >= self.len);
        let fits =
            |region: &&Arc<Region>| capacity.saturating_mul(size_of::<T>()) <= region.block().len();
        let stays = |region: &&Arc<Region>| !relocate || !region.is_clear_for(Intent::Read);
        if let Some(region) = self.region.as_ref().filter(fits).filter(stays) {
            region.notes.capacity.store(capacity, Ordering::Relaxed);
            region.notes.prepared.fetch_min(capacity, Ordering::Relaxed);
            return Ok(());
        }
        let mut moved = Self::allocate(capacity, self.on_conflict, false)?;
        moved.prepare(self.len);
        if let (Some(old), Some(new)) = (&self.region, &moved.region) {
            // SAFETY: the region is new, and this buffer, which is borrowed mutably, moves there.
            unsafe { old.move_to(new, self.len * size_of::<T>()) };
        }
        moved.len = self.len;
        moved.refresh();
        // Pending operations keep the old memory alive.
        *self = moved;
        Ok(())
    }

    /// The same buffer, with its pending operations, as one of `U`.
    ///
    /// # Safety
    /// Each element must be a valid `U`, and stay one whatever a pending receive writes to it.
    pub(super) unsafe fn cast<U: Element>(self) -> GuardedVec<U> {
        const { assert!(size_of::<T>() == size_of::<U>() && align_of::<T>() == align_of::<U>()) };
        GuardedVec {
            pointer: self.pointer.cast(),
            len: self.len,
            region: self.region,
            clear: self.clear,
            on_conflict: self.on_conflict,
            slices: self.slices,
            may_be_claimed: self.may_be_claimed,
            may_be_receiving: self.may_be_receiving,
        }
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
        if !*self.may_be_claimed.get_mut() {
            self.clear = Clear::all(0..self.len);
        }
    }

    /// For a buffer that a handle gives back before its operation is complete. Without a claim
    /// nothing would stop an access, so MPI keeps that memory and the program gets a copy.
    pub(crate) fn leave_unguarded_operation(&mut self) {
        if self.region.as_ref().is_some_and(Region::is_lent_unguarded) {
            or_panic(self.set_capacity(self.capacity(), true));
        }
    }

    #[inline]
    fn loan(&self, is_exclusive: bool) -> Option<Loan<'_>> {
        let (in_use, slices) = (self.len * size_of::<T>(), (!is_exclusive).then_some(&self.slices));
        self.region.as_ref().map(|region| Loan { region, in_use, slices })
    }

    /// `selection`, which is in bounds, for an operation to read.
    #[inline]
    pub(crate) fn input<'a>(&'a self, selection: Selection<'a>) -> Input<'a, T> {
        // SAFETY: a plain send asks no more than that the elements are initialized.
        unsafe { self.input_as(selection, Role::Send, false) }
    }

    /// With `is_exclusive`, no `&[T]` of the buffer is alive.
    ///
    /// # Safety
    /// As for [`Input::new`], as far as `role` goes.
    #[inline]
    pub(crate) unsafe fn input_as<'a>(
        &'a self,
        selection: Selection<'a>,
        role: Role,
        is_exclusive: bool,
    ) -> Input<'a, T> {
        assert!(selection.hull().end <= self.len);
        self.may_be_claimed.store(true, Ordering::Relaxed);
        self.clear.forbid_writes();
        self.slices.note_send();
        // SAFETY: the caller's promise, and the elements are initialized.
        unsafe { Input::new(self.loan(is_exclusive), selection, role) }
    }

    /// # Safety
    /// A receive must have written the first `len` elements.
    #[inline]
    pub(crate) unsafe fn set_received_len(&mut self, len: usize) {
        assert!(len <= self.capacity());
        if len > self.len {
            self.prepare(len);
        }
        (self.len, self.clear) = (len, Clear::none());
        self.refresh();
    }
}

impl<T: Receivable> GuardedVec<T> {
    /// `len` elements whose bytes are zero.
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
    pub fn zeroed(len: usize) -> Self {
        /// Below this, clearing memory that has been used is quicker than faulting new pages in.
        const SMALLEST_UNTOUCHED: usize = 64 << 10;
        let is_untouched = len.saturating_mul(size_of::<T>()) >= SMALLEST_UNTOUCHED;
        let mut buffer = or_panic(Self::allocate(len, None, is_untouched));
        if !is_untouched {
            // SAFETY: there is room for them.
            unsafe { buffer.start().write_bytes(0, len) };
        }
        // Zeroes are valid elements.
        buffer.len = len;
        buffer.refresh();
        buffer
    }

    /// Has accessors ask the guard about `range`, and about the pages that it may close.
    #[inline]
    fn expect_receive(&mut self, range: Range<usize>) {
        let pages = pages_around(&bytes_of::<T>(range), sys::page_size());
        self.clear.exclude(pages.start / size_of::<T>()..pages.end.div_ceil(size_of::<T>()));
        self.note_receive();
    }

    #[inline]
    fn expect_receive_into_all(&mut self) {
        self.clear = Clear::none();
        self.note_receive();
    }

    #[inline]
    fn note_receive(&mut self) {
        (*self.may_be_claimed.get_mut(), self.may_be_receiving) = (true, true);
        self.slices.note_no_slices();
        if let Some(region) = &self.region {
            region.notes.readable.store(0, Ordering::Relaxed);
        }
    }

    /// `selection`, which is in bounds, for an operation to write.
    #[inline]
    pub(crate) fn output<'a>(&'a mut self, selection: Selection<'a>) -> Output<'a, T> {
        assert!(selection.hull().end <= self.len);
        self.refresh();
        self.expect_receive(selection.hull());
        // SAFETY: the buffer is borrowed exclusively, and the elements are initialized.
        unsafe { Output::new(self.loan(true), selection, Role::Update) }
    }

    /// All of the capacity, for a receive. With `is_fresh`, the program has not seen the buffer.
    ///
    /// # Safety
    /// The buffer must go into an `InFlight`, or be dropped unless the receive completes.
    #[inline]
    pub(crate) unsafe fn whole_room(&mut self, is_fresh: bool) -> Output<'_, T> {
        let capacity = self.capacity();
        self.expect_receive_into_all();
        let role = if is_fresh { Role::FreshReceive } else { Role::OwnedReceive };
        // SAFETY: the buffer is borrowed exclusively, the role only receives, and the caller's promise.
        unsafe { Output::new(self.loan(true), Selection::first(capacity), role) }
    }

    /// All of the elements, for a collective or for several receives.
    ///
    /// # Safety
    /// The buffer must go into an `InFlight`.
    #[inline]
    pub(crate) unsafe fn owned_output(&mut self) -> Output<'_, T> {
        self.expect_receive_into_all();
        // SAFETY: the buffer is borrowed exclusively, and the caller's promise.
        unsafe { Output::new(self.loan(true), Selection::first(self.len), Role::OwnedUpdate) }
    }

    /// `read` and `written`, which are in bounds, unless they overlap.
    pub(super) fn input_and_output<'a>(
        &'a mut self,
        read: Selection<'a>,
        written: Selection<'a>,
    ) -> Result<(Input<'a, T>, Output<'a, T>)> {
        assert!(written.hull().end <= self.len);
        self.expect_receive(written.hull());
        // SAFETY: the buffer is borrowed exclusively, and the elements are initialized. The input
        // reads none that the output writes, or the pair is not returned.
        let (mut input, mut output) = unsafe {
            (
                self.input_as(read, Role::Send, true),
                Output::new(self.loan(true), written, Role::Update),
            )
        };
        input.part().check_apart(output.part()).map(|()| (input, output))
    }
}

impl<T: Element> Index<usize> for GuardedVec<T> {
    type Output = T;

    #[inline]
    #[track_caller]
    fn index(&self, index: usize) -> &T {
        if !self.clear.reads(index) {
            check_index(index, self.len);
            if let Some(region) = self.region.as_deref().filter(|_| self.may_be_receiving) {
                // Pairs with the store in `admit_read_at`: the message comes before this read.
                let readable = region.notes.readable.load(Ordering::Acquire);
                if index.wrapping_sub(readable as u32 as usize) >= (readable >> 32) as usize {
                    admit_read_at::<T>(region, index);
                }
            }
        }
        // SAFETY: as in `slice`.
        unsafe { self.pointer.add(index).as_ref() }
    }
}

impl<T: Element> IndexMut<usize> for GuardedVec<T> {
    #[inline]
    #[track_caller]
    fn index_mut(&mut self, index: usize) -> &mut T {
        if !self.clear.writes(index) {
            check_index(index, self.len);
            // The call is not given `self`, so that its fields can stay in registers.
            let clear = admit_at::<T>(self.region.as_deref(), index, Intent::Write);
            self.clear = Clear::all(clear.start..clear.end.min(self.len));
        }
        // SAFETY: as in `slice_mut`.
        unsafe { self.pointer.add(index).as_mut() }
    }
}

#[inline]
fn bytes_of<T>(range: Range<usize>) -> Range<usize> {
    range.start * size_of::<T>()..range.end * size_of::<T>()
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

/// Waits until `intent` is allowed at `index`, and returns indices around it where it is too.
#[cold]
#[track_caller]
fn admit_at<T>(region: Option<&Region>, index: usize, intent: Intent) -> Range<usize> {
    let Some(region) = region.filter(|region| !region.is_clear_for(intent)) else {
        return 0..usize::MAX;
    };
    let bytes = bytes_of::<T>(index..index + 1);
    let mut clear = region.guard().clear_span(bytes.start, intent);
    if clear.end < bytes.end {
        or_panic(progress::admit(region, &bytes, intent, Location::caller()));
        clear = region.guard().clear_span(bytes.start, intent);
    }
    clear.start.div_ceil(size_of::<T>())..clear.end / size_of::<T>()
}

/// Under `&self` the buffer's own fields cannot change, so what is learnt goes to its notes.
#[cold]
#[track_caller]
fn admit_read_at<T>(region: &Region, index: usize) {
    let (start, len) = narrow(&admit_at::<T>(Some(region), index, Intent::Read));
    region.notes.readable.store(u64::from(len) << 32 | u64::from(start), Ordering::Release);
}
