//! Lends the parts for which a bare copy is all that it takes: at most a page of elements, side by
//! side, in a buffer that has nothing protected. Most of the time of a small message is ours, so
//! they have a lease of their own.

use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::copy::{copy, put};
use super::memory::enclosure_budget;
use super::part::{BRIEF, Loan, Part, Role, Source};
use super::region::{Claimant, Region};
use super::staging::{self, Lines};
use crate::counters::{RECEIVES_COPIED, SENDS_COPIED};
use crate::guard::{ReceiveClaim, Runs};
use crate::sys::{Enclosure, RunOff};

/// How many leases may keep a pad.
const MAX_PADS: usize = 64;

/// How many do. It only steers a choice: `Relaxed`.
static PADS: AtomicUsize = AtomicUsize::new(0);

/// Bytes that can be read for `'a`, and that safe code does not write meanwhile.
#[derive(Clone, Copy)]
pub(crate) struct BriefInput<'a> {
    address: *const u8,
    len: usize,
    _borrow: PhantomData<&'a [u8]>,
}

/// Bytes of a buffer that is borrowed exclusively. They are in no receive, and their pages are open.
#[derive(Clone, Copy)]
pub(crate) struct BriefOutput<'a> {
    region: &'a Arc<Region>,
    start: usize,
    len: usize,
    /// They are initialized, and MPI may read them or leave any as they are.
    is_update: bool,
    /// A handle owns the buffer, on which nothing else is pending, so they need no claim.
    is_out_of_reach: bool,
}

impl<'a> Part<'a> {
    #[inline(always)]
    pub(crate) fn brief_input(&self) -> Option<BriefInput<'a>> {
        self.is_small().then_some(())?;
        let address = match *self.source() {
            Source::Slice(address, _) => address,
            Source::Buffer(Loan { region, .. })
                if self.role() == Role::Send
                    && region.stages(self.len())
                    && region.guard().is_plain(&self.bytes()) =>
            {
                region.block().user(self.bytes().start)
            }
            _ => return None,
        };
        Some(BriefInput { address, len: self.len(), _borrow: PhantomData })
    }

    #[inline(always)]
    pub(crate) fn brief_output(&self) -> Option<BriefOutput<'a>> {
        assert!(self.role().writes());
        let (start, len) = (self.bytes().start, self.len());
        let region = self.loan().filter(|_| self.is_small() && self.validator().is_none())?.region;
        let is_out_of_reach = self.is_owned() && region.guard().is_pristine();
        let is_plain = is_out_of_reach || region.guard().is_plain(&self.claimed_bytes());
        (is_plain && region.stages(len) && !region.is_exposed()).then_some(BriefOutput {
            region,
            start,
            len,
            is_update: self.is_update(),
            is_out_of_reach,
        })
    }

    #[inline(always)]
    fn is_small(&self) -> bool {
        (1..=BRIEF).contains(&self.len())
            && self.selection().is_range()
            // For both sides of an operation.
            && staging::has_room_for(2 * BRIEF)
    }
}

impl BriefOutput<'_> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }
}

/// Memory for a brief input and a brief output, which stays from one operation to the next. What
/// it lends is writable, at one address, until `release`.
pub(crate) struct BriefLease {
    input_room: Lines,
    input_len: usize,
    output_room: Lines,
    output_len: usize,
    /// Where the output arrives: in its room, the pad or the enclosure.
    address: *mut u8,
    /// How many bytes `release` delivers from there.
    arrived: usize,
    /// The buffer that they go to, and from which byte on.
    region: Option<Arc<Region>>,
    start: usize,
    claim: Option<ReceiveClaim>,
    /// Memory in front of an inaccessible page.
    pad: Option<Enclosure>,
    /// In its stead, for one receive.
    enclosure: Option<Enclosure>,
}

// SAFETY: the pointer is to memory that the lease owns.
unsafe impl Send for BriefLease {}

impl BriefLease {
    pub(crate) fn new() -> Self {
        Self {
            input_room: Lines::default(),
            input_len: 0,
            output_room: Lines::default(),
            output_len: 0,
            address: std::ptr::null_mut(),
            arrived: 0,
            region: None,
            start: 0,
            claim: None,
            pad: None,
            enclosure: None,
        }
    }

    /// The bytes that it has lent.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.input_len + self.output_len
    }

    /// Those of the input, and of the output.
    pub(crate) fn lens(&self) -> [usize; 2] {
        [self.input_len, self.output_len]
    }

    /// The staging memory that they take.
    #[inline]
    pub(crate) fn charge(&self) -> usize {
        staging::charge_for(self.input_len) + staging::charge_for(self.output_len)
    }

    /// Has the counters show the path that they took.
    #[inline(always)]
    pub(crate) fn count_paths(&self) {
        if self.input_len > 0 {
            SENDS_COPIED.add(1);
        }
        if self.output_len > 0 {
            RECEIVES_COPIED.add(1);
        }
    }

    /// The address of a copy of `input`.
    #[inline(always)]
    pub(crate) fn lend_input(&mut self, input: BriefInput<'_>) -> *mut u8 {
        let address = self.input_room.reserve(input.len);
        // SAFETY: the input can be read, and the room was just reserved.
        unsafe { copy(input.address, address, input.len) };
        self.input_len = input.len;
        address
    }

    /// The address of room for `output`.
    #[inline(always)]
    pub(crate) fn lend_output(
        &mut self,
        output: BriefOutput<'_>,
        claimant: impl FnOnce() -> Claimant,
    ) -> *mut u8 {
        let BriefOutput { region, start, len, is_update, is_out_of_reach } = output;
        (self.address, self.output_len) = (self.output_room.reserve(len), len);
        self.arrived = if is_update { len } else { 0 };
        if is_update {
            // SAFETY: the bytes are readable and initialized, and the room was just reserved.
            unsafe { copy(region.block().user(start), self.address, len) };
        }
        (self.region, self.start) = (Some(Arc::clone(region)), start);
        if !is_out_of_reach {
            self.claim(claimant());
        }
        self.address
    }

    /// Has the guard keep accesses off the output, which then need not be out of everyone's reach.
    pub(crate) fn claim(&mut self, claimant: Claimant) {
        if let (Some(region), None) = (&self.region, &self.claim) {
            let runs = Runs::One(self.start..self.start + self.output_len);
            self.claim = Some(region.guard().claim_receive(runs, None, claimant).0);
        }
    }

    /// Moves the output of a receive in front of an inaccessible page, if the lease can have a pad.
    #[inline(always)]
    pub(crate) fn use_pad(&mut self) -> Option<*mut u8> {
        if self.output_len == 0 || self.arrived > 0 {
            return None;
        }
        if self.pad.is_none() {
            self.make_pad();
        }
        self.address = self.pad.as_ref()?.body();
        Some(self.address)
    }

    #[cold]
    fn make_pad(&mut self) {
        if PADS.load(Ordering::Relaxed) < MAX_PADS {
            self.pad = self.open_enclosure(RunOff::Wall);
            PADS.fetch_add(usize::from(self.pad.is_some()), Ordering::Relaxed);
        }
    }

    /// As `use_pad`, with an enclosure that is given back afterwards.
    pub(crate) fn use_enclosure(&mut self, run_off: RunOff) -> Option<*mut u8> {
        self.enclosure = self.open_enclosure(run_off).filter(|_| self.arrived == 0);
        self.address = self.enclosure.as_ref()?.body();
        Some(self.address)
    }

    fn open_enclosure(&self, run_off: RunOff) -> Option<Enclosure> {
        self.region.as_ref()?.block().private_enclosure(BRIEF, run_off, enclosure_budget())
    }

    /// Records that a message has brought `len` bytes.
    #[inline]
    pub(crate) fn note_arrival(&mut self, len: usize) {
        self.arrived = self.arrived.max(len).min(self.output_len);
    }

    /// Ends the lease, and says whether a fault may be waiting for that. What arrived is
    /// delivered, and with a `failure`, the next access to the elements is told.
    ///
    /// # Safety
    /// MPI must have finished with the memory.
    #[inline(always)]
    #[must_use]
    pub(crate) unsafe fn release(&mut self, failure: Option<Claimant>) -> bool {
        (self.input_len, self.output_len) = (0, 0);
        let Some(region) = self.region.take() else { return false };
        let has_failed = failure.is_some();
        let had_waiters = match self.claim.take() {
            // SAFETY: the caller's promise.
            Some(claim) => unsafe { self.deliver(&region, claim, failure) },
            None => {
                // SAFETY: that many bytes have arrived. The buffer was idle and open when a handle
                // took it, and that handle has it still, or has dropped it.
                unsafe { copy(self.address, region.block().user(self.start), self.arrived) };
                false
            }
        };
        if self.enclosure.is_some() {
            self.leave_enclosure(has_failed);
        }
        had_waiters
    }

    /// # Safety
    /// As for `release`.
    unsafe fn deliver(
        &self,
        region: &Region,
        claim: ReceiveClaim,
        failure: Option<Claimant>,
    ) -> bool {
        let (block, bytes) = (region.block(), self.start..self.start + self.arrived);
        // SAFETY: that many bytes have arrived, and the claim keeps safe code off the elements.
        region.release_receive(claim, failure, |views| unsafe {
            match views.is_all_user(&bytes) {
                true => copy(self.address, block.user(bytes.start), bytes.len()),
                false => put(block, views, self.address, bytes),
            }
        })
    }

    #[cold]
    fn leave_enclosure(&mut self, may_be_overrun: bool) {
        if let Some(enclosure) = self.enclosure.take().filter(|_| may_be_overrun) {
            enclosure.discard();
        }
    }
}

impl Drop for BriefLease {
    fn drop(&mut self) {
        PADS.fetch_sub(usize::from(self.pad.is_some()), Ordering::Relaxed);
    }
}
