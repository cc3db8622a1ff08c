//! The handles, and a file for each family of operations.

#[cfg(feature = "ndarray")]
mod array;
mod collective;
mod future;
mod group;
mod in_flight;
pub mod kind;
mod persistent;
mod receive;
mod send;
pub mod set;
mod ticket;

use std::ops::Range;

pub use collective::ibarrier;
pub use future::Completion;
pub use in_flight::{InFlight, Tested};
use mpi::traits::{Destination, Source};
pub use persistent::Persistent;
pub use ticket::Ticket;

use crate::engine::point_to_point::Message;

#[inline]
fn to<D: Destination>(peer: &D, elements: Range<usize>) -> Message<'_, D::Out> {
    Message { comm: peer.as_communicator(), rank: peer.destination_rank(), elements }
}

#[inline]
fn from<S: Source>(peer: &S, elements: Range<usize>) -> Message<'_, S::Out> {
    Message { comm: peer.as_communicator(), rank: peer.source_rank(), elements }
}
