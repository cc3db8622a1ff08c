//! The pages of one buffer, in both views. Ranges are byte offsets into the block.

use std::alloc::{self, Layout};
use std::fs::OpenOptions;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use nix::errno::Errno;
use nix::libc;
use region::Protection;

use super::enclosure::{self, Enclosure, RunOff};
use super::page_size::page_size;
use super::paging::Request;
use super::pool::Extent;
use super::process::is_forked_child;
use super::warning::Caveat;
use super::{fork, pagemap};

static OPENED_EARLY: Caveat = Caveat::new(
    "/proc/self/mem cannot be written, so a receive into diverted pages opens them just before its message is copied there. \
     A raw access in that moment is not held. Safe code is still guarded.",
);

#[derive(Debug)]
pub(crate) struct Block {
    user: usize,
    wire: usize,
    /// As the extent's, and `Relaxed` for the same reason.
    len: AtomicUsize,
    /// `None` in a forked child, which must not touch the pool and uses the heap.
    extent: Option<Extent>,
    /// Where the allocation on the heap starts, if there is one.
    heap: usize,
    /// Read only by the drop: `Relaxed`.
    had_enclosure: AtomicBool,
}

impl Block {
    /// Page-aligned memory.
    #[inline]
    pub(crate) fn allocate(request: Request) -> nix::Result<Self> {
        let (bytes, had_enclosure) = (request.bytes.max(1), AtomicBool::new(false));
        if is_forked_child() {
            let len = bytes.checked_next_multiple_of(page_size()).ok_or(Errno::ENOMEM)?;
            // SAFETY: the layout is not empty.
            let heap = unsafe { alloc::alloc_zeroed(heap_layout(len)?) }.expose_provenance();
            if heap == 0 {
                return Err(Errno::ENOMEM);
            }
            let user = heap.next_multiple_of(page_size());
            return Ok(Self {
                user,
                wire: user,
                len: len.into(),
                extent: None,
                heap,
                had_enclosure,
            });
        }
        fork::watch_for_fork();
        let extent = Extent::allocate(Request { bytes, ..request })?;
        let (len, offset) = (extent.len(), extent.locate(0..0).start);
        let (user, wire) = (extent.arena().user() + offset, extent.arena().wire() + offset);
        Ok(Self { user, wire, len: len.into(), extent: Some(extent), heap: 0, had_enclosure })
    }

    /// Grows in place to meet `request`, if that is possible and quickest.
    pub(crate) fn extend(&self, request: Request) -> bool {
        let extended = self.extent.as_ref().filter(|it| !is_forked_child() && it.extend(request));
        extended.inspect(|extent| self.len.store(extent.len(), Ordering::Relaxed)).is_some()
    }

    #[inline]
    pub(crate) fn user(&self, offset: usize) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.user + offset)
    }

    #[inline]
    pub(crate) fn wire(&self, offset: usize) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.wire + offset)
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len.load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn has_two_views(&self) -> bool {
        self.user != self.wire
    }

    pub(super) fn extent(&self) -> Option<&Extent> {
        self.extent.as_ref()
    }

    /// Whether the byte at `offset` is on a huge page.
    pub(crate) fn is_huge(&self, offset: usize) -> bool {
        let is_huge = |extent: &Extent| extent.arena().is_huge(extent.locate(0..0).start + offset);
        self.extent.as_ref().is_some_and(is_huge)
    }

    /// Puts `bytes` on huge pages, if the block is large enough. That commits them.
    pub(crate) fn make_huge(&self, bytes: Range<usize>) {
        if let Some(extent) = self.extent.as_ref().filter(|_| !is_forked_child()) {
            extent.make_huge(bytes);
        }
    }

    /// Changes the protection of the user view.
    ///
    /// # Safety
    /// Faults on `pages` must be served, and no live slice of them may lose the access it grants.
    pub(crate) unsafe fn protect(
        &self,
        pages: Range<usize>,
        protection: Protection,
    ) -> region::Result<()> {
        assert!(pages.end <= self.len());
        // SAFETY: the pages are this block's, and the caller answers for their users.
        unsafe { region::protect(self.user(pages.start), pages.len(), protection) }
    }

    /// The first offset past `offset` that one divert or one rejoin cannot cross.
    pub(crate) fn seam_after(&self, offset: usize) -> usize {
        let seam = |extent: &Extent| {
            let start = extent.locate(0..0).start;
            Some(extent.arena().file()?.seam_after(start + offset) - start)
        };
        self.extent.as_ref().and_then(seam).unwrap_or(usize::MAX)
    }

    /// Gives the user view its own copy of each page, as it is written.
    ///
    /// # Safety
    /// None of `pages` may be diverted already.
    pub(crate) unsafe fn divert(&self, pages: Range<usize>) -> nix::Result<()> {
        let extent = self.extent.as_ref().ok_or(Errno::ENOTSUP)?;
        // SAFETY: the caller's promise.
        unsafe { extent.arena().divert(extent.locate(pages)) }
    }

    /// Drops the user view's own copies, and leaves `pages` read-only.
    ///
    /// # Safety
    /// What was written to them must be in the wire view, or no longer needed.
    pub(crate) unsafe fn rejoin(&self, pages: Range<usize>) -> nix::Result<()> {
        let extent = self.extent.as_ref().ok_or(Errno::ENOTSUP)?;
        // SAFETY: the caller's promise.
        unsafe { extent.arena().rejoin(extent.locate(pages.clone())) }?;
        extent.advise_again(pages);
        Ok(())
    }

    /// Those of the diverted `pages` that may have been written.
    pub(crate) fn written(&self, pages: Range<usize>) -> Vec<Range<usize>> {
        pagemap::private_runs(self.user, pages.clone()).unwrap_or_else(|_| vec![pages])
    }

    /// Writes `bytes` of diverted pages that are closed, as a debugger would. Where the kernel
    /// forbids that, it opens the pages first.
    ///
    /// # Safety
    /// `source` must be as many readable bytes, and no slice may cover `bytes`.
    pub(crate) unsafe fn write_closed(&self, source: *const u8, bytes: Range<usize>) {
        assert!(bytes.end <= self.len());
        let (target, len) = (self.user(bytes.start), bytes.len());
        // SAFETY: the caller's promise.
        unsafe {
            let written = OpenOptions::new().write(true).open("/proc/self/mem").map(|memory| {
                libc::pwrite(memory.as_raw_fd(), source.cast(), len, target.addr() as libc::off_t)
            });
            if !written.is_ok_and(|written| written as usize == len) {
                OPENED_EARLY.print();
                region::protect(target, len, Protection::READ_WRITE)
                    .expect("the mapping budget keeps room to lift a protection");
                source.copy_to_nonoverlapping(target, len);
            }
        }
    }

    /// An enclosure whose body shows `pages` of the block.
    pub(crate) fn enclosure(
        &self,
        pages: Range<usize>,
        run_off: RunOff,
        max_mappings: usize,
    ) -> Option<Enclosure> {
        let extent = self.extent.as_ref()?;
        let owner = self.own();
        Enclosure::open(Some(extent.arena()), extent.locate(pages), run_off, owner, max_mappings)
    }

    /// An enclosure whose body is at least `len` private bytes.
    pub(crate) fn private_enclosure(
        &self,
        len: usize,
        run_off: RunOff,
        max_mappings: usize,
    ) -> Option<Enclosure> {
        // Few sizes, so that idle ones are found. The excess is never touched.
        let len = len.max(page_size()).next_power_of_two();
        Enclosure::open(None, 0..len, run_off, self.own(), max_mappings)
    }

    /// The block's addresses, for an enclosure that is about to be opened.
    fn own(&self) -> Range<usize> {
        self.had_enclosure.store(true, Ordering::Relaxed);
        self.user..self.user + self.len()
    }

    /// Keeps the memory out of the pool for good.
    pub(crate) fn leak(&mut self) {
        std::mem::forget(self.extent.take());
        *self.len.get_mut() = 0;
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        match self.extent.take() {
            // SAFETY: the block was the extent's only holder.
            Some(extent) if is_forked_child() => unsafe { extent.release_in_child() },
            Some(extent) => {
                if *self.had_enclosure.get_mut() {
                    enclosure::disown(self.user);
                }
                // SAFETY: the block was the extent's only holder, and whoever protects or diverts
                // a block undoes that, or leaks it, before dropping it.
                unsafe { extent.release() }
            }
            None => {
                if let (Ok(layout), 1..) = (heap_layout(self.len()), self.len()) {
                    // SAFETY: `allocate` took this pointer from the heap with this layout.
                    unsafe { alloc::dealloc(ptr::with_exposed_provenance_mut(self.heap), layout) }
                }
            }
        }
    }
}

/// With a page to spare for alignment: asked to align zeroes, an allocator touches every page.
fn heap_layout(len: usize) -> nix::Result<Layout> {
    Layout::array::<u8>(len.saturating_add(page_size())).map_err(|_| Errno::ENOMEM)
}
