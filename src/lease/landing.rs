//! Where a message arrives if MPI may write past its end: an enclosure, from which what did not go
//! straight to the buffer's own pages is copied afterwards.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::memory::enclosure_budget;
use crate::config::SETTINGS;
use crate::guard::Span;
use crate::sys::{self, Block, Enclosure, RunOff};

/// The addresses of recent ranges, by their hash. They only steer a choice: `Relaxed`.
static RECENT: [AtomicUsize; 1024] = [const { AtomicUsize::new(0) }; 1024];

/// Stands in for `len` bytes at `target` until it is settled.
pub(super) struct Landing {
    enclosure: Enclosure,
    target: *mut u8,
    /// Where the message starts in the enclosure.
    address: *mut u8,
    len: usize,
    /// The bytes of the message for which the enclosure shows the very memory of `target`.
    shown: Range<usize>,
}

/// Mapping pages takes longer than copying a middling message, so it pays only if they recur.
fn is_worth_showing(address: usize, len: usize) -> bool {
    let key = address ^ len.rotate_left(40);
    let recent =
        &RECENT[key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (usize::BITS - RECENT.len().ilog2())];
    len >= SETTINGS.copy_threshold() || recent.swap(key, Ordering::Relaxed) == key
}

impl Landing {
    /// For `bytes` of the wire view of `block`. `pages` are the caller's alone, and leave out less
    /// than a page at either end.
    pub(super) fn over(block: &Block, bytes: Span, pages: Span, run_off: RunOff) -> Option<Self> {
        let (target, len) = (block.wire(bytes.start), bytes.len());
        if pages.is_empty() || !is_worth_showing(target.addr(), len) {
            return Self::apart(block, target, len, run_off);
        }
        sys::can_afford_view(pages.len()).then_some(())?;
        let shown = pages.start - bytes.start..pages.end.min(bytes.end) - bytes.start;
        let enclosure = block.enclosure(pages, run_off, enclosure_budget())?;
        Some(Self {
            address: enclosure.body().wrapping_sub(shown.start),
            enclosure,
            target,
            len,
            shown,
        })
    }

    /// For any memory at `target`, which a receive into `block` uses.
    pub(super) fn apart(
        block: &Block,
        target: *mut u8,
        len: usize,
        run_off: RunOff,
    ) -> Option<Self> {
        (sys::affordable(len) == len).then_some(())?;
        let enclosure = block.private_enclosure(len, run_off, enclosure_budget())?;
        Some(Self { address: enclosure.body(), enclosure, target, len, shown: 0..0 })
    }

    pub(super) fn address(&self) -> *mut u8 {
        self.address
    }

    /// The pieces of the first `len` bytes that exist twice.
    fn unshown(&self, len: usize) -> [Range<usize>; 2] {
        let len = len.min(self.len);
        [0..self.shown.start.min(len), self.shown.end.min(len)..len]
    }

    /// Gives the enclosure the first `len` bytes of the target, which MPI will not all overwrite.
    ///
    /// # Safety
    /// The target must be live, and no one else may be writing it.
    pub(super) unsafe fn fill(&self, len: usize) {
        for piece in self.unshown(len) {
            // SAFETY: the caller's promise, and these bytes of the enclosure are private.
            unsafe {
                self.address
                    .add(piece.start)
                    .copy_from_nonoverlapping(self.target.add(piece.start), piece.len())
            };
        }
    }

    /// Gives the target the `arrived` bytes, as if MPI had written them there.
    ///
    /// # Safety
    /// As for `fill`, and MPI must have finished with the enclosure.
    pub(super) unsafe fn settle(self, arrived: usize) {
        for piece in self.unshown(arrived) {
            // SAFETY: as in `fill`.
            unsafe {
                self.target
                    .add(piece.start)
                    .copy_from_nonoverlapping(self.address.add(piece.start), piece.len())
            };
        }
    }

    /// For an enclosure that may have been overrun.
    pub(super) fn discard(self) {
        self.enclosure.discard();
    }
}
