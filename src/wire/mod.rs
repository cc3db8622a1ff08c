//! A thin layer over MPI: who may call it, errors, datatypes, communicators and requests, and all
//! that differs between libraries. It knows no buffers.

mod communicator;
mod datatype;
mod errors;
mod fence;
mod footprint;
mod function;
pub(crate) mod library;
mod reduction;
mod repeats;
mod request;
mod session;
mod topology;
mod turn;

pub(crate) use communicator::{Anchor, Comm, Overrun, free_litter};
pub(crate) use datatype::{Layout, free_layouts};
pub(crate) use errors::{checked, end_job};
pub(crate) use fence::{Fence, Spare, free_fences};
pub(crate) use function::{Combine, Function, PANIC_EXIT_CODE};
pub(crate) use library::library;
pub(crate) use request::{Arrival, Request};
pub(crate) use session::{Permit, Session};
pub(crate) use topology::Neighbourhood;
pub(crate) use turn::Turns;
