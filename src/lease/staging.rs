//! Memory for the messages that are copied, within the staging limit.

use std::mem::MaybeUninit;

use super::slabs::{self, Piece};
use super::{idle, rotation};
use crate::config::SETTINGS;
use crate::counters::{BRIEF_BYTES, Counter, OVERSIZED_BYTES, STAGING_BYTES};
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
    // A view that repeats its elements can have more bytes than any memory.
    bytes.min(isize::MAX as usize).next_multiple_of(size_of::<Line>())
}

/// Whether `bytes` more are within the staging limit.
#[inline(always)]
pub(super) fn has_room_for(bytes: usize) -> bool {
    STAGING_BYTES.get() + BRIEF_BYTES.get() + bytes as u64 <= SETTINGS.staging_limit() as u64
}

/// What an operation's staging memory counts against.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Limit {
    Shared,
    /// The setting is for operations that pile up. One that would pass it alone, with this many
    /// bytes, is counted apart, so that it fails only beside another such.
    Alone(usize),
}

/// For an operation with parts of `lens`.
#[inline]
pub(crate) fn limit_for(lens: [usize; 2]) -> Limit {
    let [input, output] = lens.map(charge_for);
    let own = input.saturating_add(output);
    // Past `isize::MAX` it could not be allocated either.
    let is_alone = own > SETTINGS.staging_limit() && own <= isize::MAX as usize;
    if is_alone { Limit::Alone(own) } else { Limit::Shared }
}

/// Memory with unspecified contents, at one address from `reserve` until `release`.
#[derive(Default)]
pub(crate) struct Staging {
    lines: Lines,
    piece: Option<Piece>,
    charged: usize,
    is_alone: bool,
}

impl Staging {
    /// Makes room for `bytes`. With a `limit`, they count against that.
    #[inline(always)]
    pub(super) fn reserve(&mut self, bytes: usize, limit: Option<Limit>) -> Result<*mut u8> {
        self.charge(bytes, limit)?;
        self.find_room(bytes)
    }

    /// The same for a message that peers will read from here.
    #[inline]
    pub(super) fn reserve_to_send(
        &mut self,
        bytes: usize,
        limit: Option<Limit>,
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
            self.account().subtract(excess);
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
            (smaller.charged, smaller.is_alone) =
                (std::mem::take(&mut self.charged), self.is_alone);
            *self = smaller;
        }
    }

    #[inline]
    fn charge(&mut self, bytes: usize, limit: Option<Limit>) -> Result<()> {
        let (most, brief) = match limit {
            None => return Ok(()),
            Some(Limit::Shared) => (SETTINGS.staging_limit(), BRIEF_BYTES.get()),
            Some(Limit::Alone(own)) => (own, 0),
        };
        self.is_alone = matches!(limit, Some(Limit::Alone(_)));
        self.account()
            .add_within(charge_for(bytes), most.saturating_sub(brief as usize))
            .map_err(|used| over_limit(bytes, used + brief, SETTINGS.staging_limit()))?;
        self.charged += charge_for(bytes);
        Ok(())
    }

    #[inline]
    fn account(&self) -> &'static Counter {
        if self.is_alone { &OVERSIZED_BYTES } else { &STAGING_BYTES }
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
            self.account().subtract(std::mem::take(&mut self.charged));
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
