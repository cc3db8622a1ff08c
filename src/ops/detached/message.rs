//! Sends and receives.

use mpi::Tag;
use mpi::traits::{Destination, Source};

use crate::calls::point_to_point::Manner;
use crate::element::{Element, MessageType};
use crate::error::Result;
use crate::lease::{Input, Output};
use crate::ops::one_message::{receive, send};
use crate::ops::ticket::Ticket;
use crate::status::Status;

/// Starts a send of any [part](super#parts). The peer gets the elements as they are at the call,
/// whatever happens to them afterwards.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// detached::isend(&[1, 2], &me, 0)?;
/// assert_eq!(me.receive_vec::<i32>().0, [1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn isend<'i, T: Element>(
    input: impl Into<Input<'i, T>>,
    peer: &impl Destination,
    tag: Tag,
) -> Result<Ticket> {
    let input = input.into();
    send(&Manner::here("isend", tag), || input, peer).map(Ticket::new)
}

/// Starts a send that completes only once the peer has started to receive it.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let ticket = detached::issend(&[1, 2], &me, 0)?;
/// assert_eq!(me.receive_vec::<i32>().0, [1, 2]);
/// ticket.wait()?;
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn issend<'i, T: Element>(
    input: impl Into<Input<'i, T>>,
    peer: &impl Destination,
    tag: Tag,
) -> Result<Ticket> {
    let input = input.into();
    send(&Manner::here("issend", tag).synchronous(), || input, peer).map(Ticket::new)
}

/// Starts a receive into any [part](super#parts). An access to its elements waits for the message.
/// A shorter message fills the start of the part, and leaves the rest as it was.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let mut values = guarded_vec![0; 3];
/// let ticket = detached::irecv(values.part_mut(1..)?, &me, 0)?;
/// me.send(&7);
/// assert_eq!(ticket.wait()?.count(), 1);
/// assert_eq!(values, [0, 7, 0]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn irecv<'o, T: MessageType>(
    output: impl Into<Output<'o, T>>,
    peer: &impl Source,
    tag: Tag,
) -> Result<Ticket<Status>> {
    let output = output.into();
    receive(&Manner::here("irecv", tag), || output, peer).map(Ticket::receiving)
}
