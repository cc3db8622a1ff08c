//! Sends, receives and matched probes.

use std::ffi::c_int;
use std::ops::Range;

use mpi::ffi::{self, MPI_Comm};
use mpi::traits::{AsRaw, Communicator};
use mpi::{Rank, Tag};

use super::errors::checked;
use super::handle::Handle;
use super::label::{Call, Label, Peers};
use super::launch::Launch;
use super::part::{Input, Output, Role};
use super::runtime::Runtime;
use crate::error::Result;
use crate::{ANY_TAG, Element, Receivable, Status};

/// One message of an operation: a peer, and which of the part's elements it gets or gives.
pub(crate) struct Message<'c, C> {
    pub(crate) comm: &'c C,
    pub(crate) rank: Rank,
    pub(crate) elements: Range<usize>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Mode {
    Standard,
    Synchronous,
}

impl Runtime {
    /// Checks what MPI may take on trust. Only a receive can have wildcards.
    #[inline]
    pub(super) fn check_messages<C: Communicator>(
        &self,
        messages: &[Message<'_, C>],
        count: usize,
        tag: Tag,
        receives: bool,
    ) -> Result<Peers> {
        if !(receives && tag == ANY_TAG) {
            self.check_tag(tag)?;
        }
        for message in messages {
            assert!(message.elements.end <= count);
            let place = self.place_in(message.comm)?;
            if message.rank != ffi::MPI_PROC_NULL
                && !(receives && message.rank == ffi::MPI_ANY_SOURCE)
            {
                place.check_rank(message.rank)?;
            }
        }
        let first = messages.first().map_or(ffi::MPI_PROC_NULL, |message| message.rank);
        Ok(if receives {
            Peers::From(first, messages.len(), tag)
        } else {
            Peers::To(first, messages.len(), tag)
        })
    }
}

pub(crate) fn check_rank(comm: &impl Communicator, rank: Rank) -> Result<()> {
    Runtime::enter()?.place_in(comm)?.check_rank(rank)
}

#[inline]
pub(crate) fn send<T: Element, C: Communicator>(
    call: Call,
    input: Input<'_, T>,
    messages: &[Message<'_, C>],
    tag: Tag,
    mode: Mode,
) -> Result<Handle> {
    let runtime = Runtime::enter()?;
    let peers = runtime.check_messages(messages, input.count(), tag, false)?;
    let start = match mode {
        Mode::Standard => ffi::MPI_Isend,
        Mode::Synchronous => ffi::MPI_Issend,
    };
    runtime.launch::<T>(Label { call, peers }, Some(&input.0), None, |launch| {
        messages.iter().try_for_each(|Message { comm, rank, elements }| {
            // SAFETY: `Launch` allows the calls and keeps the part, which holds `elements`.
            unsafe {
                let address = launch.input.cast::<T>().wrapping_add(elements.start).cast();
                launch.layout.describe(elements.len(), |count, datatype| {
                    launch.request(0, |request| {
                        start(address, count, datatype, *rank, tag, comm.as_raw(), request)
                    })
                })
            }
        })
    })
}

/// The elements of `messages` must not overlap.
#[inline]
pub(crate) fn receive<T: Receivable, C: Communicator>(
    call: Call,
    output: Output<'_, T>,
    messages: &[Message<'_, C>],
    tag: Tag,
) -> Result<Handle> {
    let runtime = Runtime::enter()?;
    let peers = runtime.check_messages(messages, output.count(), tag, true)?;
    let mut part = output.0;
    // Otherwise it is an update: any of several messages may be short, and leave bytes to keep.
    if matches!(messages, [only] if only.elements.start == 0) {
        (part.role, part.may_overrun) = (Role::Receive, true);
    }
    assert!(part.may_overrun || part.runs().iter().map(Range::len).sum::<usize>() == part.len);
    runtime.launch::<T>(Label { call, peers }, None, Some(&part), |launch| {
        launch.operation.receives = Some(launch.layout);
        messages.iter().try_for_each(|Message { comm, rank, elements }| {
            // SAFETY: as in `send`, and any bytes are a valid `T`.
            unsafe {
                launch.receive(elements.clone(), |address, count, datatype, request| {
                    ffi::MPI_Irecv(address, count, datatype, *rank, tag, comm.as_raw(), request)
                })
            }
        })
    })
}

/// Looks for a message without taking it, so that a failure to allocate loses nothing.
pub(crate) fn probe<T: Receivable>(
    comm: &impl Communicator,
    rank: Rank,
    tag: Tag,
) -> Result<Option<Status>> {
    let runtime = Runtime::enter()?;
    runtime.check_messages(&[Message { comm, rank, elements: 0..0 }], 0, tag, true)?;
    let datatype = T::equivalent_datatype();
    let raw_datatype = datatype.as_raw();
    runtime.with_mpi(|table| {
        table.tidy();
        // SAFETY: `with_mpi` allows the calls; the datatype and the communicator are live.
        unsafe {
            peek(table.transport.datatypes.layout::<T>(raw_datatype)?, comm.as_raw(), rank, tag)
        }
    })
}

/// # Safety
/// This thread must be allowed to call MPI, and `comm` must be live.
unsafe fn peek(
    layout: super::datatype::Layout,
    comm: MPI_Comm,
    rank: Rank,
    tag: Tag,
) -> Result<Option<Status>> {
    // SAFETY: the caller's promise. A status is plain integers.
    unsafe {
        let (mut found, mut status): (c_int, _) = (0, std::mem::zeroed());
        checked(|| ffi::MPI_Iprobe(rank, tag, comm, &mut found, &mut status))?;
        (found != 0).then(|| layout.status(&status, usize::MAX)).transpose()
    }
}

/// Takes the message that [`probe`] saw. If another thread got there first, the operation
/// completes with no status.
pub(crate) fn receive_probed<T: Receivable>(
    call: Call,
    output: Output<'_, T>,
    comm: &impl Communicator,
    probed: Status,
) -> Result<Handle> {
    let Status { source_rank: rank, tag, count } = probed;
    assert!(count <= output.count());
    let label = Label { call, peers: Peers::From(rank, 1, tag) };
    let part = output.0.with_role(Role::Receive);
    // SAFETY: `Launch` allows the calls and keeps `count` elements alive, of which any bytes are
    // valid. A status is plain integers.
    let start = |launch: &mut Launch<'_>| unsafe {
        launch.operation.receives = Some(launch.layout);
        let (mut found, mut message, mut status) = (0, ffi::RSMPI_MESSAGE_NULL, std::mem::zeroed());
        if peek(launch.layout, comm.as_raw(), rank, tag)? == Some(probed) {
            checked(|| {
                ffi::MPI_Improbe(rank, tag, comm.as_raw(), &mut found, &mut message, &mut status)
            })?;
        }
        if found == 0 {
            return Ok(());
        }
        let is_as_probed = launch.layout.status(&status, count).is_ok();
        let mut start = |address, count, datatype, request| {
            ffi::MPI_Imrecv(address, count, datatype, &mut message, request)
        };
        if !is_as_probed {
            return launch.receive(0..count, start);
        }
        // It is known to fit, so it needs no fence.
        let (address, room) = (launch.output, count);
        launch.layout.describe(room, |count, datatype| {
            launch.request(room, |request| start(address, count, datatype, request))
        })
    };
    Runtime::enter()?.launch::<T>(label, None, Some(&part), start)
}
