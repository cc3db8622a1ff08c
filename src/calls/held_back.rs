//! A receive that must not take a message before an earlier one of unknown length has had its own.

use std::ffi::{c_int, c_void};
use std::ops::Range;

use mpi::ffi::{self, MPI_Datatype};
use mpi::{Rank, Tag};

use super::peer::Peer;
use crate::error::Result;
use crate::progress::{LateStart, Launch, Pattern};
use crate::wire::{Datatype, Permit, Request, Turns};

/// Keeps our threads from taking a message between another's two looks at it. A poll does not wait
/// for it: the poller may be an operator under MPI's lock, which the holder is waiting for.
pub(super) static PROBING: Turns = Turns::new();

/// The arguments of the receive, which has its memory already.
#[derive(Clone, Copy)]
struct Room {
    address: *mut c_void,
    count: c_int,
    datatype: MPI_Datatype,
}

// SAFETY: the operation keeps the memory, and MPI's handles name objects of the process.
unsafe impl Send for Room {}

/// Adds a receive into `elements` of the output, which MPI is given once it cannot overtake another.
#[cold]
pub(super) fn receive(
    launch: &mut Launch<'_>,
    peer: &Peer,
    tag: Tag,
    elements: Range<usize>,
) -> Result<()> {
    let (permit, comm, mut kept) = (launch.permit(), peer.comm()?, None);
    // SAFETY: the request stays null, until it is made below with just these arguments.
    unsafe {
        launch.receive((comm, peer.rank()), elements, false, |address, count, datatype, _| {
            kept = Some((address, count, Datatype::copy_of(permit, datatype)));
            ffi::MPI_SUCCESS as c_int
        })?;
    }
    let (address, count, copy) = kept.expect("the receive has been added");
    let room = copy.map(|copy| {
        let room = Room { address, count, datatype: copy.raw() };
        launch.keep(Box::new(copy));
        room
    });
    let owned_peer = peer.clone();
    launch.postpone((comm, peer.rank(), tag), move |late| {
        let room = room.as_ref().map_err(Clone::clone)?;
        let Ok(_turn) = PROBING.try_take() else { return Ok(false) };
        let Some(envelope) = next_envelope(late, &owned_peer, tag)? else { return Ok(false) };
        let request = room.post(late.permit(), &owned_peer, envelope)?;
        // SAFETY: it has those arguments.
        unsafe { late.set_request(request) };
        Ok(true)
    })
}

/// The source and the tag with which the receive can be posted now, if any.
fn next_envelope(late: &LateStart<'_>, peer: &Peer, tag: Tag) -> Result<Option<(Rank, Tag)>> {
    let comm = peer.comm()?;
    let is_first =
        |&(source, tag): &(Rank, Tag)| late.is_first_for(&Pattern::new(comm, source, tag));
    if is_first(&(peer.rank(), tag)) {
        return Ok(Some((peer.rank(), tag)));
    }
    // A wildcard may match a message that the earlier receives do not.
    let arrival = comm.probe(late.permit(), peer.rank(), tag)?;
    Ok(arrival.map(|arrival| arrival.envelope()).filter(is_first))
}

impl Room {
    fn post(&self, _: &Permit, peer: &Peer, (source, tag): (Rank, Tag)) -> Result<Request> {
        let (Self { address, count, datatype }, comm) = (*self, peer.comm()?.raw());
        // SAFETY: the permit allows the call, the communicator is usable, and the operation keeps
        // the memory and the datatype.
        unsafe {
            Request::new(|it| ffi::MPI_Irecv(address, count, datatype, source, tag, comm, it))
        }
    }
}
