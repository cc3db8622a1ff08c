//! Lends MPI the elements that an operation reads: in place under the guard, or as a staged copy.

use std::sync::Arc;

use super::caveats;
use super::copy::{address, copy, copy_atomics, gather, get};
use super::memory::enclosure_budget;
use super::part::{Loan, Part, Role, Source, Terms};
use super::region::{Claimant, Region};
use super::staging::Staging;
use crate::config::{OnConflict, SETTINGS};
use crate::counters::{self, Counter};
use crate::error::{Result, ensure};
use crate::guard::{Refresh, Refused, Rows, Runs, SendClaim, Span, merged, pages_around};
use crate::label::Label;
use crate::report;
use crate::sys::{self, Enclosure, RunOff, signal};

/// The address of a lease of no bytes.
pub(crate) const NO_INPUT: *mut u8 = std::ptr::dangling_mut::<u128>().cast();

/// Memory that holds a message and stays writable, at one address, from `acquire` until `release`.
pub(crate) struct Outgoing {
    address: *mut u8,
    len: usize,
    /// Whether the elements lie end to end at `address`, and not as they do in the buffer.
    is_packed: bool,
    /// For a sub-block that is in place. The first row is at `address`.
    rows: Option<Arc<Rows>>,
    /// Which counter the operation adds to, once it has started.
    counter: Option<&'static Counter>,
    staging: Staging,
    /// Kept for as long as MPI or a claim uses the buffer's memory.
    region: Option<Arc<Region>>,
    claims: Vec<SendClaim>,
    /// Stands in for the pages that the elements share with others.
    enclosure: Option<Enclosure>,
    /// Set under the `abort` policy.
    watched: Option<Box<Label>>,
}

// SAFETY: the pointer is to memory that the lease owns.
unsafe impl Send for Outgoing {}

impl Outgoing {
    pub(crate) fn new() -> Self {
        Self {
            address: NO_INPUT,
            len: 0,
            is_packed: true,
            rows: None,
            counter: None,
            staging: Staging::default(),
            region: None,
            claims: Vec::new(),
            enclosure: None,
            watched: None,
        }
    }

    #[inline]
    pub(crate) fn address(&self) -> *mut u8 {
        self.address
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_packed(&self) -> bool {
        self.is_packed
    }

    #[inline]
    pub(crate) fn rows(&self) -> Option<&Arc<Rows>> {
        self.rows.as_ref()
    }

    #[inline]
    pub(crate) fn counter(&self) -> Option<&'static Counter> {
        self.counter
    }

    /// Whether a writer can notice when the lease ends.
    #[inline]
    pub(crate) fn has_claims(&self) -> bool {
        !self.claims.is_empty()
    }

    pub(crate) fn is_watched(&self) -> bool {
        self.watched.is_some()
    }

    /// The guard must have admitted the part. After an error it can be tried again.
    pub(crate) fn acquire(
        &mut self,
        part: &mut Part<'_>,
        terms: Terms,
        claimant: &Claimant,
    ) -> Result<()> {
        if part.len() == 0 {
            return Ok(());
        }
        let is_in_place = part.loan().is_some_and(|loan| match loan.region.policy() {
            OnConflict::TypesOnly
                if part.role() == Role::OwnedSend && loan.region.guard().is_pristine() =>
            {
                self.lend_in_place(loan, part, &counters::SENDS_UNPROTECTED);
                true
            }
            policy => {
                part.is_worth_protecting(policy) && self.guard(loan, part, policy, terms, claimant)
            }
        });
        if !is_in_place {
            self.stage(part, terms)?;
            let is_abort = |loan: Loan<'_>| loan.region.policy() == OnConflict::Abort;
            if part.loan().is_some_and(is_abort) && part.selection().is_contiguous() {
                caveats::SEND_NOT_WATCHED.print();
            }
        }
        self.len = part.len();
        Ok(())
    }

    #[inline]
    fn lend_in_place(&mut self, loan: Loan<'_>, part: &Part<'_>, counter: &'static Counter) {
        self.address = loan.region.block().wire(part.bytes().start);
        self.region = Some(Arc::clone(loan.region));
        self.counter = Some(counter);
    }

    /// `false` if the part has to be staged after all.
    fn guard(
        &mut self,
        loan: Loan<'_>,
        part: &Part<'_>,
        policy: OnConflict,
        terms: Terms,
        claimant: &Claimant,
    ) -> bool {
        let is_contiguous = part.selection().is_contiguous();
        let rows = part.rows_in_place(terms);
        let list = || part.is_list_in_place(terms).then(|| part.listed_runs());
        let strided = rows.clone().map(Runs::Rows).or_else(list);
        let runs = match part.ranges_in_place(terms) {
            _ if !loan.region.block().has_two_views() => return false,
            _ if is_contiguous || strided.is_some() => vec![part.bytes()],
            Some(_) => merged(part.selection().spans(part.size())),
            None => return false,
        };
        // Protecting a run takes about as long as copying a quarter of the threshold.
        if runs.len() > 1 && part.len() / runs.len() < SETTINGS.copy_threshold() / 4 {
            return false;
        }
        loan.region.register();
        self.lend_in_place(loan, part, &counters::SENDS_PROTECTED);

        let is_exact = part.role() == Role::SharedSend || policy == OnConflict::Abort;
        let slices = loan.slices.filter(|_| terms.registers_memory);
        let _no_new_slice = slices.map(|_| loan.region.hold_mappings());
        let may_remap = !slices.is_some_and(|slices| slices.may_be_lent());
        let may_copy = part.role() != Role::SharedSend;
        let guard = loan.region.guard();
        let claimed = runs.into_iter().try_for_each(|bytes| {
            let claimed = match &strided {
                Some(strided) => {
                    part.make_rows_huge(loan, terms);
                    strided.clone()
                }
                None => {
                    loan.make_huge(&bytes);
                    Runs::One(bytes.clone())
                }
            };
            let (own, all) = (loan.own_pages(&bytes), pages_around(&bytes, sys::page_size()));
            // A page that was diverted for a neighbour will be again, and is cheaper to copy from.
            let rejoin =
                if is_exact || loan.region.is_exposed() { all.clone() } else { own.clone() };
            let refresh = Refresh { rejoin: may_remap.then_some(rejoin), may_copy };
            // If what lies between rows were read-only, it could not be registered, and the kernel
            // could not write it through a raw pointer.
            let needs_open_gaps = terms.registers_memory || loan.region.is_exposed();
            let has_gaps = strided.is_some() && (own != all || !matches!(claimed, Runs::One(_)));
            let must_stay_writable =
                policy == OnConflict::Snapshot || (has_gaps && needs_open_gaps && !is_exact);
            let claim = match must_stay_writable {
                true if may_remap => guard.claim_diverted(claimed, may_copy, claimant.clone()),
                true => Err(Refused),
                _ if is_exact || own == all || !terms.registers_memory => {
                    guard.claim_send(claimed, loan.with_unused_end(all), &refresh, claimant.clone())
                }
                _ if is_contiguous => self.claim_through_enclosure(loan, bytes, &refresh, claimant),
                _ => Err(Refused),
            };
            claim.map(|claim| self.claims.push(claim))
        });
        if claimed.is_err() {
            // A fault that met one of these claims is looked at again within a tick.
            let _ = self.release();
            return false;
        }
        (self.is_packed, self.rows) = (is_contiguous, rows);
        self.watched = (policy == OnConflict::Abort).then(|| Box::new(claimant.label));
        true
    }

    /// Protects only the pages that hold no other element, so that a neighbour can be registered.
    fn claim_through_enclosure(
        &mut self,
        loan: Loan<'_>,
        bytes: Span,
        refresh: &Refresh,
        claimant: &Claimant,
    ) -> Result<SendClaim, Refused> {
        let (block, guard, own) =
            (loan.region.block(), loan.region.guard(), loan.own_pages(&bytes));
        let enclosure = Some(own.clone()).filter(|own| !own.is_empty());
        let enclosure =
            enclosure.and_then(|own| block.enclosure(own, RunOff::Wall, enclosure_budget()));
        let enclosure = self.enclosure.insert(enclosure.ok_or(Refused)?);
        let shown = own.start..own.end.min(bytes.end);
        let claim = guard.claim_send(
            shown.clone(),
            loan.with_unused_end(own),
            refresh,
            claimant.clone(),
        )?;
        let (head, tail) = (bytes.start..shown.start, shown.end..bytes.end);
        self.address = enclosure.body().wrapping_sub(head.len());
        // SAFETY: each end is under a page long, and goes to the private page on its side. The
        // buffer is borrowed, and not as atomics, so safe code does not write it.
        guard.read(|views| unsafe {
            get(block, views, head, self.address);
            get(block, views, tail, enclosure.body().add(shown.len()));
        });
        Ok(claim)
    }

    #[inline(always)]
    fn stage(&mut self, part: &mut Part<'_>, terms: Terms) -> Result<()> {
        let len = part.len();
        let target = match part.take_packed() {
            Some(packed) => {
                self.staging = *packed;
                self.staging.address()
            }
            None if terms.copies_input => self.staging.reserve(len, terms.limit)?,
            None => self.staging.reserve_to_send(len, terms.limit)?,
        };
        (self.address, self.counter) = (target, Some(&counters::SENDS_COPIED));
        // SAFETY: the staging memory has room for the part, which lies within its source. That is
        // borrowed, so safe code writes it only as atomics, and then it is read as atomics.
        unsafe {
            match part.source() {
                Source::Buffer(loan) if part.role() == Role::SharedSend => {
                    copy_shared(loan.region, part.bytes(), part.size(), target)
                        .inspect_err(|_| _ = self.release())?;
                }
                Source::Buffer(Loan { region, .. }) => region.guard().read(|views| {
                    gather(region.block(), views, (part.selection(), part.size()), target, len);
                }),
                Source::Slice(source, _) => copy(*source, target, len),
                #[cfg(feature = "ndarray")]
                Source::View(view) => view.copy_to(target),
                Source::Packed(_) | Source::Nowhere => {}
            }
        }
        Ok(())
    }

    /// Ends the lease, and says whether a fault may be waiting for that. MPI must have finished
    /// with the memory.
    #[inline(always)]
    #[must_use]
    pub(crate) fn release(&mut self) -> bool {
        let had_waiters = self.region.is_some() && self.end_claims();
        self.staging.release();
        (self.address, self.len, self.counter) = (NO_INPUT, 0, None);
        had_waiters
    }

    fn end_claims(&mut self) -> bool {
        let Some(region) = self.region.take() else { return false };
        let (watched, mut had_waiters) = (self.watched.take(), false);
        (self.enclosure, self.is_packed, self.rows) = (None, true, None);
        for claim in self.claims.drain(..) {
            let released = region.guard().release_send(claim, watched.is_some());
            if let Some(label) = watched.as_ref().filter(|_| released.was_written) {
                report::die(format_args!(
                    "a write through a raw pointer hit a buffer in flight for {label}. Where it came from is unknown: its page had been opened for a write beside it."
                ));
            }
            had_waiters |= released.had_waiters;
        }
        had_waiters
    }
}

/// Copies `bytes` as they stood at one moment, while threads write them as atomics of `width`.
///
/// # Errors
/// `Unsupported` if that takes the fault handler, which the `snapshot` policy has not installed.
///
/// # Safety
/// `bytes` must be such atomics in `region`, and `target` as many writable bytes, aligned alike.
#[cold]
unsafe fn copy_shared(
    region: &Arc<Region>,
    bytes: Span,
    width: usize,
    target: *mut u8,
) -> Result<()> {
    let (block, guard, start) = (region.block(), region.guard(), bytes.start);
    let copy = |views: &crate::guard::Views<'_>| {
        // SAFETY: the caller's promise, and the guard names a view in which each piece is readable.
        views.for_each_piece(bytes.clone(), |view, piece| unsafe {
            let target = target.add(piece.start - start);
            copy_atomics(address(block, view, piece.start), target, piece.len(), width);
        });
    };
    if bytes.len() == width {
        guard.read(copy);
        return Ok(());
    }
    region.register();
    let twin = || {
        // SAFETY: the caller's promise, and diverted pages are a private mapping.
        unsafe { sys::copy_at_one_moment(block.user(start), target, bytes.len()) }
            .map_err(|_| Refused)
    };
    if region.policy() == OnConflict::Snapshot {
        if guard.read_diverted(&bytes, twin).is_ok() {
            return Ok(());
        }
        ensure!(
            signal::was_installed(),
            Unsupported,
            "a Shared view cannot be copied as of one moment: the process cannot be cloned, and the fault handler is not installed"
        );
    }
    guard.read_frozen(&bytes, copy);
    Ok(())
}
