//! The pages of one buffer, in both views. Ranges are byte offsets into the block.

use std::alloc::{self, Layout};
use std::ops::Range;
use std::ptr;

use nix::errno::Errno;
use region::Protection;

use super::pool::{self, Extent};
use super::{Landing, is_forked_child, page_size};

#[derive(Debug)]
pub(crate) struct Block {
    user: usize,
    wire: usize,
    len: usize,
    /// `None` in a forked child, which must not touch the pool and uses the heap.
    extent: Option<Extent>,
}

impl Block {
    /// At least `bytes` of page-aligned memory, with unspecified contents.
    pub(crate) fn allocate(bytes: usize, allow_huge: bool) -> nix::Result<Self> {
        let bytes = bytes.max(1);
        if is_forked_child() {
            let layout = heap_layout(bytes)?;
            // SAFETY: the layout is not empty.
            let user = unsafe { alloc::alloc(layout) }.expose_provenance();
            if user == 0 {
                return Err(Errno::ENOMEM);
            }
            return Ok(Self { user, wire: user, len: layout.size(), extent: None });
        }
        let extent = pool::allocate(bytes, allow_huge)?;
        let Extent { arena, offset, len, .. } = extent;
        Ok(Self { user: arena.user + offset, wire: arena.wire + offset, len, extent: Some(extent) })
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
        self.len
    }

    pub(crate) fn has_two_views(&self) -> bool {
        self.user != self.wire
    }

    pub(crate) fn is_huge(&self) -> bool {
        self.extent.is_some_and(|extent| extent.is_huge)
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
        assert!(pages.end <= self.len);
        // SAFETY: the pages are this block's, and the caller answers for their users.
        unsafe { region::protect(self.user(pages.start), pages.len(), protection) }
    }

    /// Gives the user view its own copy of each page, as it is written.
    ///
    /// # Safety
    /// None of `pages` may be diverted already.
    pub(crate) unsafe fn divert(&self, pages: Range<usize>) -> nix::Result<()> {
        let (arena, pages) = self.in_arena(pages)?;
        // SAFETY: the caller's promise.
        unsafe { arena.divert(pages) }
    }

    /// Drops the user view's own copies, and leaves `pages` read-only.
    ///
    /// # Safety
    /// What was written to them must be in the wire view, or no longer needed.
    pub(crate) unsafe fn rejoin(&self, pages: Range<usize>) -> nix::Result<()> {
        let (arena, pages) = self.in_arena(pages)?;
        // SAFETY: the caller's promise.
        unsafe { arena.rejoin(pages) }
    }

    /// Those of the diverted `pages` that may have been written.
    pub(crate) fn written(&self, pages: Range<usize>) -> Vec<Range<usize>> {
        super::pagemap::private_runs(self.user, pages.clone()).unwrap_or_else(|_| vec![pages])
    }

    /// A view of the block past whose end anything may be written.
    pub(crate) fn landing(&self) -> Option<Landing> {
        Landing::over(self.extent.as_ref()?)
    }

    /// Keeps the memory out of the pool for good.
    pub(crate) fn leak(&mut self) {
        self.extent = None;
        self.len = 0;
    }

    fn in_arena(
        &self,
        pages: Range<usize>,
    ) -> nix::Result<(&'static super::arena::Arena, Range<usize>)> {
        assert!(pages.end <= self.len);
        let extent = self.extent.ok_or(Errno::ENOTSUP)?;
        Ok((extent.arena, extent.offset + pages.start..extent.offset + pages.end))
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        match (self.extent, heap_layout(self.len)) {
            // SAFETY: the block was the extent's only holder, and whoever protects or diverts a
            // block undoes that, or leaks it, before dropping it.
            (Some(extent), _) if !is_forked_child() => unsafe { pool::release(extent) },
            // SAFETY: `allocate` took this pointer from the heap with this layout.
            (None, Ok(layout)) if self.len > 0 => unsafe { alloc::dealloc(self.user(0), layout) },
            _ => {}
        }
    }
}

fn heap_layout(bytes: usize) -> nix::Result<Layout> {
    Layout::from_size_align(bytes, page_size())
        .map(|layout| layout.pad_to_align())
        .map_err(|_| Errno::ENOMEM)
}
