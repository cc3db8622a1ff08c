//! A buffer's region, and lending its bytes to an operation, in place or staged. It knows no MPI.
//!
//! Every operation goes through [`Outgoing`] and [`Incoming`], so this is where the promise is kept.

mod copy;
mod incoming;
mod landing;
mod lattice;
mod memory;
mod outgoing;
mod part;
mod region;
mod selection;
mod sides;
mod staging;

pub(crate) use incoming::Incoming;
pub(crate) use lattice::Lattice;
pub(crate) use outgoing::Outgoing;
pub(crate) use part::{Loan, Part, Role, SliceRecord, Terms};
pub(crate) use region::{Claimant, Notes, Region};
pub(crate) use selection::Selection;
pub use sides::{Input, Output, Packer};
