//! A value as a message: its CBOR, and then a checksum.

use std::any::type_name;
use std::io::BufWriter;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::reader;
use super::writer::{self, Refusal};
use crate::error::{Error, ErrorKind, Result};
use crate::vec::GuardedVec;

/// The message that [`isend`](super::isend) would send, for another operation to carry.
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

/// The value in a message that [`isend`](super::isend) or [`encode`] made.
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
