//! One-sided operations: a rank's part in a window, and the table that a host shares.
//!
//! | file | job |
//! |---|---|
//! | `phase`, `departure` | what may be done now, and why a rank has left |
//! | `arithmetic`, `motion` | the operators, on the processor, and what a transfer does |
//! | `mapped`, `by_mpi`, `link` | the two ways to reach other ranks, of which a window has one |
//! | `member`, `registry` | what a rank knows of a window, and when that is freed |
//! | `gathering`, `creation`, `meeting` | the collective calls |
//! | `transfer`, `locks` | the calls that need no other rank |
//! | `pulse` | how often a wait polls |
//! | `membership` | the owner of it all, which keeps the pages' protection in step |
//! | `table` | one read-only copy for each host |
//!
//! No rank passes a change of phase unless every rank has arrived with the same wish, after
//! completing its operations. A rank that fails or leaves never arrives again, and its memory is
//! kept until every other rank has left too.

mod arithmetic;
mod by_mpi;
mod creation;
mod departure;
mod gathering;
mod link;
mod locks;
mod mapped;
mod meeting;
mod member;
mod membership;
mod motion;
mod phase;
mod pulse;
mod registry;
mod table;
mod transfer;

pub(crate) use arithmetic::{Fetch, Number};
pub(crate) use locks::Held;
pub(crate) use member::Member;
pub(crate) use membership::Membership;
pub(crate) use motion::Motion;
pub(crate) use phase::Phase;
pub(crate) use table::host_table;
pub(crate) use transfer::Remote;
