//! Lends a part of a buffer to MPI, in place under protection or as a staged copy, and takes it
//! back. Every operation goes through here, so this is where the promise is kept.

use std::sync::Arc;

use super::copy::{copy, copy_atomics};
use super::label::Label;
use super::memory::address;
use super::part::{Part, Role};
use super::region::Region;
use super::runtime::Runtime;
use super::staging::Staging;
use super::{faults, fence, report};
use crate::OnConflict;
use crate::config::SETTINGS;
use crate::counters::{self, Counter};
use crate::error::{Error, ErrorKind, Result};
use crate::guard::{Claim, Intent, Span, overlap};
use crate::sys::{self, Landing};

/// Memory that stays valid and writable, at one address, from `acquire` until `release`.
pub(super) struct Lease {
    pub(super) address: *mut u8,
    pub(super) len: usize,
    /// Which counter the operation adds to, once it has started.
    pub(super) counter: Option<&'static Counter>,
    /// How many bytes `release` makes visible in the buffer.
    pub(super) arrived: usize,
    pub(super) is_staged: bool,
    /// Set if `address` is in a view that can be overrun safely.
    pub(super) landing: Option<Landing>,
    /// Kept for as long as MPI or the claim uses the buffer's memory.
    region: Option<Arc<Region>>,
    claim: Option<Claim>,
    staging: Staging,
    /// Set under the `abort` policy.
    watched: Option<Box<Label>>,
}

/// The address of a lease of no bytes.
const NOWHERE: *mut u8 = std::ptr::dangling_mut::<u128>().cast();

impl Lease {
    pub(super) fn new() -> Self {
        Self {
            address: NOWHERE,
            len: 0,
            counter: None,
            arrived: 0,
            is_staged: false,
            landing: None,
            region: None,
            claim: None,
            staging: Staging::default(),
            watched: None,
        }
    }

    #[inline(always)]
    pub(super) fn acquire(&mut self, part: &Part<'_>, label: &Label) -> Result<()> {
        let Some(region) = part.region.filter(|_| part.len > 0) else { return Ok(()) };
        self.len = part.len;
        let intent = if part.role.writes() { Intent::Receive } else { Intent::Send };
        if !region.is_clear_for(intent) {
            part.runs().iter().try_for_each(|run| region.admit(run, intent, label.call.site))?;
        }

        let policy = region.policy();
        if policy == OnConflict::TypesOnly
            && part.role == Role::OwnedSend
            && region.guard.is_pristine()
        {
            self.lend_in_place(region, part, &counters::SENDS_UNPROTECTED);
            return Ok(());
        }
        let is_shared = matches!(part.role, Role::SharedSend(_));
        let wants_protection =
            part.len >= SETTINGS.copy_threshold() || policy == OnConflict::Abort || is_shared;
        if wants_protection && self.protect(region, part, label) {
            self.watched = (policy == OnConflict::Abort).then(|| Box::new(*label));
            return Ok(());
        }
        self.stage(region, part, label)
    }

    #[inline]
    fn lend_in_place(&mut self, region: &Arc<Region>, part: &Part<'_>, counter: &'static Counter) {
        self.address = region.block().wire(part.bytes.start);
        self.region = Some(Arc::clone(region));
        self.counter = Some(counter);
    }

    /// `false` if the part has to be staged after all.
    fn protect(&mut self, region: &Arc<Region>, part: &Part<'_>, label: &Label) -> bool {
        let block = region.block();
        if part.runs.is_some() || !block.has_two_views() || !faults::is_armed() {
            return false;
        }
        region.register();
        let mut pages = region.guard.pages_of(&part.bytes);
        if part.is_last && block.is_huge() {
            // Protecting only some of a huge page would break it up for good.
            pages.end = pages.end.next_multiple_of(sys::huge_page_size());
        }
        let (claim, counter) = match part.role.writes() {
            true => (
                region.guard.claim_receive(part.bytes.clone(), pages, *label),
                &counters::RECEIVES_PROTECTED,
            ),
            false => (
                region.guard.claim_send(part.bytes.clone(), pages, *label),
                &counters::SENDS_PROTECTED,
            ),
        };
        let Ok(claim) = claim else { return false };
        self.claim = Some(claim);
        self.lend_in_place(region, part, counter);
        if part.may_overrun && part.bytes.end == block.len() && fence::is_needed() {
            self.landing = block.landing();
            self.address = self
                .landing
                .as_ref()
                .map_or(self.address, |landing| landing.address(part.bytes.start));
        }
        true
    }

    #[inline(always)]
    fn stage(&mut self, region: &Arc<Region>, part: &Part<'_>, label: &Label) -> Result<()> {
        self.address = match part.staging {
            Some(dedicated) => dedicated,
            None => {
                self.staging.reserve(part.len).or_else(|error| self.reserve_again(error))?;
                self.staging.address()
            }
        };
        self.is_staged = true;
        if part.role != Role::Receive {
            self.copy_out(region, part);
        }
        if !part.role.writes() {
            self.counter = Some(&counters::SENDS_COPIED);
            return Ok(());
        }
        self.counter = Some(&counters::RECEIVES_COPIED);
        self.region = Some(Arc::clone(region));
        self.claim = Some(match &part.runs {
            Some(runs) => region.guard.claim_scattered(Arc::clone(runs), *label),
            None => region.guard.claim_staged(part.bytes.clone(), *label),
        });
        Ok(())
    }

    /// Completed operations may be holding the staging memory that is needed.
    #[cold]
    fn reserve_again(&mut self, error: Error) -> Result<()> {
        if error.kind() != ErrorKind::StagingLimit {
            return Err(error);
        }
        Runtime::enter()?
            .lifecycle
            .with(|table| table.sweep(|pending| pending.operation.is_staged()));
        self.staging.reserve(self.len)
    }

    #[inline(always)]
    fn copy_out(&self, region: &Arc<Region>, part: &Part<'_>) {
        // Threads that write during the copy would make it a state that the buffer never had.
        let freeze = matches!(part.role, Role::SharedSend(_)) && faults::is_armed();
        if freeze {
            region.register();
        }
        let mut target = self.address;
        region.guard.snapshot(part.runs(), freeze, |view, piece| {
            let source = address(region.block(), view, piece.start);
            // SAFETY: the pieces add up to `part.len`, which fits the staging memory, and the
            // guard names a view in which each is readable. The buffer is borrowed, so safe code
            // writes it only as atomics, and then it is read as atomics.
            unsafe {
                match part.role {
                    Role::SharedSend(width) => copy_atomics(source, target, piece.len(), width),
                    _ => copy(source, target, piece.len()),
                }
                target = target.add(piece.len());
            }
        });
    }

    pub(super) fn has_claim(&self) -> bool {
        self.claim.is_some()
    }

    pub(super) fn is_watched(&self) -> bool {
        self.watched.is_some()
    }

    /// Whether the claim may cover some of `bytes` of `region`.
    pub(super) fn uses(&self, region: &Region, bytes: &Span) -> bool {
        self.region.as_deref().is_some_and(|own| std::ptr::eq(own, region))
            && match &self.claim {
                Some(
                    Claim::Send { bytes: own, .. }
                    | Claim::Receive { bytes: own, .. }
                    | Claim::Staged { bytes: own },
                ) => overlap(own, bytes),
                Some(Claim::Scattered { .. }) => true,
                None => false,
            }
    }

    /// Ends the lease, delivering what arrived. MPI must have finished with the memory.
    #[inline]
    pub(super) fn release(&mut self) {
        if self.len == 0 {
            return;
        }
        if let Some(region) = self.region.take() {
            self.landing = None;
            if let Some(claim) = self.claim.take() {
                self.end(&region, claim);
            }
            self.watched = None;
        }
        self.staging.release();
        (self.address, self.len, self.arrived) = (NOWHERE, 0, 0);
        (self.counter, self.is_staged) = (None, false);
    }

    fn end(&self, region: &Region, claim: Claim) {
        let mut source = self.address;
        let released = region.guard.release(claim, self.arrived.min(self.len), |view, piece| {
            // SAFETY: the pieces add up to at most `len` bytes of the staging memory, and the
            // guard names a view in which each is writable. The claim keeps safe code off them.
            unsafe {
                copy(source, address(region.block(), view, piece.start), piece.len());
                source = source.add(piece.len());
            }
        });
        if let Some(label) = self.watched.as_ref().filter(|_| released.was_written) {
            report::die(format_args!(
                "a write through a raw pointer hit a buffer in flight for {label}. Where it came from is unknown: its page had been opened for a write beside it."
            ));
        }
        if released.had_waiters {
            faults::serve();
        }
    }
}

impl Drop for Lease {
    #[inline]
    fn drop(&mut self) {
        self.release();
    }
}
