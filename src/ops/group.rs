//! Point-to-point operations with several peers at once.

use std::ops::Range;

use mpi::traits::{Communicator, Destination, Source};
use mpi::{Rank, Tag};

use super::kind::{Collecting, Sending};
use super::{InFlight, from, to};
use crate::engine::Call;
use crate::engine::point_to_point::{self, Message, Mode};
use crate::error::{BufferError, Result, ensure};
use crate::{Element, GuardedVec, Receivable};

/// Cuts `len` elements into a shard for each rank. The first shards take what is left over.
fn shards<C: Communicator>(
    len: usize,
    comm: &C,
    ranks: Range<Rank>,
) -> Result<Vec<Message<'_, C>>> {
    let count = ranks.len();
    ensure!(
        count > 0 && ranks.start >= 0,
        InvalidRank,
        "{ranks:?} is not a range of one rank or more"
    );
    point_to_point::check_rank(comm, ranks.end - 1)?;
    let start = |shard: usize| shard * (len / count) + shard.min(len % count);
    Ok(ranks
        .enumerate()
        .map(|(shard, rank)| Message { comm, rank, elements: start(shard)..start(shard + 1) })
        .collect())
}

/// Sends to several peers. They are ordinary messages, which any receive can take.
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
        let call = Call::here("isend_to_each");
        InFlight::launch(self, |buffer: &mut Self| {
            let messages: Vec<_> = peers.iter().map(|peer| to(peer, 0..buffer.len())).collect();
            point_to_point::send(call, buffer.whole_input().owned(), &messages, tag, Mode::Standard)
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
        comm: &impl Communicator,
        ranks: Range<Rank>,
        tag: Tag,
    ) -> Result<InFlight<T, Sending>, BufferError<Self>> {
        let call = Call::here("isend_shards");
        InFlight::launch(self, |buffer: &mut Self| {
            point_to_point::send(
                call,
                buffer.whole_input().owned(),
                &shards(buffer.len(), comm, ranks)?,
                tag,
                Mode::Standard,
            )
        })
    }
}

/// Receives from several peers. The buffer keeps its length, and a short message leaves the rest
/// of its share as it was.
impl<T: Receivable> GuardedVec<T> {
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
    ) -> Result<InFlight<T, Collecting>, BufferError<Self>> {
        let call = Call::here("irecv_from_each");
        InFlight::launch(self, |buffer: &mut Self| {
            let len = buffer.len();
            ensure!(
                len.is_multiple_of(peers.len()),
                InvalidLength,
                "{len} elements cannot be divided among {} peers",
                peers.len()
            );
            let each = len / peers.len().max(1);
            let messages: Vec<_> = peers
                .iter()
                .enumerate()
                .map(|(index, peer)| from(peer, index * each..(index + 1) * each))
                .collect();
            point_to_point::receive(call, buffer.whole_output(), &messages, tag)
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
        comm: &impl Communicator,
        ranks: Range<Rank>,
        tag: Tag,
    ) -> Result<InFlight<T, Collecting>, BufferError<Self>> {
        let call = Call::here("irecv_shards");
        InFlight::launch(self, |buffer: &mut Self| {
            let messages = shards(buffer.len(), comm, ranks)?;
            point_to_point::receive(call, buffer.whole_output(), &messages, tag)
        })
    }

    pub(super) fn whole_output(&mut self) -> crate::engine::Output<'_, T> {
        self.output(0..self.len())
    }
}
