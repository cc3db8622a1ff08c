//! Hands out page ranges of the arenas, and keeps freed ones for reuse.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use nix::errno::Errno;
use nix::libc;

use super::arena::{Arena, ReadAhead};
use super::enclosure;
use super::free_list::FreeList;
use super::limits::{self, Limits};
use super::mapping::{Mapping, pointer};
use super::memory_file::longest_memfd;
use super::page_size::{huge_page_size, page_size};
use super::paging::{Contents, Paging, Request};
use super::process::{lock, machine_memory};

/// Freed memory beyond this goes back to the system.
const CACHE_LIMIT: usize = 64 << 20;
/// Extents that get a mapping of their own are outside the mapping budget, so they must be few.
const MAX_SET_APART: usize = 2048;
/// More zeroes than this are never made by clearing freed memory. glibc has the same bound.
const LARGEST_CLEARED: usize = 32 << 20;
const POOL_COUNT: usize = 2 * Paging::COUNT;

/// One pool for each number of views, and for each kind of paging, so that small buffers never break up
/// a huge page.
static POOLS: [Mutex<Pool>; POOL_COUNT] = [const { Mutex::new(Pool::new()) }; POOL_COUNT];
/// The bytes that were refused huge pages, then those that got them. Only counts: `Relaxed`.
static HUGE_BYTES: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

/// Memory that no one else holds.
#[derive(Debug)]
pub(super) struct Extent {
    arena: Arc<Arena>,
    /// In the arena.
    start: usize,
    /// It grows only while its buffer is borrowed mutably and nothing else uses it: `Relaxed`.
    len: AtomicUsize,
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

/// Gives the system back the memory of freed buffers, and the idle enclosures.
pub(crate) fn release_idle() {
    POOLS.iter().for_each(|pool| lock(pool).empty_cache());
    enclosure::release_idle();
}

#[inline]
fn pool_for(paging: Paging, has_two_views: bool) -> MutexGuard<'static, Pool> {
    lock(&POOLS[2 * paging as usize + usize::from(has_two_views)])
}

impl Extent {
    #[inline]
    pub(super) fn allocate(request: Request) -> nix::Result<Self> {
        let Request { bytes, contents, has_two_views, .. } = request;
        // A memfd is not checked against the overcommit limit, so failure would be an OOM kill.
        if bytes > machine_memory() {
            return Err(Errno::ENOMEM);
        }
        let paging = Paging::of(request);
        let len = bytes.next_multiple_of(paging.unit());
        let mut pool = pool_for(paging, has_two_views);
        let cached = match contents {
            Contents::Untouched => None,
            Contents::Zeroes if len > LARGEST_CLEARED => None,
            _ if len == page_size() => pool.single_pages.pop(),
            _ => pool.cache.get_mut(&len).and_then(Vec::pop),
        };
        let Some(extent) = cached else {
            return pool.carve(len, paging, request).inspect(|_| pool.held += len);
        };
        pool.cached -= len;
        pool.held += len;
        drop(pool);
        if contents == Contents::Zeroes {
            extent.make_huge(0..bytes);
            // SAFETY: a cached extent is writable, and no one else's.
            unsafe { pointer(extent.addresses().start).cast::<u8>().write_bytes(0, bytes) };
        }
        Ok(extent)
    }

    /// Meets a request for more than it has with the pages that follow, if they are free and that is quickest.
    pub(super) fn extend(&self, request: Request) -> bool {
        // Under a limit, pages may have to be committed, and that is left to `carve`.
        if self.arena.paging() == Paging::Small
            || self.arena.file().is_none()
            || request.bytes > machine_memory()
            || Limits::now().spare().is_some()
        {
            return false;
        }
        let paging = Paging::of(request);
        let (old_len, len) = (self.len(), request.bytes.next_multiple_of(paging.unit()));
        // A copy to memory that has its pages costs less than new pages do.
        if pool_for(paging, true).cache.get(&len).is_some_and(|extents| !extents.is_empty()) {
            return false;
        }
        let Range { start, end } = self.addresses();
        let mut pool = pool_for(self.arena.paging(), true);
        let is_extended = paging != Paging::Small && pool.free.take_front(end..start + len);
        if is_extended {
            pool.held += len - old_len;
            self.len.store(len, Ordering::Relaxed);
            self.advise_again(old_len..len);
        }
        is_extended
    }

    /// # Safety
    /// Nothing may use the extent again, and its user view must be writable and not diverted.
    pub(super) unsafe fn release(self) {
        let len = self.len();
        let mut pool = pool_for(self.arena.paging(), self.arena.file().is_some());
        pool.held -= len;
        pool.cached += len;
        if len == page_size() {
            pool.single_pages.push(self);
        } else {
            pool.cache.entry(len).or_default().push(self);
        }
        if pool.cached > limits::affordable(CACHE_LIMIT) {
            pool.empty_cache();
        }
    }

    /// As `release`, for a forked child, which must not touch the pool.
    ///
    /// # Safety
    /// Nothing may use the extent again.
    pub(super) unsafe fn release_in_child(self) {
        /// Each hole splits a mapping, so small extents stay.
        const SMALLEST_UNMAPPED: usize = 1 << 20;
        let views = [Some(self.arena.user()), self.arena.file().map(|_| self.arena.wire())];
        for view in views.into_iter().flatten().filter(|_| self.len() >= SMALLEST_UNMAPPED) {
            // SAFETY: the caller's promise. The arena is never dropped, so nothing unmaps the range
            // again. It bypasses libc, because the hooks that MPI puts there take locks.
            unsafe { libc::syscall(libc::SYS_munmap, view + self.start, self.len()) };
        }
        std::mem::forget(self);
    }

    /// The addresses in the user view.
    fn addresses(&self) -> Range<usize> {
        let start = self.arena.user() + self.start;
        start..start + self.len()
    }

    #[inline]
    pub(super) fn arena(&self) -> &Arena {
        &self.arena
    }

    /// Where `bytes` of the extent lie in its arena.
    #[inline]
    pub(super) fn locate(&self, bytes: Range<usize>) -> Range<usize> {
        assert!(bytes.end <= self.len());
        self.start + bytes.start..self.start + bytes.end
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len.load(Ordering::Relaxed)
    }

    /// Backs `bytes` with huge pages, if the extent is one for them.
    pub(super) fn make_huge(&self, bytes: Range<usize>) {
        if self.arena.paging() == Paging::Small {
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

    fn carve(&mut self, len: usize, paging: Paging, request: Request) -> nix::Result<Extent> {
        // Under strict overcommit, touching a page of a file raises SIGBUS if no commit is left.
        let must_commit = request.has_two_views && limits::is_overcommit_strict();
        if must_commit {
            // Asking as a `Vec` would keeps a hopeless request from draining the machine first.
            Mapping::writable(len, false)?;
        }
        let address = match self.free.take(len) {
            Some(address) => address,
            None => self.grow(len, paging, request)?,
        };
        let arena = Arc::clone(self.arena_of(address));
        let offset = address - arena.user();
        if let Some(file) = arena.file().filter(|_| must_commit) {
            // SAFETY: no one has been given the pages.
            let undo = |_: &Errno| unsafe { self.discard(address..address + len) };
            file.commit(offset..offset + len).inspect_err(undo)?;
        }
        self.extents += 1;
        // Advice that the neighbours lack makes the extent a mapping of its own. Protecting it
        // then splits and merges none, which halves the cost.
        let advice = match paging != Paging::Small && self.extents <= MAX_SET_APART {
            true => [ReadAhead::Random, ReadAhead::Sequential][self.extents % 2],
            false => ReadAhead::Normal,
        };
        let extent = Extent { arena, start: offset, len: AtomicUsize::new(len), advice };
        extent.advise_again(0..len);
        Ok(extent)
    }

    /// Adds an arena and takes `len` bytes of it.
    fn grow(&mut self, len: usize, paging: Paging, request: Request) -> nix::Result<usize> {
        // Growing by a share of what there is keeps the descriptors few, and bounds the waste.
        let (smallest, share) = match Limits::now().spare() {
            Some(_) => (2 << 20, 16),
            // Room to double twice in place.
            None if request.contents == Contents::Grown && paging != Paging::Small => {
                ((4 * len).max(64 << 20), 4)
            }
            None => (64 << 20, 4),
        };
        let smallest = if request.has_two_views { longest_memfd().min(smallest) } else { smallest };
        let total: usize = self.arenas.values().map(|arena| arena.len()).sum();
        // Buffers tend to come in one size, which then leaves no gap at the end.
        let generous = ((total / share).max(smallest) / len).max(1) * len;
        let create = |len: usize| Arena::create(len, paging, request);
        let arena = match create(generous) {
            Err(_) if generous > len => create(len),
            created => created,
        }?;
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
            merged.give(extent.addresses());
            self.extents -= 1;
        }
        for addresses in merged.into_ranges() {
            // SAFETY: cached extents are unused, by the contract of `release`.
            unsafe { self.discard(addresses) };
        }
        self.cached = 0;
    }

    /// Makes `addresses` free, and unmaps their arena if it is then empty.
    ///
    /// # Safety
    /// They must be unused.
    unsafe fn discard(&mut self, addresses: Range<usize>) {
        let arena = Arc::clone(self.arena_of(addresses.start));
        let pages = addresses.start - arena.user()..addresses.end - arena.user();
        enclosure::forget(&arena, pages.clone());
        // SAFETY: the caller's promise.
        unsafe { arena.discard(pages) };
        self.free.give(addresses);
        if self.free.take_exactly(arena.user()..arena.user() + arena.len()) {
            self.arenas.remove(&arena.user());
        }
    }

    /// Ranges of the arenas that cover what is held. They span short gaps, and so are few.
    fn held_runs(&self) -> Vec<(Arc<Arena>, Range<usize>)> {
        const MAX_GAPS_IN_AN_ARENA: usize = 64;
        let mut unused = self.free.clone();
        for extent in self.cache.values().flatten().chain(&self.single_pages) {
            unused.give(extent.addresses());
        }
        let (mut unused, mut runs) = (unused.into_ranges().peekable(), Vec::new());
        for (&user, arena) in &self.arenas {
            let mut start = 0;
            while let Some(gap) = unused.next_if(|gap| gap.start < user + arena.len()) {
                if gap.len() >= arena.len() / MAX_GAPS_IN_AN_ARENA {
                    runs.push((Arc::clone(arena), start..gap.start - user));
                    start = gap.end - user;
                }
            }
            runs.push((Arc::clone(arena), start..arena.len()));
        }
        runs.retain(|(_, pages)| !pages.is_empty());
        runs
    }

    fn arena_of(&self, address: usize) -> &Arc<Arena> {
        self.arenas.range(..=address).next_back().expect("free ranges come from arenas").1
    }
}

/// The pages that buffers hold. None is allocated or freed while this lives.
pub(super) struct Census {
    pub(super) runs: Vec<(Arc<Arena>, Range<usize>)>,
    /// The bytes of the buffers that have two views.
    pub(super) held: usize,
    _pools: [MutexGuard<'static, Pool>; POOL_COUNT],
}

impl Census {
    pub(super) fn take() -> Self {
        let pools = POOLS.each_ref().map(lock);
        let runs = pools.iter().flat_map(|pool| pool.held_runs()).collect();
        let is_shared =
            |pool: &&MutexGuard<'_, Pool>| pool.arenas.values().any(|arena| arena.file().is_some());
        let held = pools.iter().filter(is_shared).map(|pool| pool.held).sum();
        Self { runs, held, _pools: pools }
    }

    /// Frees no memory, since the allocator may not be ready in a child yet.
    pub(super) fn unlock_in_child(self) {
        std::mem::forget(self.runs);
    }
}
