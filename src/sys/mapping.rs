//! Address space of our own, which is given back when it is dropped.

use std::ffi::c_void;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::ptr::{self, NonNull};

use nix::errno::Errno;
use nix::libc;
use nix::sys::mman::{self, MapFlags, MmapAdvise, ProtFlags};

use super::page_size::{are_huge_pages_modest, huge_page_size, page_size};

pub(super) const READ_WRITE: ProtFlags = ProtFlags::PROT_READ.union(ProtFlags::PROT_WRITE);
/// Linux 6.1. Not every libc names it yet.
const MADV_COLLAPSE: libc::c_int = 25;

#[derive(Debug)]
pub(crate) struct Mapping {
    /// All that was reserved.
    whole: Range<usize>,
    start: usize,
}

impl Mapping {
    /// Reserves `len` inaccessible bytes, which start `phase` bytes past a multiple of `alignment`.
    /// At least one more inaccessible page follows them.
    pub(super) fn reserve(len: usize, alignment: usize, phase: usize) -> nix::Result<Self> {
        let reserved = len.checked_add(alignment).and_then(NonZeroUsize::new);
        let reserved = reserved.ok_or(Errno::ENOMEM)?;
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_NORESERVE;
        // SAFETY: the kernel picks an unused address.
        let base = unsafe { mman::mmap_anonymous(None, reserved, ProtFlags::PROT_NONE, flags) }?;
        let base = base.as_ptr().expose_provenance();
        let start = base + phase.wrapping_sub(base) % alignment;
        let mut mapping = Self { whole: base..base + reserved.get(), start };
        if alignment > page_size() {
            mapping.trim(len);
        }
        Ok(mapping)
    }

    /// Gives back the slack of a large alignment, which `ulimit -v` would count.
    fn trim(&mut self, len: usize) {
        let kept = self.start..self.whole.end.min(self.start + len + page_size());
        // SAFETY: the slack is this mapping's, and no one has been given an address in it.
        let unmap = |slack: Range<usize>| unsafe {
            !slack.is_empty() && mman::munmap(pointer(slack.start), slack.len()).is_ok()
        };
        if unmap(self.whole.start..kept.start) {
            self.whole.start = kept.start;
        }
        if unmap(kept.end..self.whole.end) {
            self.whole.end = kept.end;
        }
    }

    /// `len` writable bytes, which are whole pages. With `allow_huge`, they ask for huge pages where
    /// those are modest, and the first is committed at once.
    pub(crate) fn writable(len: usize, allow_huge: bool) -> nix::Result<Self> {
        let huge = allow_huge && are_huge_pages_modest() && len >= huge_page_size();
        let mapping = Self::reserve(len, if huge { huge_page_size() } else { page_size() }, 0)?;
        mapping.open(0..len)?;
        if huge {
            // SAFETY: the memory is writable and no one else's, and the advice changes no contents.
            unsafe {
                let _ = mman::madvise(pointer(mapping.start), len, MmapAdvise::MADV_HUGEPAGE);
                mapping.address(0).write_volatile(0);
            }
            collapse(mapping.start..mapping.start + huge_page_size());
        }
        Ok(mapping)
    }

    /// Makes reserved `pages` writable zeroes, which take memory as they are written.
    ///
    /// A fixed `mmap` would pass `ulimit -d` unchecked, and the program's next allocation would fail.
    pub(super) fn open(&self, pages: Range<usize>) -> nix::Result<()> {
        assert!(self.start + pages.end <= self.whole.end);
        // SAFETY: the pages are this mapping's, and only gain access.
        unsafe { mman::mprotect(pointer(self.start + pages.start), pages.len(), READ_WRITE) }
    }

    pub(super) fn leave_out_of_core_files(&self, pages: Range<usize>) {
        let address = pointer(self.start + pages.start);
        // SAFETY: the advice changes no contents.
        let _ = unsafe { mman::madvise(address, pages.len(), MmapAdvise::MADV_DONTDUMP) };
    }

    #[inline]
    pub(super) fn start(&self) -> usize {
        self.start
    }

    #[inline]
    pub(crate) fn address(&self, offset: usize) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.start + offset)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping's, and whoever uses an address in it holds the mapping.
        // The call goes through libc, so that MPI's registration caches hear of it.
        let _ = unsafe { mman::munmap(pointer(self.whole.start), self.whole.len()) };
    }
}

/// Maps the whole huge pages among `addresses` as such, and says whether the kernel did. Unlike a
/// hint, this works on shared memory by default. It commits them.
pub(super) fn collapse(addresses: Range<usize>) -> bool {
    const TRIES_WHILE_A_PAGE_IS_BUSY: usize = 3;
    let attempt = || {
        let start = pointer(addresses.start).as_ptr();
        // SAFETY: collapsing changes neither contents nor protection.
        Errno::result(unsafe { libc::madvise(start, addresses.len(), MADV_COLLAPSE) })
    };
    std::iter::repeat_with(attempt)
        .take(TRIES_WHILE_A_PAGE_IS_BUSY)
        .find(|result| *result != Err(Errno::EAGAIN))
        .is_some_and(|result| result.is_ok())
}

pub(super) fn pointer(address: usize) -> NonNull<c_void> {
    NonNull::new(ptr::with_exposed_provenance_mut(address)).expect("a mapping is not at address 0")
}
