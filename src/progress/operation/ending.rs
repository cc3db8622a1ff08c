//! How an operation ends: testing its requests, cancelling them, and giving its buffers back.

use std::mem;

use super::{Family, Kept, Operation, Tested, Transfer};
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::failure::Failure;
use crate::guard::{Cancel, Slot};
use crate::lease::Claimant;
use crate::progress::failures;
use crate::progress::outcome::{Ending, Outcome};
use crate::report;
use crate::status::Status;
use crate::wire::{Arrival, Permit, library};

/// What an operation that is over still holds. Letting go of it can run the program's code, so
/// that is done once the operation is known to be complete.
#[derive(Default)]
pub(in crate::progress) struct Remains {
    pub(in crate::progress) has_waiting_faults: bool,
    transfer: Option<Transfer>,
    others: Option<Box<(Vec<Transfer>, Kept)>>,
}

impl Remains {
    #[inline]
    pub(in crate::progress) fn is_empty(&self) -> bool {
        !self.has_waiting_faults && self.transfer.is_none() && self.others.is_none()
    }

    pub(in crate::progress) fn free(&mut self, permit: &Permit) {
        let (others, _kept) = self.others.take().map(|others| *others).unwrap_or_default();
        others.into_iter().chain(self.transfer.take()).for_each(|it| it.request.free(permit));
    }
}

impl Operation {
    /// The first error is the one that is kept.
    #[cold]
    pub(in crate::progress) fn fail(&mut self, error: Error) {
        self.error.get_or_insert(error);
    }

    /// Cancels the receives that have not completed.
    #[cold]
    pub(in crate::progress) fn cancel(&mut self, permit: &Permit, cancel: Cancel) {
        if self.family == Family::Receive && self.cancel == Cancel::No {
            self.transfers[self.completed..].iter_mut().for_each(|it| it.request.cancel(permit));
        }
        self.cancel = self.cancel.max(cancel);
    }

    /// Tests it up to `tests` times, and finishes it if it is complete.
    #[inline(always)]
    pub(in crate::progress) fn advance(
        &mut self,
        permit: &Permit,
        tests: u32,
        slot: Slot,
        remains: &mut Remains,
    ) -> Option<Ending> {
        (0..tests).any(|_| self.test(permit)).then(|| self.finish(slot, remains))
    }

    /// Whether every request has completed.
    #[inline]
    pub(super) fn test(&mut self, permit: &Permit) -> bool {
        while let Some(transfer) = self.transfers.get_mut(self.completed) {
            let mut arrival = Arrival::new();
            match transfer.test(permit, self.family, &mut arrival) {
                (false, Ok(())) => return false,
                tested => self.note_end(permit, tested, &arrival),
            }
        }
        true
    }

    /// For the next request, whose test has not said that it is pending.
    #[inline(never)]
    pub(super) fn note_end(&mut self, permit: &Permit, tested: Tested, arrival: &Arrival) {
        match tested {
            (false, Err(error)) => report::die(format_args!(
                "MPI failed, and may still be using the buffer of {}: {error}",
                self.label
            )),
            (_, tested) if self.family == Family::Receive => {
                self.note_arrival(permit, tested.map(|()| arrival));
            }
            (_, Err(error)) => self.fail_without_fence(error),
            (_, Ok(())) => {}
        }
        self.completed += 1;
    }

    #[inline(always)]
    fn note_arrival(&mut self, permit: &Permit, arrival: Result<&Arrival>) {
        let size = self.layout.size();
        let len = match arrival.and_then(|arrival| self.status(permit, arrival)) {
            Ok(Some(status)) => {
                self.outcome.push(status);
                Some(status.count * size)
            }
            Ok(None) => Some(0),
            Err(error) => {
                self.fail(error);
                None
            }
        };
        self.brief.note_arrival(len.unwrap_or(0));
        // SAFETY: that message's request has completed.
        unsafe { self.output.note_arrival(self.completed, len, self.layout.gaps(), size) };
    }

    /// `None` for a receive that the program has cancelled.
    #[inline(always)]
    fn status(&self, permit: &Permit, arrival: &Arrival) -> Result<Option<Status>> {
        let Transfer { source, room, .. } = self.transfers[self.completed];
        if source == mpi::ffi::MPI_PROC_NULL {
            return Ok(Some(Status::NULL));
        }
        if self.cancel != Cancel::No && arrival.is_cancelled(permit)? {
            ensure!(self.cancel == Cancel::Requested, Cancelled, "it was cancelled");
            return Ok(None);
        }
        arrival.status(permit, self.layout, room).map(Some)
    }

    #[cold]
    fn fail_without_fence(&mut self, error: Error) {
        if error.kind() == ErrorKind::Truncated && library().overruns_receives {
            report::die(format_args!(
                "the ranks disagree on the lengths of {}, and {} may have written past a buffer: {error}",
                self.label,
                library().name
            ));
        }
        self.fail(error);
    }

    /// Gives the buffers back, and leaves the operation as new. No request may be pending.
    pub(in crate::progress) fn finish(&mut self, slot: Slot, remains: &mut Remains) -> Ending {
        assert!(self.is_complete());
        let failure = self.error.take().map(|error| Failure::new(&self.label, &error));
        failure.iter().for_each(|failure| failures::record(failure, false));
        // One that never started has written nothing.
        let told = failure.clone().filter(|_| self.has_requests());
        let told = told.map(|it| Claimant { label: self.label, slot, failure: Some(it) });
        // SAFETY: every request has completed.
        unsafe {
            if let Some(value) = self.output.scratch() {
                self.outcome = Outcome::Value(value);
            }
            remains.has_waiting_faults |= match self.brief.len() {
                0 => self.input.release() | self.output.release(told),
                _ => self.brief.release(told),
            };
        }
        remains.transfer = self.transfers.pop();
        if self.has_requests() || !self.kept.is_empty() {
            remains.others =
                Some(Box::new((self.transfers.drain(..).collect(), mem::take(&mut self.kept))));
        }
        (self.completed, self.cancel) = (0, Cancel::No);
        let outcome = mem::take(&mut self.outcome);
        failure.map_or(Ok(outcome), Err)
    }
}
