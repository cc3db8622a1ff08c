//! Safe non-blocking, zero-copy MPI, on top of [rsmpi](mpi).
//!
//! > The receiver gets the bytes as they were when `isend` was called, whatever the program does
//! > to the buffer afterwards, and no write is lost.
//!
//! ```
//! use guarded_mpi::{GuardedVec, mpi::traits::*};
//!
//! let universe = guarded_mpi::initialize()?;
//! let world = universe.world();
//! let peer = world.this_process();
//!
//! // Owned: the handle holds the buffer, so writing to it does not compile.
//! let receiving = GuardedVec::<f64>::with_capacity(1_000_000).irecv(&peer, 0)?;
//! let sending = GuardedVec::from_elem(1.0, 1_000_000).isend(&peer, 0)?;
//! let mut grid = sending.wait()?;
//! let (inbox, status) = receiving.wait()?;
//! assert_eq!(status.count(), 1_000_000);
//!
//! // Detached: the buffer stays where it is, and a write waits for the send.
//! let receiving = inbox.irecv(&peer, 1)?;
//! grid.isend_detached(&peer, 1)?;
//! grid.fill(2.0);
//! assert_eq!(receiving.wait()?.0[0], 1.0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Start a program with [`run`], so that an error or a panic on one rank ends the whole job.
//!
//! # The three layers
//!
//! | layer | stops | how |
//! |---|---|---|
//! | types | safe code, on a buffer that an [`InFlight`] holds | a compile error |
//! | accessors | safe code, on a buffer with a [`Ticket`] pending | it waits, without a fault |
//! | page protection | raw pointers, C code, other threads | a fault handler holds the thread |
//!
//! A message below [`Config::copy_threshold`] is *staged*: copied to pooled memory instead of
//! protected. A writer that should not wait is *diverted*: it gets its own copy of the pages that
//! it writes, while MPI keeps the old ones. [`OnConflict`] chooses between waiting and diverting.
//!
//! # Where things are
//!
//! | to | use |
//! |---|---|
//! | send | [`isend`](GuardedVec::isend), [`isend_detached`](GuardedVec::isend_detached), [`isend_range`](GuardedVec::isend_range), [`issend`](GuardedVec::issend) |
//! | receive | [`irecv`](GuardedVec::irecv), [`irecv_range`](GuardedVec::irecv_range), [`recv`](GuardedVec::recv) |
//! | reach several peers | [`isend_to_each`](GuardedVec::isend_to_each), [`isend_shards`](GuardedVec::isend_shards), and their twins |
//! | run a collective | [`iall_reduce`](GuardedVec::iall_reduce) and those beside it, [`ibarrier`] |
//! | use a column, a list of indices or a slice, in any operation | [`detached`] |
//! | reduce one value, or by a function | [`detached::iall_reduce_value`], [`Operator`] |
//! | exchange with neighbours | [`topology`] |
//! | collect without knowing the counts | [`gather`](GuardedVec::gather) and those beside it, [`sparse_exchange`](GuardedVec::sparse_exchange) |
//! | repeat a transfer | [`Persistent`], [`PersistentPart`] |
//! | skip the edge of a grid | [`OptionalPeer`] |
//! | send arrays, or receive `bool`s and enums | [`ArrayOf`], [`Unchecked`] |
//! | wait | [`InFlight::wait`], [`set`], `.await` ([`Completion`]) |
//! | write from many threads | [`Shared`] |
//! | tune and observe | [`Config`], [`counters()`] |
//!
//! Peers and communicators are rsmpi's, and the messages are ordinary MPI messages: the other rank
//! can be plain rsmpi or C. `SAFETY.md` has the invariants and the limits.
//!
//! # Features
//!
//! | feature | adds |
//! |---|---|
//! | `ndarray` | array views, and sends and receives of rows, columns and faces |
//! | `derive` | `#[derive(Equivalence)]` and `#[derive(AnyBitPattern)]`: see [`Receivable`] |
//! | `complex` | `num_complex` elements |
//! | `serde` | the `serialized` module, which sends and receives any serializable value |
//! | `user-operations` | only rsmpi's feature of that name, for rsmpi's own calls; it needs libffi. This crate's reductions take an [`Operator`], with no feature |

#![warn(unreachable_pub)]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("guarded-mpi supports only 64-bit Linux: it is built on memfd, mprotect and futex");

mod calls;
mod check;
mod config;
mod counters;
mod element;
mod error;
mod failure;
mod guard;
mod label;
mod lease;
mod ops;
mod pins;
mod progress;
mod report;
mod status;
mod sync;
mod sys;
mod vec;
mod wire;

pub use bytemuck;
pub use calls::Operator;
pub use config::{Config, OnConflict, config, configure};
pub use counters::{Counters, counters};
#[doc(hidden)]
pub use element::fields as __private;
pub use element::{ArrayOf, Element, MessageType, Receivable, Unchecked};
pub use error::{BufferError, Error, ErrorKind, Result};
pub use lease::{InPlace, Input, Output, Packer};
pub use mpi;
#[cfg(feature = "ndarray")]
pub use ndarray;
#[cfg(feature = "complex")]
pub use num_complex;
pub use ops::handle_kinds as kind;
pub use ops::handle_kinds::{Receiving, Sending};
#[cfg(feature = "serde")]
pub use ops::serialized;
pub use ops::{
    Completion, InFlight, Persistent, Tested, Ticket, detached, ibarrier, set, topology,
};
pub use ops::{MaybeInFlight, OptionalPeer, PersistentPart};
pub use progress::{initialize, max_tag, progress, reinstall_fault_handler, run, wait_all};
pub use status::{ANY_TAG, Status};
#[cfg(feature = "ndarray")]
pub use vec::GuardedArray;
pub use vec::{AtomicElement, GuardedVec, IntoIter, PartIndex, Shared, Strided};
pub use vec::{Drain, ExtractIf, Splice};

#[cfg(doctest)]
#[doc = include_str!("../docs/moving-from-rsmpi.md")]
struct MovingFromRsmpi;

#[cfg(all(doctest, feature = "ndarray"))]
#[doc = include_str!("../docs/guide.md")]
struct Guide;
