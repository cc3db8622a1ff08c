//! Pooled memory for the messages that are copied. Fresh memory would cost a page fault each time.
//!
//! All but the smallest are on huge pages, which a single-copy transfer pins many times faster.

use std::mem::MaybeUninit;
use std::sync::{Arc, Mutex};

use super::rotation;
use crate::config::SETTINGS;
use crate::counters::{BRIEF_BYTES, STAGING_BYTES};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::{self, Mapping, lock};

/// Idle memory beyond this is freed.
const IDLE_LIMIT: usize = 128 << 20;
/// Heap memory stays with its holder, and so needs no lock. It is at least this much.
const KEPT_BYTES: usize = 512;
/// Up to this much is on the heap, because MPI copies it without pinning it.
const HEAP_BYTES: usize = 4096;
/// Where a message starts in its page. Some processors copy slowly to a target that lies just past
/// the source's offset, and buffers and large `Vec`s start at or just after a page boundary.
const PAGE_OFFSET: usize = 2048;

/// A cache line, which is alignment enough for whatever MPI computes on.
#[repr(align(64))]
struct Line(#[expect(dead_code, reason = "only reached through pointers")] MaybeUninit<[u8; 64]>);

static POOL: Mutex<Pool> = Mutex::new(Pool::EMPTY);

struct Pool {
    /// By the logarithm of the capacity.
    idle: [Vec<Piece>; usize::BITS as usize],
    idle_bytes: usize,
}

/// The sole use of some of a slab, which is unmapped with its last piece.
struct Piece {
    slab: Arc<Mapping>,
    offset: usize,
    /// `None` for one of the rotation's, which does not go to the pool.
    capacity: Option<usize>,
}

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

/// Memory with unspecified contents, at one address from `reserve` until `release`.
#[derive(Default)]
pub(crate) struct Staging {
    lines: Lines,
    piece: Option<Piece>,
    charged: usize,
}

impl Staging {
    /// Makes room for `bytes`. With `is_limited` they count against the staging limit.
    #[inline(always)]
    pub(super) fn reserve(&mut self, bytes: usize, is_limited: bool) -> Result<*mut u8> {
        self.charge(bytes, is_limited)?;
        self.find_room(bytes)
    }

    /// The same for a message that peers will read from here.
    #[inline]
    pub(super) fn reserve_to_send(&mut self, bytes: usize, is_limited: bool) -> Result<*mut u8> {
        self.charge(bytes, is_limited)?;
        let Some((slab, offset)) = rotation::take(bytes, PAGE_OFFSET) else {
            return self.find_room(bytes);
        };
        self.piece = Some(Piece { slab, offset, capacity: None });
        Ok(self.address())
    }

    #[inline]
    fn charge(&mut self, bytes: usize, is_limited: bool) -> Result<()> {
        if is_limited {
            let (charge, limit) = (charge_for(bytes), SETTINGS.staging_limit());
            let brief = BRIEF_BYTES.get();
            STAGING_BYTES
                .add_within(charge, limit.saturating_sub(brief as usize))
                .map_err(|used| over_limit(bytes, used + brief, limit))?;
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
        let capacity = bytes.checked_next_power_of_two().filter(|_| !sys::is_forked_child());
        self.piece = capacity.and_then(take);
        if self.piece.is_none() {
            self.release();
            return Err(no_memory());
        }
        Ok(self.address())
    }

    #[inline]
    pub(super) fn address(&mut self) -> *mut u8 {
        match &self.piece {
            Some(piece) => piece.slab.address(piece.offset),
            None => self.lines.reserve(0),
        }
    }

    #[inline]
    pub(super) fn release(&mut self) {
        if self.charged > 0 {
            STAGING_BYTES.subtract(std::mem::take(&mut self.charged));
        }
        if self.piece.is_some() {
            give_back(&mut self.piece);
        }
    }
}

impl Drop for Staging {
    #[inline]
    fn drop(&mut self) {
        self.release();
    }
}

fn take(capacity: usize) -> Option<Piece> {
    let class = capacity.ilog2() as usize;
    let mut pool = lock(&POOL);
    if let Some(piece) = pool.idle[class].pop() {
        pool.idle_bytes -= capacity;
        return Some(piece);
    }
    drop(pool);
    let stride = (PAGE_OFFSET + capacity).next_multiple_of(sys::page_size());
    let len = stride.checked_next_multiple_of(sys::huge_page_size())?;
    let slab = Arc::new(Mapping::writable(len, SETTINGS.huge_pages()).ok()?);
    let offsets = (0..len / stride).map(|index| index * stride + PAGE_OFFSET);
    let mut pieces =
        offsets.map(|offset| Piece { slab: Arc::clone(&slab), offset, capacity: Some(capacity) });
    let first = pieces.next();
    let mut pool = lock(&POOL);
    pool.idle_bytes += pieces.len() * capacity;
    pool.idle[class].extend(pieces.rev());
    first
}

fn give_back(piece: &mut Option<Piece>) {
    let Some(piece) = piece.take() else { return };
    if sys::is_forked_child() {
        return std::mem::forget(piece);
    }
    let Some(capacity) = piece.capacity else { return };
    let mut pool = lock(&POOL);
    pool.idle_bytes += capacity;
    pool.idle[capacity.ilog2() as usize].push(piece);
    if pool.idle_bytes > IDLE_LIMIT {
        // All of it, since one idle piece keeps its whole slab.
        let freed = std::mem::replace(&mut *pool, Pool::EMPTY);
        drop((pool, freed));
    }
}

impl Pool {
    const EMPTY: Self = Self { idle: [const { Vec::new() }; usize::BITS as usize], idle_bytes: 0 };
}

#[cold]
fn over_limit(bytes: usize, used: u64, limit: usize) -> Error {
    let message = format!(
        "copying {bytes} bytes would pass the staging limit ({used} of {limit} bytes are in use): \
         wait for earlier operations, or raise GUARDED_MPI_STAGING_LIMIT"
    );
    Error::new(ErrorKind::StagingLimit, message)
}
