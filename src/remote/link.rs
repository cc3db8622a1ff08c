//! How a rank reaches the others. All ranks of a window use the same way, since an atomic of one is
//! not atomic against the other's.

use super::by_mpi::ByMpi;
use super::mapped::Mapped;
use crate::error::{Error, Result};
use crate::guard::{Access, Boards};
use crate::progress::enter;

pub(super) enum Link {
    Mapped(Mapped),
    ByMpi(ByMpi),
}

impl Link {
    /// Completes this rank's operations at `rank`, or at all.
    #[inline]
    pub(super) fn flush(&self, rank: Option<usize>) -> Result<()> {
        match self {
            Self::Mapped(_) => Ok(()),
            Self::ByMpi(link) => link.elements.flush(&enter()?, rank),
        }
    }

    /// After this rank has used its elements as a slice, and before it does.
    #[inline]
    pub(super) fn sync(&self) -> Result<()> {
        match self {
            Self::Mapped(_) => Ok(()),
            Self::ByMpi(link) => link.elements.sync(&enter()?),
        }
    }
}

impl Boards for Link {
    type Error = Error;

    #[inline]
    fn access(&self, rank: usize, word: usize, access: Access) -> Result<usize> {
        match self {
            Self::Mapped(link) => Ok(access.apply(link.word(rank, word))),
            Self::ByMpi(link) => link.access(&enter()?, rank, word, access),
        }
    }
}
