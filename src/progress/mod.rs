//! Pending operations: starting them, waiting for them, the helper threads, and the end of a job.
//!
//! Locks are taken in this order: mailbox, guard, then the pools. The lifecycle's is taken alone.
//! None is held across an MPI call, so the warden can serve a fault that is taken inside MPI, and
//! code that MPI calls back can use the crate.

mod admit;
mod attach;
mod bell;
mod call_context;
mod checking;
mod driver;
mod entry_points;
mod faults;
mod finalize;
mod handle;
mod helpers;
mod late_start;
mod linger;
mod operation;
mod outcome;
mod pace;
mod pending;
mod receive_order;
mod serving;
mod start_operation;
mod summary;
mod unseen_failures;
mod user_line;
mod waiter;

pub(crate) use admit::{admit, admit_all, expose, ready_for_slice};
pub(crate) use call_context::Launch;
pub(crate) use entry_points::enter;
pub use entry_points::{initialize, max_tag, progress, reinstall_fault_handler, run, wait_all};
pub(crate) use handle::{Handle, awaited, cancel_orphan, completed, oldest_first};
pub(crate) use late_start::LateStart;
pub(crate) use operation::{Family, Plan};
pub(crate) use outcome::Outcome;
pub(crate) use pace::{look_thoroughly, spin_until, wait_until};
pub(crate) use pending::{reap_all, tidy};
pub(crate) use receive_order::Pattern;
pub(crate) use serving::{
    Farewell, Service, at_finalize, expect_faults, move_along, test_all, test_one_sided,
};
pub(crate) use start_operation::{launch, launch_brief};
