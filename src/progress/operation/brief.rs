//! The short way through an operation that has one request and only brief parts. Whatever is
//! unusual about one, such as a failure, is left to the long way.

use std::mem::ManuallyDrop;

use super::{Family, Operation, Transfer};
use crate::guard::{Cancel, Slot};
use crate::lease::{BriefInput, BriefOutput, Claimant};
use crate::status::Status;
use crate::wire::{Arrival, Comm, Layout, Permit, Request};

/// What an operation that has ended the short way leaves to do, once it is known to be complete.
#[must_use]
pub(in crate::progress) struct Ended {
    /// For a receive.
    pub(in crate::progress) status: Option<Status>,
    pub(in crate::progress) has_waiting_faults: bool,
    /// Without a destructor, this value stays in registers.
    request: Request,
    comm: ManuallyDrop<Comm>,
}

impl Ended {
    #[inline(always)]
    pub(in crate::progress) fn free(self, permit: &Permit) {
        #[inline(never)]
        fn free(permit: &Permit, request: Request, _held_until_then: Comm) {
            request.free(permit);
        }
        if !self.comm.is_world() {
            free(permit, self.request, ManuallyDrop::into_inner(self.comm));
        }
    }
}

impl Operation {
    /// The address that MPI is to read. The elements must have no gaps.
    #[inline(always)]
    pub(in crate::progress) fn lend_brief_input(&mut self, input: BriefInput<'_>) -> *mut u8 {
        self.brief.lend_input(input)
    }

    /// The same for the address that it is to write.
    #[inline(always)]
    pub(in crate::progress) fn lend_brief_output(
        &mut self,
        output: BriefOutput<'_>,
        slot: Slot,
    ) -> *mut u8 {
        self.brief.lend_output(output, || Claimant { label: self.label, slot, failure: None })
    }

    /// Guards an output that its handle is about to give back early.
    pub(in crate::progress) fn claim_late(&mut self, slot: Slot) {
        self.brief.claim(Claimant { label: self.label, slot, failure: None });
    }

    /// See [`BriefLease::use_pad`](crate::lease::BriefLease::use_pad). No request may have been made.
    #[inline(always)]
    pub(in crate::progress) fn use_pad(&mut self) -> Option<*mut u8> {
        self.brief.use_pad()
    }

    #[inline(always)]
    pub(in crate::progress) fn count_brief_paths(&self) {
        self.brief.count_paths();
    }

    /// Whether `end_briefly` may be tried.
    #[inline(always)]
    pub(in crate::progress) fn is_brief(&self) -> bool {
        self.brief.len() > 0
            && self.cancel == Cancel::No
            && self.completed == 0
            && self.watch.is_none()
            && !self.has_unposted()
    }

    /// Tests it up to `tests` times, and ends it if it has succeeded.
    #[inline(always)]
    pub(in crate::progress) fn end_briefly(
        &mut self,
        permit: &Permit,
        mut tests: u32,
    ) -> Option<Ended> {
        let (transfer, mut arrival) = (self.transfers.first_mut()?, Arrival::new());
        let tested = loop {
            match transfer.test(permit, self.family, &mut arrival) {
                (false, Ok(())) if tests <= 1 => return None,
                (false, Ok(())) => tests -= 1,
                tested => break tested,
            }
        };
        let status = match tested {
            (true, Ok(())) if self.family != Family::Receive => None,
            (true, Ok(())) if let Some(status) = transfer.fit(permit, self.layout, &arrival) => {
                self.brief.note_arrival(status.count * self.layout.size());
                Some(status)
            }
            tested => {
                self.note_end(permit, tested, &arrival);
                return None;
            }
        };
        // SAFETY: its only request has completed.
        let has_waiting_faults = unsafe { self.brief.release(None) };
        self.containment = None;
        let Transfer { request, comm, .. } = self.transfers.pop()?;
        Some(Ended { status, has_waiting_faults, request, comm: ManuallyDrop::new(comm) })
    }
}

impl Transfer {
    /// `None` for the null peer, and for a message that does not fit.
    #[inline(always)]
    fn fit(&self, permit: &Permit, layout: &Layout, arrival: &Arrival) -> Option<Status> {
        if self.source == mpi::ffi::MPI_PROC_NULL {
            None
        } else {
            arrival.fit(permit, layout, self.room)
        }
    }
}
