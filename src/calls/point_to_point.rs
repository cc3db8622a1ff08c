//! Sends and receives.

use std::ops::Range;
use std::{mem, slice};

use mpi::Tag;
use mpi::ffi;

use super::held_back;
use super::peer::Peer;
use crate::element::{Element, MessageType};
use crate::error::Result;
use crate::label::{Call, Label, Peers};
use crate::lease::{BriefInput, BriefOutput, Input, Output, Part};
use crate::progress::{Family, Handle, Launch, Pattern, Plan, launch, launch_brief};
use crate::status::ANY_TAG;
use crate::wire::{Layout, Permit};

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
    pub(super) fn plan(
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
            blocks: [0; 2],
            is_reduction: false,
            is_limited: !self.is_persistent,
        })
    }
}

/// `plan` for a `part` that may go in place as a sub-block, which takes messages of all of it.
fn allowing_sub_block(plan: Plan, part: &Part<'_>, messages: &[Message<'_>]) -> Plan {
    let is_uncut = messages.iter().all(|(_, elements)| *elements == (0..part.count()));
    Plan { blocks: [if is_uncut { part.count() } else { 0 }; 2], ..plan }
}

/// Only a receive can have a wildcard.
#[inline]
pub(super) fn check_tag(permit: &Permit, tag: Tag, family: Family) -> Result<()> {
    if family == Family::Receive && tag == ANY_TAG { Ok(()) } else { permit.check_tag(tag) }
}

/// All of `input` to `peer`, which must be a destination.
///
/// The input is made last, so that nothing that may fail keeps a brief one out of the registers.
#[inline(always)]
pub(crate) fn send<'i, T: Element>(
    permit: &Permit,
    manner: &Manner,
    input: impl FnOnce() -> Input<'i, T>,
    peer: &Peer,
) -> Result<Handle> {
    let layout = Layout::of::<T>(permit)?;
    let mut part = input().into_part();
    let count = part.count();
    if let Some(brief) = part.brief_input().filter(|_| layout.is_dense()) {
        // It owns nothing, which the compiler cannot see.
        mem::forget(part);
        // SAFETY: it has that many elements of that layout.
        return unsafe { send_brief(permit, manner, layout, brief, count, peer) };
    }
    send_part(permit, manner, layout, &mut part.take(), &[(peer, 0..count)])
}

/// The peers must be destinations.
#[inline]
pub(crate) fn send_to_each<T: Element>(
    permit: &Permit,
    manner: Manner,
    input: &mut Input<'_, T>,
    messages: &[Message<'_>],
) -> Result<Handle> {
    send_part(permit, &manner, Layout::of::<T>(permit)?, input.part(), messages)
}

/// # Safety
/// `input` must be `count` elements of `layout`, which must be dense.
unsafe fn send_brief(
    permit: &Permit,
    manner: &Manner,
    layout: &'static Layout,
    input: BriefInput<'_>,
    count: usize,
    peer: &Peer,
) -> Result<Handle> {
    let message = (peer, 0..count);
    let plan = manner.plan(permit, Family::Send, layout, slice::from_ref(&message))?;
    // SAFETY: the caller's promise.
    unsafe { launch_brief(permit, &plan, Some(input), None, |it| start_send(it, manner, &message)) }
}

fn send_part(
    permit: &Permit,
    manner: &Manner,
    layout: &'static Layout,
    input: &mut Part<'_>,
    messages: &[Message<'_>],
) -> Result<Handle> {
    let plan = manner.plan(permit, Family::Send, layout, messages)?;
    let plan = allowing_sub_block(plan, input, messages);
    assert!(messages.iter().all(|(_, elements)| elements.end <= input.count()));
    launch(permit, &plan, Some(input), None, |launch| {
        // SAFETY: that was just checked.
        messages.iter().try_for_each(|message| unsafe { start_send(launch, manner, message) })
    })
}

/// # Safety
/// The input must hold the message's elements.
#[inline(always)]
unsafe fn start_send(
    launch: &mut Launch<'_>,
    manner: &Manner,
    (peer, elements): &Message<'_>,
) -> Result<()> {
    let start = if manner.is_synchronous { ffi::MPI_Issend } else { ffi::MPI_Isend };
    let (comm, layout) = (peer.comm()?, launch.layout());
    let address = launch.input().wrapping_byte_add(elements.start * layout.size());
    let permit = launch.permit();
    if let Some(watch) = launch.watch() {
        // SAFETY: the caller's promise.
        unsafe { watch.send(permit, comm, peer.rank(), address.cast(), elements.len()) };
    }
    if launch.has_input_slab() {
        std::hint::cold_path();
        let slab = launch.input_slab()?.expect("it is in place");
        let (count, datatype) = (slab.count(), slab.datatype());
        // SAFETY: the message is all of the input, which the operation keeps.
        return unsafe {
            launch.request(comm, |request| {
                start(address, count, datatype, peer.rank(), manner.tag, comm.raw(), request)
            })
        };
    }
    // SAFETY: the caller's promise, and the operation keeps the input.
    layout.describe(
        permit,
        elements.len(),
        #[inline(always)]
        |count, datatype| unsafe {
            launch.request(comm, |request| {
                start(address, count, datatype, peer.rank(), manner.tag, comm.raw(), request)
            })
        },
    )
}

/// One message from `peer` into the start of `output`.
#[inline(always)]
pub(crate) fn receive<'o, T: MessageType>(
    permit: &Permit,
    manner: &Manner,
    output: impl FnOnce() -> Output<'o, T>,
    peer: &Peer,
) -> Result<Handle> {
    let layout = Layout::of::<T>(permit)?;
    let mut part = output().into_part();
    let count = part.count();
    part.receive_only();
    if let Some(brief) = part.brief_output().filter(|_| layout.is_dense()) {
        // It owns nothing, which the compiler cannot see.
        mem::forget(part);
        // SAFETY: it has elements of that layout.
        return unsafe { receive_brief(permit, manner, layout, brief, count, peer) };
    }
    receive_part(permit, manner, layout, &mut part.take(), &[(peer, 0..count)])
}

/// The elements of `messages` must not overlap. It is an update: any of the messages may be
/// short, and leave bytes to keep.
#[inline]
pub(crate) fn receive_from_each<T: MessageType>(
    permit: &Permit,
    manner: Manner,
    output: &mut Output<'_, T>,
    messages: &[Message<'_>],
) -> Result<Handle> {
    receive_part(permit, &manner, Layout::of::<T>(permit)?, output.part(), messages)
}

/// # Safety
/// `output` must be elements of `layout`, which must be dense.
unsafe fn receive_brief(
    permit: &Permit,
    manner: &Manner,
    layout: &'static Layout,
    output: BriefOutput<'_>,
    count: usize,
    peer: &Peer,
) -> Result<Handle> {
    let message = (peer, 0..count);
    let plan = manner.plan(permit, Family::Receive, layout, slice::from_ref(&message))?;
    let start = |launch: &mut Launch<'_>| start_receive(launch, manner.tag, &message);
    // SAFETY: the caller's promise.
    unsafe { launch_brief(permit, &plan, None, Some(output), start) }
}

fn receive_part(
    permit: &Permit,
    manner: &Manner,
    layout: &'static Layout,
    output: &mut Part<'_>,
    messages: &[Message<'_>],
) -> Result<Handle> {
    let plan = manner.plan(permit, Family::Receive, layout, messages)?;
    let plan = allowing_sub_block(plan, output, messages);
    launch(permit, &plan, None, Some(output), |launch| {
        messages.iter().try_for_each(|message| start_receive(launch, manner.tag, message))
    })
}

#[inline(always)]
fn start_receive(launch: &mut Launch<'_>, tag: Tag, (peer, elements): &Message<'_>) -> Result<()> {
    let (comm, rank) = (peer.comm()?, peer.rank());
    if Pattern::new(comm, rank, tag).is_spoken_for() {
        return held_back::receive(launch, peer, tag, elements.clone());
    }
    // SAFETY: it makes the receive with the arguments that it is given.
    unsafe {
        launch.receive(
            (comm, rank),
            elements.clone(),
            false,
            |address, count, datatype, request| {
                ffi::MPI_Irecv(address, count, datatype, rank, tag, comm.raw(), request)
            },
        )
    }
}
