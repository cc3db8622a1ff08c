//! The few large mappings that buffers are carved from: one file in memory, mapped twice.
//!
//! Ranges are byte offsets into the arena.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering};

use nix::errno::Errno;
use nix::libc;
use nix::sys::mman::{self, MapFlags, MmapAdvise, ProtFlags};

use super::limits;
use super::mapping::{Mapping, READ_WRITE, collapse, pointer};
use super::memory_file::{MemoryFile, Piece};
use super::page_size::{huge_page_size, page_size};
use super::paging::{Paging, Request, can_collapse, touch_huge_page};

/// Arenas grow with their number, so this many outlast any machine's memory.
const MAX_ARENAS: usize = 1024;

const SMALL: u8 = 0;
const HUGE: u8 = 1;
const REFUSED: u8 = 2;

/// The live arenas, for those who may take no lock.
static LISTINGS: [Listing; MAX_ARENAS] =
    [const { Listing { user: AtomicUsize::new(0), len: AtomicUsize::new(0) } }; MAX_ARENAS];

/// The signal handler reads these. They are set before any page of the arena is handed
/// out, and stay while one is, so `Relaxed` is enough.
struct Listing {
    /// 0 if the listing is free.
    user: AtomicUsize,
    len: AtomicUsize,
}

#[derive(Debug)]
pub(super) struct Arena {
    /// The user view, and after it the wire view.
    views: Mapping,
    len: usize,
    /// Without a file the arena is private memory, and has one view.
    file: Option<MemoryFile>,
    paging: Paging,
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

impl Arena {
    /// Maps `len` bytes of zeroes, a multiple of the unit of `paging`, for requests like this one.
    pub(super) fn create(len: usize, paging: Paging, request: Request) -> nix::Result<Arc<Self>> {
        let Request { has_two_views, allow_huge_tmpfs, .. } = request;
        let prefers_huge_tmpfs = allow_huge_tmpfs && paging == Paging::HugeWhenTouched;
        let file =
            has_two_views.then(|| MemoryFile::create(len, prefers_huge_tmpfs)).transpose()?;
        let view_count = if has_two_views { 2 } else { 1 };
        // The slack of a reservation keeps the free lists of two arenas from touching.
        let views = Mapping::reserve(view_count * len, paging.unit(), 0)?;
        let words = (len / page_size()).div_ceil(64);
        let diverted = (0..words).map(|_| AtomicU64::new(0)).collect();
        let backing = (0..len.div_ceil(huge_page_size())).map(|_| AtomicU8::new(SMALL)).collect();
        let arena = Arc::new(Self { views, len, file, paging, diverted, backing });
        arena.map_views()?;

        // Acquire pairs with the store in `drop`, which comes after the length was cleared.
        let take = |Listing { user, .. }: &&Listing| {
            user.compare_exchange(0, arena.user(), Ordering::Acquire, Ordering::Relaxed).is_ok()
        };
        let listing = LISTINGS.iter().find(take).ok_or(Errno::ENOMEM)?;
        listing.len.store(len, Ordering::Relaxed);
        Ok(arena)
    }

    fn map_views(&self) -> nix::Result<()> {
        if self.file.is_none() {
            return self.views.open(0..self.len);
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

    #[inline]
    pub(super) fn paging(&self) -> Paging {
        self.paging
    }

    #[inline]
    pub(super) fn file(&self) -> Option<&MemoryFile> {
        self.file.as_ref()
    }

    /// Maps `pages` of the file at `address`. No thread ever sees a hole, and between two seams of
    /// the file it is one step.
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
        let flags = sharing | MapFlags::MAP_FIXED | MapFlags::MAP_NORESERVE;
        for Piece { bytes, memfd, offset } in file.pieces(pages.clone()) {
            let start = NonZeroUsize::new(address + bytes.start - pages.start);
            let len = NonZeroUsize::new(bytes.len()).ok_or(Errno::EINVAL)?;
            // SAFETY: the caller vouches for the range.
            unsafe { mman::mmap(start, len, protection, flags, memfd, offset) }?;
        }
        if self.paging == Paging::HugeWhenTouched && sharing == MapFlags::MAP_SHARED {
            // SAFETY: the advice changes no contents.
            let _ =
                unsafe { mman::madvise(pointer(address), pages.len(), MmapAdvise::MADV_HUGEPAGE) };
        }
        Ok(())
    }

    /// Makes `pages` of the user view a writable copy-on-write mapping of the file, or changes nothing.
    ///
    /// # Safety
    /// None of `pages` may be diverted already.
    pub(super) unsafe fn divert(&self, pages: Range<usize>) -> nix::Result<()> {
        let piece = self.file.as_ref().and_then(|file| file.pieces(pages.clone()).next());
        let piece = piece.filter(|piece| piece.bytes == pages).ok_or(Errno::ENOTSUP)?;
        let address = self.user() + pages.start;
        // SAFETY: pages that are not diverted show the file, as the new mapping does.
        unsafe {
            match limits::is_private_memory_counted() {
                true => map_privately_if_allowed(address, piece),
                false => self.map(address, pages.clone(), READ_WRITE, MapFlags::MAP_PRIVATE),
            }
        }?;
        self.mark(pages, true);
        Ok(())
    }

    /// Makes `pages` of the user view share the file again, read-only. No seam may cross them.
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
            if self.is_huge(index * huge) && can_collapse() {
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
        let is_huge = if can_collapse() {
            // The kernel does not collapse a range that is all hole.
            // SAFETY: populating changes no contents.
            unsafe { libc::madvise(pointer(wire.start).as_ptr(), 1, libc::MADV_POPULATE_WRITE) };
            let is_huge = collapse(wire);
            // It fails where pages are protected or diverted, which only makes protection slower.
            let _ = is_huge && collapse(user);
            is_huge
        } else {
            // SAFETY: the wire view is always readable.
            self.paging == Paging::HugeWhenTouched && unsafe { touch_huge_page(wire.start) }
        };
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
        let is_own = |listing: &&Listing| listing.user.load(Ordering::Relaxed) == self.user();
        if let Some(listing) = LISTINGS.iter().find(is_own) {
            listing.len.store(0, Ordering::Relaxed);
            listing.user.store(0, Ordering::Release);
        }
    }
}

/// A whole word, because an `Option` or a `Result` of an extent keeps its tag here. With a byte, the
/// padding after it is moved in overlapping pieces, which stalls every allocation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(usize)]
pub(super) enum ReadAhead {
    Normal,
    Random,
    Sequential,
}

/// Maps `piece` at `address`, copy-on-write. It is mapped elsewhere first, and then moved, because a
/// fixed `mmap` is not checked against `ulimit -d`. And before Linux 6.12, one that is refused for
/// lack of commit has already unmapped the range.
///
/// # Safety
/// What is mapped at `address` must be the caller's, and a shared mapping of `piece`.
unsafe fn map_privately_if_allowed(address: usize, piece: Piece<'_>) -> nix::Result<()> {
    let (len, descriptor) = (piece.bytes.len(), piece.memfd.as_raw_fd());
    let (protection, private) = (READ_WRITE.bits(), libc::MAP_PRIVATE | libc::MAP_NORESERVE);
    let to_address = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
    // SAFETY: the kernel picks an unused address, and the move replaces only the caller's mapping.
    // The advice changes no contents of a shared mapping.
    unsafe {
        let elsewhere = Errno::result(libc::syscall(
            libc::SYS_mmap,
            0usize,
            len,
            protection,
            private,
            descriptor,
            piece.offset,
        ))?;
        // MPI's registration caches hear of this. Their hooks on `mremap` ignore its target.
        let _ = mman::madvise(pointer(address), len, MmapAdvise::MADV_DONTNEED);
        Errno::result(libc::syscall(libc::SYS_mremap, elsewhere, len, len, to_address, address))
            .inspect_err(|_| _ = libc::syscall(libc::SYS_munmap, elsewhere, len))
            .map(drop)
    }
}
