//! Gives the guard real pages. Each `unsafe` here rests on the contract of [`Memory`].

use std::sync::atomic::{AtomicUsize, Ordering};

use nix::libc;

use super::caveats;
use crate::config::SETTINGS;
use crate::counters::BYTES_REJOINED;
use crate::guard::{Lapse, Memory, Protection, Refused, Span, View};
use crate::report;
use crate::sys::{self, Block, signal};

/// An upper bound on the mappings that protection adds. It orders nothing: `Relaxed`.
static EXTRA_MAPPINGS: AtomicUsize = AtomicUsize::new(0);

/// How many mappings enclosures may take. The rest of the budget is kept for protection.
pub(super) fn enclosure_budget() -> usize {
    SETTINGS.mapping_budget() / 3
}

impl Memory for Block {
    #[inline]
    fn page_size(&self) -> usize {
        sys::page_size()
    }

    fn serves_faults(&self) -> bool {
        let is_installed = signal::is_installed();
        if !is_installed && signal::was_installed() {
            caveats::HANDLER_REPLACED.print();
        }
        is_installed
    }

    fn protect(&self, pages: Span, protection: Protection) -> Result<(), Refused> {
        let protection = match protection {
            Protection::Open => region::Protection::READ_WRITE,
            Protection::ReadOnly => region::Protection::READ,
            Protection::Closed => region::Protection::NONE,
        };
        // SAFETY: the guard protects only while faults are served. Pages lose write access only while
        // the buffer is borrowed, and read access only while it is borrowed mutably.
        unsafe { Block::protect(self, pages, protection) }.map_err(|_| Refused)
    }

    fn restore(&self, pages: Span, protection: Protection) {
        if Memory::protect(self, pages, protection).is_err() {
            report::die(
                "cannot lift a page protection: raise vm.max_map_count or ulimit -d, or lower GUARDED_MPI_MAPPING_BUDGET",
            );
        }
    }

    fn seam_after(&self, offset: usize) -> usize {
        Block::seam_after(self, offset)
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
        let (user, wire, len) = (self.user(bytes.start), self.wire(bytes.start), bytes.len());
        // SAFETY: the bytes are in the block, at different addresses in the two views. Diverted
        // pages that are not closed are readable, and writable unless frozen, which they are only
        // as the source.
        unsafe {
            match view {
                View::User => wire.copy_to_nonoverlapping(user, len),
                View::Closed => self.write_closed(wire, bytes),
                View::Wire => {
                    BYTES_REJOINED.add(len);
                    user.copy_to_nonoverlapping(wire, len);
                }
            }
        }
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
        EXTRA_MAPPINGS.load(Ordering::Relaxed) + sys::enclosure_mappings()
            < SETTINGS.mapping_budget()
    }

    fn report(&self, lapse: Lapse) {
        match lapse {
            Lapse::AccessNotDiverted => caveats::ACCESS_NOT_DIVERTED.print(),
            // That has a warning of its own.
            _ if !self.serves_faults() => {}
            Lapse::ReceiveNotClosed => caveats::RECEIVE_NOT_CLOSED.print(),
            Lapse::WritersNotFrozen => caveats::WRITERS_NOT_FROZEN.print(),
        }
    }

    fn account_mappings(&self, before: usize, after: usize) {
        EXTRA_MAPPINGS.fetch_add(after.wrapping_sub(before), Ordering::Relaxed);
    }
}
