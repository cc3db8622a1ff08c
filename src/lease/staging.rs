//! Pooled memory for the messages that are copied. Fresh memory would cost a page fault each time.
//!
//! All but the smallest are on huge pages, which a single-copy transfer pins many times faster.

use std::mem::MaybeUninit;
use std::sync::{Arc, Mutex};

use crate::config::SETTINGS;
use crate::counters::STAGING_BYTES;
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
    capacity: usize,
}

/// Memory with unspecified contents, at one address from `reserve` until `release`.
#[derive(Default)]
pub(crate) struct Staging {
    /// Only its spare capacity is used.
    lines: Vec<Line>,
    piece: Option<Piece>,
    charged: usize,
}

impl Staging {
    /// Makes room for `bytes`. With `is_limited` they count against the staging limit.
    #[inline(always)]
    pub(super) fn reserve(&mut self, bytes: usize, is_limited: bool) -> Result<*mut u8> {
        if is_limited {
            let (charge, limit) =
                (bytes.next_multiple_of(size_of::<Line>()), SETTINGS.staging_limit());
            STAGING_BYTES
                .add_within(charge, limit)
                .map_err(|used| over_limit(bytes, used, limit))?;
            self.charged += charge;
        }
        if bytes > self.lines.capacity() * size_of::<Line>() {
            self.grow(bytes)?;
        }
        Ok(self.address())
    }

    fn grow(&mut self, bytes: usize) -> Result<()> {
        if bytes <= HEAP_BYTES {
            self.lines = Vec::with_capacity(bytes.max(KEPT_BYTES).div_ceil(size_of::<Line>()));
            return Ok(());
        }
        let no_memory =
            || Error::new(ErrorKind::OutOfMemory, format_args!("no memory to stage {bytes} bytes"));
        let capacity = bytes.checked_next_power_of_two().filter(|_| !sys::is_forked_child());
        self.piece = capacity.and_then(take);
        if self.piece.is_none() {
            self.release();
            return Err(no_memory());
        }
        Ok(())
    }

    #[inline]
    pub(super) fn address(&mut self) -> *mut u8 {
        match &self.piece {
            Some(piece) => piece.slab.address(piece.offset),
            None => self.lines.as_mut_ptr().cast(),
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
    let mut pieces = offsets.map(|offset| Piece { slab: Arc::clone(&slab), offset, capacity });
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
    let mut pool = lock(&POOL);
    pool.idle_bytes += piece.capacity;
    pool.idle[piece.capacity.ilog2() as usize].push(piece);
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
