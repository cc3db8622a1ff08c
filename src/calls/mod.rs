//! A file for each family of operations: it checks the arguments, names the parts, and makes the
//! MPI calls.

pub(crate) mod appending;
mod blocks;
mod collective;
mod held_back;
mod large;
mod located;
mod movement;
mod neighbourhood;
mod operator;
mod pairwise;
mod peer;
mod persistent;
pub(crate) mod point_to_point;
pub(crate) mod probed;
mod reduction;
mod shape;
mod sides;

pub(crate) use collective::Collective;
pub(crate) use located::Located;
pub(crate) use movement::Counts;
pub use operator::Operator;
pub(crate) use peer::Peer;
pub(crate) use persistent::Route;
pub(crate) use reduction::Reduction;
