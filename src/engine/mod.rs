//! Pending operations, staging, the helper threads and finalize: the only caller of MPI.
//!
//! Locks are taken in this order: lifecycle, mailbox, guard, then the pools. The warden takes
//! all but the first, and those are never held across an MPI call, so a fault taken inside MPI can
//! always be served.

pub(crate) mod collective;
mod copy;
mod datatype;
mod driver;
mod errors;
mod faults;
mod fence;
mod finalize;
mod handle;
mod label;
mod launch;
mod lease;
mod memory;
mod operation;
mod part;
pub(crate) mod persistent;
pub(crate) mod point_to_point;
mod region;
mod report;
mod runtime;
mod staging;
mod transport;
mod waiter;

pub use faults::reinstall_fault_handler;
pub(crate) use handle::{Handle, completed, spin_until};
pub use handle::{progress, wait_all};
pub(crate) use label::Call;
pub(crate) use operation::Statuses;
pub(crate) use part::{Input, Output};
pub(crate) use region::Region;
pub use runtime::initialize;
pub(crate) use staging::staging_bytes;
