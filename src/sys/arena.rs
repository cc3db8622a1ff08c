//! The few large mappings that buffers are carved from: one memfd, mapped twice.
//!
//! Ranges are byte offsets into the arena.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicU64, AtomicUsize, Ordering};

use nix::errno::Errno;
use nix::libc;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{self, MapFlags, MmapAdvise, ProtFlags};
use nix::sys::resource::{Resource, getrlimit};

use super::mapping::{Mapping, READ_WRITE, collapse, pointer};
use super::process::{huge_page_size, page_size};

/// Arenas grow with their number, so this many outlast any machine's memory.
const MAX_ARENAS: usize = 1024;

const SMALL: u8 = 0;
const HUGE: u8 = 1;
const REFUSED: u8 = 2;

/// The live arenas, for those who may take no lock.
static LISTINGS: [Listing; MAX_ARENAS] = [const {
    Listing {
        arena: AtomicPtr::new(ptr::null_mut()),
        user: AtomicUsize::new(0),
        len: AtomicUsize::new(0),
    }
}; MAX_ARENAS];

/// The signal handler reads only the numbers. They are set before any page of the arena is handed
/// out, and stay while one is, so `Relaxed` is enough.
struct Listing {
    arena: AtomicPtr<Arena>,
    user: AtomicUsize,
    len: AtomicUsize,
}

#[derive(Debug)]
pub(super) struct Arena {
    /// The user view, and after it the wire view.
    views: Mapping,
    len: usize,
    /// Without a memfd the arena is private memory, and has one view.
    file: Option<OwnedFd>,
    /// A bit for each page. A forked child reads it, and cannot take the locks of `guard`.
    diverted: Box<[AtomicU64]>,
    /// `SMALL`, `HUGE` or `REFUSED`, for each huge page's worth. Only hints: `Relaxed`.
    backing: Box<[AtomicU8]>,
}

/// Whether `address` may be in a user view. Signal-safe.
pub(super) fn is_in_a_user_view(address: usize) -> bool {
    LISTINGS.iter().any(|listing| {
        address.wrapping_sub(listing.user.load(Ordering::Relaxed))
            < listing.len.load(Ordering::Relaxed)
    })
}

/// # Safety
/// The process must have no other thread.
pub(super) unsafe fn for_each(visit: impl Fn(&Arena)) {
    for listing in &LISTINGS {
        // SAFETY: an arena leaves the list before it is freed, and no one is freeing one now.
        if let Some(arena) = unsafe { listing.arena.load(Ordering::Relaxed).as_ref() } {
            visit(arena);
        }
    }
}

impl Arena {
    /// Maps `len` bytes of zeroes, a multiple of the huge page size.
    pub(super) fn create(len: usize) -> nix::Result<Arc<Self>> {
        let file = memory_file(len).ok();
        let view_count = if file.is_some() { 2 } else { 1 };
        // The slack of a reservation keeps the free lists of two arenas from touching.
        let views = Mapping::reserve(view_count * len, huge_page_size(), 0)?;
        let words = (len / page_size()).div_ceil(64);
        let diverted = (0..words).map(|_| AtomicU64::new(0)).collect();
        let backing = (0..len / huge_page_size()).map(|_| AtomicU8::new(SMALL)).collect();
        let arena = Arc::new(Self { views, len, file, diverted, backing });
        arena.map_views()?;

        let own = Arc::as_ptr(&arena).cast_mut();
        let take = |listing: &&Listing| {
            let free = ptr::null_mut();
            // Acquire pairs with the store in `drop`, which comes after the length was cleared.
            listing.arena.compare_exchange(free, own, Ordering::Acquire, Ordering::Relaxed).is_ok()
        };
        let listing = LISTINGS.iter().find(take).ok_or(Errno::ENOMEM)?;
        listing.user.store(arena.user(), Ordering::Relaxed);
        listing.len.store(len, Ordering::Relaxed);
        Ok(arena)
    }

    fn map_views(&self) -> nix::Result<()> {
        if self.file.is_none() {
            // SAFETY: the reservation is fresh.
            return unsafe { self.views.open(0..self.len) };
        }
        for view in [self.user(), self.wire()] {
            // SAFETY: both views lie in the fresh reservation, which holds no data.
            unsafe { self.map(view, 0..self.len, READ_WRITE, MapFlags::MAP_SHARED) }?;
        }
        // A core file needs the data once.
        self.views.leave_out_of_core_files(self.len..2 * self.len);
        Ok(())
    }

    #[inline]
    pub(super) fn user(&self) -> usize {
        self.views.start()
    }

    #[inline]
    pub(super) fn wire(&self) -> usize {
        self.user() + if self.file.is_some() { self.len } else { 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn file(&self) -> Option<BorrowedFd<'_>> {
        self.file.as_ref().map(AsFd::as_fd)
    }

    /// Maps `pages` of the file at `address` in one step: no thread ever sees a hole.
    ///
    /// It goes through libc, so that MPI's registration caches hear that the pages changed.
    ///
    /// # Safety
    /// What is mapped there must be the caller's, and hold nothing needed that the file lacks.
    pub(super) unsafe fn map(
        &self,
        address: usize,
        pages: Range<usize>,
        protection: ProtFlags,
        sharing: MapFlags,
    ) -> nix::Result<()> {
        let file = self.file.as_ref().ok_or(Errno::ENOTSUP)?;
        let len = NonZeroUsize::new(pages.len()).ok_or(Errno::EINVAL)?;
        let flags = sharing | MapFlags::MAP_FIXED | MapFlags::MAP_NORESERVE;
        let offset = pages.start as libc::off_t;
        // SAFETY: the caller vouches for the range.
        unsafe { mman::mmap(NonZeroUsize::new(address), len, protection, flags, file, offset) }
            .map(drop)
    }

    /// Makes `pages` of the user view a writable copy-on-write mapping of the file.
    ///
    /// # Safety
    /// None of `pages` may be diverted already.
    pub(super) unsafe fn divert(&self, pages: Range<usize>) -> nix::Result<()> {
        let address = self.user() + pages.start;
        // SAFETY: pages that are not diverted show the file, as the new mapping does.
        unsafe { self.map(address, pages.clone(), READ_WRITE, MapFlags::MAP_PRIVATE) }?;
        self.mark(pages, true);
        Ok(())
    }

    /// Makes `pages` of the user view share the file again, read-only.
    ///
    /// # Safety
    /// What was written to the diverted pages must be in the file, or no longer needed.
    pub(super) unsafe fn rejoin(&self, pages: Range<usize>) -> nix::Result<()> {
        let address = self.user() + pages.start;
        // Cleared first: a child forked in between must not be left sharing the file.
        self.mark(pages.clone(), false);
        // SAFETY: the caller's promise is the one that `map` needs.
        unsafe { self.map(address, pages.clone(), ProtFlags::PROT_READ, MapFlags::MAP_SHARED) }
            .inspect_err(|_| self.mark(pages.clone(), true))?;
        self.map_as_huge(address, pages);
        Ok(())
    }

    /// Has a new mapping of `pages`, at `address`, use those of the file that are huge as such.
    pub(super) fn map_as_huge(&self, address: usize, pages: Range<usize>) {
        let huge = huge_page_size();
        for index in pages.start.div_ceil(huge)..pages.end / huge {
            if self.is_huge(index * huge) {
                let start = address + index * huge - pages.start;
                collapse(start..start + huge);
            }
        }
    }

    fn mark(&self, pages: Range<usize>, diverted: bool) {
        let (mut page, end) = (pages.start / page_size(), pages.end / page_size());
        while page < end {
            let bits = (64 - page % 64).min(end - page);
            let mask = (u64::MAX >> (64 - bits)) << (page % 64);
            // Relaxed: the only reader is a forked child, which sees memory as it stood.
            match diverted {
                true => self.diverted[page / 64].fetch_or(mask, Ordering::Relaxed),
                false => self.diverted[page / 64].fetch_and(!mask, Ordering::Relaxed),
            };
            page += bits;
        }
    }

    pub(super) fn is_diverted(&self, offset: usize) -> bool {
        let page = offset / page_size();
        self.diverted[page / 64].load(Ordering::Relaxed) & (1 << (page % 64)) != 0
    }

    pub(super) fn is_huge(&self, offset: usize) -> bool {
        self.backing[offset / huge_page_size()].load(Ordering::Relaxed) == HUGE
    }

    /// Backs the huge page at `offset` as one, keeping its contents, and says whether the kernel
    /// did. `None` if that has been tried.
    pub(super) fn make_huge(&self, offset: usize) -> Option<bool> {
        let backing = &self.backing[offset / huge_page_size()];
        if backing.load(Ordering::Relaxed) != SMALL {
            return None;
        }
        let [wire, user] =
            [self.wire(), self.user()].map(|view| view + offset..view + offset + huge_page_size());
        // The kernel does not collapse a range that is all hole.
        // SAFETY: populating changes no contents.
        unsafe { libc::madvise(pointer(wire.start).as_ptr(), 1, libc::MADV_POPULATE_WRITE) };
        let is_huge = collapse(wire);
        // It fails where pages are protected or diverted, which only makes protection slower.
        let _ = is_huge && collapse(user);
        backing.store(if is_huge { HUGE } else { REFUSED }, Ordering::Relaxed);
        Some(is_huge)
    }

    /// Steers read-ahead in the user view. Neighbours with different advice are separate mappings.
    pub(super) fn advise(&self, pages: Range<usize>, advice: ReadAhead) {
        let advice = match advice {
            ReadAhead::Normal => MmapAdvise::MADV_NORMAL,
            ReadAhead::Random => MmapAdvise::MADV_RANDOM,
            ReadAhead::Sequential => MmapAdvise::MADV_SEQUENTIAL,
        };
        // SAFETY: this advice changes no contents.
        let _ = unsafe { mman::madvise(pointer(self.user() + pages.start), pages.len(), advice) };
    }

    /// Gives `pages` back to the system, through libc for the sake of the registration caches.
    /// They read as zeroes afterwards.
    ///
    /// # Safety
    /// `pages` must hold no data.
    pub(super) unsafe fn discard(&self, pages: Range<usize>) {
        let advise = |view: usize, advice: MmapAdvise| {
            // SAFETY: the range is inside this arena and unused.
            unsafe { mman::madvise(pointer(view + pages.start), pages.len(), advice) }
        };
        self.advise(pages.clone(), ReadAhead::Normal);
        let mut discarded = advise(self.user(), MmapAdvise::MADV_DONTNEED);
        if self.file.is_some() {
            discarded = advise(self.wire(), MmapAdvise::MADV_REMOVE);
        }
        if discarded.is_err() {
            // SAFETY: as above, and the wire view is always writable.
            unsafe { pointer(self.wire() + pages.start).cast::<u8>().write_bytes(0, pages.len()) };
        }
        let huge = huge_page_size();
        for backing in &self.backing[pages.start / huge..pages.end.div_ceil(huge)] {
            backing.store(SMALL, Ordering::Relaxed);
        }
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        let is_own = |listing: &&Listing| ptr::eq(listing.arena.load(Ordering::Relaxed), self);
        if let Some(listing) = LISTINGS.iter().find(is_own) {
            listing.len.store(0, Ordering::Relaxed);
            listing.arena.store(ptr::null_mut(), Ordering::Release);
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadAhead {
    Normal,
    Random,
    Sequential,
}

pub(super) fn memory_file(len: usize) -> nix::Result<OwnedFd> {
    // Growing a file past this limit would raise SIGXFSZ.
    if getrlimit(Resource::RLIMIT_FSIZE)?.0 < len as libc::rlim_t {
        return Err(Errno::EFBIG);
    }
    let file = memfd_create(c"guarded-mpi", MFdFlags::MFD_CLOEXEC)?;
    nix::unistd::ftruncate(&file, len as libc::off_t)?;
    Ok(file)
}
