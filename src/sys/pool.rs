//! Hands out page ranges of the arenas, and keeps freed ones for reuse.

use std::collections::BTreeMap;
use std::sync::{LazyLock, Mutex};

use nix::errno::Errno;

use super::arena::{self, Arena};
use super::free_list::FreeList;
use super::{huge_page_size, page_size};
use crate::sync::lock;

/// Freed memory beyond this goes back to the system.
const CACHE_LIMIT: usize = 64 << 20;
/// Extents that get a mapping of their own are outside the mapping budget, so they must be few.
const MAX_SET_APART: usize = 2048;
const SMALLEST_ARENA: usize = 64 << 20;
const LARGEST_SHARED_ARENA: usize = 16 << 30;

/// One pool for each page size, so that small buffers never break up a huge page.
static POOLS: [Mutex<Pool>; 2] = [const { Mutex::new(Pool::new()) }; 2];

/// Memory that no one else holds.
#[derive(Debug, Clone, Copy)]
pub(super) struct Extent {
    pub(super) arena: &'static Arena,
    pub(super) offset: usize,
    pub(super) len: usize,
    wants_huge: bool,
    pub(super) is_huge: bool,
}

/// Bytes held by buffers.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Usage {
    pub(crate) held: usize,
    /// Running totals over the buffers that were large enough for huge pages.
    pub(crate) huge_granted: usize,
    pub(crate) huge_refused: usize,
}

struct Pool {
    free: FreeList,
    /// Freed extents that still have their memory, by length.
    cache: BTreeMap<usize, Vec<Extent>>,
    cached: usize,
    usage: Usage,
}

pub(crate) fn usage() -> Usage {
    let [small, huge] = POOLS.each_ref().map(|pool| lock(pool).usage);
    Usage { held: small.held + huge.held, ..huge }
}

/// RAM and swap.
pub(super) fn machine_memory() -> usize {
    static BYTES: LazyLock<u64> = LazyLock::new(|| {
        nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |info| info.ram_total() + info.swap_total())
    });
    *BYTES as usize
}

pub(super) fn allocate(bytes: usize, allow_huge: bool) -> nix::Result<Extent> {
    // A memfd is not checked against the overcommit limit, so failure would come as an OOM kill.
    if bytes > machine_memory() {
        return Err(Errno::ENOMEM);
    }
    // From half a huge page up, rounding at most doubles the memory.
    let wants_huge = allow_huge && bytes >= huge_page_size() / 2;
    let len = bytes.next_multiple_of(if wants_huge { huge_page_size() } else { page_size() });
    let pool = &POOLS[usize::from(wants_huge)];
    let mut extent = lock(pool).take(len, wants_huge)?;
    if wants_huge {
        let (pages, is_fresh) = (extent.offset..extent.offset + len, !extent.is_huge);
        // SAFETY: the extent was just taken, so it holds no data.
        extent.is_huge = !is_fresh || unsafe { extent.arena.make_huge(pages.clone()) };
        let usage = &mut lock(pool).usage;
        if is_fresh && extent.is_huge && usage.held <= MAX_SET_APART * huge_page_size() {
            extent.arena.set_apart(pages);
        }
        *(if extent.is_huge { &mut usage.huge_granted } else { &mut usage.huge_refused }) += len;
    }
    Ok(extent)
}

/// # Safety
/// Nothing may use the extent again, and its user view must be writable and not diverted.
pub(super) unsafe fn release(extent: Extent) {
    let mut pool = lock(&POOLS[usize::from(extent.wants_huge)]);
    pool.usage.held -= extent.len;
    pool.cached += extent.len;
    pool.cache.entry(extent.len).or_default().push(extent);
    if pool.cached > CACHE_LIMIT {
        pool.empty_cache();
    }
}

impl Pool {
    const fn new() -> Self {
        let usage = Usage { held: 0, huge_granted: 0, huge_refused: 0 };
        Self { free: FreeList::new(), cache: BTreeMap::new(), cached: 0, usage }
    }

    fn take(&mut self, len: usize, wants_huge: bool) -> nix::Result<Extent> {
        let extent = match self.cache.get_mut(&len).and_then(Vec::pop) {
            Some(extent) => {
                self.cached -= len;
                extent
            }
            None => {
                let address = self.free.take(len).map_or_else(|| self.grow(len), Ok)?;
                let arena = arena_of(address);
                Extent { arena, offset: address - arena.user, len, wants_huge, is_huge: false }
            }
        };
        self.usage.held += len;
        Ok(extent)
    }

    /// Adds an arena and takes `len` bytes of it.
    fn grow(&mut self, len: usize) -> nix::Result<usize> {
        static CREATING: Mutex<()> = Mutex::new(());
        let _one_at_a_time = lock(&CREATING);
        let generous = self.usage.held.clamp(SMALLEST_ARENA, LARGEST_SHARED_ARENA).max(len);
        let create = |len: usize| Arena::create(len.next_multiple_of(huge_page_size()));
        let arena = create(generous).or_else(|_| create(len))?;
        self.free.give(arena.user + len..arena.user + arena.len);
        Ok(arena.user)
    }

    fn empty_cache(&mut self) {
        super::landing::forget_blocks();
        // Merged first, so that many small buffers cost few system calls.
        let mut merged = FreeList::new();
        for extent in std::mem::take(&mut self.cache).into_values().flatten() {
            let start = extent.arena.user + extent.offset;
            merged.give(start..start + extent.len);
        }
        for range in merged.into_ranges() {
            let arena = arena_of(range.start);
            // SAFETY: cached extents are unused, by the contract of `release`.
            unsafe { arena.discard(range.start - arena.user..range.end - arena.user) };
            self.free.give(range);
        }
        self.cached = 0;
    }
}

fn arena_of(address: usize) -> &'static Arena {
    arena::containing(address).expect("free ranges come from arenas")
}
