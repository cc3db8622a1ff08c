//! A thin layer over MPI: who may call it, errors, datatypes, communicators and requests, and all
//! that differs between libraries. It knows no buffers.

mod communicator;
mod datatype;
mod errors;
mod fence;
mod footprint;
mod function;
mod helper_threads;
mod large_counts;
mod library;
mod owned_datatype;
mod peer_types;
mod reduction;
mod repeats;
mod request;
mod session;
mod slab;
mod topology;
mod turn;
mod window;

pub(crate) use communicator::{Anchor, Comm, Overrun, communicators_seen, free_litter};
pub(crate) use datatype::{Layout, free_layouts};
pub(crate) use errors::{checked, end_job, is_our_call};
pub(crate) use fence::{Fence, Spare, free_fences};
pub(crate) use function::{Combine, Function, PANIC_EXIT_CODE, is_in_operator};
pub(crate) use helper_threads::{
    are_helpers_dismissed, as_helper, dismiss_helpers, dismiss_helpers_at_finalize,
};
pub(crate) use large_counts::{LargeCall, LargeCounts, Varying, largest_count};
pub(crate) use library::sends_pairwise;
pub(crate) use library::{Containment, least_quick_sub_block, library};
pub(crate) use library::{overflows_in_all_gather, overflows_in_broadcast, overflows_in_scatter};
pub(crate) use owned_datatype::Datatype;
pub(crate) use peer_types::PeerTypes;
pub(crate) use reduction::envelope;
pub(crate) use repeats::learn_repeats_early;
pub(crate) use request::{Arrival, Request};
pub(crate) use session::{Permit, Session, new_key};
pub(crate) use slab::Slab;
pub(crate) use topology::Neighbourhood;
pub(crate) use turn::Turns;
pub(crate) use window::{CommKey, Crank, Pieces, Win};
