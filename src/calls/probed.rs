//! Receives of a length that a probe has told.

use mpi::ffi::{self, MPI_Message};
use mpi::traits::Source;

use super::held_back::PROBING;
use super::peer::Peer;
use super::point_to_point::{Manner, check_tag};
use crate::check::{self, Awaited};
use crate::counters::RECEIVES_UNPROTECTED;
use crate::element::MessageType;
use crate::error::{Error, Result};
use crate::failure::Failure;
use crate::label::{Label, Peers};
use crate::lease::{Output, Part};
use crate::progress::{Family, Handle, Launch, Pattern, launch, spin_until, tidy};
use crate::report;
use crate::status::Status;
use crate::wire::{Arrival, Comm, Layout, Permit, Request, checked, library};

/// A message that a probe has found in the queue.
pub(super) struct Probed<'a> {
    permit: &'a Permit,
    manner: Manner,
    layout: &'static Layout,
    peer: &'a Peer,
    pub(super) status: Status,
}

/// A message that is out of the queue, and has to be received.
pub(super) struct Matched {
    pub(super) message: MPI_Message,
    /// How many elements hold it. If that is not the probed count, another thread has taken the
    /// probed message, and this is the next.
    pub(super) count: usize,
}

/// Receives the next message from `peer`, if one has been announced. `make_room` is told its status
/// first, so that if that fails, or the message is no whole number of elements, it stays queued.
/// `output` then names the room.
#[inline(always)]
pub(crate) fn receive_if_queued<T: MessageType, B>(
    permit: &Permit,
    manner: Manner,
    peer: &Peer,
    make_room: impl FnOnce(Status) -> Result<B>,
    output: impl FnOnce(&mut B) -> Output<'_, T>,
) -> Result<Option<(B, Status)>> {
    let (layout, turn) = (Layout::of::<T>(permit)?, PROBING.take());
    let is_first = |pattern: &Pattern| !pattern.is_spoken_for();
    let Some(probed) = Probed::next(permit, manner, layout, peer, is_first)? else {
        return Ok(None);
    };
    let mut room = make_room(probed.status)?;
    let status = probed.receive(output(&mut room).part(), || drop(turn))?;
    Ok(status.map(|status| (room, status)))
}

/// Adds what the check knows of the message.
#[cold]
fn with_sender(permit: &Permit, comm: &Comm, arrival: &Arrival, error: Error) -> Error {
    match check::sender_of(permit, comm, arrival.envelope(), arrival.bytes(permit)) {
        Some(sender) => Error::new(error.kind(), format_args!("{error}; {sender}")),
        None => error,
    }
}

/// For the check: what would end a wait that probes for a message from `source`.
pub(crate) fn awaited(
    permit: &Permit,
    manner: Manner,
    source: &impl Source,
) -> Option<Vec<Awaited>> {
    let peer = Peer::source(permit, source).ok()?;
    Some(vec![Awaited::probed(permit, manner.call, peer.comm().ok()?, peer.rank(), manner.tag)?])
}

impl<'a> Probed<'a> {
    /// The next message from `peer`, if one has been announced and this receive `is_first` for it.
    #[inline(always)]
    pub(super) fn next(
        permit: &'a Permit,
        manner: Manner,
        layout: &'static Layout,
        peer: &'a Peer,
        is_first: impl FnOnce(&Pattern) -> bool,
    ) -> Result<Option<Self>> {
        check_tag(permit, manner.tag, Family::Receive).and_then(|()| layout.check_receivable())?;
        let comm = peer.comm()?;
        let Some(arrival) = comm.probe(permit, peer.rank(), manner.tag)? else { return Ok(None) };
        let (source, tag) = arrival.envelope();
        let status = match peer.rank() {
            ffi::MPI_PROC_NULL => Status::NULL,
            _ if !is_first(&Pattern::new(comm, source, tag)) => return Ok(None),
            _ => arrival
                .status(permit, layout, usize::MAX)
                .map_err(|error| with_sender(permit, comm, &arrival, error))?,
        };
        Ok(Some(Self { permit, manner, layout, peer, status }))
    }

    /// `None` if plain rsmpi has taken the message. `on_start` is called before the wait.
    #[inline(always)]
    fn receive(&self, output: &mut Part<'_>, on_start: impl FnOnce()) -> Result<Option<Status>> {
        let is_plain =
            self.layout.is_dense() && !library().mishandles_matched_probes && !check::is_on();
        let mut matched = None;
        if let Some(room) = output.fresh_room(library().registers_memory).filter(|_| is_plain) {
            match self.take()? {
                None => return Ok(None),
                Some(Matched { message, count }) if count <= self.status.count => {
                    assert!(self.status.count <= output.count());
                    on_start();
                    tidy(self.permit);
                    RECEIVES_UNPROTECTED.add(1);
                    // SAFETY: the room is large enough, and borrowed until this returns.
                    let received = unsafe { self.receive_now(message, room) };
                    return received
                        .map(Some)
                        .map_err(|it| Failure::new(&self.label(), &it).give());
                }
                misfit => matched = misfit,
            }
        }
        let mut handle = self.launch(&mut output.take(), matched)?;
        on_start();
        Ok(handle.wait()?.status())
    }

    fn label(&self) -> Label {
        Label {
            call: self.manner.call,
            peers: Peers::From(self.status.source_rank, 1, self.status.tag),
        }
    }

    /// Takes the message out of the queue, unless it has gone.
    #[inline(always)]
    pub(super) fn take(&self) -> Result<Option<Matched>> {
        let Status { source_rank: rank, tag, .. } = self.status;
        let (comm, mut found, mut arrival) = (self.peer.comm()?, 0, Arrival::new());
        // SAFETY: the permit allows the call, and the communicator is usable.
        let message = unsafe {
            let (mut message, status) = (ffi::RSMPI_MESSAGE_NULL, arrival.as_mut_ptr());
            checked(|| ffi::MPI_Improbe(rank, tag, comm.raw(), &mut found, &mut message, status))?;
            message
        };
        let count = || arrival.room_needed(self.permit, self.layout);
        Ok((found != 0).then(|| Matched { message, count: count() }))
    }

    /// No one else can reach the memory before the receive is over, so it needs no operation.
    ///
    /// # Safety
    /// `room` must be writable for the probed elements, and `message` no longer than those.
    #[inline(always)]
    unsafe fn receive_now(&self, mut message: MPI_Message, room: *mut u8) -> Result<Status> {
        let (permit, count, mut arrival) = (self.permit, self.status.count, Arrival::new());
        // SAFETY: the caller's promise, and this does not return before MPI has finished.
        let mut request = self.layout.describe_room(permit, count, |count, datatype| unsafe {
            Request::new(|it| ffi::MPI_Imrecv(room.cast(), count, datatype, &mut message, it))
        })?;
        spin_until(|| match request.test(permit, false, &mut arrival) {
            (true, tested) => Some(tested),
            (false, Ok(())) => None,
            (false, Err(error)) => report::die(format_args!(
                "MPI failed, and may still be using the buffer of {}: {error}",
                self.label()
            )),
        })?;
        arrival.status(permit, self.layout, count)
    }

    /// The operation has no status if plain rsmpi has taken the message.
    #[inline(never)]
    fn launch(&self, output: &mut Part<'_>, matched: Option<Matched>) -> Result<Handle> {
        let Status { source_rank: rank, tag, count } = self.status;
        let mut plan = self.manner.plan(self.permit, Family::Receive, self.layout, &[])?;
        // A message that is out of the queue must not be refused.
        (plan.label, plan.is_limited) = (self.label(), matched.is_none());
        let comm = self.peer.comm()?;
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
            let matched = matched.map_or_else(|| self.take(), |matched| Ok(Some(matched)))?;
            let Some(Matched { mut message, count: needed }) = matched else { return Ok(()) };
            let fits = needed <= count;
            launch.receive((comm, rank), 0..count, fits, |address, count, datatype, request| {
                ffi::MPI_Imrecv(address, count, datatype, &mut message, request)
            })
        };
        launch(self.permit, &plan, None, Some(output), start)
    }
}
