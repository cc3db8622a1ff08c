//! How an operation ends: testing its requests, cancelling them, and giving its buffers back.

use std::cell::Cell;
use std::mem;

use super::{Family, Kept, Operation, Tested, Transfer};
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::failure::Failure;
use crate::guard::{Cancel, Slot};
use crate::lease::Claimant;
use crate::progress::outcome::{Ending, Outcome};
use crate::progress::unseen_failures;
use crate::report;
use crate::status::Status;
use crate::wire::{Arrival, Permit, library};

thread_local!(static MISSED_COLLECTIVE: Cell<bool> = const { Cell::new(false) });

/// Whether this thread has found a collective pending since it last asked.
pub(in crate::progress) fn take_missed_collective() -> bool {
    MISSED_COLLECTIVE.take()
}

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
            self.unposted.clear();
            let posted = self.transfers[self.completed..].iter_mut().filter(|it| it.is_posted);
            posted.for_each(|it| it.request.cancel(permit));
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
        if self.has_unposted() {
            self.post(permit, slot);
        }
        (0..tests).any(|_| self.test(permit)).then(|| self.finish(slot, remains))
    }

    /// Whether every request has completed, and the check has nothing against it.
    #[inline]
    pub(super) fn test(&mut self, permit: &Permit) -> bool {
        let is_over = self.test_requests(permit);
        if !is_over && self.family == Family::Collective {
            MISSED_COLLECTIVE.set(true);
        }
        is_over
    }

    #[inline(always)]
    fn test_requests(&mut self, permit: &Permit) -> bool {
        if self.watch.as_ref().is_some_and(|watch| !watch.is_agreed(permit)) {
            return false;
        }
        while let Some(transfer) = self.transfers.get_mut(self.completed) {
            if self.unposted.first().is_some_and(|unposted| unposted.index == self.completed) {
                return false;
            }
            let mut arrival = Arrival::new();
            match transfer.test(permit, self.family, &mut arrival) {
                (false, Ok(())) => return false,
                tested => self.note_end(permit, tested, &arrival),
            }
        }
        if let Some(confirm) = self.confirmation.take() {
            confirm(permit);
        }
        self.watch.as_mut().is_none_or(|watch| watch.is_cleared(permit))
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
                self.note_arrival(permit, tested, arrival);
            }
            (_, Err(error)) if self.family == Family::Collective => self.fail_collective(&error),
            (_, Err(error)) => self.fail(error),
            (_, Ok(())) => {}
        }
        self.completed += 1;
    }

    #[inline(always)]
    fn note_arrival(&mut self, permit: &Permit, tested: Result<()>, arrival: &Arrival) {
        let (size, status) =
            (self.layout.size(), tested.and_then(|()| self.status(permit, arrival)));
        if let Some(watch) = &mut self.watch {
            let count = match &status {
                Ok(status) => status.map(|status| Some(status.count)),
                Err(error) => (error.kind() != ErrorKind::Cancelled).then_some(None),
            };
            if let Some(count) = count {
                // SAFETY: nothing has been moved yet.
                unsafe { watch.note_arrival(permit, self.completed, arrival.envelope(), count) };
            }
        }
        let len = match status {
            Ok(Some(status)) => {
                self.outcome.push(status);
                Some(status.count * size)
            }
            Ok(None) => Some(0),
            Err(error) => {
                self.fail_receive(error);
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
        let Transfer { source, room, is_posted, .. } = self.transfers[self.completed];
        if source == mpi::ffi::MPI_PROC_NULL {
            return Ok(Some(Status::NULL));
        }
        if !is_posted || (self.cancel != Cancel::No && arrival.is_cancelled(permit)?) {
            ensure!(self.cancel == Cancel::Requested, Cancelled, "it was cancelled");
            return Ok(None);
        }
        arrival.status(permit, self.layout, room).map(Some)
    }

    /// Such as "4 x f64".
    fn elements(&self, bytes: usize) -> String {
        format!("{} x {}", bytes / self.layout.size(), self.layout.name())
    }

    #[cold]
    fn fail_receive(&mut self, error: Error) {
        if error.kind() != ErrorKind::Truncated {
            return self.fail(error);
        }
        let bytes = self.transfers[self.completed].room * self.layout.size();
        let room = self.elements(bytes);
        let message = format_args!(
            "the message was truncated: it is longer than the room for {room} ({bytes} bytes). GuardedVec::recv takes any length, and so does irecv_append."
        );
        self.fail(Error::new(ErrorKind::Truncated, message));
    }

    /// What libraries say of such a failure misleads: they lose its cause on the way.
    #[cold]
    fn fail_collective(&mut self, error: &Error) {
        let [brief_input, brief_output] = self.brief.lens();
        let own = match [self.input.len() + brief_input, self.output.len() + brief_output] {
            [bytes, 0] | [0, bytes] => self.elements(bytes),
            [sent, room] => {
                format!("{} to send, and room for {}", self.elements(sent), self.elements(room))
            }
        };
        let (kind, noticed) = match library().cause_in_collective(error) {
            None => (ErrorKind::Truncated, "a message did not fit".into()),
            Some(text) => (error.kind(), format!("MPI says: {text}")),
        };
        let message = format!(
            "the ranks probably disagree on its length, its element type or which collective it is ({noticed}). \
             This rank gave it {own}. GUARDED_MPI_CHECK=1 shows what each rank called."
        );
        if library().overruns_receives && self.containment.is_none() {
            let (label, name) = (self.label, &library().name);
            report::die(format_args!(
                "{label} failed, and {name} may have written past a buffer: {message}"
            ));
        }
        self.fail(Error::new(kind, message));
    }

    /// Gives the buffers back, and leaves the operation as new. No request may be pending.
    pub(in crate::progress) fn finish(&mut self, slot: Slot, remains: &mut Remains) -> Ending {
        assert!(self.is_complete());
        // SAFETY: every request has completed.
        if let Err(error) = unsafe { self.output.validate(self.error.is_some()) } {
            self.fail(error);
        }
        let failure = self.error.take().map(|error| Failure::new(&self.label, &error));
        failure.iter().for_each(|failure| unseen_failures::record(failure, false));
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
        (self.containment, self.watch) = (None, None);
        let outcome = mem::take(&mut self.outcome);
        failure.map_or(Ok(outcome), Err)
    }
}
