//! Sending and receiving any value that serde can serialize.
//!
//! A message is bytes: the value in CBOR, and then the CRC-32 of that, in four little-endian
//! bytes. CBOR describes itself, so a value that does not fit the receiver's type is an error, as
//! a damaged one is. Both have the kind [`InvalidData`](ErrorKind::InvalidData).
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

mod format;
mod reader;
mod tagged;
mod tokens;
mod writer;

use std::any::type_name;
use std::io::BufWriter;

use mpi::Tag;
use mpi::traits::{Destination, Source};
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::writer::Refusal;
use super::one_message::{exclusive_input, send};
use super::ticket::Ticket;
use crate::calls::point_to_point::Manner;
use crate::error::{Error, ErrorKind, Result, ensure};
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
/// A longer message is an [`InvalidLength`](ErrorKind::InvalidLength), and stays queued. One that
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

/// The message that [`isend`] would send, for another operation to carry.
///
/// # Errors
/// If the value refuses to be serialized, if it would be read as another, as when a collection
/// misstates its length, or if there is no memory.
///
/// # Examples
/// ```
/// use guarded_mpi::serialized::{decode, encode};
///
/// let mut message = encode("ready")?;
/// assert_eq!(decode::<String>(&message)?, "ready");
/// message[1] ^= 1;
/// assert!(decode::<String>(&message).is_err());
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<GuardedVec<u8>> {
    let mut message = GuardedVec::new();
    writer::write(value, BufWriter::new(&mut message)).map_err(|cause| {
        let kind = match cause {
            Refusal::NoRoom(_) => ErrorKind::OutOfMemory,
            Refusal::Value(_) => ErrorKind::InvalidData,
        };
        Error::new(kind, format_args!("a {} cannot be serialized: {cause}", type_name::<T>()))
    })?;
    let checksum = crc32fast::hash(&message).to_le_bytes();
    message.try_reserve(checksum.len())?;
    message.extend_from_slice(&checksum);
    Ok(message)
}

/// The value in a message that [`isend`] or [`encode`] made.
///
/// # Errors
/// If the message is damaged, does not hold exactly one `T`, or nests more than 256 levels deep.
pub fn decode<T: DeserializeOwned>(message: &[u8]) -> Result<T> {
    let len = message.len();
    let (body, _) = message
        .split_last_chunk()
        .filter(|(body, checksum)| crc32fast::hash(body).to_le_bytes() == **checksum)
        .ok_or_else(|| {
            let cause = "is damaged, or is not a serialized value: its checksum is wrong";
            Error::new(ErrorKind::InvalidData, format_args!("the message of {len} bytes {cause}"))
        })?;
    reader::read(body).map_err(|cause| {
        let message = format_args!("the message does not hold a {}: {cause}", type_name::<T>());
        Error::new(ErrorKind::InvalidData, message)
    })
}
