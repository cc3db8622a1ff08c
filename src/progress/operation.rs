//! An operation: its MPI requests, and what they use.

use std::any::Any;
use std::ffi::c_int;
use std::mem;
use std::sync::atomic::{AtomicUsize, Ordering};

use mpi::Rank;

use super::failures;
use super::outcome::Outcome;
use crate::counters::{BYTES_IN_FLIGHT, OPERATIONS_IN_FLIGHT};
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::failure::Failure;
use crate::guard::{Cancel, Slot, Span, Tally};
use crate::label::Label;
use crate::lease::{Claimant, Incoming, Outgoing, Part, Terms};
use crate::report;
use crate::status::Status;
use crate::sys::RunOff;
use crate::wire::{Arrival, Comm, Layout, Permit, Request, library};

/// The pending operations that a disconnect may be waiting for. The bell orders it: `Relaxed`.
pub(super) static HOLDING_UP_DISCONNECTS: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Family {
    Send,
    /// Point-to-point receives, which have statuses and can be cancelled.
    Receive,
    Collective,
}

/// Its leases are released only once every request has completed.
pub(super) struct Operation {
    label: Label,
    family: Family,
    layout: &'static Layout,
    transfers: Vec<Transfer>,
    /// How many of them, from the first, have completed.
    completed: usize,
    input: Outgoing,
    output: Incoming,
    /// Counts and displacements, which MPI may read until the end.
    arrays: Vec<c_int>,
    /// Whatever else must outlive the requests.
    kept: Kept,
    outcome: Outcome,
    error: Option<Error>,
    cancel: Cancel,
    /// What it adds to the counters.
    count: Count,
}

type Kept = Vec<Box<dyn Any + Send>>;

struct Transfer {
    request: Request,
    comm: Comm,
    /// For a receive: the peer, and the most elements that it takes.
    source: Rank,
    room: usize,
}

#[derive(Default)]
struct Count {
    bytes: usize,
    holds_up_disconnect: bool,
}

/// What an operation that is over still holds. Letting go of it can run the program's code, so
/// that is done once the operation is known to be complete.
#[derive(Default)]
pub(super) struct Remains {
    pub(super) has_waiting_faults: bool,
    held: Option<Box<(Vec<Transfer>, Kept)>>,
}

impl Remains {
    #[inline]
    pub(super) fn free(self, permit: &Permit) {
        if let Some(held) = self.held {
            held.0.into_iter().for_each(|transfer| transfer.request.free(permit));
        }
    }
}

impl Operation {
    /// Reuses `spare`, which has finished, if there is one.
    #[inline]
    pub(super) fn new(
        spare: Option<Box<Self>>,
        &label: &Label,
        family: Family,
        layout: &'static Layout,
    ) -> Box<Self> {
        let Some(mut operation) = spare else { return Self::allocate(label, family, layout) };
        (operation.label, operation.family, operation.layout) = (label, family, layout);
        operation
    }

    #[cold]
    fn allocate(label: Label, family: Family, layout: &'static Layout) -> Box<Self> {
        Box::new(Self {
            label,
            family,
            layout,
            transfers: Vec::with_capacity(1),
            completed: 0,
            input: Outgoing::new(),
            output: Incoming::new(),
            arrays: Vec::new(),
            kept: Vec::new(),
            outcome: Outcome::Nothing,
            error: None,
            cancel: Cancel::No,
            count: Count::default(),
        })
    }

    pub(super) fn label(&self) -> Label {
        self.label
    }

    #[inline]
    pub(super) fn layout(&self) -> &'static Layout {
        self.layout
    }

    #[inline]
    pub(super) fn input(&self) -> &Outgoing {
        &self.input
    }

    #[inline]
    pub(super) fn output(&self) -> &Incoming {
        &self.output
    }

    /// Leases `part`, which the guard has admitted, as the input or the output. Each is leased
    /// once, before any request is made.
    #[inline(always)]
    pub(super) fn lease(&mut self, part: &mut Part<'_>, terms: Terms, slot: Slot) -> Result<()> {
        let claimant = Claimant { label: self.label, slot, failure: None };
        match part.role().writes() {
            true => self.output.acquire(part, terms, &claimant),
            false => self.input.acquire(part, terms, &claimant),
        }
    }

    /// As `lease`, for a brief input. It is `false` if staging memory is short.
    ///
    /// # Safety
    /// [`Part::is_brief`] must hold.
    #[inline(always)]
    pub(super) unsafe fn lease_brief_input(&mut self, part: &Part<'_>, is_limited: bool) -> bool {
        // SAFETY: the caller's promise.
        unsafe { self.input.acquire_brief(part, is_limited) }
    }

    /// The same for an output.
    ///
    /// # Safety
    /// As for `lease_brief_input`.
    #[inline(always)]
    pub(super) unsafe fn lease_brief_output(
        &mut self,
        part: &Part<'_>,
        is_limited: bool,
        slot: Slot,
    ) -> bool {
        let claimant = || Claimant { label: self.label, slot, failure: None };
        // SAFETY: the caller's promise.
        unsafe { self.output.acquire_brief(part, is_limited, claimant) }
    }

    /// Guards an output that its handle is about to give back early.
    pub(super) fn claim_late(&mut self, slot: Slot) {
        self.output.claim_late(Claimant { label: self.label, slot, failure: None });
    }

    /// Moves an output of just `len` bytes, for which there is no request yet, in front of a wall.
    #[inline]
    pub(super) fn use_pad(&mut self, len: usize) -> bool {
        self.transfers.is_empty() && len == self.output.len() && self.output.use_pad()
    }

    /// An address for the next request, a receive into `bytes` of the output, that can be overrun.
    pub(super) fn landing(&mut self, bytes: Span, run_off: RunOff) -> Option<*mut u8> {
        self.output.landing(self.transfers.len(), bytes, run_off)
    }

    #[inline(always)]
    pub(super) fn add(&mut self, request: Request, comm: &Comm, source: Rank, room: usize) {
        self.count.holds_up_disconnect |=
            comm.is_inter() && library().disconnect_waits_for_requests;
        self.transfers.push(Transfer { request, comm: comm.clone(), source, room });
    }

    /// Keeps `arrays` at one address until the end. It comes before any request.
    pub(super) fn keep_arrays(&mut self, arrays: impl Iterator<Item = c_int>) -> &[c_int] {
        assert!(self.transfers.is_empty());
        self.arrays.clear();
        self.arrays.extend(arrays);
        &self.arrays
    }

    pub(super) fn keep(&mut self, value: Box<dyn Any + Send>) {
        self.kept.push(value);
    }

    #[inline]
    pub(super) fn has_requests(&self) -> bool {
        !self.transfers.is_empty()
    }

    /// Whether it has no request, or is a small send that is complete already, as is usual.
    #[inline(always)]
    pub(super) fn is_over_at_once(&mut self, permit: &Permit) -> bool {
        const EAGER: usize = 8 << 10;
        let is_small_send =
            self.family == Family::Send && !self.input.has_claims() && self.input.len() <= EAGER;
        !self.has_requests() || (is_small_send && self.test(permit))
    }

    /// As `finish`, if that has nothing to do but release a copy.
    #[inline(always)]
    pub(super) fn finish_brief_send(&mut self) -> bool {
        assert!(self.completed == self.transfers.len());
        let is_plain = self.error.is_none() && self.has_no_remains();
        if is_plain {
            self.transfers.pop();
            self.completed = 0;
            // It claimed nothing, so no fault waits for it.
            let _ = self.input.release();
        }
        is_plain
    }

    /// Whether the `abort` policy applies, under which timing must not decide when it ends.
    pub(super) fn is_watched(&self) -> bool {
        self.input.is_watched() || self.output.is_watched()
    }

    pub(super) fn holds_up_disconnect(&self) -> bool {
        self.count.holds_up_disconnect
    }

    /// Whether it waits only for messages that this process would have to send.
    pub(super) fn is_from_self(&self, permit: &Permit) -> bool {
        self.transfers[self.completed..].iter().all(|it| it.comm.is_self(permit, it.source))
    }

    /// The communicator of the request that is waited for.
    pub(super) fn comm(&self) -> Option<&Comm> {
        self.transfers.get(self.completed).map(|transfer| &transfer.comm)
    }

    /// Has the counters show which paths the parts took.
    #[inline]
    pub(super) fn count_paths(&self) {
        if self.error.is_none() || self.has_requests() {
            self.input.counter().into_iter().for_each(|path| path.add(1));
            self.output.counter().into_iter().for_each(|path| path.add(1));
        }
    }

    /// The first error is the one that is kept.
    #[cold]
    pub(super) fn fail(&mut self, error: Error) {
        self.error.get_or_insert(error);
    }

    /// Cancels the receives that have not completed.
    #[cold]
    pub(super) fn cancel(&mut self, permit: &Permit, cancel: Cancel) {
        if self.family == Family::Receive && self.cancel == Cancel::No {
            self.transfers[self.completed..].iter_mut().for_each(|it| it.request.cancel(permit));
        }
        self.cancel = self.cancel.max(cancel);
    }

    /// Whether every request has completed.
    #[inline(always)]
    pub(super) fn test(&mut self, permit: &Permit) -> bool {
        while let Some(transfer) = self.transfers.get_mut(self.completed) {
            // MPI reads the communicator to report a failure, so the request must still hold it.
            let is_kept = !transfer.comm.is_world()
                && self.family != Family::Collective
                && library().ends_communicator_with_request;
            let mut arrival = Arrival::new();
            let tested = match transfer.request.test(permit, is_kept, &mut arrival) {
                (true, tested) => tested,
                (false, Ok(())) => return false,
                (false, Err(error)) => report::die(format_args!(
                    "MPI failed, and may still be using the buffer of {}: {error}",
                    self.label
                )),
            };
            if self.family == Family::Receive {
                self.note_arrival(permit, tested.map(|()| &arrival));
            } else if let Err(error) = tested {
                self.fail_without_fence(error);
            }
            self.completed += 1;
        }
        true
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
    #[inline(always)]
    pub(super) fn finish(&mut self, slot: Slot, remains: &mut Remains) -> Result<Outcome, Failure> {
        assert!(self.completed == self.transfers.len());
        if self.input.len() > 0 {
            remains.has_waiting_faults |= self.input.release();
        }
        if self.error.is_some() {
            return Err(self.finish_failed(slot, remains));
        }
        if self.output.len() > 0 {
            // SAFETY: every request has completed.
            unsafe {
                if let Some(value) = self.output.scratch() {
                    self.outcome = Outcome::Value(value);
                }
                remains.has_waiting_faults |= self.output.release(None);
            }
        }
        self.reset(remains);
        Ok(mem::take(&mut self.outcome))
    }

    #[cold]
    fn finish_failed(&mut self, slot: Slot, remains: &mut Remains) -> Failure {
        let failure = Failure::new(&self.label, &self.error.take().expect("it has failed"));
        failures::record(&failure, false);
        // One that never started has written nothing.
        let told = self.has_requests().then(|| Claimant {
            label: self.label,
            slot,
            failure: Some(failure.clone()),
        });
        // SAFETY: every request has completed.
        remains.has_waiting_faults |= unsafe { self.output.release(told) };
        self.reset(remains);
        self.outcome = Outcome::Nothing;
        failure
    }

    #[inline(always)]
    fn reset(&mut self, remains: &mut Remains) {
        if self.has_no_remains() {
            self.transfers.pop();
        } else {
            remains.held =
                Some(Box::new((self.transfers.drain(..).collect(), mem::take(&mut self.kept))));
        }
        (self.completed, self.cancel) = (0, Cancel::No);
    }

    #[inline(always)]
    fn has_no_remains(&self) -> bool {
        self.kept.is_empty() && matches!(&self.transfers[..], [only] if only.comm.is_world())
    }
}

impl Tally for Box<Operation> {
    #[inline]
    fn count_start(&mut self, is_pending: bool) {
        if !is_pending {
            self.count = Count::default();
            return;
        }
        self.count.bytes = self.input.len() + self.output.len();
        OPERATIONS_IN_FLIGHT.add_alone(1);
        BYTES_IN_FLIGHT.add_alone(self.count.bytes);
        if self.count.holds_up_disconnect {
            HOLDING_UP_DISCONNECTS.fetch_add(1, Ordering::Relaxed);
        }
    }

    #[inline]
    fn count_end(&mut self) {
        let Count { bytes, holds_up_disconnect, .. } = mem::take(&mut self.count);
        OPERATIONS_IN_FLIGHT.subtract_alone(1);
        BYTES_IN_FLIGHT.subtract_alone(bytes);
        if holds_up_disconnect {
            HOLDING_UP_DISCONNECTS.fetch_sub(1, Ordering::Relaxed);
        }
    }
}
