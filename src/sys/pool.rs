//! Hands out page ranges of the arenas, and keeps freed ones for reuse.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use nix::errno::Errno;

use super::arena::{Arena, ReadAhead};
use super::free_list::FreeList;
use super::process::{huge_page_size, lock, machine_memory, page_size};
use super::{fork, window};

/// Freed memory beyond this goes back to the system.
const CACHE_LIMIT: usize = 64 << 20;
/// Extents that get a mapping of their own are outside the mapping budget, so they must be few.
const MAX_SET_APART: usize = 2048;
const SMALLEST_ARENA: usize = 64 << 20;
const LARGEST_SHARED_ARENA: usize = 16 << 30;

/// One pool for each page size, so that small buffers never break up a huge page.
static POOLS: [Mutex<Pool>; 2] = [const { Mutex::new(Pool::new()) }; 2];
/// The bytes that were refused huge pages, then those that got them. Only counts: `Relaxed`.
static HUGE_BYTES: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

/// Memory that no one else holds.
#[derive(Debug)]
pub(super) struct Extent {
    arena: Arc<Arena>,
    pages: Range<usize>,
    wants_huge: bool,
    advice: ReadAhead,
}

/// Bytes held by buffers.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Usage {
    pub(crate) held: usize,
    /// Running totals of the memory that asked for huge pages.
    pub(crate) huge_granted: usize,
    pub(crate) huge_refused: usize,
}

struct Pool {
    /// By the address of their user view. Each has a page that is held or cached.
    arenas: BTreeMap<usize, Arc<Arena>>,
    /// Addresses in the user views, whose pages take no memory and read as zeroes.
    free: FreeList,
    /// Freed extents that still have their memory: those of one page, and the others by length.
    single_pages: Vec<Extent>,
    cache: BTreeMap<usize, Vec<Extent>>,
    cached: usize,
    held: usize,
    /// Those that are held or cached.
    extents: usize,
}

pub(crate) fn usage() -> Usage {
    let [huge_refused, huge_granted] =
        HUGE_BYTES.each_ref().map(|bytes| bytes.load(Ordering::Relaxed));
    Usage { held: POOLS.iter().map(|pool| lock(pool).held).sum(), huge_granted, huge_refused }
}

impl Extent {
    /// With `untouched`, the pages read as zeroes and take no memory yet.
    #[inline]
    pub(super) fn allocate(bytes: usize, allow_huge: bool, untouched: bool) -> nix::Result<Self> {
        // A memfd is not checked against the overcommit limit, so failure would be an OOM kill.
        if bytes > machine_memory() {
            return Err(Errno::ENOMEM);
        }
        // From half a huge page up, rounding at most doubles the memory.
        let wants_huge = allow_huge && bytes >= huge_page_size() / 2;
        let len = bytes.next_multiple_of(if wants_huge { huge_page_size() } else { page_size() });
        let mut pool = lock(&POOLS[usize::from(wants_huge)]);
        let cached = match len {
            _ if untouched => None,
            _ if len == page_size() => pool.single_pages.pop(),
            _ => pool.cache.get_mut(&len).and_then(Vec::pop),
        };
        let extent = match cached {
            Some(extent) => {
                pool.cached -= len;
                extent
            }
            None => pool.carve(len, wants_huge)?,
        };
        pool.held += len;
        Ok(extent)
    }

    /// # Safety
    /// Nothing may use the extent again, and its user view must be writable and not diverted.
    pub(super) unsafe fn release(self) {
        let len = self.pages.len();
        let mut pool = lock(&POOLS[usize::from(self.wants_huge)]);
        pool.held -= len;
        pool.cached += len;
        if len == page_size() {
            pool.single_pages.push(self);
        } else {
            pool.cache.entry(len).or_default().push(self);
        }
        if pool.cached > CACHE_LIMIT {
            pool.empty_cache();
        }
    }

    #[inline]
    pub(super) fn arena(&self) -> &Arena {
        &self.arena
    }

    /// Where `bytes` of the extent lie in its arena.
    #[inline]
    pub(super) fn locate(&self, bytes: Range<usize>) -> Range<usize> {
        assert!(bytes.end <= self.pages.len());
        self.pages.start + bytes.start..self.pages.start + bytes.end
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.pages.len()
    }

    /// Backs `bytes` with huge pages, if the extent is one for them.
    pub(super) fn make_huge(&self, bytes: Range<usize>) {
        if !self.wants_huge {
            return;
        }
        let (bytes, huge) = (self.locate(bytes), huge_page_size());
        for offset in (bytes.start / huge * huge..bytes.end).step_by(huge) {
            if let Some(is_granted) = self.arena.make_huge(offset) {
                HUGE_BYTES[usize::from(is_granted)].fetch_add(huge, Ordering::Relaxed);
            }
        }
    }

    /// Gives a new mapping of `pages` the extent's advice, without which it would not merge with
    /// its neighbours.
    pub(super) fn advise_again(&self, pages: Range<usize>) {
        if self.advice != ReadAhead::Normal {
            self.arena.advise(self.locate(pages), self.advice);
        }
    }
}

impl Pool {
    const fn new() -> Self {
        Self {
            arenas: BTreeMap::new(),
            free: FreeList::new(),
            single_pages: Vec::new(),
            cache: BTreeMap::new(),
            cached: 0,
            held: 0,
            extents: 0,
        }
    }

    fn carve(&mut self, len: usize, wants_huge: bool) -> nix::Result<Extent> {
        let address = self.free.take(len).map_or_else(|| self.grow(len), Ok)?;
        let arena = Arc::clone(self.arena_of(address));
        let offset = address - arena.user();
        self.extents += 1;
        // Advice that the neighbours lack makes the extent a mapping of its own. Protecting it
        // then splits and merges none, which halves the cost.
        let advice = match wants_huge && self.extents <= MAX_SET_APART {
            true => [ReadAhead::Random, ReadAhead::Sequential][self.extents % 2],
            false => ReadAhead::Normal,
        };
        let extent = Extent { arena, pages: offset..offset + len, wants_huge, advice };
        extent.advise_again(0..len);
        Ok(extent)
    }

    /// Adds an arena and takes `len` bytes of it.
    fn grow(&mut self, len: usize) -> nix::Result<usize> {
        fork::watch_for_fork();
        // Twice the room for every second arena keeps the descriptors few.
        let doublings = (self.arenas.len() / 2).min(8);
        let generous = (len.max(SMALLEST_ARENA) << doublings).min(LARGEST_SHARED_ARENA).max(len);
        let create = |len: usize| Arena::create(len.next_multiple_of(huge_page_size()));
        let arena = create(generous).or_else(|_| create(len))?;
        let start = arena.user();
        self.free.give(start + len..start + arena.len());
        self.arenas.insert(start, arena);
        Ok(start)
    }

    fn empty_cache(&mut self) {
        // Merged first, so that many small buffers cost few system calls.
        let mut merged = FreeList::new();
        let others = std::mem::take(&mut self.cache).into_values().flatten();
        for extent in others.chain(std::mem::take(&mut self.single_pages)) {
            let user = extent.arena.user();
            merged.give(user + extent.pages.start..user + extent.pages.end);
            self.extents -= 1;
        }
        for range in merged.into_ranges() {
            let arena = Arc::clone(self.arena_of(range.start));
            let pages = range.start - arena.user()..range.end - arena.user();
            window::forget(&arena, pages.clone());
            // SAFETY: cached extents are unused, by the contract of `release`.
            unsafe { arena.discard(pages) };
            self.free.give(range);
            if self.free.take_exactly(arena.user()..arena.user() + arena.len()) {
                self.arenas.remove(&arena.user());
            }
        }
        self.cached = 0;
    }

    fn arena_of(&self, address: usize) -> &Arc<Arena> {
        self.arenas.range(..=address).next_back().expect("free ranges come from arenas").1
    }
}
