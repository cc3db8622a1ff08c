//! MPI datatypes for elements, and for counts that do not fit an `int`.

use std::any::TypeId;
use std::ffi::c_int;
use std::ops::Range;
use std::sync::OnceLock;

use mpi::ffi::{self, MPI_Aint, MPI_Datatype, MPI_Op};
use mpi::traits::AsRaw;

use super::errors::checked;
use super::footprint::{find_gaps, find_runs};
use super::library::faults;
use super::reduction::{Scalar, envelope};
use super::session::Permit;
use crate::element::Element;
use crate::error::{Result, ensure};

/// Large counts are cut into blocks of this many elements.
const BLOCK: usize = 1 << 30;

/// The element types seen so far, each leading to the next. A program has few.
static FIRST: OnceLock<&Layout> = OnceLock::new();

/// How MPI sees an element. Its datatype touches only the element's own bytes.
#[derive(Debug)]
pub(crate) struct Layout {
    element: TypeId,
    name: &'static str,
    /// Its extent is `size`. It is live until finalize.
    datatype: MPI_Datatype,
    /// The same bytes in the same order, for a call that only receives with it.
    receiving: MPI_Datatype,
    /// When a receive of numbers asks for plain bytes, because MPI mishandles a split number.
    asks_for_bytes: AsksForBytes,
    is_predefined: bool,
    size: usize,
    /// It is 0 except in a variant.
    origin: usize,
    /// The bytes in a message, which leaves out the gaps.
    packed: usize,
    gaps: Vec<Range<usize>>,
    /// Some byte is in the datatype twice, which MPI allows only for sending.
    has_overlaps: bool,
    scalar: Option<Scalar>,
    /// Variants for the reductions that some library gets wrong with this one.
    stretched: OnceLock<&'static Layout>,
    shifted: OnceLock<&'static Layout>,
    next: OnceLock<&'static Layout>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum AsksForBytes {
    Never,
    /// If the room is in rows: MPI then unpacks the message in pieces, which may end anywhere.
    InRows,
    /// The message itself may end within a number.
    Always,
}

// SAFETY: MPI's handles name objects of the process, not of a thread.
unsafe impl Sync for Layout {}
// SAFETY: as above.
unsafe impl Send for Layout {}

fn known() -> impl Iterator<Item = &'static Layout> {
    std::iter::successors(FIRST.get().copied(), |layout| layout.next.get().copied())
}

impl Layout {
    /// The first call for a type checks its datatype, and may panic as `Equivalence` does.
    #[inline(always)]
    pub(crate) fn of<T: Element>(permit: &Permit) -> Result<&'static Self> {
        let mut next = &FIRST;
        while let Some(layout) = next.get() {
            if layout.element == TypeId::of::<T>() {
                return Ok(layout);
            }
            next = &layout.next;
        }
        Self::learn::<T>(permit)
    }

    #[cold]
    fn learn<T: Element>(_: &Permit) -> Result<&'static Self> {
        let (datatype, name) = (T::equivalent_datatype(), std::any::type_name::<T>());
        // SAFETY: the permit allows the calls, and `datatype` outlives them.
        let layout =
            unsafe { inspect(TypeId::of::<T>(), name, size_of::<T>(), datatype.as_raw()) }?;
        let layout: &'static Self = Box::leak(Box::new(layout));
        while known().last().map_or(&FIRST, |last| &last.next).set(layout).is_err() {}
        Ok(layout)
    }

    #[inline]
    pub(crate) fn datatype(&self) -> MPI_Datatype {
        self.datatype
    }

    /// The datatype for a call that only receives with it, and never sends.
    #[inline]
    pub(crate) fn receiving(&self) -> MPI_Datatype {
        self.receiving
    }

    /// How far into an element the address lies that MPI is given for it.
    #[inline]
    pub(crate) fn origin(&self) -> usize {
        self.origin
    }

    /// The layout for a reduce-scatter by a function that does not commute.
    pub(crate) fn for_ordered_scatter(&'static self, _: &Permit) -> Result<&'static Self> {
        let is_at_an_end = |gap: &Range<usize>| gap.start == 0 || gap.end == self.size;
        if !self.gaps.iter().any(is_at_an_end) || !faults::spaces_by_true_extent() {
            return Ok(self);
        }
        // SAFETY: the permit allows the calls, and the fields stay where they are.
        unsafe {
            self.variant(&self.stretched, 0, || {
                faults::stretched(self.datatype, self.size, self.name)
            })
        }
    }

    /// The layout for a reduction to a root by a function that commutes.
    pub(crate) fn for_commutative_reduce(&'static self, _: &Permit) -> Result<&'static Self> {
        match self.gaps.first() {
            // SAFETY: the permit allows the calls, and the fields move down by the origin.
            Some(&Range { start: 0, end }) if faults::ignores_leading_gap() => unsafe {
                self.variant(&self.shifted, end, || faults::shifted(self.datatype, end))
            },
            _ => Ok(self),
        }
    }

    /// The layout in `slot`, which at first is this one with the datatype that `make` gives.
    ///
    /// # Safety
    /// This thread must be allowed to call MPI. From `origin`, the new datatype must name the same
    /// bytes as this one.
    unsafe fn variant(
        &self,
        slot: &OnceLock<&'static Self>,
        origin: usize,
        make: impl FnOnce() -> Result<MPI_Datatype>,
    ) -> Result<&'static Self> {
        if let Some(variant) = slot.get() {
            return Ok(variant);
        }
        // SAFETY: the caller's promise, and what `make` gives has no other owner.
        let datatype = unsafe { into_resized(make()?, self.size) }?;
        let variant = Self {
            datatype,
            receiving: datatype,
            origin,
            gaps: self.gaps.clone(),
            scalar: None,
            stretched: OnceLock::new(),
            shifted: OnceLock::new(),
            next: OnceLock::new(),
            ..*self
        };
        Ok(slot.get_or_init(|| Box::leak(Box::new(variant))))
    }

    /// That of the element's type.
    pub(crate) fn name(&self) -> &'static str {
        self.name
    }

    /// Whether an element is numbers of one kind, which a message holds as they lie.
    pub(crate) fn is_numbers(&self) -> bool {
        self.scalar.is_some()
    }

    #[inline]
    pub(crate) fn size(&self) -> usize {
        self.size
    }

    #[inline]
    pub(crate) fn packed(&self) -> usize {
        self.packed
    }

    /// The bytes of an element that MPI neither reads nor writes.
    #[inline]
    pub(crate) fn gaps(&self) -> &[Range<usize>] {
        &self.gaps
    }

    /// Whether a message holds each byte of an element once, so that a copy of one is all of it.
    #[inline]
    pub(crate) fn is_dense(&self) -> bool {
        self.gaps.is_empty() && !self.has_overlaps
    }

    #[inline]
    pub(crate) fn check_receivable(&self) -> Result<()> {
        ensure!(
            !self.has_overlaps,
            Unsupported,
            "the MPI datatype of {} does not fit it: its fields overlap",
            self.name
        );
        Ok(())
    }

    /// The numbers that the predefined `op` combines in each element, if MPI defines it for them.
    #[inline]
    pub(crate) fn scalar_for(&self, op: MPI_Op) -> Result<&Scalar> {
        Scalar::check(self.scalar.as_ref(), op, self.name)
    }

    /// Calls `start` with a count and a datatype that describe `count` elements.
    #[inline(always)]
    pub(crate) fn describe<R>(
        &self,
        permit: &Permit,
        count: usize,
        start: impl FnOnce(c_int, MPI_Datatype) -> Result<R>,
    ) -> Result<R> {
        describe(permit, (self.datatype, self.size), count, start)
    }

    /// As `describe`, for a receive.
    #[inline(always)]
    pub(crate) fn describe_room<R>(
        &self,
        permit: &Permit,
        count: usize,
        start: impl FnOnce(c_int, MPI_Datatype) -> Result<R>,
    ) -> Result<R> {
        self.describe_received(permit, count, false, start)
    }

    /// The same for any room: with `is_row`, for one of the rows that a receive fills.
    #[inline(always)]
    pub(super) fn describe_received<R>(
        &self,
        permit: &Permit,
        count: usize,
        is_row: bool,
        start: impl FnOnce(c_int, MPI_Datatype) -> Result<R>,
    ) -> Result<R> {
        let (unit, count) = match (self.asks_for_bytes, is_row) {
            // SAFETY: the constant is never written.
            (AsksForBytes::Always, _) | (AsksForBytes::InRows, true) => unsafe {
                ((ffi::RSMPI_UINT8_T, 1), count * self.size)
            },
            _ => ((self.receiving, self.size), count),
        };
        describe(permit, unit, count, start)
    }
}

/// A live datatype, and its extent.
type Unit = (MPI_Datatype, usize);

/// Calls `start` with a count and a datatype that describe `count` of `unit`.
#[inline(always)]
fn describe<R>(
    permit: &Permit,
    unit: Unit,
    count: usize,
    start: impl FnOnce(c_int, MPI_Datatype) -> Result<R>,
) -> Result<R> {
    let (count, mut whole) = match c_int::try_from(count) {
        Ok(count) => (count, None),
        Err(_) => (1, Some(as_one(permit, unit, count)?)),
    };
    let started = start(count, whole.unwrap_or(unit.0));
    if let Some(whole) = &mut whole {
        // SAFETY: the permit allows the call. MPI keeps a freed type while a request uses it.
        unsafe { ffi::MPI_Type_free(whole) };
    }
    started
}

#[cold]
fn as_one(_: &Permit, (unit, extent): Unit, count: usize) -> Result<MPI_Datatype> {
    let mut block = unit;
    let lengths = [(count / BLOCK) as c_int, (count % BLOCK) as c_int];
    let offsets = [0, (count / BLOCK * BLOCK * extent) as MPI_Aint];
    // SAFETY: the permit allows the calls, and the datatypes are live.
    unsafe {
        checked(|| ffi::MPI_Type_contiguous(BLOCK as c_int, unit, &mut block))?;
        let whole = structure(lengths, offsets, [block, unit]);
        ffi::MPI_Type_free(&mut block);
        whole
    }
}

/// A committed datatype of `N` parts, which the caller frees.
///
/// # Safety
/// This thread must be allowed to call MPI, and `types` must be live.
pub(super) unsafe fn structure<const N: usize>(
    lengths: [c_int; N],
    offsets: [MPI_Aint; N],
    types: [MPI_Datatype; N],
) -> Result<MPI_Datatype> {
    let (lengths, offsets, mut whole) = (lengths.as_ptr(), offsets.as_ptr(), types[0]);
    // SAFETY: the caller's promise, and each array has `N` items.
    unsafe {
        checked(|| {
            ffi::MPI_Type_create_struct(N as c_int, lengths, offsets, types.as_ptr(), &mut whole)
        })?;
        checked(|| ffi::MPI_Type_commit(&mut whole)).map(|()| whole)
    }
}

/// # Safety
/// This thread must be allowed to call MPI, and `given` must be live.
unsafe fn inspect(
    element: TypeId,
    name: &'static str,
    size: usize,
    given: MPI_Datatype,
) -> Result<Layout> {
    let (mut start, mut len, mut packed) = (0, 0, 0);
    // SAFETY: the caller's promise.
    unsafe {
        checked(|| ffi::MPI_Type_get_true_extent(given, &mut start, &mut len))?;
        checked(|| ffi::MPI_Type_size(given, &mut packed))?;
        ensure!(
            start >= 0 && packed > 0 && (start + len) as usize <= size,
            Unsupported,
            "the MPI datatype of {name} does not fit it: it spans bytes {start}..{}, and the type has {size}",
            start + len
        );
        let gaps = find_gaps(given, size, packed)?;
        let covered = size - gaps.iter().map(Range::len).sum::<usize>();
        let has_overlaps = covered != packed as usize;
        let scalar = Scalar::within(given)?.filter(|_| gaps.is_empty());
        let is_predefined = envelope(given)? == [0; 3] && gaps.is_empty();
        let datatype = if is_predefined { given } else { resized(given, size)? };
        let mut receiving = datatype;
        let is_struct = !is_predefined && scalar.is_none();
        if is_struct && !has_overlaps && faults::loses_split_numbers() {
            let runs = find_runs(given, size, packed, &gaps)?;
            receiving = into_resized(faults::as_bytes(&runs)?, size)?;
        }
        Ok(Layout {
            element,
            name,
            datatype,
            receiving,
            asks_for_bytes: match scalar {
                Some(_) if faults::aborts_at_a_split_number() => AsksForBytes::Always,
                Some(_) if faults::loses_split_numbers() => AsksForBytes::InRows,
                _ => AsksForBytes::Never,
            },
            is_predefined,
            size,
            origin: 0,
            packed: packed as usize,
            has_overlaps,
            gaps,
            scalar,
            stretched: OnceLock::new(),
            shifted: OnceLock::new(),
            next: OnceLock::new(),
        })
    }
}

/// A committed `datatype` of extent `size`. MPI's own idea may not be Rust's, as with `repr(align)`.
///
/// # Safety
/// As for `inspect`.
pub(super) unsafe fn resized(datatype: MPI_Datatype, size: usize) -> Result<MPI_Datatype> {
    let mut resized = datatype;
    // SAFETY: the caller's promise.
    unsafe {
        checked(|| ffi::MPI_Type_create_resized(datatype, 0, size as MPI_Aint, &mut resized))?;
        checked(|| ffi::MPI_Type_commit(&mut resized)).map(|()| resized)
    }
}

/// As `resized`, and frees `datatype`.
///
/// # Safety
/// As for `inspect`, and the caller must own `datatype`.
pub(super) unsafe fn into_resized(mut datatype: MPI_Datatype, size: usize) -> Result<MPI_Datatype> {
    // SAFETY: the caller's promise.
    unsafe {
        let resized = resized(datatype, size);
        ffi::MPI_Type_free(&mut datatype);
        resized
    }
}

/// # Safety
/// No layout may be used again.
pub(crate) unsafe fn free_layouts(_: &Permit) {
    let variants = known().flat_map(|it| [it.stretched.get(), it.shifted.get()]).flatten().copied();
    for layout in known().chain(variants).filter(|layout| !layout.is_predefined) {
        let receiving = Some(layout.receiving).filter(|&it| it != layout.datatype);
        for mut datatype in receiving.into_iter().chain([layout.datatype]) {
            // SAFETY: the layout owns the type, and this is its last use.
            let _ = checked(|| unsafe { ffi::MPI_Type_free(&mut datatype) });
        }
    }
}
