//! The one way in which an operation starts: lease its parts, make its MPI calls, park it.

use std::any::Any;
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ops::Range;

use mpi::Rank;
use mpi::ffi::{self, MPI_Datatype, MPI_Request};

use super::admit::{admit, admit_all};
use super::handle::Handle;
use super::operation::{Family, Operation, Remains};
use super::pending::{self, LIFECYCLE};
use super::{bell, helpers};
use crate::error::{ErrorKind, Result};
use crate::guard::{Cancel, Intent, Slot};
use crate::label::Label;
use crate::lease::{Part, Terms};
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
}

impl<'a> Launch<'a> {
    #[inline]
    pub(crate) fn permit(&self) -> &'a Permit {
        self.permit
    }

    #[inline]
    pub(crate) fn layout(&self) -> &'static Layout {
        self.operation.layout()
    }

    #[inline]
    pub(crate) fn input(&self) -> *mut c_void {
        self.operation.input().address().cast()
    }

    #[inline]
    pub(crate) fn output(&self) -> *mut c_void {
        self.operation.output().address().cast()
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
    #[inline]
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
        assert!(bytes.end <= self.operation.output().len());
        let in_lease = self.output().wrapping_byte_add(bytes.start);
        let overrun = if fits { Overrun::Never } else { comm.overrun(permit, source) };
        let unfenced = match overrun {
            Overrun::Never => Some(in_lease.cast()),
            Overrun::StopsAtWall if self.operation.use_pad(bytes.len()) => {
                Some(self.output().cast())
            }
            Overrun::ToSelf => None,
            _ if bytes.len() < EAGER => None,
            Overrun::StopsAtWall => self.operation.landing(bytes, RunOff::Wall),
            Overrun::Unbounded => self.operation.landing(bytes, RunOff::Long),
        };
        // SAFETY: the caller's promise, and the address has room for the elements.
        let start = |address, count, datatype| unsafe {
            Request::new(|request| start(address, count, datatype, request))
        };
        let request = match unfenced {
            Some(address) => layout
                .describe(permit, room, |count, datatype| start(address.cast(), count, datatype)),
            None => Fence::describe(permit, layout, in_lease, room, |datatype| {
                start(in_lease, 1, datatype)
            }),
        }?;
        self.operation.add(request, comm, source, room);
        Ok(())
    }
}

/// What an operation is, apart from its parts and its calls.
pub(crate) struct Plan {
    pub(crate) label: Label,
    pub(crate) family: Family,
    pub(crate) layout: &'static Layout,
    /// See [`Terms`]. For the input, and for the output.
    pub(crate) takes_displacements: [bool; 2],
    pub(crate) is_limited: bool,
}

thread_local! {
    /// A finished operation for this thread's next start. A small send that is complete at once
    /// thus takes no lock at all.
    static SPARE: Cell<Option<Box<Operation>>> = const { Cell::new(None) };
}

fn begin() -> Slot {
    let (slot, spare) = LIFECYCLE.begin(sys::thread_token());
    let _ = SPARE.try_with(|cell| cell.set(spare));
    slot
}

/// An operation from its first lease until it is parked or over.
struct Starting {
    operation: Box<Operation>,
    /// Taken only once something has to name the operation.
    slot: Option<Slot>,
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
    let is_input_brief =
        input.as_ref().map_or(Ok(false), |part| prepare(permit, plan, part, Intent::Send))?;
    let is_output_brief =
        output.as_ref().map_or(Ok(false), |part| prepare(permit, plan, part, Intent::Receive))?;
    let spare = SPARE.try_with(Cell::take).ok().flatten();
    let operation = Operation::new(spare, &plan.label, plan.family, plan.layout);
    let mut starting = Starting { operation, slot: None };
    let mut started =
        input.map_or(Ok(()), |part| starting.lease_input(permit, plan, part, is_input_brief));
    if let (Ok(()), Some(part)) = (&started, output) {
        started = starting.lease_output(permit, plan, part, is_output_brief);
    }
    if started.is_ok() {
        started = start(&mut Launch { permit, operation: &mut starting.operation });
    }
    starting.park(permit, started)
}

/// Says whether `part` is brief, and otherwise waits until the guard admits it.
#[inline(always)]
fn prepare(permit: &Permit, plan: &Plan, part: &Part<'_>, intent: Intent) -> Result<bool> {
    assert!(part.role().writes() == intent.writes() && part.size() == plan.layout.size());
    if intent.writes() {
        plan.layout.check_receivable()?;
    }
    if plan.layout.gaps().is_empty() && part.is_brief() {
        return Ok(true);
    }
    wait_for_part(permit, plan, part, intent).map(|()| false)
}

fn wait_for_part(permit: &Permit, plan: &Plan, part: &Part<'_>, intent: Intent) -> Result<()> {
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

impl Starting {
    #[inline(always)]
    fn slot(&mut self) -> Slot {
        self.slot.unwrap_or_else(|| *self.slot.insert(begin()))
    }

    #[inline(always)]
    fn lease_input(
        &mut self,
        permit: &Permit,
        plan: &Plan,
        part: &mut Part<'_>,
        is_brief: bool,
    ) -> Result<()> {
        // SAFETY: `prepare` found it brief, and the buffer has been borrowed since.
        if is_brief && unsafe { self.operation.lease_brief_input(part, plan.is_limited) } {
            return Ok(());
        }
        self.lease(permit, plan, part)
    }

    #[inline(always)]
    fn lease_output(
        &mut self,
        permit: &Permit,
        plan: &Plan,
        part: &mut Part<'_>,
        is_brief: bool,
    ) -> Result<()> {
        let slot = self.slot();
        // SAFETY: as in `lease_input`. If the input is in the same buffer, it is beside this part.
        if is_brief && unsafe { self.operation.lease_brief_output(part, plan.is_limited, slot) } {
            return Ok(());
        }
        self.lease(permit, plan, part)
    }

    #[inline(never)]
    fn lease(&mut self, permit: &Permit, plan: &Plan, part: &mut Part<'_>) -> Result<()> {
        let terms = Terms {
            registers_memory: library().registers_memory,
            takes_displacements: plan.takes_displacements[usize::from(part.role().writes())],
            has_gaps: !plan.layout.gaps().is_empty(),
            is_limited: plan.is_limited,
        };
        let slot = self.slot();
        match self.operation.lease(part, terms, slot) {
            // Completed operations may be holding the staging memory that is needed.
            Err(error) if error.kind() == ErrorKind::StagingLimit => {
                pending::sweep(permit, pending::is_reapable);
                self.operation.lease(part, terms, slot)
            }
            leased => leased,
        }
    }

    /// Keeps the operation until it completes, unless it has already.
    #[inline(always)]
    fn park(mut self, permit: &Permit, started: Result<()>) -> Result<Handle> {
        if let Err(error) = started {
            // The requests that did start keep the buffers, so the handle reports the error.
            self.operation.fail(error);
            self.operation.cancel(permit, Cancel::Imposed);
        }
        self.operation.count_paths();
        pending::tidy(permit);
        if self.operation.is_over_at_once(permit) {
            if self.slot.is_none() && self.operation.finish_brief_send() {
                let _ = SPARE.try_with(|cell| cell.set(Some(self.operation)));
                return Ok(Handle::COMPLETE);
            }
            return self.give_up(permit);
        }
        let (slot, holds_up_disconnect) = (self.slot(), self.operation.holds_up_disconnect());
        LIFECYCLE.park(slot, self.operation);
        if holds_up_disconnect && helpers::start_driver(permit.session()) {
            bell::ring();
        }
        Ok(Handle::new(slot))
    }

    #[inline(never)]
    fn give_up(mut self, permit: &Permit) -> Result<Handle> {
        let (slot, mut remains) = (self.slot(), Remains::default());
        let ending = self.operation.finish(slot, &mut remains);
        LIFECYCLE.give_up(slot, self.operation);
        pending::clear_away(permit, remains);
        ending.map(|_| Handle::COMPLETE).map_err(|failure| failure.give())
    }
}
