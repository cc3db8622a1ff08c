//! An exchange in which no rank knows its senders.
//!
//! A synchronous send completes only once it is being received. So a rank enters a barrier when its
//! own sends are complete, and goes on receiving: when the barrier completes, no message is left.

use mpi::traits::Communicator;
use mpi::{Rank, Tag};

use crate::calls::point_to_point::{self, Manner};
use crate::calls::{Collective, Peer, probed};
use crate::element::{Element, MessageType};
use crate::error::Result;
use crate::lease::Input;
use crate::progress::{self, Handle, enter, wait_until};
use crate::vec::GuardedVec;
use crate::wire::Permit;

const NAME: &str = "sparse_exchange";

impl<T: Element> GuardedVec<T> {
    /// Sends each [part](crate::detached#parts) to its rank, and returns what any rank sent to this
    /// one: in the order of the senders' ranks, and then in the order of their messages.
    ///
    /// Every rank makes the call, with no messages if it has none. It costs the messages and two
    /// barriers, and nothing for each rank of `comm`. It takes any message on `comm` that has
    /// `tag`, so none may be under way when it starts. The tag is free again when it returns.
    ///
    /// # Errors
    /// A bad rank or tag fails the call before anything is sent, and the other ranks wait until
    /// this one calls again. After any other error they may wait for good, so end the job.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{GuardedVec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let requests = GuardedVec::sparse_exchange([(0, &[7, 8])], &world, 0)?;
    /// for (sender, wanted) in requests {
    ///     assert!(sender == 0 && wanted == [7, 8]);
    /// }
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[track_caller]
    pub fn sparse_exchange<'i>(
        messages: impl IntoIterator<Item = (Rank, impl Into<Input<'i, T>>)>,
        comm: &(impl Communicator + ?Sized),
        tag: Tag,
    ) -> Result<Vec<(Rank, Self)>>
    where
        T: MessageType,
    {
        let manner = Manner::here(NAME, tag);
        // An inter-communicator is refused now, and not once the messages are out.
        Collective::among(NAME, comm)?;
        let mut sends = send_all(manner, messages, comm)?;
        let mut arrived = Vec::new();
        let mut receive_during = |handle: &mut Handle| -> Result<()> {
            let describe = |permit: &Permit| {
                let mut awaited = progress::awaited(permit, &[handle])?;
                awaited.extend(probed::awaited(permit, manner, &comm.any_process())?);
                Some(awaited)
            };
            wait_until(describe, || {
                match Self::receive_if_queued(manner, &comm.any_process(), |_| Ok(())) {
                    Ok(Some((buffer, status))) => arrived.push((status.source_rank(), buffer)),
                    Ok(None) => {}
                    Err(error) => return Some(Err(error)),
                }
                let complete = progress::completed(&[handle], 1);
                complete.map(|complete| (!complete.is_empty()).then_some(())).transpose()
            })?;
            handle.wait().map(drop)
        };
        sends.iter_mut().try_for_each(&mut receive_during)?;
        let mut barrier = Collective::among(NAME, comm)?.barrier()?;
        receive_during(&mut barrier)?;
        // Without this, a rank that is still looking could take a message of the next exchange.
        let mut barrier = Collective::among(NAME, comm)?.barrier()?;
        barrier.wait()?;
        arrived.sort_by_key(|(sender, _)| *sender);
        Ok(arrived)
    }
}

/// Starts none of the sends unless every rank, and the tag, is valid.
fn send_all<'i, T: MessageType>(
    manner: Manner,
    messages: impl IntoIterator<Item = (Rank, impl Into<Input<'i, T>>)>,
    comm: &(impl Communicator + ?Sized),
) -> Result<Vec<Handle>> {
    enter()?.check_tag(manner.tag)?;
    let mut checked = Vec::new();
    for (rank, input) in messages {
        let input: Input<'_, T> = input.into();
        checked.push((Peer::at(&enter()?, comm, rank)?, input));
    }
    let send = |(peer, input): (Peer, Input<'_, T>)| {
        point_to_point::send(&enter()?, &manner.synchronous(), || input, &peer)
    };
    checked.into_iter().map(send).collect()
}
