//! Collectives of serialized values.
//!
//! A rank whose value cannot be serialized still takes part, with an empty message, so that the
//! others get an error and do not wait for it. No value is as short.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use mpi::Rank;
use mpi::traits::{Communicator, Root};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec::{decode, encode};
use crate::calls::Collective;
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::vec::GuardedVec;

/// This rank's message, which is empty if it could not be made.
struct Own {
    message: GuardedVec<u8>,
    /// A panic, or an error.
    fate: std::thread::Result<Result<()>>,
}

impl Own {
    fn new(encode: impl FnOnce() -> Result<GuardedVec<u8>>) -> Self {
        let mut message = GuardedVec::new();
        // The panic goes on before the program can see what it has left.
        let fate = catch_unwind(AssertUnwindSafe(|| encode().map(|encoded| message = encoded)));
        Self { message, fate }
    }

    /// The message again, once the other ranks have been told. Or else why there is none.
    fn conclude(self) -> Result<GuardedVec<u8>> {
        self.fate.unwrap_or_else(|panic| resume_unwind(panic)).map(|()| self.message)
    }
}

fn open<T: DeserializeOwned>(message: &[u8], rank: usize) -> Result<T> {
    ensure!(!message.is_empty(), InvalidData, "rank {rank} could not serialize its value");
    decode(message)
        .map_err(|error| Error::new(error.kind(), format_args!("{error} (from rank {rank})")))
}

/// Gives every rank the root's value. The other ranks' `value` is ignored, so they pass `None`.
///
/// # Errors
/// On every rank, if the root passes `None` or its value cannot be serialized. Otherwise as for
/// [`decode`] and [`GuardedVec::gather`].
///
/// # Examples
/// ```
/// # use guarded_mpi::{mpi::traits::*, serialized};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let path = (world.rank() == 0).then(|| String::from("mesh.vtk"));
/// let path = serialized::broadcast(path.as_ref(), &world.process_at_rank(0))?;
/// assert_eq!(path, "mesh.vtk");
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[track_caller]
pub fn broadcast<T: Serialize + DeserializeOwned>(
    value: Option<&T>,
    root: &impl Root,
) -> Result<T> {
    const NAME: &str = "serialized::broadcast";
    let is_root = Collective::rooted(NAME, root)?.is_root();
    let mut own = Own::new(|| match value {
        _ if !is_root => Ok(GuardedVec::new()),
        Some(value) => encode(value),
        None => Err(Error::new(ErrorKind::InvalidData, "the root has no value to broadcast")),
    });
    let mut len = GuardedVec::try_with_capacity(1)?;
    len.push(own.message.len());
    Collective::rooted(NAME, root)?.broadcast((&mut len).into())?.wait()?;
    own.message.try_reserve(len[0].saturating_sub(own.message.len()))?;
    own.message.resize(len[0], 0);
    Collective::rooted(NAME, root)?.broadcast((&mut own.message).into())?.wait()?;
    open(&own.conclude()?, root.root_rank() as usize)
}

/// Gives the root each rank's value, in the order of the ranks. The others get an empty list.
///
/// # Errors
/// If a rank's value cannot be serialized: on that rank, and on the root. Otherwise as for
/// [`decode`] and [`GuardedVec::gather`].
///
/// # Examples
/// ```
/// # use guarded_mpi::{mpi::traits::*, serialized};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let name = format!("rank {}", world.rank());
/// assert_eq!(serialized::gather(&name, &world.process_at_rank(0))?, ["rank 0"]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[track_caller]
pub fn gather<T: Serialize + DeserializeOwned>(value: &T, root: &impl Root) -> Result<Vec<T>> {
    gather_as("serialized::gather", value, root.as_communicator(), Some(root.root_rank()))
}

/// Gives every rank each rank's value, in the order of the ranks.
///
/// # Errors
/// On every rank, if one's value cannot be serialized. Otherwise as for [`decode`] and
/// [`GuardedVec::gather`].
///
/// # Examples
/// ```
/// # use guarded_mpi::serialized;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// assert_eq!(serialized::all_gather(&Some(1.5), &world)?, [Some(1.5)]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[track_caller]
pub fn all_gather<T: Serialize + DeserializeOwned>(
    value: &T,
    comm: &(impl Communicator + ?Sized),
) -> Result<Vec<T>> {
    gather_as("serialized::all_gather", value, comm, None)
}

#[track_caller]
fn gather_as<T: Serialize + DeserializeOwned>(
    name: &'static str,
    value: &T,
    comm: &(impl Communicator + ?Sized),
    root: Option<Rank>,
) -> Result<Vec<T>> {
    let own = Own::new(|| encode(value));
    let gathered = GuardedVec::gather_as(name, (&own.message).into(), comm, root);
    own.conclude()?;
    let (all, lens) = gathered?;
    let mut rest = &all[..];
    let open_next = |(rank, len)| open(rest.split_off(..len).expect("they add up"), rank);
    lens.into_iter().enumerate().map(open_next).collect()
}
