//! The pool behind staging memory. Fresh memory would cost a page fault each time.
//!
//! It is on huge pages, which a single-copy transfer pins many times faster.

use std::sync::{Arc, Mutex};

use crate::config::SETTINGS;
use crate::sys::{self, Limits, Mapping, lock};

/// Idle memory beyond this is freed.
const IDLE_LIMIT: usize = 128 << 20;
/// A slab is a multiple of this, whatever the size of a huge page.
pub(super) const SLAB_BYTES: usize = 2 << 20;
/// Where a message starts within 4 KiB. Some processors copy slowly to a target that lies just past
/// the source's offset, and buffers and large `Vec`s start at or just after a page boundary.
const LEAD: usize = 2048;

static POOL: Mutex<Pool> = Mutex::new(Pool::EMPTY);

struct Pool {
    /// By the logarithm of the capacity.
    idle: [Vec<Piece>; usize::BITS as usize],
    idle_bytes: usize,
}

impl Pool {
    const EMPTY: Self = Self { idle: [const { Vec::new() }; usize::BITS as usize], idle_bytes: 0 };
}

/// The sole use of some of a slab, which is unmapped with its last piece.
pub(super) struct Piece {
    slab: Arc<Mapping>,
    offset: usize,
    /// `None` for one that does not go to the pool.
    capacity: Option<usize>,
}

impl Piece {
    /// The room for a message that starts at `start` in `slab`, and is no one else's.
    pub(super) fn unpooled(slab: Arc<Mapping>, start: usize) -> Self {
        Self { slab, offset: start + LEAD, capacity: None }
    }

    #[inline]
    pub(super) fn address(&self) -> *mut u8 {
        self.slab.address(self.offset)
    }
}

/// How much of a slab a message of `bytes` takes.
#[inline]
pub(super) fn room_for(bytes: usize) -> usize {
    (LEAD + bytes).next_multiple_of(2 * LEAD)
}

pub(super) fn new_slab(len: usize) -> Option<Arc<Mapping>> {
    Limits::now();
    Mapping::writable(len, SETTINGS.huge_pages()).ok().map(Arc::new)
}

/// A piece from the pool, unless it would be too large to keep afterwards.
pub(super) fn take(bytes: usize) -> Option<Piece> {
    let capacity = bytes.checked_next_power_of_two()?;
    if capacity > sys::affordable(IDLE_LIMIT) {
        return None;
    }
    let class = capacity.ilog2() as usize;
    let mut pool = lock(&POOL);
    if let Some(piece) = pool.idle[class].pop() {
        pool.idle_bytes -= capacity;
        return Some(piece);
    }
    drop(pool);
    let stride = room_for(capacity);
    let len = stride.next_multiple_of(SLAB_BYTES);
    let slab = new_slab(len)?;
    let offsets = (0..len / stride).map(|index| index * stride + LEAD);
    let mut pieces =
        offsets.map(|offset| Piece { slab: Arc::clone(&slab), offset, capacity: Some(capacity) });
    let first = pieces.next();
    let mut pool = lock(&POOL);
    pool.idle_bytes += pieces.len() * capacity;
    pool.idle[class].extend(pieces.rev());
    first
}

/// A piece with a slab of its own, which is no larger than it must be.
pub(super) fn take_exactly(bytes: usize) -> Option<Piece> {
    let len = bytes.checked_add(LEAD)?.checked_next_multiple_of(sys::page_size())?;
    Some(Piece::unpooled(new_slab(len)?, 0))
}

pub(super) fn give_back(piece: &mut Option<Piece>) {
    let Some(piece) = piece.take() else { return };
    if sys::is_forked_child() {
        return std::mem::forget(piece);
    }
    let Some(capacity) = piece.capacity else { return };
    let mut pool = lock(&POOL);
    pool.idle_bytes += capacity;
    pool.idle[capacity.ilog2() as usize].push(piece);
    if pool.idle_bytes > sys::affordable(IDLE_LIMIT) {
        drop(pool);
        release_idle();
    }
}

/// All of it, since one idle piece keeps its whole slab.
pub(super) fn release_idle() {
    let freed = std::mem::replace(&mut *lock(&POOL), Pool::EMPTY);
    drop(freed);
}
