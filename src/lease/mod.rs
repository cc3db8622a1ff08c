//! A buffer's region, and lending its bytes to an operation, in place or staged. It knows no MPI.
//!
//! Every operation goes through [`Outgoing`] and [`Incoming`], or a [`BriefLease`], so this is where
//! the promise is kept.

mod block_list;
mod brief;
mod caveats;
mod copy;
mod exhibit;
mod idle;
mod incoming;
mod landing;
mod lattice;
mod memory;
mod outgoing;
mod part;
#[cfg(feature = "ndarray")]
mod plain_view;
mod region;
mod rotation;
mod selection;
mod sides;
mod slabs;
mod staging;
mod sub_block;
mod validation;

pub(crate) use block_list::BlockList;
pub(crate) use brief::{BriefInput, BriefLease, BriefOutput};
pub(crate) use exhibit::{Exhibit, Rule, broken_rule};
pub(crate) use incoming::{Incoming, NO_OUTPUT};
pub(crate) use lattice::Lattice;
pub(crate) use outgoing::{NO_INPUT, Outgoing};
pub(crate) use part::{Loan, Part, Role, SliceRecord, Terms};
pub(crate) use region::{Claimant, Need, Notes, Region};
pub(crate) use selection::Selection;
pub(crate) use sides::PackingRoom;
pub use sides::{InPlace, Input, Output, Packer};
pub(crate) use staging::limit_for;
