//! The one way in which an operation starts: lease its parts, make its MPI calls, park it.

use std::any::Any;
use std::ffi::{c_int, c_void};
use std::ops::Range;

use mpi::Rank;
use mpi::ffi::{self, MPI_Datatype, MPI_Request};

use super::admit::admit_all;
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
        let overrun = if fits { Overrun::Never } else { comm.overrun(permit, source, bytes.len()) };
        let unfenced = match overrun {
            Overrun::Never => Some(in_lease.cast()),
            Overrun::NeedsFence => None,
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

/// Starts an operation that reads `input` and writes `output`, with the calls in `start`.
#[inline]
pub(crate) fn launch(
    permit: Permit,
    plan: Plan,
    input: Option<&mut Part<'_>>,
    output: Option<&mut Part<'_>>,
    start: impl FnOnce(&mut Launch<'_>) -> Result<()>,
) -> Result<Handle> {
    let mut start = Some(start);
    let mut start_once = |launch: &mut Launch<'_>| start.take().map_or(Ok(()), |it| it(launch));
    lease_and_start(permit, &plan, input, output, &mut start_once)
}

/// Not generic, so that a program holds it once and not for each call.
fn lease_and_start(
    mut permit: Permit,
    plan: &Plan,
    input: Option<&mut Part<'_>>,
    output: Option<&mut Part<'_>>,
    start: &mut dyn FnMut(&mut Launch<'_>) -> Result<()>,
) -> Result<Handle> {
    let Plan { label, family, layout, takes_displacements, is_limited } = *plan;
    if let Some(part) = &input {
        assert!(!part.role().writes() && part.size() == layout.size());
        permit = prepare(permit, part, Intent::Send, &label)?;
    }
    if let Some(part) = &output {
        assert!(part.role().writes() && part.size() == layout.size());
        permit = prepare(permit, part, Intent::Receive, &label)?;
    }
    let (registers_memory, has_gaps) = (library().registers_memory, !layout.gaps().is_empty());
    let [reading, writing] = takes_displacements.map(|takes_displacements| Terms {
        registers_memory,
        takes_displacements,
        has_gaps,
        is_limited,
    });

    let (slot, spare) = LIFECYCLE.begin(sys::thread_token());
    let mut operation = Operation::new(spare, label, family, layout);
    let started = input
        .map_or(Ok(()), |part| lease(&permit, &mut operation, part, reading, slot))
        .and_then(|()| {
            output.map_or(Ok(()), |part| lease(&permit, &mut operation, part, writing, slot))
        })
        .and_then(|()| start(&mut Launch { permit: &permit, operation: &mut operation }));
    park(&permit, slot, operation, started)
}

/// Waits until the guard admits `part`, and readies the fault handler if it may be needed.
#[inline(always)]
fn prepare(permit: Permit, part: &Part<'_>, intent: Intent, label: &Label) -> Result<Permit> {
    let (Some(loan), session) = (part.loan(), permit.session()) else { return Ok(permit) };
    if part.may_be_protected() {
        helpers::arm(session);
    }
    if loan.region.is_clear_for(intent) {
        return Ok(permit);
    }
    let admit = || admit_all(loan.region, part.selection(), part.size(), intent, label.call.site);
    permit.set_aside(admit)
}

fn lease(
    permit: &Permit,
    operation: &mut Operation,
    part: &mut Part<'_>,
    terms: Terms,
    slot: Slot,
) -> Result<()> {
    let mut has_swept = false;
    loop {
        match operation.lease(part, terms, slot) {
            // Completed operations may be holding the staging memory that is needed.
            Err(error) if error.kind() == ErrorKind::StagingLimit && !has_swept => {
                pending::sweep(permit, pending::is_reapable);
                has_swept = true;
            }
            leased => return leased,
        }
    }
}

/// Keeps an operation until it completes, unless it has already.
fn park(
    permit: &Permit,
    slot: Slot,
    mut operation: Box<Operation>,
    started: Result<()>,
) -> Result<Handle> {
    if started.is_ok() || operation.has_requests() {
        operation.note_started();
    }
    if let Err(error) = started {
        operation.fail(error);
        // The requests that did start keep the buffers, so the handle reports the error.
        operation.cancel(permit, Cancel::Imposed);
    }
    pending::tidy(permit);
    if !operation.has_requests() || (operation.may_be_complete() && operation.test(permit)) {
        let mut remains = Remains::default();
        let ending = operation.finish(slot, &mut remains);
        LIFECYCLE.give_up(slot, operation);
        pending::clear_away(permit, remains);
        return ending.map(|_| Handle::COMPLETE).map_err(|failure| failure.give());
    }
    let holds_up_disconnect = operation.holds_up_disconnect();
    LIFECYCLE.park(slot, operation);
    if holds_up_disconnect && helpers::start_driver(permit.session()) {
        bell::ring();
    }
    Ok(Handle::new(slot))
}
