//! `GUARDED_MPI_CHECK=1`: finds ranks that disagree or wait for each other, and names their lines.
//!
//! | file | job |
//! |---|---|
//! | `judge` | the decisions and their words, with no MPI |
//! | `post`, `letters` | the check's own messages, on a communicator of its own |
//! | `lineage` | a name for each communicator, on which its ranks agree |
//! | `types` | the signature of a datatype, and a sample of a message |
//! | `notes` | the note beside each message |
//! | `agreement` | the sum beside each collective |
//! | `watch` | what an operation carries, and when it may end |
//! | `waits`, `survey` | who waits for what here, and asking the other ranks |
//! | `windows`, `conflicts`, `talk` | one-sided operations, which of them race, and what could order them |
//! | `alarm` | one report for the whole job |
//! | `desk` | the check's work between operations, its start and its end |
//! | `plain` | sees the MPI calls that are not this crate's |
//!
//! A lock that is held across an MPI call is only tried, so that code which MPI calls back cannot
//! wait for one. Only finalize and the freeing of a communicator wait for theirs.

mod agreement;
mod alarm;
mod conflicts;
mod desk;
mod judge;
mod letters;
mod lineage;
mod notes;
mod plain;
mod post;
mod survey;
mod talk;
mod types;
mod waits;
mod watch;
mod windows;

pub(crate) use agreement::{Lengths, Shape};
pub(crate) use desk::{finish, serve, start};
pub(crate) use judge::digest_bytes;
pub(crate) use lineage::remember;
pub(crate) use plain::see_plain_calls;
pub(crate) use post::is_on;
pub(crate) use talk::note_talk;
pub(crate) use waits::{Awaited, LockClaim, Waiting};
pub(crate) use watch::{Watch, sender_of};
pub(crate) use windows::{Use, WindowWatch};
