//! Sending, receiving, broadcasting and gathering any value that serde can serialize.
//!
//! A message is bytes: the value in CBOR, and then the CRC-32 of that, in four little-endian
//! bytes. CBOR describes itself, so a value that does not fit the receiver's type is an error, as
//! a damaged one is. Both have the kind [`InvalidData`](crate::ErrorKind::InvalidData).
//!
//! A value that is received as the type that it was sent as is the same value, to the bits of a NaN,
//! or an error. CBOR has one null, so `Some(None)` and `Some(())` are written as its unassigned simple
//! values: 32 for a null in one `Some`, 33 for one in two, and so on. serde's own rules still hold: an
//! untagged enum becomes its first variant that fits, a struct ignores fields that it does not know,
//! and an `f64` that is received as an `f32` is rounded.
//!
//! # Examples
//! ```
//! # use guarded_mpi::mpi::traits::*;
//! # let universe = guarded_mpi::initialize()?;
//! # let world = universe.world();
//! # let me = world.this_process();
//! use std::collections::BTreeMap;
//!
//! use guarded_mpi::{ErrorKind, serialized};
//!
//! type Groups = BTreeMap<String, Vec<u32>>;
//! let groups = Groups::from([("inlet".into(), vec![3, 4])]);
//! serialized::isend(&groups, &me, 0)?;
//!
//! let refused = serialized::recv::<Groups>(&me, 0, 8).unwrap_err();
//! assert_eq!(refused.kind(), ErrorKind::InvalidLength);
//! assert_eq!(serialized::recv::<Groups>(&me, 0, 1 << 20)?.0, groups);
//! # Ok::<(), guarded_mpi::Error>(())
//! ```

mod codec;
mod collective;
mod format;
mod reader;
mod tagged;
mod tokens;
mod writer;

use mpi::Tag;
use mpi::traits::{Destination, Source};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::codec::{decode, encode};
pub use self::collective::{all_gather, broadcast, gather};
use super::one_message::{exclusive_input, send};
use super::ticket::Ticket;
use crate::calls::point_to_point::Manner;
use crate::error::{Error, Result, ensure};
use crate::status::Status;
use crate::vec::GuardedVec;

/// Serializes `value`, and starts to send it. The ticket may be dropped.
///
/// # Errors
/// As for [`encode`] and [`GuardedVec::isend`].
#[track_caller]
pub fn isend<T: Serialize + ?Sized>(
    value: &T,
    peer: &impl Destination,
    tag: Tag,
) -> Result<Ticket> {
    let manner = Manner::here("serialized::isend", tag);
    let mut message = encode(value)?;
    send(&manner, || exclusive_input(&mut message), peer).map(Ticket::new)
}

/// Waits for a message of at most `limit` bytes, and deserializes it. The status counts bytes.
///
/// # Errors
/// A longer message is an [`InvalidLength`](crate::ErrorKind::InvalidLength), and stays queued. One that
/// [`decode`] refuses has been taken. The null peer sends no value, so that is an error too.
#[track_caller]
pub fn recv<T: DeserializeOwned>(
    peer: &impl Source,
    tag: Tag,
    limit: usize,
) -> Result<(T, Status)> {
    let manner = Manner::here("serialized::recv", tag);
    GuardedVec::receive_when_queued(manner, peer, |status| check_length(status, limit))
        .and_then(open)
}

/// As [`recv`], but returns `None` if no message has been announced.
///
/// # Errors
/// As for [`recv`].
#[track_caller]
pub fn try_recv<T: DeserializeOwned>(
    peer: &impl Source,
    tag: Tag,
    limit: usize,
) -> Result<Option<(T, Status)>> {
    let manner = Manner::here("serialized::try_recv", tag);
    let received = GuardedVec::receive_if_come(manner, peer, |status| check_length(status, limit))?;
    received.map(open).transpose()
}

fn check_length(Status { source_rank, tag, count }: Status, limit: usize) -> Result<()> {
    ensure!(
        count <= limit,
        InvalidLength,
        "the message from peer {source_rank}, tag {tag}, has {count} bytes, and the limit is {limit}; it stays queued"
    );
    Ok(())
}

fn open<T: DeserializeOwned>((message, status): (GuardedVec<u8>, Status)) -> Result<(T, Status)> {
    let Status { source_rank, tag, .. } = status;
    let value = decode(&message).map_err(|error| {
        Error::new(error.kind(), format_args!("{error} (from peer {source_rank}, tag {tag})"))
    })?;
    Ok((value, status))
}
