//! An operation: its MPI requests, and what they use.

mod brief;
mod ending;
mod unposted;

use std::any::Any;
use std::ffi::c_int;
use std::fmt::Display;
use std::iter;
use std::sync::atomic::{AtomicUsize, Ordering};

use mpi::Rank;

pub(super) use self::ending::{Remains, take_missed_collective};
use self::unposted::Unposted;
use super::outcome::Outcome;
use crate::check::{self, Awaited, Watch};
use crate::counters::{BRIEF_BYTES, BYTES_IN_FLIGHT, OPERATIONS_IN_FLIGHT};
use crate::error::{Error, Result};
use crate::guard::{Cancel, Slot, Span, Tally};
use crate::label::{Call, Label, Peers};
use crate::lease::{BriefLease, Claimant, Incoming, Outgoing, Part, Terms};
use crate::report;
use crate::sys::RunOff;
use crate::wire::{Arrival, Comm, Containment, Layout, Permit, Request, library};

/// The pending operations that a disconnect may be waiting for. The bell orders it: `Relaxed`.
pub(super) static HOLDING_UP_DISCONNECTS: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Family {
    Send,
    /// Point-to-point receives, which have statuses and can be cancelled.
    Receive,
    Collective,
}

/// What an operation is, apart from its parts and its calls.
#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub(crate) label: Label,
    pub(crate) family: Family,
    pub(crate) layout: &'static Layout,
    /// See [`Terms`]. For the input, and for the output.
    pub(crate) takes_displacements: [bool; 2],
    pub(crate) blocks: [usize; 2],
    pub(crate) is_reduction: bool,
    pub(crate) is_limited: bool,
}

/// Its leases are released only once every request has completed.
pub(super) struct Operation {
    label: Label,
    family: Family,
    layout: &'static Layout,
    is_limited: bool,
    transfers: Vec<Transfer>,
    /// How many of them, from the first, have completed.
    completed: usize,
    /// Those that MPI has not been given, in order.
    unposted: Vec<Unposted>,
    /// It lends either all of the parts, or none.
    brief: BriefLease,
    input: Outgoing,
    output: Incoming,
    /// Counts and displacements, which MPI may read until the end.
    arrays: Vec<c_int>,
    /// Whatever else must outlive the requests.
    kept: Kept,
    /// It runs once they are complete, if MPI may use the buffers until then.
    confirmation: Option<Confirmation>,
    outcome: Outcome,
    error: Option<Error>,
    cancel: Cancel,
    /// For a collective, if the library needs it.
    containment: Option<Containment>,
    /// While the check is on.
    watch: Option<Box<Watch>>,
    /// What it adds to the counters.
    count: Count,
}

pub(super) type Confirmation = Box<dyn FnOnce(&Permit) + Send>;
type Kept = Vec<Box<dyn Any + Send>>;
/// Whether a request has completed, and whether MPI reported an error.
type Tested = (bool, Result<()>);

struct Transfer {
    request: Request,
    comm: Comm,
    /// For a receive: the peer, and the most elements that it takes.
    source: Rank,
    room: usize,
    /// If not, the request is null.
    is_posted: bool,
}

#[derive(Default)]
struct Count {
    bytes: usize,
    staged: usize,
    holds_up_disconnect: bool,
}

impl Transfer {
    #[inline(always)]
    fn test(&mut self, permit: &Permit, family: Family, arrival: &mut Arrival) -> Tested {
        // MPI reads the communicator to report a failure, so the request must still hold it.
        let is_kept = !self.comm.is_world()
            && family != Family::Collective
            && library().ends_communicator_with_request;
        self.request.test(permit, is_kept, arrival)
    }
}

impl Operation {
    /// Reuses `spare`, which has finished, if there is one.
    #[inline(always)]
    pub(super) fn new(_: &Permit, spare: Option<Box<Self>>, plan: &Plan) -> Box<Self> {
        let mut operation = match spare {
            Some(spare) => spare,
            None => Self::allocate(plan.layout),
        };
        (operation.label, operation.family) = (plan.label, plan.family);
        (operation.layout, operation.is_limited) = (plan.layout, plan.is_limited);
        if plan.family == Family::Collective {
            // SAFETY: the permit allows it.
            operation.containment = unsafe { Containment::begin(plan.is_reduction) };
        }
        if check::is_on() {
            operation.watch = Some(Watch::new(plan.label, plan.layout));
        }
        operation
    }

    #[cold]
    fn allocate(layout: &'static Layout) -> Box<Self> {
        Box::new(Self {
            label: Label { call: Call::here(""), peers: Peers::All },
            family: Family::Send,
            layout,
            is_limited: true,
            transfers: Vec::with_capacity(1),
            completed: 0,
            unposted: Vec::new(),
            brief: BriefLease::new(),
            input: Outgoing::new(),
            output: Incoming::new(),
            arrays: Vec::new(),
            kept: Vec::new(),
            confirmation: None,
            outcome: Outcome::Nothing,
            error: None,
            cancel: Cancel::No,
            containment: None,
            watch: None,
            count: Count::default(),
        })
    }

    pub(super) fn label(&self) -> Label {
        self.label
    }

    #[inline(always)]
    pub(super) fn watch(&mut self) -> Option<&mut Watch> {
        self.watch.as_deref_mut()
    }

    /// For the check: what it needs of other ranks. `None` if it may end by itself.
    pub(super) fn awaited(&self, permit: &Permit, how: &dyn Display) -> Option<Awaited> {
        self.watch
            .as_ref()
            .filter(|_| self.cancel == Cancel::No || self.family != Family::Receive)?
            .awaited(permit, self.completed, how)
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
        }?;
        if let Some(watch) = &mut self.watch {
            watch.set_rows(self.input.rows().or(self.output.rows()).cloned());
        }
        Ok(())
    }

    /// An address for the next request, a receive into `bytes` of the output, that can be overrun.
    pub(super) fn landing(&mut self, bytes: Span, run_off: RunOff) -> Option<*mut u8> {
        match self.brief.len() {
            0 => self.output.landing(self.transfers.len(), bytes, run_off),
            _ => self.brief.use_enclosure(run_off),
        }
    }

    #[inline(always)]
    pub(super) fn add(&mut self, request: Request, comm: &Comm, source: Rank, room: usize) {
        // `push` would copy it through the stack, and that copy waits for MPI's stores to land.
        self.transfers.extend(iter::once_with(|| Transfer {
            request,
            comm: comm.clone(),
            source,
            room,
            is_posted: true,
        }));
    }

    /// Keeps `arrays` at one address until the end. It comes before any request.
    pub(super) fn keep_arrays(&mut self, arrays: impl Iterator<Item = c_int>) -> &[c_int] {
        assert!(self.transfers.is_empty());
        self.arrays.clear();
        self.arrays.extend(arrays);
        &self.arrays
    }

    pub(super) fn confirm_with(&mut self, confirmation: Confirmation) {
        assert!(self.has_requests());
        self.confirmation = Some(confirmation);
    }

    pub(super) fn keep(&mut self, value: Box<dyn Any + Send>) {
        self.kept.push(value);
    }

    #[inline]
    pub(super) fn has_requests(&self) -> bool {
        !self.transfers.is_empty()
    }

    /// Whether it has no request, or is a small send that is complete already.
    pub(super) fn is_over_at_once(&mut self, permit: &Permit) -> bool {
        const EAGER: usize = 8 << 10;
        let is_small_send =
            self.family == Family::Send && !self.input.has_claims() && self.input.len() <= EAGER;
        // A get has that family too, and its end must no more depend on timing than a receive's.
        let is_small_send = is_small_send && self.output.len() == 0;
        // Under `abort`, even a put that was one copy is in flight until it has been waited for.
        let is_watched_copy = self.is_watched() && self.is_one_sided();
        (!self.has_requests() && !is_watched_copy) || (is_small_send && self.test(permit))
    }

    pub(super) fn is_one_sided(&self) -> bool {
        matches!(self.label.peers, Peers::Window(_))
    }

    /// Whether every request is known to have completed.
    #[inline]
    pub(super) fn is_complete(&self) -> bool {
        self.completed == self.transfers.len()
    }

    /// Whether the `abort` policy applies, under which timing must not decide when it ends.
    pub(super) fn is_watched(&self) -> bool {
        self.input.is_watched() || self.output.is_watched()
    }

    #[inline]
    pub(super) fn holds_up_disconnect(&self) -> bool {
        self.transfers.iter().any(|it| it.comm.is_inter())
            && library().disconnect_waits_for_requests
    }

    /// Whether it waits only for messages that this process would have to send.
    pub(super) fn is_from_self(&self, permit: &Permit) -> bool {
        self.transfers[self.completed..].iter().all(|it| it.comm.is_self(permit, it.source))
    }

    pub(super) fn is_receive_from_self(&self, permit: &Permit) -> bool {
        self.family == Family::Receive && self.is_from_self(permit)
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
}

impl Drop for Operation {
    /// No code of the program unwinds through here. If a fault of ours does, MPI must not be left
    /// to write memory that has been freed.
    fn drop(&mut self) {
        if !self.is_complete() {
            report::die(format_args!("a panic has interrupted {}, which is pending", self.label));
        }
    }
}

impl Tally for Box<Operation> {
    #[inline]
    fn count_start(&mut self, is_pending: bool) {
        if !is_pending {
            return;
        }
        self.count.holds_up_disconnect = self.holds_up_disconnect();
        self.count.bytes = self.input.len() + self.output.len() + self.brief.len();
        self.count.staged = if self.is_limited { self.brief.charge() } else { 0 };
        OPERATIONS_IN_FLIGHT.add_alone(1);
        BYTES_IN_FLIGHT.add_alone(self.count.bytes);
        BRIEF_BYTES.add_alone(self.count.staged);
        if self.count.holds_up_disconnect {
            HOLDING_UP_DISCONNECTS.fetch_add(1, Ordering::Relaxed);
        }
    }

    #[inline]
    fn count_end(&mut self) {
        OPERATIONS_IN_FLIGHT.subtract_alone(1);
        BYTES_IN_FLIGHT.subtract_alone(self.count.bytes);
        BRIEF_BYTES.subtract_alone(self.count.staged);
        if self.count.holds_up_disconnect {
            HOLDING_UP_DISCONNECTS.fetch_sub(1, Ordering::Relaxed);
        }
    }
}
