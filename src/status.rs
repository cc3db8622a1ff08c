//! What a receive reports.

use mpi::{Rank, Tag};

/// The tag that matches any message in a receive.
pub const ANY_TAG: Tag = mpi::ffi::MPI_ANY_TAG;

/// Where a message came from, and how long it was.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Status {
    pub(crate) source_rank: Rank,
    pub(crate) tag: Tag,
    pub(crate) count: usize,
}

impl Status {
    /// That of a receive from the null peer. Some libraries fill it in otherwise.
    pub(crate) const NULL: Self =
        Self { source_rank: mpi::ffi::MPI_PROC_NULL, tag: ANY_TAG, count: 0 };

    /// The sender's rank in the communicator.
    pub fn source_rank(&self) -> Rank {
        self.source_rank
    }

    /// The message's tag.
    pub fn tag(&self) -> Tag {
        self.tag
    }

    /// How many elements arrived. Unlike rsmpi's count, it can exceed `i32::MAX`.
    pub fn count(&self) -> usize {
        self.count
    }
}
