//! How messages describe an operation.

use std::fmt;
use std::panic::Location;

use mpi::{Rank, Tag};

/// A public call: its name, and the line of the program that made it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Call {
    pub(crate) name: &'static str,
    pub(crate) site: &'static Location<'static>,
}

impl Call {
    #[track_caller]
    #[inline]
    pub(crate) fn here(name: &'static str) -> Self {
        Self { name, site: Location::caller() }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Peers {
    /// The first rank, how many there are, and the tag.
    To(Rank, u32, Tag),
    From(Rank, u32, Tag),
    Root(Rank),
    All,
    /// The rank whose elements a one-sided operation uses.
    Window(Rank),
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Label {
    pub(crate) call: Call,
    pub(crate) peers: Peers,
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.call.name)?;
        match self.peers {
            Peers::To(rank, count, tag) | Peers::From(rank, count, tag) => {
                f.write_str(if matches!(self.peers, Peers::To(..)) { " to " } else { " from " })?;
                match rank {
                    mpi::ffi::MPI_ANY_SOURCE => f.write_str("any peer")?,
                    _ => write!(f, "peer {rank}")?,
                }
                if count > 1 {
                    write!(f, " and {} more", count - 1)?;
                }
                match tag {
                    crate::status::ANY_TAG => f.write_str(", any tag")?,
                    _ => write!(f, ", tag {tag}")?,
                }
            }
            Peers::Root(root) => write!(f, " with root {root}")?,
            Peers::All => {}
            Peers::Window(rank) => write!(f, " on the window of rank {rank}")?,
        }
        write!(f, " (started at {})", self.call.site)
    }
}
