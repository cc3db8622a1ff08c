//! Memory for the messages that are copied, within the staging limit.

use std::mem::MaybeUninit;

use super::slabs::{self, Piece};
use super::{idle, rotation};
use crate::config::SETTINGS;
use crate::counters::{BRIEF_BYTES, STAGING_BYTES};
use crate::error::{Error, ErrorKind, Result};
use crate::sys;

/// Heap memory stays with its holder, and so needs no lock. It is at least this much.
const KEPT_BYTES: usize = 512;
/// Up to this much is on the heap, because MPI copies it without pinning it.
const HEAP_BYTES: usize = 4096;

/// A cache line, which is alignment enough for whatever MPI computes on.
#[repr(align(64))]
struct Line(#[expect(dead_code, reason = "only reached through pointers")] MaybeUninit<[u8; 64]>);

/// Heap memory with unspecified contents. Only the vector's spare capacity is used.
#[derive(Default)]
pub(super) struct Lines(Vec<Line>);

impl Lines {
    /// The address of at least `bytes`.
    #[inline(always)]
    pub(super) fn reserve(&mut self, bytes: usize) -> *mut u8 {
        if bytes > self.0.capacity() * size_of::<Line>() {
            self.grow(bytes);
        }
        self.0.as_mut_ptr().cast()
    }

    #[cold]
    fn grow(&mut self, bytes: usize) {
        self.0 = Vec::with_capacity(bytes.max(KEPT_BYTES).div_ceil(size_of::<Line>()));
    }
}

/// What `bytes` count towards the staging limit.
#[inline]
pub(super) fn charge_for(bytes: usize) -> usize {
    bytes.next_multiple_of(size_of::<Line>())
}

/// Whether `bytes` more are within the staging limit.
#[inline(always)]
pub(super) fn has_room_for(bytes: usize) -> bool {
    STAGING_BYTES.get() + BRIEF_BYTES.get() + bytes as u64 <= SETTINGS.staging_limit() as u64
}

/// The most staging memory that may be in use once an operation with parts of `lens` has started.
/// The limit is for operations that pile up, so one that would pass it alone comes on top of it.
#[inline]
pub(crate) fn limit_for(lens: [usize; 2]) -> usize {
    let [input, output] = lens.map(|len| charge_for(len.min(isize::MAX as usize)));
    let (own, limit) = (input.saturating_add(output), SETTINGS.staging_limit());
    // Past `isize::MAX` it could not be allocated either.
    if own > limit && own <= isize::MAX as usize { limit + own } else { limit }
}

/// Memory with unspecified contents, at one address from `reserve` until `release`.
#[derive(Default)]
pub(crate) struct Staging {
    lines: Lines,
    piece: Option<Piece>,
    charged: usize,
}

impl Staging {
    /// Makes room for `bytes`. With a `limit`, they count against that.
    #[inline(always)]
    pub(super) fn reserve(&mut self, bytes: usize, limit: Option<usize>) -> Result<*mut u8> {
        self.charge(bytes, limit)?;
        self.find_room(bytes)
    }

    /// The same for a message that peers will read from here.
    #[inline]
    pub(super) fn reserve_to_send(
        &mut self,
        bytes: usize,
        limit: Option<usize>,
    ) -> Result<*mut u8> {
        self.charge(bytes, limit)?;
        self.piece = rotation::take(bytes);
        if self.piece.is_some() { Ok(self.address()) } else { self.find_room(bytes) }
    }

    /// Keeps only the first `used` of the `reserved` bytes, which may then move.
    #[inline]
    pub(super) fn shrink(&mut self, reserved: usize, used: usize) {
        let excess = self.charged.saturating_sub(charge_for(used));
        if excess > 0 {
            STAGING_BYTES.subtract(excess);
            self.charged -= excess;
        }
        if self.piece.is_some() && used <= reserved / 8 {
            self.move_to_smaller_room(used);
        }
    }

    fn move_to_smaller_room(&mut self, used: usize) {
        let mut smaller = Self::default();
        if let Ok(target) = smaller.reserve_to_send(used, None) {
            // SAFETY: both have room for that many bytes.
            unsafe { self.address().copy_to_nonoverlapping(target, used) };
            smaller.charged = std::mem::take(&mut self.charged);
            *self = smaller;
        }
    }

    #[inline]
    fn charge(&mut self, bytes: usize, limit: Option<usize>) -> Result<()> {
        if let Some(limit) = limit {
            let charge = charge_for(bytes);
            let brief = BRIEF_BYTES.get();
            STAGING_BYTES
                .add_within(charge, limit.saturating_sub(brief as usize))
                .map_err(|used| over_limit(bytes, used + brief, SETTINGS.staging_limit()))?;
            self.charged += charge;
        }
        Ok(())
    }

    fn find_room(&mut self, bytes: usize) -> Result<*mut u8> {
        if bytes <= HEAP_BYTES {
            return Ok(self.lines.reserve(bytes));
        }
        let no_memory =
            || Error::new(ErrorKind::OutOfMemory, format_args!("no memory to stage {bytes} bytes"));
        let last_try = || {
            idle::release();
            slabs::take_exactly(bytes)
        };
        if !sys::is_forked_child() {
            self.piece =
                slabs::take(bytes).or_else(|| slabs::take_exactly(bytes)).or_else(last_try);
        }
        if self.piece.is_none() {
            self.release();
            return Err(no_memory());
        }
        Ok(self.address())
    }

    #[inline]
    pub(super) fn address(&mut self) -> *mut u8 {
        match &self.piece {
            Some(piece) => piece.address(),
            None => self.lines.reserve(0),
        }
    }

    #[inline]
    pub(super) fn release(&mut self) {
        if self.charged > 0 {
            STAGING_BYTES.subtract(std::mem::take(&mut self.charged));
        }
        if self.piece.is_some() {
            slabs::give_back(&mut self.piece);
        }
    }
}

impl Drop for Staging {
    #[inline]
    fn drop(&mut self) {
        self.release();
    }
}

#[cold]
fn over_limit(bytes: usize, used: u64, limit: usize) -> Error {
    let message = format!(
        "copying {bytes} bytes would pass the staging limit ({used} of {limit} bytes are in use): \
         wait for earlier operations, or raise GUARDED_MPI_STAGING_LIMIT"
    );
    Error::new(ErrorKind::StagingLimit, message)
}
