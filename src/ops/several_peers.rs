//! Point-to-point operations with several peers at once.

use std::ops::Range;

use mpi::traits::{Communicator, Destination, Source};
use mpi::{Rank, Tag};

use super::handle_kinds::{Collecting, Sending};
use super::in_flight::InFlight;
use super::one_message::owned_input;
use crate::calls::Peer;
use crate::calls::point_to_point::{self, Manner, Message};
use crate::element::{Element, MessageType};
use crate::error::{BufferError, Result, ensure};
use crate::progress::enter;
use crate::vec::GuardedVec;
use crate::wire::Permit;

fn peers_at(
    permit: &Permit,
    comm: &(impl Communicator + ?Sized),
    ranks: Range<Rank>,
) -> Result<Vec<Peer>> {
    ensure!(
        !ranks.is_empty() && ranks.start >= 0,
        InvalidRank,
        "{ranks:?} is not a range of one rank or more"
    );
    Peer::at(permit, comm, ranks.end - 1)?;
    ranks.map(|rank| Peer::at(permit, comm, rank)).collect()
}

/// Cuts `len` elements into a shard for each peer. The first shards take what is left over.
fn shards(len: usize, peers: &[Peer]) -> Vec<Message<'_>> {
    let start = |shard: usize| shard * (len / peers.len()) + shard.min(len % peers.len());
    peers.iter().enumerate().map(|(shard, peer)| (peer, start(shard)..start(shard + 1))).collect()
}

/// Sends to several peers. Each is shorthand for a loop of [`detached::isend`](crate::detached::isend),
/// with one [`InFlight`] that holds the buffer. They are ordinary messages, which any receive can take.
impl<T: Element> GuardedVec<T> {
    /// Sends the whole buffer to each of `peers`. It is protected, or copied, only once.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let sending = guarded_vec![1, 2].isend_to_each(&[world.this_process(), world.this_process()], 0)?;
    /// assert_eq!(me.receive_vec::<i32>().0, [1, 2]);
    /// assert_eq!(me.receive_vec::<i32>().0, [1, 2]);
    /// sending.wait()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn isend_to_each(
        self,
        peers: &[impl Destination],
        tag: Tag,
    ) -> Result<InFlight<T, Sending>, BufferError<Self>> {
        let manner = Manner::here("isend_to_each", tag);
        InFlight::launch(self, |buffer: &mut Self| {
            let permit = enter()?;
            let peers: Vec<_> =
                peers.iter().map(|peer| Peer::destination(&permit, peer)).collect::<Result<_>>()?;
            let messages: Vec<_> = peers.iter().map(|peer| (peer, 0..buffer.len())).collect();
            // SAFETY: it goes into the handle.
            point_to_point::send_to_each(
                &permit,
                manner,
                &mut unsafe { owned_input(buffer) },
                &messages,
            )
        })
    }

    /// Sends a shard of the buffer to each of `ranks`, in order. The shards are equal, except that
    /// the first `len % ranks.len()` have one element more.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let sending = guarded_vec![1, 2, 3].isend_shards(&world, 0..world.size(), 0)?;
    /// assert_eq!(me.receive_vec::<i32>().0, [1, 2, 3]);
    /// sending.wait()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn isend_shards(
        self,
        comm: &(impl Communicator + ?Sized),
        ranks: Range<Rank>,
        tag: Tag,
    ) -> Result<InFlight<T, Sending>, BufferError<Self>> {
        let manner = Manner::here("isend_shards", tag);
        InFlight::launch(self, |buffer: &mut Self| {
            let permit = enter()?;
            let peers = peers_at(&permit, comm, ranks)?;
            let messages = shards(buffer.len(), &peers);
            // SAFETY: it goes into the handle.
            point_to_point::send_to_each(
                &permit,
                manner,
                &mut unsafe { owned_input(buffer) },
                &messages,
            )
        })
    }
}

/// Receives from several peers. Each is shorthand for a loop of
/// [`detached::irecv`](crate::detached::irecv), with one [`InFlight`] that holds the buffer. The
/// buffer keeps its length, and a short message leaves the rest of its share as it was.
impl<T: Element> GuardedVec<T> {
    /// Receives a message from each of `peers`, into equal parts of the buffer, in order.
    ///
    /// # Errors
    /// Also if the length is not a multiple of the number of peers.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let receiving = guarded_vec![0; 4].irecv_from_each(&[world.this_process(), world.this_process()], 0)?;
    /// me.send(&[1, 2]);
    /// me.send(&[3, 4]);
    /// assert_eq!(receiving.wait()?.0, [1, 2, 3, 4]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn irecv_from_each(
        self,
        peers: &[impl Source],
        tag: Tag,
    ) -> Result<InFlight<T, Collecting>, BufferError<Self>>
    where
        T: MessageType,
    {
        let manner = Manner::here("irecv_from_each", tag);
        InFlight::launch(self, |buffer: &mut Self| {
            let len = buffer.len();
            ensure!(
                len.is_multiple_of(peers.len()),
                InvalidLength,
                "{len} elements cannot be divided among {} peers",
                peers.len()
            );
            let permit = enter()?;
            let peers: Vec<_> =
                peers.iter().map(|peer| Peer::source(&permit, peer)).collect::<Result<_>>()?;
            point_to_point::receive_from_each(
                &permit,
                manner,
                &mut buffer.into(),
                &shards(len, &peers),
            )
        })
    }

    /// Receives a shard from each of `ranks`, cut as [`isend_shards`](Self::isend_shards) cuts them.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let receiving = guarded_vec![0; 3].irecv_shards(&world, 0..world.size(), 0)?;
    /// me.send(&[1, 2, 3]);
    /// assert_eq!(receiving.wait()?.0, [1, 2, 3]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn irecv_shards(
        self,
        comm: &(impl Communicator + ?Sized),
        ranks: Range<Rank>,
        tag: Tag,
    ) -> Result<InFlight<T, Collecting>, BufferError<Self>>
    where
        T: MessageType,
    {
        let manner = Manner::here("irecv_shards", tag);
        InFlight::launch(self, |buffer: &mut Self| {
            let (permit, len) = (enter()?, buffer.len());
            let peers = peers_at(&permit, comm, ranks)?;
            point_to_point::receive_from_each(
                &permit,
                manner,
                &mut buffer.into(),
                &shards(len, &peers),
            )
        })
    }
}
