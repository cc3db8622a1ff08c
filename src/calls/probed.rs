//! Receives of a length that a probe has told.

use mpi::ffi::{self, MPI_Message};
use mpi::traits::Source;

use super::peer::Peer;
use super::point_to_point::{Manner, check_tag};
use crate::check::{self, Awaited};
use crate::counters::RECEIVES_UNPROTECTED;
use crate::element::MessageType;
use crate::error::{Error, Result};
use crate::failure::Failure;
use crate::label::{Label, Peers};
use crate::lease::{Output, Part};
use crate::progress::{Family, Handle, Launch, launch, spin_until, tidy};
use crate::report;
use crate::status::Status;
use crate::wire::{Arrival, Comm, Layout, Permit, Request, Turns, checked, library};

/// Keeps our threads from taking a message between another's two looks at it.
static PROBING: Turns = Turns::new();

/// A message that a probe has found in the queue.
struct Probed<'a> {
    permit: &'a Permit,
    manner: Manner,
    layout: &'static Layout,
    peer: &'a Peer,
    status: Status,
}

/// A message that is out of the queue, and has to be received.
struct Matched {
    message: MPI_Message,
    /// If not, plain rsmpi has taken the probed message on another thread, and this is the next.
    fits: bool,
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
    let Some(status) = probe(permit, layout, peer, manner)? else { return Ok(None) };
    let mut room = make_room(status)?;
    let probed = Probed { permit, manner, layout, peer, status };
    let status = probed.receive(output(&mut room).part(), || drop(turn))?;
    Ok(status.map(|status| (room, status)))
}

#[inline(always)]
fn probe(permit: &Permit, layout: &Layout, peer: &Peer, manner: Manner) -> Result<Option<Status>> {
    check_tag(permit, manner.tag, Family::Receive).and_then(|()| layout.check_receivable())?;
    let (comm, mut found, mut arrival) = (peer.comm()?, 0, Arrival::new());
    // SAFETY: the permit allows the call, and the communicator is usable.
    checked(|| unsafe {
        ffi::MPI_Iprobe(peer.rank(), manner.tag, comm.raw(), &mut found, arrival.as_mut_ptr())
    })?;
    match (found, peer.rank()) {
        (0, _) => Ok(None),
        (_, ffi::MPI_PROC_NULL) => Ok(Some(Status::NULL)),
        _ => match arrival.status(permit, layout, usize::MAX) {
            Ok(status) => Ok(Some(status)),
            Err(error) => Err(with_sender(permit, comm, &arrival, error)),
        },
    }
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

impl Probed<'_> {
    /// `None` if plain rsmpi has taken the message. `on_start` is called before the wait.
    #[inline(always)]
    fn receive(&self, output: &mut Part<'_>, on_start: impl FnOnce()) -> Result<Option<Status>> {
        let is_plain =
            self.layout.is_dense() && !library().mishandles_matched_probes && !check::is_on();
        let mut matched = None;
        if let Some(room) = output.fresh_room(library().registers_memory).filter(|_| is_plain) {
            match self.take()? {
                None => return Ok(None),
                Some(Matched { message, fits: true }) => {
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
    fn take(&self) -> Result<Option<Matched>> {
        let Status { source_rank: rank, tag, count } = self.status;
        let (comm, mut found, mut arrival) = (self.peer.comm()?, 0, Arrival::new());
        // SAFETY: the permit allows the call, and the communicator is usable.
        let message = unsafe {
            let (mut message, status) = (ffi::RSMPI_MESSAGE_NULL, arrival.as_mut_ptr());
            checked(|| ffi::MPI_Improbe(rank, tag, comm.raw(), &mut found, &mut message, status))?;
            message
        };
        let fits = || arrival.fit(self.permit, self.layout, count).is_some();
        Ok((found != 0).then(|| Matched { message, fits: fits() }))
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
            let Some(Matched { mut message, fits }) = matched else { return Ok(()) };
            launch.receive((comm, rank), 0..count, fits, |address, count, datatype, request| {
                ffi::MPI_Imrecv(address, count, datatype, &mut message, request)
            })
        };
        launch(self.permit, &plan, None, Some(output), start)
    }
}
