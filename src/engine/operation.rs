//! A pending operation: its MPI requests and what they use.

use std::ffi::c_int;
use std::mem;
use std::sync::Arc;

use mpi::ffi::{self, MPI_Request, MPI_Status};
use smallvec::SmallVec;

use super::datatype::Layout;
use super::errors::checked;
use super::label::Label;
use super::lease::Lease;
use super::persistent::Channel;
use super::region::Region;
use super::{fence, report};
use crate::Status;
use crate::counters::{BYTES_IN_FLIGHT, OPERATIONS_IN_FLIGHT};
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::guard::{Pending, Span};

/// One for each message that was received.
pub(crate) type Statuses = SmallVec<[Status; 1]>;

pub(super) struct Operation {
    pub(super) label: Label,
    /// Those that have yet to complete, the next one last. A receive's has its room in elements.
    pub(super) requests: Vec<(MPI_Request, usize)>,
    /// An inactive request that keeps the communicator alive: Open MPI's collectives do not.
    pub(super) anchor: Option<MPI_Request>,
    pub(super) leases: [Lease; 2],
    /// Set for point-to-point receives, which have statuses and can be cancelled.
    pub(super) receives: Option<Layout>,
    /// Whether MPI may write all of the second lease, as opposed to what one status says.
    pub(super) updates: bool,
    /// Counts and displacements, which MPI may read until the end.
    pub(super) arrays: Vec<c_int>,
    /// The persistent request's home, to which it returns.
    pub(super) channel: Option<Arc<Channel>>,
    pub(super) outcome: Result<Statuses>,
    cancel: Cancel,
    /// The program asked for the cancelling, so it is no error.
    expects_cancel: bool,
    is_counted: bool,
}

#[derive(PartialEq)]
enum Cancel {
    No,
    Wanted,
    Issued,
}

impl Operation {
    pub(super) fn new(label: Label) -> Self {
        Self {
            label,
            requests: Vec::new(),
            anchor: None,
            leases: [Lease::new(), Lease::new()],
            receives: None,
            updates: false,
            arrays: Vec::new(),
            channel: None,
            outcome: Ok(Statuses::new()),
            cancel: Cancel::No,
            expects_cancel: false,
            is_counted: false,
        }
    }

    /// Has a receive cancelled at its next test, which is on a thread that may call MPI.
    pub(super) fn cancel(&mut self) {
        if self.receives.is_some() && self.cancel == Cancel::No {
            self.cancel = Cancel::Wanted;
        }
    }

    pub(super) fn cancel_on_request(&mut self) {
        self.expects_cancel = true;
        self.cancel();
    }

    pub(super) fn is_cancel_wanted(&self) -> bool {
        self.cancel == Cancel::Wanted
    }

    pub(super) fn uses(&self, region: &Region, bytes: &Span) -> bool {
        self.leases.iter().any(|lease| lease.uses(region, bytes))
    }

    pub(super) fn has_claims(&self) -> bool {
        self.leases.iter().any(Lease::has_claim)
    }

    pub(super) fn is_staged(&self) -> bool {
        self.leases.iter().any(|lease| lease.is_staged)
    }

    /// Whether it is worth testing at once: a small send is usually complete by then.
    #[inline]
    pub(super) fn may_be_complete(&self) -> bool {
        const EAGER: usize = 64 << 10;
        self.receives.is_none() && !self.has_claims() && self.leases[0].len <= EAGER
    }

    pub(super) fn count_in_flight(&mut self) {
        self.is_counted = true;
        OPERATIONS_IN_FLIGHT.add_alone(1);
        BYTES_IN_FLIGHT.add_alone(self.leases[0].len + self.leases[1].len);
    }

    /// The first error is the one that is kept.
    #[cold]
    pub(super) fn fail(&mut self, error: Error) {
        if self.outcome.is_ok() {
            self.outcome =
                Err(Error::new(error.kind(), format_args!("{} failed: {error}", self.label)));
        }
    }

    /// Whether every request has completed.
    ///
    /// # Safety
    /// This thread must be allowed to call MPI.
    #[inline]
    pub(super) unsafe fn test(&mut self) -> bool {
        if self.cancel == Cancel::Wanted {
            self.cancel = Cancel::Issued;
            for (request, _) in &mut self.requests {
                // SAFETY: the request is live. If this fails, the receive just stays pending.
                let _ = checked(|| unsafe { ffi::MPI_Cancel(request) });
            }
        }
        while let Some(&mut (ref mut request, room)) = self.requests.last_mut() {
            // SAFETY: a status is plain integers.
            let (mut done, mut status) = (0, unsafe { mem::zeroed::<MPI_Status>() });
            // SAFETY: the request is live, and the caller allows the call.
            let tested = checked(|| unsafe { ffi::MPI_Test(request, &mut done, &mut status) });
            if done == 0 {
                let Err(error) = tested else { return false };
                report::die(format_args!(
                    "MPI failed, and may still be using the buffer of {}: {error}",
                    self.label
                ));
            }
            if let Some(channel) = &self.channel {
                channel.put_back(*request);
            }
            self.requests.pop();
            let recorded = match (tested, self.receives) {
                // SAFETY: as above, and `receives` is only set for receives.
                (Ok(()), Some(layout)) => unsafe { self.record(layout, &status, room) },
                (tested, _) => tested,
            };
            if let Err(error) = recorded {
                // A collective's own receives cannot be fenced.
                if error.kind() == ErrorKind::Truncated
                    && self.receives.is_none()
                    && fence::is_needed()
                {
                    report::die(format_args!(
                        "the ranks disagree on the lengths of {}, and Open MPI may have written past a buffer: {error}",
                        self.label
                    ));
                }
                if let (ErrorKind::Truncated, Some(landing)) =
                    (error.kind(), &mut self.leases[1].landing)
                {
                    landing.mark_overrun();
                }
                self.fail(error);
            }
        }
        true
    }

    /// Gives the buffers back, and leaves the operation as new.
    ///
    /// # Safety
    /// As for `test`, and no request may be pending.
    #[inline]
    pub(super) unsafe fn finish(&mut self) -> Result<Statuses> {
        let [input, output] = &mut self.leases;
        if mem::take(&mut self.updates) {
            output.arrived = output.len;
        }
        if mem::take(&mut self.is_counted) {
            OPERATIONS_IN_FLIGHT.subtract_alone(1);
            BYTES_IN_FLIGHT.subtract_alone(input.len + output.len);
        }
        if let Some(mut anchor) = self.anchor.take() {
            // SAFETY: the request is inactive and ours, and the caller allows the call.
            let _ = checked(|| unsafe { ffi::MPI_Request_free(&mut anchor) });
        }
        input.release();
        output.release();
        if let Some(channel) = self.channel.take() {
            channel.finish();
        }
        (self.receives, self.cancel, self.arrays) = (None, Cancel::No, Vec::new());
        self.expects_cancel = false;
        // A send has no status, and moving its outcome out would slow the smallest ones.
        match &self.outcome {
            Ok(statuses) if statuses.is_empty() => Ok(Statuses::new()),
            _ => mem::replace(&mut self.outcome, Ok(Statuses::new())),
        }
    }

    /// # Safety
    /// This thread must be allowed to call MPI, and `status` must be that of a receive.
    unsafe fn record(&mut self, layout: Layout, status: &MPI_Status, room: usize) -> Result<()> {
        let mut cancelled = 0;
        if self.cancel == Cancel::Issued {
            // SAFETY: the caller's promise.
            checked(|| unsafe { ffi::MPI_Test_cancelled(status, &mut cancelled) })?;
        }
        if cancelled != 0 {
            ensure!(self.expects_cancel, Cancelled, "it was cancelled");
            return Ok(());
        }
        // SAFETY: the caller's promise.
        let status = unsafe { layout.status(status, room) }?;
        self.leases[1].arrived = status.count * layout.size;
        if let Ok(statuses) = &mut self.outcome {
            statuses.push(status);
        }
        Ok(())
    }
}

/// Whether an operation may be retired in passing, before the program asks about it.
///
/// Not under `abort`, and not a staged receive: timing would decide whether a raw write is
/// reported, or lands on top of the message.
#[inline]
pub(super) fn is_reapable(pending: &Pending<Box<Operation>>) -> bool {
    let [input, output] = &pending.operation.leases;
    !pending.has_handle() || !(input.is_watched() || output.is_watched() || output.is_staged)
}

pub(super) fn may_hold_a_fault(pending: &Pending<Box<Operation>>) -> bool {
    let [input, output] = &pending.operation.leases;
    (output.has_claim() && !output.is_staged) || (input.has_claim() && !input.is_watched())
}

// SAFETY: MPI's handles name objects of the process, not of a thread; the threading level only
// limits who may make calls. The leases' pointers are to memory that the leases own.
unsafe impl Send for Operation {}
