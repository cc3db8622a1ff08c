//! A third view of a block, followed by address space that nothing uses.
//!
//! It is for an MPI that may write past the end of a receive buffer. The run-off is as long as the
//! machine's memory, so an overrun could not leave it without exhausting that first.

use std::num::NonZeroUsize;
use std::sync::Mutex;

use nix::sys::mman::{self, MapFlags, MmapAdvise};

use super::arena::{READ_WRITE, pointer};
use super::pool::{Extent, machine_memory};
use super::{huge_page_size, is_forked_child};
use crate::sync::lock;

/// Each takes much address space, though no memory.
const MAX_STRIPS: usize = 16;
const ANONYMOUS: MapFlags = MapFlags::MAP_PRIVATE.union(MapFlags::MAP_NORESERVE);

static STRIPS: Mutex<Strips> = Mutex::new(Strips { idle: Vec::new(), made: 0 });

struct Strips {
    /// The least recently used is first.
    idle: Vec<Strip>,
    made: usize,
}

#[derive(Clone, Copy)]
struct Strip {
    base: usize,
    /// The wire address and length of the block that is mapped at `base`.
    shows: Option<(usize, usize)>,
}

/// The sole use of a strip. It must be dropped before its block.
pub(crate) struct Landing {
    strip: Strip,
    was_overrun: bool,
}

/// Room for any block, and for any overrun after it.
fn strip_len() -> Option<NonZeroUsize> {
    NonZeroUsize::new(machine_memory().checked_mul(2)?.checked_next_multiple_of(huge_page_size())?)
}

impl Strip {
    fn create() -> Option<Self> {
        let reserved = strip_len()?.checked_add(huge_page_size())?;
        // SAFETY: the kernel picks an unused address.
        let start = unsafe { mman::mmap_anonymous(None, reserved, READ_WRITE, ANONYMOUS) }.ok()?;
        let mut strip = Self {
            base: start.as_ptr().expose_provenance().next_multiple_of(huge_page_size()),
            shows: None,
        };
        strip.clear().then_some(strip)
    }

    /// Unmaps the block and frees what an overrun wrote. A strip that this fails on is unusable.
    fn clear(&mut self) -> bool {
        self.shows = None;
        // SAFETY: the range is the strip's own, and no operation is using it.
        strip_len().is_some_and(|len| unsafe {
            mman::mmap_anonymous(
                NonZeroUsize::new(self.base),
                len,
                READ_WRITE,
                ANONYMOUS | MapFlags::MAP_FIXED,
            )
            .and_then(|_| mman::madvise(pointer(self.base), len.get(), MmapAdvise::MADV_DONTDUMP))
            .is_ok()
        })
    }
}

impl Landing {
    /// `None` if every strip is in use, or the kernel refuses.
    pub(super) fn over(extent: &Extent) -> Option<Self> {
        let wanted = Some((extent.arena.wire + extent.offset, extent.len));
        let strips = &mut *lock(&STRIPS);
        let mut strip = match strips.idle.iter().position(|strip| strip.shows == wanted) {
            Some(index) => strips.idle.remove(index),
            None if strips.made < MAX_STRIPS => {
                strips.made += 1;
                Strip::create()?
            }
            None => (!strips.idle.is_empty()).then(|| strips.idle.remove(0))?,
        };
        if strip.shows != wanted {
            (strip.shows.is_none() || strip.clear()).then_some(())?;
            // SAFETY: the strip is clear, and longer than any extent.
            unsafe {
                extent.arena.show_at(
                    strip.base,
                    extent.offset..extent.offset + extent.len,
                    extent.is_huge,
                )
            }
            .ok()?;
            strip.shows = wanted;
        }
        Some(Self { strip, was_overrun: false })
    }

    pub(crate) fn address(&self, offset: usize) -> *mut u8 {
        std::ptr::with_exposed_provenance_mut(self.strip.base + offset)
    }

    pub(crate) fn mark_overrun(&mut self) {
        self.was_overrun = true;
    }
}

impl Drop for Landing {
    fn drop(&mut self) {
        if !is_forked_child() && (!self.was_overrun || self.strip.clear()) {
            lock(&STRIPS).idle.push(self.strip);
        }
    }
}

/// Unmaps every idle strip, so that MPI forgets its registrations of pages about to be freed.
pub(super) fn forget_blocks() {
    lock(&STRIPS).idle.retain_mut(|strip| strip.shows.is_none() || strip.clear());
}
