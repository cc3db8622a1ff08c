//! The few large mappings that buffers are carved from: one memfd, mapped twice.
//!
//! An arena is never unmapped, so the signal handler can search them without a lock. Its memory
//! goes back to the system through [`Arena::discard`].

use std::ffi::c_void;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::ptr::{self, NonNull};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use nix::errno::Errno;
use nix::libc;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{self, MapFlags, MmapAdvise, ProtFlags};
use nix::sys::resource::{Resource, getrlimit};

use super::{huge_page_size, page_size};

/// Arenas double in size, so this many outlast any machine's memory.
const MAX_ARENAS: usize = 1024;
/// Linux 6.1. Not every libc names it yet.
const MADV_COLLAPSE: libc::c_int = 25;
pub(super) const READ_WRITE: ProtFlags = ProtFlags::PROT_READ.union(ProtFlags::PROT_WRITE);

/// Filled from the front.
static ARENAS: [OnceLock<Arena>; MAX_ARENAS] = [const { OnceLock::new() }; MAX_ARENAS];

#[derive(Debug)]
pub(super) struct Arena {
    pub(super) user: usize,
    pub(super) wire: usize,
    pub(super) len: usize,
    /// Without a memfd the arena is private memory, and `wire == user`.
    pub(super) file: Option<OwnedFd>,
    /// A bit for each page. A forked child reads it, and cannot take the locks of `guard`.
    diverted: Box<[AtomicU64]>,
}

/// Signal-safe.
pub(super) fn all() -> impl Iterator<Item = &'static Arena> {
    ARENAS.iter().map_while(OnceLock::get)
}

/// The arena whose user view holds `address`. Signal-safe.
pub(super) fn containing(address: usize) -> Option<&'static Arena> {
    all().find(|arena| address.wrapping_sub(arena.user) < arena.len)
}

impl Arena {
    /// Maps `len` bytes, a multiple of the huge page size. The pool's lock orders the calls.
    pub(super) fn create(len: usize) -> nix::Result<&'static Self> {
        let slot = ARENAS.get(all().count()).ok_or(Errno::ENOMEM)?;
        let file = memory_file(len).ok();
        let views = if file.is_some() { 2 } else { 1 };
        // The slack aligns the views and keeps the free lists of two arenas from touching.
        let reserved = NonZeroUsize::new(views * len + huge_page_size()).ok_or(Errno::ENOMEM)?;
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_NORESERVE;
        // SAFETY: the kernel picks an unused address.
        let base = unsafe { mman::mmap_anonymous(None, reserved, ProtFlags::PROT_NONE, flags) }?;
        let user = base.as_ptr().expose_provenance().next_multiple_of(huge_page_size());
        let words = (len / page_size()).div_ceil(64);
        let diverted = (0..words).map(|_| AtomicU64::new(0)).collect();
        let arena = Self { user, wire: user + (views - 1) * len, len, file, diverted };
        if let Err(errno) = arena.map_views() {
            // SAFETY: the reservation is ours, and no one has seen its address.
            let _ = unsafe { mman::munmap(base, reserved.get()) };
            return Err(errno);
        }
        super::watch_for_fork();
        Ok(slot.get_or_init(|| arena))
    }

    fn map_views(&self) -> nix::Result<()> {
        // SAFETY: both views lie in the fresh reservation, which holds no data.
        unsafe {
            if self.file.is_none() {
                return mman::mprotect(pointer(self.user), self.len, READ_WRITE);
            }
            self.map(self.user, 0..self.len, READ_WRITE, MapFlags::MAP_SHARED)?;
            self.map(self.wire, 0..self.len, READ_WRITE, MapFlags::MAP_SHARED)?;
            // A core file needs the data once.
            let _ = mman::madvise(pointer(self.wire), self.len, MmapAdvise::MADV_DONTDUMP);
        }
        Ok(())
    }

    /// Maps the file over a part of a view in one step: no thread ever sees a hole.
    ///
    /// It goes through libc, so that MPI's registration caches hear that the pages changed.
    ///
    /// # Safety
    /// The old mapping of `pages` must hold nothing that is needed and that the file lacks.
    unsafe fn map(
        &self,
        view: usize,
        pages: Range<usize>,
        protection: ProtFlags,
        sharing: MapFlags,
    ) -> nix::Result<()> {
        let file = self.file.as_ref().ok_or(Errno::ENOTSUP)?;
        let len = NonZeroUsize::new(pages.len()).ok_or(Errno::EINVAL)?;
        let address = NonZeroUsize::new(view.wrapping_add(pages.start));
        let flags = sharing | MapFlags::MAP_FIXED | MapFlags::MAP_NORESERVE;
        // SAFETY: the caller vouches for the range.
        unsafe { mman::mmap(address, len, protection, flags, file, pages.start as libc::off_t) }
            .map(drop)
    }

    /// Makes `pages` of the user view a writable copy-on-write mapping of the file.
    ///
    /// # Safety
    /// None of `pages` may be diverted already.
    pub(super) unsafe fn divert(&self, pages: Range<usize>) -> nix::Result<()> {
        // SAFETY: pages that are not diverted show the file, as the new mapping does.
        unsafe { self.map(self.user, pages.clone(), READ_WRITE, MapFlags::MAP_PRIVATE) }?;
        self.mark(pages, true);
        Ok(())
    }

    /// Makes `pages` of the user view share the file again, read-only.
    ///
    /// # Safety
    /// What was written to the diverted pages must be in the file, or no longer needed.
    pub(super) unsafe fn rejoin(&self, pages: Range<usize>) -> nix::Result<()> {
        // Cleared first: a child forked in between must not be left sharing the file.
        self.mark(pages.clone(), false);
        // SAFETY: the caller's promise is the one that `map` needs.
        unsafe { self.map(self.user, pages.clone(), ProtFlags::PROT_READ, MapFlags::MAP_SHARED) }
            .inspect_err(|_| self.mark(pages, true))
    }

    /// Maps `pages` once more, at `address`.
    ///
    /// # Safety
    /// The address range must be the caller's own, and hold nothing.
    pub(super) unsafe fn show_at(
        &self,
        address: usize,
        pages: Range<usize>,
        is_huge: bool,
    ) -> nix::Result<()> {
        // Populating commits the memory, which a roomy buffer may never need.
        let populate = if is_huge || pages.len() > 8 << 20 {
            MapFlags::empty()
        } else {
            MapFlags::MAP_POPULATE
        };
        // SAFETY: the caller's promise.
        unsafe {
            self.map(
                address.wrapping_sub(pages.start),
                pages.clone(),
                READ_WRITE,
                MapFlags::MAP_SHARED | populate,
            )
        }?;
        if is_huge {
            collapse(address, 0..pages.len());
        }
        Ok(())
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

    /// Backs `pages` with huge pages, and says whether the kernel did.
    ///
    /// # Safety
    /// `pages` must hold no data.
    pub(super) unsafe fn make_huge(&self, pages: Range<usize>) -> bool {
        // The kernel does not collapse a range that is all hole.
        for offset in pages.clone().step_by(huge_page_size()) {
            // SAFETY: the wire view is always writable, and the byte is unused.
            unsafe { pointer(self.wire + offset).cast::<u8>().write_volatile(0) };
        }
        collapse(self.wire, pages.clone()) && collapse(self.user, pages)
    }

    /// Makes `pages` of the user view a mapping of their own, so that protecting them splits and
    /// merges none. That halves the cost. Any advice that the neighbours lack will do.
    pub(super) fn set_apart(&self, pages: Range<usize>) {
        static CALLS: AtomicU64 = AtomicU64::new(0);
        let advice = match CALLS.fetch_add(1, Ordering::Relaxed) % 2 {
            0 => MmapAdvise::MADV_RANDOM,
            _ => MmapAdvise::MADV_SEQUENTIAL,
        };
        // SAFETY: this advice only steers read-ahead.
        let _ = unsafe { mman::madvise(pointer(self.user + pages.start), pages.len(), advice) };
    }

    /// Gives `pages` back to the system, through libc for the sake of the registration caches.
    ///
    /// # Safety
    /// `pages` must hold no data.
    pub(super) unsafe fn discard(&self, pages: Range<usize>) {
        let advise = |view: usize, advice: MmapAdvise| {
            // SAFETY: the range is inside this arena and unused. A failure only keeps the memory.
            let _ = unsafe { mman::madvise(pointer(view + pages.start), pages.len(), advice) };
        };
        advise(self.user, MmapAdvise::MADV_NORMAL); // Undoes `set_apart`.
        advise(self.user, MmapAdvise::MADV_DONTNEED);
        if self.file.is_some() {
            advise(self.wire, MmapAdvise::MADV_REMOVE);
        }
    }
}

/// Maps `pages` of a view with huge pages. Unlike a hint, this works on shared memory by default.
fn collapse(view: usize, pages: Range<usize>) -> bool {
    const TRIES_WHILE_A_PAGE_IS_BUSY: usize = 3;
    let attempt = || {
        // SAFETY: collapsing changes neither contents nor protection.
        Errno::result(unsafe {
            libc::madvise(pointer(view + pages.start).as_ptr(), pages.len(), MADV_COLLAPSE)
        })
    };
    std::iter::repeat_with(attempt)
        .take(TRIES_WHILE_A_PAGE_IS_BUSY)
        .find(|result| *result != Err(Errno::EAGAIN))
        .is_some_and(|result| result.is_ok())
}

fn memory_file(len: usize) -> nix::Result<OwnedFd> {
    // Growing a file past this limit would raise SIGXFSZ.
    if getrlimit(Resource::RLIMIT_FSIZE)?.0 < len as libc::rlim_t {
        return Err(Errno::EFBIG);
    }
    let file = memfd_create(c"guarded-mpi", MFdFlags::MFD_CLOEXEC)?;
    nix::unistd::ftruncate(&file, len as libc::off_t)?;
    Ok(file)
}

pub(super) fn pointer(address: usize) -> NonNull<c_void> {
    NonNull::new(ptr::with_exposed_provenance_mut(address)).expect("an arena is not at address 0")
}
