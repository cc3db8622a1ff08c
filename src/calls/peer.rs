//! The other end of a message.

use mpi::traits::{Communicator, Destination, Source};
use mpi::{Rank, ffi};

use crate::error::{Result, ensure};
use crate::wire::{Comm, Permit};

/// A rank of its communicator, the null peer, or for a source, any rank.
#[derive(Debug, Clone)]
pub(crate) struct Peer {
    comm: Comm,
    rank: Rank,
}

impl Peer {
    #[inline(always)]
    pub(crate) fn destination(permit: &Permit, peer: &impl Destination) -> Result<Self> {
        Self::at(permit, peer.as_communicator(), peer.destination_rank())
    }

    #[inline(always)]
    pub(crate) fn source(permit: &Permit, peer: &impl Source) -> Result<Self> {
        match peer.source_rank() {
            ffi::MPI_ANY_SOURCE => Self::any(permit, peer.as_communicator()),
            rank => Self::at(permit, peer.as_communicator(), rank),
        }
    }

    #[inline(always)]
    pub(crate) fn any(permit: &Permit, comm: &(impl Communicator + ?Sized)) -> Result<Self> {
        Ok(Self { comm: Comm::of(permit, comm)?, rank: ffi::MPI_ANY_SOURCE })
    }

    #[inline(always)]
    pub(crate) fn at(
        permit: &Permit,
        comm: &(impl Communicator + ?Sized),
        rank: Rank,
    ) -> Result<Self> {
        let comm = Comm::of(permit, comm)?;
        if rank != ffi::MPI_PROC_NULL {
            comm.check_rank(permit, rank)?;
        }
        Ok(Self { comm, rank })
    }

    #[inline(always)]
    pub(super) fn rank(&self) -> Rank {
        self.rank
    }

    /// The communicator, if calls can still be made on it.
    #[inline(always)]
    pub(super) fn comm(&self) -> Result<&Comm> {
        ensure!(
            self.comm.is_usable(),
            Unsupported,
            "its communicator has been disconnected or freed"
        );
        Ok(&self.comm)
    }
}
