//! The handles, and a file for each family of operations.

mod append;
#[cfg(feature = "ndarray")]
mod array;
mod checked;
mod collective;
pub mod detached;
mod future;
pub mod handle_kinds;
mod in_flight;
mod maybe_in_flight;
mod one_message;
mod optional_peer;
mod persistent;
mod persistent_part;
mod receive;
mod send;
#[cfg(feature = "serde")]
pub mod serialized;
pub mod set;
mod several_peers;
#[cfg(feature = "ndarray")]
mod shaped;
mod sparse;
mod test_result;
mod ticket;
pub mod topology;
mod unknown_counts;
pub mod window;

pub use collective::ibarrier;
pub use future::Completion;
pub use in_flight::InFlight;
pub use maybe_in_flight::MaybeInFlight;
pub use optional_peer::OptionalPeer;
pub use persistent::Persistent;
pub use persistent_part::PersistentPart;
pub use test_result::Tested;
pub use ticket::Ticket;
