//! The fields of [`GuardedVec`]. Only this folder relies on their invariants.

mod access;
mod append;
mod exhibiting;
mod lending;
mod room;
mod tail;

use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub(super) use tail::Tail;

use super::clear::Clear;
use crate::config::OnConflict;
use crate::element::{ArrayOf, Element};
use crate::error::Result;
use crate::guard::Intent;
use crate::lease::{Notes, Region, SliceRecord};
use crate::progress;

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
    /// As [`OnConflict::code`] gives it. Like the flags, it has no invalid value: an `Option` or a
    /// `Result` would keep its tag there, and then move the buffer in odd pieces, which is slow.
    policy: u8,
    slices: SliceRecord,
    /// False only if no operation has a claim on the buffer. It is set under `&self`, and read
    /// only through `&mut self`, after that borrow has ended: `Relaxed`.
    may_be_claimed: AtomicBool,
    /// False only if no receive has.
    may_be_receiving: Flag,
}

/// A `bool` that has no invalid value.
#[derive(Clone, Copy)]
struct Flag(u8);

impl Flag {
    const fn new(is_set: bool) -> Self {
        Self(is_set as u8)
    }

    #[inline]
    fn is_set(self) -> bool {
        self.0 != 0
    }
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
            policy: OnConflict::code(None),
            slices: SliceRecord::new(),
            may_be_claimed: AtomicBool::new(false),
            may_be_receiving: Flag::new(false),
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
        self.region.as_ref().map_or(0, |region| notes(region).capacity.load(Ordering::Relaxed))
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
        OnConflict::from_code(self.policy)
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
        self.policy = OnConflict::code(policy.into());
        if let Some(region) = &self.region {
            region.set_policy(self.on_conflict());
        }
    }

    /// Keeps the first `len` elements, and the capacity. It never waits.
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
        self.clear.exclude(len..usize::MAX);
    }

    /// Sets the length, as after C code has filled the room. It never waits.
    /// [`spare_capacity_mut`](Self::spare_capacity_mut) has an example.
    ///
    /// # Safety
    /// The first `len` elements must be initialized, and within the capacity.
    #[track_caller]
    pub unsafe fn set_len(&mut self, len: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.set_received_len(len) };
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
            policy: self.policy,
            slices: self.slices,
            may_be_claimed: self.may_be_claimed,
            may_be_receiving: self.may_be_receiving,
        }
    }

    /// Makes the hints exact, after an operation that may have ended.
    #[inline(always)]
    pub(crate) fn refresh(&mut self) {
        if *self.may_be_claimed.get_mut() {
            self.ask_guard();
        }
    }

    /// Whether no access would wait.
    #[inline]
    pub(super) fn is_idle(&mut self) -> bool {
        self.refresh();
        !*self.may_be_claimed.get_mut()
    }

    /// Makes them exact, whatever they say.
    #[inline]
    fn ask_guard(&mut self) {
        let is_blocked =
            |intent| self.region.as_ref().is_some_and(|region| !region.is_clear_for(intent));
        (*self.may_be_claimed.get_mut(), self.may_be_receiving) =
            (is_blocked(Intent::Write), Flag::new(is_blocked(Intent::Read)));
        if !*self.may_be_claimed.get_mut() {
            self.clear = Clear::all(0..self.len);
        }
    }
}

impl<T: Element, const N: usize> GuardedVec<ArrayOf<T, N>> {
    /// The items of the arrays, without a copy. Pending operations go on.
    ///
    /// # Examples
    /// ```
    /// use guarded_mpi::{ArrayOf, guarded_vec};
    ///
    /// assert_eq!(guarded_vec![ArrayOf([1, 2]), ArrayOf([3, 4])].into_flattened(), [1, 2, 3, 4]);
    /// ```
    pub fn into_flattened(self) -> GuardedVec<T> {
        if let Some(notes) = self.region.as_deref().map(notes) {
            for count in [&notes.capacity, &notes.prepared] {
                count.store(count.load(Ordering::Relaxed) * N, Ordering::Relaxed);
            }
            notes.readable.store(0, Ordering::Relaxed);
        }
        GuardedVec {
            pointer: self.pointer.cast(),
            len: self.len * N,
            region: self.region,
            clear: Clear::none(),
            policy: self.policy,
            slices: self.slices,
            may_be_claimed: self.may_be_claimed,
            may_be_receiving: self.may_be_receiving,
        }
    }
}

#[inline]
fn notes(region: &Region) -> &Notes {
    // SAFETY: this folder is the buffer, and passes only its own region.
    unsafe { region.notes() }
}

#[inline]
fn bytes_of<T>(range: Range<usize>) -> Range<usize> {
    range.start * size_of::<T>()..range.end * size_of::<T>()
}
