//! Sends, receives and matched probes.

use std::ops::Range;

use mpi::Tag;
use mpi::ffi::{self, MPI_Message};

use super::peer::Peer;
use crate::element::{Element, Receivable};
use crate::error::Result;
use crate::label::{Call, Label, Peers};
use crate::lease::{Input, Output, Part};
use crate::progress::{Family, Handle, Launch, Plan, launch};
use crate::status::{ANY_TAG, Status};
use crate::wire::{Arrival, Layout, Permit, Turns, checked, library};

/// Keeps our threads from taking a message between another's two looks at it.
static PROBING: Turns = Turns::new();

/// A peer, and which of the part's elements it gets or gives.
pub(crate) type Message<'p> = (&'p Peer, Range<usize>);

/// How a message is sent or received, apart from what and with whom.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Manner {
    pub(crate) call: Call,
    pub(crate) tag: Tag,
    /// The send completes only once the peer has started to receive.
    pub(crate) is_synchronous: bool,
    /// Its staging memory is outside the limit.
    pub(crate) is_persistent: bool,
}

impl Manner {
    #[inline]
    #[track_caller]
    pub(crate) fn here(name: &'static str, tag: Tag) -> Self {
        Self { call: Call::here(name), tag, is_synchronous: false, is_persistent: false }
    }

    #[inline]
    pub(crate) fn synchronous(self) -> Self {
        Self { is_synchronous: true, ..self }
    }

    #[inline(always)]
    fn plan(
        &self,
        permit: &Permit,
        family: Family,
        layout: &'static Layout,
        messages: &[Message<'_>],
    ) -> Result<Plan> {
        check_tag(permit, self.tag, family)?;
        let first = messages.first().map_or(ffi::MPI_PROC_NULL, |(peer, _)| peer.rank());
        let peers = if family == Family::Send { Peers::To } else { Peers::From };
        let label = Label { call: self.call, peers: peers(first, messages.len() as u32, self.tag) };
        Ok(Plan {
            label,
            family,
            layout,
            takes_displacements: [false; 2],
            is_limited: !self.is_persistent,
        })
    }
}

/// Only a receive can have a wildcard.
#[inline]
pub(super) fn check_tag(permit: &Permit, tag: Tag, family: Family) -> Result<()> {
    if family == Family::Receive && tag == ANY_TAG { Ok(()) } else { permit.check_tag(tag) }
}

/// The peers must be destinations.
#[inline(always)]
pub(crate) fn send<T: Element>(
    permit: &Permit,
    manner: Manner,
    input: &mut Input<'_, T>,
    messages: &[Message<'_>],
) -> Result<Handle> {
    let layout = Layout::of::<T>(permit)?;
    send_part(permit, &manner, layout, input.part(), messages)
}

fn send_part(
    permit: &Permit,
    manner: &Manner,
    layout: &'static Layout,
    input: &mut Part<'_>,
    messages: &[Message<'_>],
) -> Result<Handle> {
    let plan = manner.plan(permit, Family::Send, layout, messages)?;
    assert!(messages.iter().all(|(_, elements)| elements.end <= input.count()));
    let start = if manner.is_synchronous { ffi::MPI_Issend } else { ffi::MPI_Isend };
    launch(permit, &plan, Some(input), None, |launch| {
        messages.iter().try_for_each(|(peer, elements)| {
            let (comm, address) =
                (peer.comm()?, launch.input().wrapping_byte_add(elements.start * layout.size()));
            // SAFETY: the operation keeps the input, which holds `elements`.
            launch.layout().describe(launch.permit(), elements.len(), |count, datatype| unsafe {
                launch.request(comm, |request| {
                    start(address, count, datatype, peer.rank(), manner.tag, comm.raw(), request)
                })
            })
        })
    })
}

/// The elements of `messages` must not overlap.
#[inline(always)]
pub(crate) fn receive<T: Receivable>(
    permit: &Permit,
    manner: Manner,
    output: &mut Output<'_, T>,
    messages: &[Message<'_>],
) -> Result<Handle> {
    let layout = Layout::of::<T>(permit)?;
    receive_part(permit, &manner, layout, output.part(), messages)
}

fn receive_part(
    permit: &Permit,
    manner: &Manner,
    layout: &'static Layout,
    output: &mut Part<'_>,
    messages: &[Message<'_>],
) -> Result<Handle> {
    let plan = manner.plan(permit, Family::Receive, layout, messages)?;
    // Otherwise it is an update: any of several messages may be short, and leave bytes to keep.
    if matches!(messages, [(_, only)] if only.start == 0) {
        output.receive_only();
    }
    launch(permit, &plan, None, Some(output), |launch| {
        messages.iter().try_for_each(|(peer, elements)| {
            let (comm, rank) = (peer.comm()?, peer.rank());
            // SAFETY: it makes the receive with the arguments that it is given.
            unsafe {
                launch.receive(
                    (comm, rank),
                    elements.clone(),
                    false,
                    |address, count, datatype, request| {
                        ffi::MPI_Irecv(
                            address,
                            count,
                            datatype,
                            rank,
                            manner.tag,
                            comm.raw(),
                            request,
                        )
                    },
                )
            }
        })
    })
}

/// Takes the next message from `peer`, if one has been announced. `make_room` is told its status
/// first, so that if that fails, or the message is no whole number of elements, it stays queued.
/// `output` then names the room. The operation has no status if plain rsmpi took the message.
#[inline]
pub(crate) fn receive_if_queued<T: Receivable, B>(
    permit: &Permit,
    manner: Manner,
    peer: &Peer,
    make_room: impl FnOnce(Status) -> Result<B>,
    output: impl FnOnce(&mut B) -> Output<'_, T>,
) -> Result<Option<(B, Handle)>> {
    let (layout, _turn) = (Layout::of::<T>(permit)?, PROBING.take());
    let Some(probed) = probe(permit, layout, peer, manner.tag)? else { return Ok(None) };
    let mut room = make_room(probed)?;
    let handle = receive_probed(permit, &manner, layout, peer, probed, output(&mut room).part())?;
    Ok(Some((room, handle)))
}

fn probe(permit: &Permit, layout: &Layout, peer: &Peer, tag: Tag) -> Result<Option<Status>> {
    check_tag(permit, tag, Family::Receive).and_then(|()| layout.check_receivable())?;
    let (comm, mut found, mut arrival) = (peer.comm()?, 0, Arrival::new());
    // SAFETY: the permit allows the call, and the communicator is usable.
    checked(|| unsafe {
        ffi::MPI_Iprobe(peer.rank(), tag, comm.raw(), &mut found, arrival.as_mut_ptr())
    })?;
    match (found, peer.rank()) {
        (0, _) => Ok(None),
        (_, ffi::MPI_PROC_NULL) => Ok(Some(Status::NULL)),
        _ => arrival.status(permit, layout, usize::MAX).map(Some),
    }
}

fn receive_probed(
    permit: &Permit,
    manner: &Manner,
    layout: &'static Layout,
    peer: &Peer,
    probed: Status,
    output: &mut Part<'_>,
) -> Result<Handle> {
    let Status { source_rank: rank, tag, count } = probed;
    let mut plan = manner.plan(permit, Family::Receive, layout, &[])?;
    plan.label.peers = Peers::From(rank, 1, tag);
    let (comm, mut found, mut arrival) = (peer.comm()?, 0, Arrival::new());
    // SAFETY: the permit allows the calls, and the communicator is usable. The message is
    // received with the arguments that are given.
    let start = |launch: &mut Launch<'_>| unsafe {
        if library().mishandles_matched_probes {
            // Only a plain receive on another thread could have taken the message meanwhile.
            let start = |address, count, datatype, request| {
                ffi::MPI_Irecv(address, count, datatype, rank, tag, comm.raw(), request)
            };
            return launch.receive((comm, rank), 0..count, false, start);
        }
        let mut message: MPI_Message = ffi::RSMPI_MESSAGE_NULL;
        checked(|| {
            ffi::MPI_Improbe(rank, tag, comm.raw(), &mut found, &mut message, arrival.as_mut_ptr())
        })?;
        if found == 0 {
            return Ok(());
        }
        let fits = arrival.status(launch.permit(), layout, count).is_ok();
        launch.receive((comm, rank), 0..count, fits, |address, count, datatype, request| {
            ffi::MPI_Imrecv(address, count, datatype, &mut message, request)
        })
    };
    launch(permit, &plan, None, Some(output), start)
}
