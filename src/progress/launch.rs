//! How an operation starts: lease its parts, make its MPI calls, park it.

use std::any::Any;
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ops::Range;

use mpi::Rank;
use mpi::ffi::{self, MPI_Datatype, MPI_Request};

use super::admit::{admit, admit_all};
use super::handle::Handle;
use super::operation::{Family, Operation, Plan, Remains};
use super::pending::{self, LIFECYCLE};
use super::{bell, helpers};
use crate::error::{ErrorKind, Result};
use crate::guard::{Cancel, Intent, Slot};
use crate::lease::{BriefInput, BriefOutput, NO_INPUT, NO_OUTPUT, Part, Terms};
use crate::sys::{self, RunOff};
use crate::wire::{Comm, Fence, Layout, Overrun, Permit, Request, library};

/// Every transport sends this much without waiting for the receiver, so a fence loses no overlap.
const EAGER: usize = 4000;

/// An operation that is starting.
///
/// Its input and its output hold the elements of the parts, and stay valid until the requests that
/// are added to it have completed.
pub(crate) struct Launch<'a> {
    permit: &'a Permit,
    operation: &'a mut Operation,
    layout: &'static Layout,
    input: *mut u8,
    output: *mut u8,
    output_len: usize,
}

impl<'a> Launch<'a> {
    #[inline]
    pub(crate) fn permit(&self) -> &'a Permit {
        self.permit
    }

    #[inline]
    pub(crate) fn layout(&self) -> &'static Layout {
        self.layout
    }

    #[inline]
    pub(crate) fn input(&self) -> *mut c_void {
        self.input.cast()
    }

    #[inline]
    pub(crate) fn output(&self) -> *mut c_void {
        self.output.cast()
    }

    /// For the input and the output: whether the elements lie end to end. If not, they lie as in
    /// the buffer, from the lowest one on.
    pub(crate) fn are_packed(&self) -> [bool; 2] {
        [self.operation.input().is_packed(), self.operation.output().is_packed()]
    }

    /// Gives counts and displacements an address that lasts as long as the operation.
    pub(crate) fn keep_arrays(&mut self, arrays: impl Iterator<Item = c_int>) -> *const c_int {
        self.operation.keep_arrays(arrays).as_ptr()
    }

    /// Has `value` dropped after the operation has completed, on a thread that may call MPI.
    pub(crate) fn keep(&mut self, value: Box<dyn Any + Send>) {
        self.operation.keep(value);
    }

    /// Adds the request that `start` makes, of a send or a collective.
    ///
    /// # Safety
    /// `start` must make one request on `comm`, which uses no memory that the operation does not
    /// keep.
    #[inline(always)]
    pub(crate) unsafe fn request(
        &mut self,
        comm: &Comm,
        start: impl FnOnce(*mut MPI_Request) -> c_int,
    ) -> Result<()> {
        // SAFETY: the caller's promise.
        let request = unsafe { Request::new(start) }?;
        self.operation.add(request, comm, ffi::MPI_PROC_NULL, 0);
        Ok(())
    }

    /// Adds a receive from `source` into `elements` of the output. `start` gets the address, the
    /// count and the datatype. Unless the message `fits`, one that is too long harms nothing.
    ///
    /// # Safety
    /// `start` must make one such request with just those arguments. With `fits`, the message must
    /// be known not to be too long.
    #[inline(always)]
    pub(crate) unsafe fn receive(
        &mut self,
        (comm, source): (&Comm, Rank),
        elements: Range<usize>,
        fits: bool,
        start: impl FnOnce(*mut c_void, c_int, MPI_Datatype, *mut MPI_Request) -> c_int,
    ) -> Result<()> {
        let (permit, layout, room) = (self.permit, self.layout(), elements.len());
        let bytes = elements.start * layout.size()..elements.end * layout.size();
        assert!(bytes.end <= self.output_len);
        let in_lease = self.output().wrapping_byte_add(bytes.start);
        let overrun = if fits { Overrun::Never } else { comm.overrun(permit, source) };
        let unfenced = match overrun {
            Overrun::Never => Some(in_lease.cast()),
            Overrun::StopsAtWall if let Some(pad) = self.operation.use_pad() => Some(pad),
            Overrun::ToSelf => None,
            _ if bytes.len() < EAGER => None,
            Overrun::StopsAtWall => self.operation.landing(bytes, RunOff::Wall),
            Overrun::Unbounded => self.operation.landing(bytes, RunOff::Long),
        };
        // SAFETY: the caller's promise, and the address has room for the elements.
        let request = unsafe {
            match unfenced {
                Some(address) => layout.describe(
                    permit,
                    room,
                    #[inline(always)]
                    |count, datatype| {
                        Request::new(|request| start(address.cast(), count, datatype, request))
                    },
                ),
                None => Fence::describe(permit, layout, in_lease, room, move |datatype| {
                    Request::new(|request| start(in_lease, 1, datatype, request))
                }),
            }
        }?;
        self.operation.add(request, comm, source, room);
        Ok(())
    }
}

thread_local! {
    /// A finished operation for this thread's next brief send. One that is complete at once thus
    /// takes no lock at all.
    static SPARE: Cell<Option<Box<Operation>>> = const { Cell::new(None) };
}

/// Starts an operation that reads `input` and writes `output`, with the calls in `start`.
#[inline(always)]
pub(crate) fn launch(
    permit: &Permit,
    plan: &Plan,
    input: Option<&mut Part<'_>>,
    output: Option<&mut Part<'_>>,
    start: impl FnOnce(&mut Launch<'_>) -> Result<()>,
) -> Result<Handle> {
    input.iter().try_for_each(|part| wait_for_part(permit, plan, part, Intent::Send))?;
    output.iter().try_for_each(|part| wait_for_part(permit, plan, part, Intent::Receive))?;
    let (slot, spare) = LIFECYCLE.begin(sys::thread_token());
    let mut operation = Operation::new(spare, plan);
    let mut lend = |part: &mut Part<'_>| lease(permit, plan, &mut operation, slot, part);
    let mut started = input.map_or(Ok(()), &mut lend).and_then(|()| output.map_or(Ok(()), lend));
    let (input, output) = (operation.input().address(), operation.output().address());
    let (layout, output_len) = (plan.layout, operation.output().len());
    let launch =
        &mut Launch { permit, operation: &mut operation, layout, input, output, output_len };
    started = started.and_then(|()| start(launch));
    conclude(permit, slot, operation, started)
}

/// As `launch`, for brief parts, of which there must be one, and a `start` that makes one request
/// and has nothing kept.
///
/// # Safety
/// The elements must be those of the plan's layout, which must be [dense](Layout::is_dense).
#[inline(always)]
pub(crate) unsafe fn launch_brief(
    permit: &Permit,
    plan: &Plan,
    input: Option<BriefInput<'_>>,
    output: Option<BriefOutput<'_>>,
    start: impl FnOnce(&mut Launch<'_>) -> Result<()>,
) -> Result<Handle> {
    let (slot, spare) = match plan.family {
        Family::Send => (None, SPARE.try_with(Cell::take).ok().flatten()),
        _ => {
            let (slot, spare) = LIFECYCLE.begin(sys::thread_token());
            (Some(slot), spare)
        }
    };
    let mut operation = Operation::new(spare, plan);
    let (layout, output_len) = (plan.layout, output.map_or(0, |output| output.len()));
    let input = input.map_or(NO_INPUT, |input| operation.lend_brief_input(input));
    let output =
        output.zip(slot).map_or(NO_OUTPUT, |(it, slot)| operation.lend_brief_output(it, slot));
    // Not afterwards, when an atomic update would wait for MPI's stores to land.
    operation.count_brief_paths();
    let started =
        start(&mut Launch { permit, operation: &mut operation, layout, input, output, output_len });
    if started.is_err() {
        return conclude(permit, slot.unwrap_or_else(begin_late), operation, started);
    }
    pending::tidy(permit);
    if let Some(slot) = slot {
        return Ok(park(permit, slot, operation));
    }
    if let Some(ended) = operation.end_briefly(permit, 1) {
        let _ = SPARE.try_with(|cell| cell.set(Some(operation)));
        // It claimed nothing, so no fault waits for it.
        ended.free(permit);
        return Ok(Handle::COMPLETE);
    }
    match operation.is_complete() {
        true => give_up(permit, begin_late(), operation),
        false => Ok(park(permit, begin_late(), operation)),
    }
}

/// A slot for an operation that came from `SPARE`, which gets another.
#[inline(never)]
fn begin_late() -> Slot {
    let (slot, spare) = LIFECYCLE.begin(sys::thread_token());
    let _ = SPARE.try_with(|cell| cell.set(spare));
    slot
}

/// Returns once the guard admits `part`.
fn wait_for_part(permit: &Permit, plan: &Plan, part: &Part<'_>, intent: Intent) -> Result<()> {
    assert!(part.role().writes() == intent.writes() && part.size() == plan.layout.size());
    if intent.writes() {
        plan.layout.check_receivable()?;
    }
    if part.may_be_protected() {
        helpers::arm(permit.session());
    }
    let Some(loan) = part.loan().filter(|loan| !loan.region.is_clear_for(intent)) else {
        return Ok(());
    };
    let site = plan.label.call.site;
    permit.set_aside(|| match part.selection().is_range() {
        // That may be more than the part: a claim never overlaps another receive.
        true => admit(loan.region, &part.claimed_bytes(), intent, site),
        false => admit_all(loan.region, part.selection(), part.size(), intent, site),
    })
}

fn lease(
    permit: &Permit,
    plan: &Plan,
    operation: &mut Operation,
    slot: Slot,
    part: &mut Part<'_>,
) -> Result<()> {
    let terms = Terms {
        registers_memory: library().registers_memory,
        takes_displacements: plan.takes_displacements[usize::from(part.role().writes())],
        copies_input: plan.is_reduction && library().reduces_from_a_copy,
        has_gaps: !plan.layout.gaps().is_empty(),
        is_limited: plan.is_limited,
    };
    match operation.lease(part, terms, slot) {
        // Completed operations may be holding the staging memory that is needed.
        Err(error) if error.kind() == ErrorKind::StagingLimit => {
            pending::sweep(permit, pending::is_reapable);
            operation.lease(part, terms, slot)
        }
        leased => leased,
    }
}

/// Keeps the operation until it completes, unless it has already.
#[inline(never)]
fn conclude(
    permit: &Permit,
    slot: Slot,
    mut operation: Box<Operation>,
    started: Result<()>,
) -> Result<Handle> {
    if let Err(error) = started {
        // The requests that did start keep the buffers, so the handle reports the error.
        operation.fail(error);
        operation.cancel(permit, Cancel::Imposed);
    }
    operation.count_paths();
    pending::tidy(permit);
    match operation.is_over_at_once(permit) {
        true => give_up(permit, slot, operation),
        false => Ok(park(permit, slot, operation)),
    }
}

#[inline(always)]
fn park(permit: &Permit, slot: Slot, operation: Box<Operation>) -> Handle {
    let (holds_up_disconnect, is_brief) = (operation.holds_up_disconnect(), operation.is_brief());
    LIFECYCLE.park(slot, operation);
    if holds_up_disconnect && helpers::start_driver(permit.session()) {
        bell::ring();
    }
    Handle::new(slot, is_brief)
}

#[inline(never)]
fn give_up(permit: &Permit, slot: Slot, mut operation: Box<Operation>) -> Result<Handle> {
    let mut remains = Remains::default();
    let ending = operation.finish(slot, &mut remains);
    LIFECYCLE.give_up(slot, operation);
    pending::clear_away(permit, remains);
    ending.map(|_| Handle::COMPLETE).map_err(|failure| failure.give())
}
