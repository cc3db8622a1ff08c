//! Lends a part of a buffer to MPI, in place under protection or as a staged copy, and takes it
//! back. Every operation goes through here, so this is where the promise is kept.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering};

use super::label::Label;
use super::memory::address;
use super::part::{Part, Role};
use super::region::Region;
use super::runtime::Runtime;
use super::staging::Staging;
use super::{faults, report};
use crate::OnConflict;
use crate::config::SETTINGS;
use crate::counters::{self, Counter};
use crate::error::{ErrorKind, Result};
use crate::guard::{Claim, Intent, Span, overlap};
use crate::sys;

/// Memory that stays valid and writable, at one address, until the lease is dropped.
pub(super) struct Lease {
    pub(super) address: *mut u8,
    pub(super) len: usize,
    /// Which counter the operation adds to, once it has started.
    pub(super) counter: Option<&'static Counter>,
    /// How many bytes the drop makes visible in the buffer.
    pub(super) arrived: usize,
    /// Kept for as long as MPI or the claim uses the buffer's memory.
    region: Option<Arc<Region>>,
    claim: Option<Claim>,
    pub(super) staging: Option<Staging>,
    /// Set under the `abort` policy.
    watched: Option<Box<Label>>,
}

impl Lease {
    /// `spare` is used instead of pooled memory if the part is staged.
    #[inline]
    pub(super) fn acquire(
        part: &Part<'_>,
        label: &Label,
        spare: &mut Option<Staging>,
    ) -> Result<Self> {
        let mut lease = Self::empty();
        let Some(region) = part.region.filter(|_| part.len > 0) else { return Ok(lease) };
        lease.len = part.len;
        let receives = matches!(part.role, Role::Receive | Role::Update);
        for run in part.runs() {
            region.admit(
                run,
                if receives { Intent::Receive } else { Intent::Send },
                label.call.site,
            )?;
        }

        let policy = region.policy();
        let is_shared = matches!(part.role, Role::SharedSend(_));
        let wants_protection =
            part.len >= SETTINGS.copy_threshold() || policy == OnConflict::Abort || is_shared;
        if policy == OnConflict::TypesOnly
            && part.role == Role::OwnedSend
            && region.guard.is_pristine()
        {
            lease.lend_in_place(region, part, &counters::SENDS_UNPROTECTED);
        } else if wants_protection && let Some(claim) = protect(region, part, label, receives) {
            lease.claim = Some(claim);
            lease.watched = (policy == OnConflict::Abort).then(|| Box::new(*label));
            lease.lend_in_place(
                region,
                part,
                if receives { &counters::RECEIVES_PROTECTED } else { &counters::SENDS_PROTECTED },
            );
        } else {
            lease.stage(region, part, spare.take().map_or_else(|| take_staging(part.len), Ok)?);
            lease.counter =
                Some(if receives { &counters::RECEIVES_COPIED } else { &counters::SENDS_COPIED });
            if receives {
                lease.region = Some(Arc::clone(region));
                lease.claim = Some(match &part.runs {
                    Some(runs) => region.guard.claim_scattered(Arc::clone(runs), *label),
                    None => region.guard.claim_staged(part.bytes.clone(), *label),
                });
            }
        }
        Ok(lease)
    }

    #[inline]
    pub(super) fn empty() -> Self {
        let address = std::ptr::dangling_mut::<u128>().cast();
        Self {
            address,
            len: 0,
            counter: None,
            arrived: 0,
            region: None,
            claim: None,
            staging: None,
            watched: None,
        }
    }

    #[inline]
    fn lend_in_place(&mut self, region: &Arc<Region>, part: &Part<'_>, counter: &'static Counter) {
        self.address = region.block().wire(part.bytes.start);
        self.region = Some(Arc::clone(region));
        self.counter = Some(counter);
    }

    #[inline]
    fn stage(&mut self, region: &Arc<Region>, part: &Part<'_>, mut staging: Staging) {
        assert!(part.len <= staging.capacity());
        self.address = staging.address();
        self.staging = Some(staging);
        if part.role == Role::Receive {
            return;
        }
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
                    _ => source.copy_to_nonoverlapping(target, piece.len()),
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

    /// Ends the claim, delivering what arrived. MPI must have finished with the memory.
    #[inline]
    pub(super) fn release(&mut self) {
        if let (Some(claim), Some(region)) = (self.claim.take(), &self.region) {
            self.end(region, claim);
        }
    }

    fn end(&self, region: &Region, claim: Claim) {
        let mut source = self.address;
        let released = region.guard.release(claim, self.arrived.min(self.len), |view, piece| {
            // SAFETY: the pieces add up to at most `len` bytes of the staging memory, and the
            // guard names a view in which each is writable. The claim keeps safe code off them.
            unsafe {
                source.copy_to_nonoverlapping(
                    address(region.block(), view, piece.start),
                    piece.len(),
                );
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

/// `None` if the part has to be staged after all.
fn protect(region: &Arc<Region>, part: &Part<'_>, label: &Label, receives: bool) -> Option<Claim> {
    let block = region.block();
    if part.runs.is_some() || !block.has_two_views() || !faults::is_armed() {
        return None;
    }
    region.register();
    let mut pages = region.guard.pages_of(&part.bytes);
    if part.is_last && block.is_huge() {
        // Protecting only some of a huge page would break it up for good.
        pages.end = pages.end.next_multiple_of(sys::huge_page_size());
    }
    match receives {
        true => region.guard.claim_receive(part.bytes.clone(), pages, *label).ok(),
        false => region.guard.claim_send(part.bytes.clone(), pages, *label).ok(),
    }
}

#[inline]
fn take_staging(bytes: usize) -> Result<Staging> {
    Staging::take(bytes).or_else(|error| {
        // Completed operations may be holding what is needed.
        if error.kind() == ErrorKind::StagingLimit {
            Runtime::enter()?
                .lifecycle
                .with(|table| table.sweep(|pending| pending.operation.is_staged()));
        }
        Staging::take(bytes)
    })
}

/// # Safety
/// `source` must be `len` readable bytes of atomics of `width` bytes, and `target` as many
/// writable ones, aligned alike.
unsafe fn copy_atomics(source: *mut u8, target: *mut u8, len: usize, width: usize) {
    for offset in (0..len).step_by(width) {
        // SAFETY: the caller's promise. A relaxed load is allowed on read-only memory.
        unsafe {
            let (from, to) = (source.add(offset), target.add(offset));
            match width {
                8 => to.cast::<u64>().write((*from.cast::<AtomicU64>()).load(Ordering::Relaxed)),
                4 => to.cast::<u32>().write((*from.cast::<AtomicU32>()).load(Ordering::Relaxed)),
                2 => to.cast::<u16>().write((*from.cast::<AtomicU16>()).load(Ordering::Relaxed)),
                _ => to.write((*from.cast::<AtomicU8>()).load(Ordering::Relaxed)),
            }
        }
    }
}
