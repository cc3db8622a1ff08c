//! Lends MPI room for the elements that an operation writes, and makes them visible afterwards.

use std::ops::Range;
use std::sync::Arc;

use super::caveats;
use super::copy::{gather, scatter};
use super::landing::Landing;
use super::part::{BRIEF, Loan, Part, Role, Terms};
use super::region::{Claimant, Region};
use super::selection::Selection;
use super::staging::Staging;
use super::validation::Validation;
use crate::config::OnConflict;
use crate::counters::{self, Counter};
use crate::error::Result;
use crate::guard::{Closing, ReceiveClaim, Refresh, Rows, Runs, Span, pages_around, pages_within};
use crate::sys::{self, RunOff};

/// The address of a lease of no bytes. MPICH refuses one that equals the input's.
pub(crate) const NO_OUTPUT: *mut u8 = std::ptr::dangling_mut::<u128>().wrapping_add(1).cast();

/// Memory that stays writable, at one address, from `acquire` until `release`.
pub(crate) struct Incoming {
    address: *mut u8,
    len: usize,
    /// How many bytes at `address` hold elements whose gaps are to be kept.
    kept: usize,
    /// How many bytes `release` makes visible in the buffer, if they are staged.
    arrived: usize,
    /// Which counter the operation adds to, once it has started.
    counter: Option<&'static Counter>,
    staging: Staging,
    target: Option<Target>,
    /// For a sub-block that is in place. The first row is at `address`.
    rows: Option<Arc<Rows>>,
    /// By message.
    landings: Vec<Option<Landing>>,
    validation: Option<Box<Validation>>,
}

struct Target {
    region: Arc<Region>,
    claim: ReceiveClaim,
    place: Place,
    is_watched: bool,
}

enum Place {
    /// MPI writes the wire view from `start` on, with the elements end to end if `is_packed`.
    /// With `is_whole`, all of the block is the receive's.
    Direct { start: usize, is_packed: bool, is_whole: bool },
    /// The elements, and their size.
    Staged(Selection<'static>, usize),
}

// SAFETY: the pointers are to memory that the lease owns.
unsafe impl Send for Incoming {}

impl Incoming {
    pub(crate) fn new() -> Self {
        Self {
            address: NO_OUTPUT,
            len: 0,
            kept: 0,
            arrived: 0,
            counter: None,
            staging: Staging::default(),
            target: None,
            rows: None,
            landings: Vec::new(),
            validation: None,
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

    /// Whether the elements lie end to end at the address, and not as they do in the buffer.
    pub(crate) fn is_packed(&self) -> bool {
        !matches!(self.target, Some(Target { place: Place::Direct { is_packed: false, .. }, .. }))
    }

    #[inline]
    pub(crate) fn rows(&self) -> Option<&Arc<Rows>> {
        self.rows.as_ref()
    }

    #[inline]
    pub(crate) fn counter(&self) -> Option<&'static Counter> {
        self.counter
    }

    /// Whether it was acquired under the `abort` policy.
    pub(crate) fn is_watched(&self) -> bool {
        self.target.as_ref().is_some_and(|target| target.is_watched)
    }

    /// The guard must have admitted the part. After an error it can be tried again.
    pub(crate) fn acquire(
        &mut self,
        part: &Part<'_>,
        terms: Terms,
        claimant: &Claimant,
    ) -> Result<()> {
        let len = part.len();
        match part.loan() {
            Some(loan) => self.claim(loan, part, terms, claimant)?,
            None if len == 0 => {}
            None => {
                self.address = self.staging.reserve(len, terms.limit)?;
                // SAFETY: the room was just reserved. MPI may leave it as it is, so it starts valid.
                unsafe {
                    self.address.write_bytes(0, len);
                    part.validator().and_then(|it| it.repair(self.address, part.count()));
                }
            }
        }
        self.len = len;
        self.arrived = if part.is_update() { len } else { 0 };
        let is_in_place = matches!(self.target, Some(Target { place: Place::Direct { .. }, .. }));
        self.validation = Validation::of(part, is_in_place, self.is_packed());
        Ok(())
    }

    #[inline(always)]
    fn claim(
        &mut self,
        loan: Loan<'_>,
        part: &Part<'_>,
        terms: Terms,
        claimant: &Claimant,
    ) -> Result<()> {
        let (region, len, role) = (loan.region, part.len(), part.role());
        let is_whole = matches!(role, Role::OwnedReceive | Role::FreshReceive);
        let bytes = part.claimed_bytes();
        let is_contiguous = part.selection().is_contiguous();
        let runs = match part.sub_block() {
            Some(rows) => rows,
            None if is_contiguous => Runs::One(bytes.clone()),
            None => Runs::Many(part.selection().disjoint_spans(part.size())?.into()),
        };
        let policy = region.policy();
        let rows = part.rows_in_place(terms);
        let is_strided = rows.is_some() || part.is_list_in_place(terms);
        let fits_in_place = is_contiguous || is_strided || part.ranges_in_place(terms).is_some();
        let closing = closing(loan, part, &bytes, policy, terms, fits_in_place);
        let wants_direct = fits_in_place && (len > BRIEF || closing.is_some());
        let refresh = (wants_direct && region.block().has_two_views()).then(|| {
            let margin = closing.as_ref().map_or(0..0, |closing| closing.margin.clone());
            let rejoin = if margin.is_empty() { loan.own_pages(&bytes) } else { margin };
            let may_hold_writers = policy != OnConflict::Snapshot;
            Refresh { rejoin: may_hold_writers.then_some(rejoin), may_copy: may_hold_writers }
        });
        if refresh.is_some() {
            match is_strided {
                true => part.make_rows_huge(loan, terms),
                false => runs.iter().for_each(|run| loan.make_huge(&run)),
            }
        }

        let (claim, is_direct) =
            region.guard().claim_receive(runs, refresh.as_ref(), claimant.clone());
        // A receive may reach past the buffer's elements.
        let initialized = len.min(loan.in_use.saturating_sub(bytes.start));
        self.kept = if terms.has_gaps { initialized } else { 0 };
        let place = if is_direct {
            (self.address, self.rows) = (region.block().wire(bytes.start), rows);
            Place::Direct { start: bytes.start, is_packed: is_contiguous, is_whole }
        } else {
            match self.staging.reserve(len, terms.limit) {
                Ok(address) => self.address = address,
                Err(error) => {
                    // It closed nothing, so no fault waits for it.
                    region.release_receive(claim, None, |_| {});
                    return Err(error);
                }
            }
            if part.is_update() || self.kept > 0 {
                let elements = (part.selection(), part.size());
                // SAFETY: the staging memory has room for the part, and the elements are
                // initialized. The buffer is borrowed exclusively.
                region.guard().read(|views| unsafe {
                    gather(region.block(), views, elements, self.address, initialized);
                });
            }
            Place::Staged(part.selection().to_owned(), part.size())
        };

        let is_closed = closing.is_some_and(|closing| {
            region.register();
            region.guard().close_receive(&claim, &closing)
        });
        self.counter = Some(match (is_direct, is_closed) {
            (true, true) => &counters::RECEIVES_PROTECTED,
            (true, false) => &counters::RECEIVES_UNPROTECTED,
            (false, _) => &counters::RECEIVES_COPIED,
        });
        let is_watched = is_closed && policy == OnConflict::Abort;
        self.target = Some(Target { region: Arc::clone(region), claim, place, is_watched });
        Ok(())
    }

    /// An address for message number `index`, which goes to `bytes` of the lease, past whose end
    /// MPI may write. `None` if the kernel, a limit or the mapping budget refuses.
    pub(crate) fn landing(
        &mut self,
        index: usize,
        bytes: Span,
        run_off: RunOff,
    ) -> Option<*mut u8> {
        assert!(bytes.end <= self.len && self.is_packed());
        let Target { region, place, .. } = self.target.as_ref()?;
        let (block, is_all) = (region.block(), bytes.len() == self.len);
        let landing = match *place {
            Place::Direct { start, is_whole, .. } => {
                let own = start + bytes.start..start + bytes.end;
                let pages = if is_whole && is_all {
                    0..block.len()
                } else {
                    pages_within(&own, sys::page_size())
                };
                Landing::over(block, own, pages, run_off)?
            }
            Place::Staged(..) => {
                Landing::apart(block, self.address.wrapping_add(bytes.start), bytes.len(), run_off)?
            }
        };
        // SAFETY: the lease has the target to itself, and MPI has not been given it.
        unsafe { landing.fill(self.kept.saturating_sub(bytes.start)) };
        let address = landing.address();
        self.landings.resize_with(self.landings.len().max(index + 1), || None);
        self.landings[index] = Some(landing);
        Some(address)
    }

    /// Records that message number `index` has brought `len` bytes, or with `None`, has failed.
    /// `gaps` are the bytes that MPI leaves out of each element of `size`.
    ///
    /// # Safety
    /// MPI must have finished with that message.
    #[inline]
    pub(crate) unsafe fn note_arrival(
        &mut self,
        index: usize,
        len: Option<usize>,
        gaps: &[Range<usize>],
        size: usize,
    ) {
        if index < self.landings.len() {
            // SAFETY: the caller's promise.
            unsafe { self.leave_landing(index, len) };
        }
        self.arrived = self.arrived.max(len.unwrap_or(0)).min(self.len);
        // New elements must not show what the memory held before.
        for gap in gaps {
            for element in (self.kept..self.arrived).step_by(size) {
                // SAFETY: the element is in the lease, which is packed, since it has new elements.
                unsafe { self.address.add(element + gap.start).write_bytes(0, gap.len()) };
            }
        }
    }

    /// # Safety
    /// As for `note_arrival`.
    unsafe fn leave_landing(&mut self, index: usize, len: Option<usize>) {
        match (self.landings[index].take(), len) {
            // SAFETY: the caller's promise, and the lease still has the target.
            (Some(landing), Some(len)) => unsafe { landing.settle(len) },
            (Some(landing), None) => landing.discard(),
            (None, _) => {}
        }
    }

    /// Makes the elements valid, and fails if one was not. It comes before `scratch` and `release`.
    ///
    /// # Safety
    /// MPI must have finished with the memory, and each arrival must have been noted.
    #[inline]
    pub(crate) unsafe fn validate(&mut self, has_failed: bool) -> Result<()> {
        let Some(validation) = self.validation.take() else { return Ok(()) };
        // SAFETY: the caller's promise.
        unsafe { validation.run(self.address, self.arrived, has_failed) }
    }

    /// What an operation wrote to room that is no buffer's.
    ///
    /// # Safety
    /// MPI must have finished with the memory.
    #[inline]
    pub(crate) unsafe fn scratch(&self) -> Option<Box<[std::mem::MaybeUninit<u8>]>> {
        (self.target.is_none() && self.len > 0).then(|| {
            // SAFETY: the caller's promise, and the lease has that many bytes.
            unsafe { std::slice::from_raw_parts(self.address.cast_const().cast(), self.len) }.into()
        })
    }

    /// Ends the lease, and says whether a fault may be waiting for that. What arrived is
    /// delivered, and with a `failure`, the next access to the elements is told.
    ///
    /// # Safety
    /// MPI must have finished with the memory.
    #[inline(always)]
    #[must_use]
    pub(crate) unsafe fn release(&mut self, failure: Option<Claimant>) -> bool {
        if !self.landings.is_empty() {
            self.landings.clear();
        }
        // SAFETY: the caller's promise.
        let had_waiters = self.target.is_some() && unsafe { self.end_claim(failure) };
        self.staging.release();
        (self.address, self.len, self.arrived, self.counter) = (NO_OUTPUT, 0, 0, None);
        had_waiters
    }

    /// # Safety
    /// As for `release`.
    unsafe fn end_claim(&mut self, failure: Option<Claimant>) -> bool {
        let Some(Target { region, claim, place, .. }) = self.target.take() else { return false };
        self.rows = None;
        let (block, source, len) = (region.block(), self.address, self.arrived);
        // SAFETY: the staging memory holds that many bytes, and the claim keeps safe code off the
        // elements.
        region.release_receive(claim, failure, |views| unsafe {
            match &place {
                Place::Direct { .. } => {}
                Place::Staged(selection, size) => {
                    scatter(block, views, (selection, *size), source, len)
                }
            }
        })
    }
}

/// Which pages to close against raw accesses, if any.
#[inline(always)]
fn closing(
    loan: Loan<'_>,
    part: &Part<'_>,
    bytes: &Span,
    policy: OnConflict,
    terms: Terms,
    fits_in_place: bool,
) -> Option<Closing> {
    let is_exposed = loan.region.is_exposed();
    let is_protected = fits_in_place
        && part.role() != Role::FreshReceive
        && policy != OnConflict::Snapshot
        && part.is_worth_protecting(policy)
        // Rows cannot be closed cheaply without what lies between them, so that takes a reason.
        && (!part.is_sub_block() || is_exposed || policy == OnConflict::Abort);
    if !(is_protected || is_exposed) {
        return None;
    }
    if !loan.region.block().has_two_views() {
        caveats::RECEIVE_WITH_ONE_VIEW.print();
        return None;
    }
    // Closing a page that holds other elements makes them pay for a divert, so it takes a reason.
    let closes_shared_pages = !loan.spares_neighbours
        && (policy == OnConflict::Abort || (is_exposed && !terms.registers_memory));
    let is_contiguous = part.selection().is_contiguous();
    let margin = match is_protected && (is_contiguous || part.is_closed_as_one(policy)) {
        true if closes_shared_pages => pages_around(bytes, sys::page_size()),
        true if is_contiguous => loan.own_pages(bytes),
        _ => 0..0,
    };
    Some(Closing { in_use: loan.in_use, margin: loan.with_unused_end(margin) })
}
