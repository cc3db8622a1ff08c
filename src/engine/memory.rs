//! Gives the guard real pages. Each `unsafe` here rests on the contract of [`Memory`].

use std::sync::atomic::{AtomicUsize, Ordering};

use nix::libc;

use super::report;
use crate::config::SETTINGS;
use crate::counters::BYTES_REJOINED;
use crate::guard::{Memory, Protection, Refused, Span, View};
use crate::sys::{self, Block};

/// An upper bound on the mappings that protection adds. It orders nothing: `Relaxed`.
static EXTRA_MAPPINGS: AtomicUsize = AtomicUsize::new(0);

#[inline]
pub(super) fn address(block: &Block, view: View, offset: usize) -> *mut u8 {
    match view {
        View::User => block.user(offset),
        View::Wire => block.wire(offset),
    }
}

impl Memory for Block {
    fn page_size(&self) -> usize {
        sys::page_size()
    }

    fn protect(&self, pages: Span, protection: Protection) -> Result<(), Refused> {
        let protection = match protection {
            Protection::Open => region::Protection::READ_WRITE,
            Protection::ReadOnly => region::Protection::READ,
            Protection::Closed => region::Protection::NONE,
        };
        // SAFETY: a lease arms the handler before it protects. Pages lose write access only while
        // the buffer is borrowed, and read access only while it is borrowed mutably.
        unsafe { Block::protect(self, pages, protection) }.map_err(|_| Refused)
    }

    fn restore(&self, pages: Span, protection: Protection) {
        if Memory::protect(self, pages, protection).is_err() {
            report::die(
                "cannot lift a page protection: raise vm.max_map_count, or lower GUARDED_MPI_MAPPING_BUDGET",
            );
        }
    }

    fn divert(&self, pages: Span) -> Result<(), Refused> {
        // SAFETY: the guard diverts only pages that are not diverted.
        unsafe { Block::divert(self, pages) }.map_err(|_| Refused)
    }

    fn rejoin(&self, pages: Span) -> Result<(), Refused> {
        // SAFETY: the guard has written the pages back while they were read-only, or is resetting.
        unsafe { Block::rejoin(self, pages) }.map_err(|_| Refused)
    }

    fn written(&self, pages: Span) -> Vec<Span> {
        Block::written(self, pages)
    }

    fn copy_to(&self, view: View, bytes: Span) {
        assert!(bytes.end <= self.len());
        let source = if view == View::Wire { View::User } else { View::Wire };
        if view == View::Wire {
            BYTES_REJOINED.add(bytes.len());
        }
        // SAFETY: the bytes are in the block, at different addresses in the two views. Diverted
        // pages are readable, and writable unless frozen, which they are only as the source.
        unsafe {
            address(self, source, bytes.start)
                .copy_to_nonoverlapping(address(self, view, bytes.start), bytes.len())
        };
    }

    fn views_agree(&self, bytes: Span) -> bool {
        assert!(bytes.end <= self.len());
        // SAFETY: the bytes are in the block and readable. C compares them, since some may be
        // padding, which Rust may not read.
        unsafe {
            libc::memcmp(self.user(bytes.start).cast(), self.wire(bytes.start).cast(), bytes.len())
                == 0
        }
    }

    fn has_mappings_to_spare(&self) -> bool {
        EXTRA_MAPPINGS.load(Ordering::Relaxed) < SETTINGS.get().mapping_budget
    }

    fn account_mappings(&self, before: usize, after: usize) {
        EXTRA_MAPPINGS.fetch_add(after.wrapping_sub(before), Ordering::Relaxed);
    }
}
