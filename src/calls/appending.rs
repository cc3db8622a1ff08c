//! A receive of unknown length that does not block: each poll probes, until the message is there.

use std::ffi::c_int;

use mpi::ffi;

use super::held_back::PROBING;
use super::peer::Peer;
use super::point_to_point::Manner;
use super::probed::{Matched, Probed};
use crate::element::MessageType;
use crate::error::Result;
use crate::lease::Output;
use crate::progress::{Family, Handle, LateStart, Pattern, Plan, launch};
use crate::wire::{Layout, Permit, library};

/// A buffer that makes room at its end, on any thread.
///
/// # Safety
/// The guard must have admitted a receive into all of that room, and nothing but this receive may
/// start on the buffer.
pub(crate) unsafe trait Growing<T>: Send + 'static {
    /// Calls `take` with room for `count` elements after those that the buffer has.
    fn with_room(&self, count: usize, take: impl FnOnce(Output<'_, T>) -> Result<()>)
    -> Result<()>;
}

/// One message from `peer`, of any length, into the end of `buffer`.
pub(crate) fn receive<T: MessageType>(
    permit: &Permit,
    manner: Manner,
    buffer: impl Growing<T>,
    peer: Peer,
) -> Result<Handle> {
    let layout = Layout::of::<T>(permit)?;
    layout.check_receivable()?;
    let plan = manner.plan(permit, Family::Receive, layout, &[(&peer, 0..0)])?;
    // A message that is out of the queue must not be refused.
    let plan = Plan { is_limited: false, ..plan };
    let (comm, source) = (peer.comm()?.clone(), peer.rank());
    launch(permit, &plan, None, None, |launch| {
        // SAFETY: the request stays null.
        unsafe {
            launch.receive((&comm, source), 0..0, true, |_, _, _, _| ffi::MPI_SUCCESS as c_int)
        }?;
        if source == ffi::MPI_PROC_NULL {
            return Ok(());
        }
        launch.postpone((&comm, source, manner.tag), move |late| {
            post(late, &plan, manner, &buffer, &peer)
        })
    })
}

/// Starts to receive the next message, if it has been announced and no earlier receive matches it.
fn post<T: MessageType>(
    late: &mut LateStart<'_>,
    plan: &Plan,
    manner: Manner,
    buffer: &impl Growing<T>,
    peer: &Peer,
) -> Result<bool> {
    let (permit, comm) = (late.permit(), peer.comm()?);
    let Ok(_turn) = PROBING.try_take() else { return Ok(false) };
    let is_first = |pattern: &Pattern| late.is_first_for(pattern);
    let Some(probed) = Probed::next(permit, manner, plan.layout, peer, is_first)? else {
        return Ok(false);
    };
    // Now, so that the message stays queued if there is no memory.
    buffer.with_room(probed.status.count, |_| Ok(()))?;
    let matched = match library().mishandles_matched_probes {
        true => None,
        false => match probed.take()? {
            None => return Ok(false),
            matched => matched,
        },
    };
    let count = matched.as_ref().map_or(probed.status.count, |matched| matched.count);
    // SAFETY: that is the promise of `Growing`.
    let lent = buffer.with_room(count, |mut room| unsafe { late.lend(plan, room.part()) });
    if matched.is_none() {
        lent.clone()?;
    }
    // Even with no room, a message that is out of the queue is received, or its sender would hang.
    let room = if lent.is_ok() { 0..count } else { 0..0 };
    let (source, tag) = (probed.status.source_rank, probed.status.tag);
    let mut launch = late.relaunch(plan);
    // SAFETY: the permit allows the calls, and the communicator is usable. The message is received
    // with the arguments that are given, and `count` elements hold one that has been matched.
    unsafe {
        match matched {
            Some(Matched { mut message, .. }) => launch.receive(
                (comm, source),
                room,
                lent.is_ok(),
                |address, count, datatype, it| {
                    ffi::MPI_Imrecv(address, count, datatype, &mut message, it)
                },
            ),
            None => launch.receive((comm, source), room, false, |address, count, datatype, it| {
                ffi::MPI_Irecv(address, count, datatype, source, tag, comm.raw(), it)
            }),
        }?;
    }
    lent.map(|()| true)
}
