//! Every operation on parts of buffers, in the detached form: the buffers stay where they are, and
//! a [`Ticket`] stands for the operation.

use mpi::Tag;
use mpi::traits::{Destination, Source};

use super::single::{receive, send};
use super::ticket::Ticket;
use crate::calls::point_to_point::Manner;
use crate::element::{Element, Receivable};
use crate::error::Result;
use crate::lease::{Input, Output};
use crate::status::Status;

/// Starts a send.
#[inline]
#[track_caller]
pub fn isend<'a, T: Element>(
    input: impl Into<Input<'a, T>>,
    peer: &impl Destination,
    tag: Tag,
) -> Result<Ticket> {
    send(Manner::here("isend", tag), input.into(), peer).map(Ticket::new)
}

/// Starts a receive.
#[inline]
#[track_caller]
pub fn irecv<'a, T: Receivable>(
    output: impl Into<Output<'a, T>>,
    peer: &impl Source,
    tag: Tag,
) -> Result<Ticket<Status>> {
    receive(Manner::here("irecv", tag), output.into(), peer).map(Ticket::receiving)
}
