//! Non-blocking MPI in safe Rust, without copying large messages. It adds to [rsmpi](mpi).
//!
//! > The receiver gets the bytes as they were when `isend` was called, whatever the program does
//! > to the buffer afterwards, and no write is lost.
//!
//! Keep your data in a [`GuardedVec`], which you use like a `Vec`. One rule then covers every
//! operation: **a method that takes the buffer returns an [`InFlight`], and a [`detached`] function
//! leaves the buffer with you and takes any part of it.**
//!
//! ```
//! use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
//!
//! guarded_mpi::run(|world| {
//!     let peer = world.this_process();
//!
//!     // A method takes the buffer, so writing to it before `wait` does not compile.
//!     let receiving = guarded_vec![0.0; 1000].irecv(&peer, 0)?;
//!     let sending = guarded_vec![1.0; 1000].isend(&peer, 0)?;
//!     let mut grid = sending.wait()?;
//!     let (mut inbox, status) = receiving.wait()?;
//!     assert_eq!(status.count(), 1000);
//!
//!     // A `detached` function leaves it with you, and an access waits if it has to.
//!     detached::irecv(inbox.part_mut(..10)?, &peer, 1)?;
//!     detached::isend(grid.part(990..)?, &peer, 1)?;
//!     grid.fill(2.0);
//!     assert_eq!(inbox[0], 1.0);
//!     Ok(())
//! });
//! ```
//!
//! [`run`] starts MPI, and ends the whole job if one rank fails. Peers and communicators are
//! rsmpi's, and messages are ordinary MPI messages, so the other rank can be plain rsmpi or C.
//! New users should start with `docs/guide.md`, which builds a small solver.
//!
//! # A write that meets a message
//!
//! | the write | what happens |
//! |---|---|
//! | safe code, to a buffer that an [`InFlight`] holds | it does not compile |
//! | safe code, to elements of a [`detached`] operation | it waits for the operation |
//! | a raw pointer, C code or another thread | the pages are protected, so it waits too |
//!
//! A send under 1 MiB is copied as it starts, so no write waits for it. With [`OnConflict`], a
//! writer gets its own copy of the pages instead of waiting, or is reported. `SAFETY.md` has the
//! guarantees and their limits.
//!
//! # Where things are
//!
//! | to | use |
//! |---|---|
//! | send and receive a buffer | [`GuardedVec::isend`], [`GuardedVec::irecv`] |
//! | send and receive a range, a column, a list of indices, a slice or one value | [`detached::isend`], [`detached::irecv`] |
//! | receive a message of unknown length | [`GuardedVec::irecv_append`], [`GuardedVec::recv`] |
//! | keep a buffer in a struct's field | [`MaybeInFlight`] |
//! | send your own structs and enums | [`message_type!`] |
//! | work on a grid | `GuardedArray` with the `ndarray` feature, or [`Strided`] |
//! | run a collective | a method such as [`GuardedVec::iall_reduce`], a function such as [`detached::iall_reduce`], [`ibarrier`] |
//! | reduce one value, or by your own function | [`detached::iall_reduce_value`], [`Operator`] |
//! | collect without knowing the counts | [`GuardedVec::gather`], [`all_gather`](GuardedVec::all_gather), [`all_to_all`](GuardedVec::all_to_all), [`sparse_exchange`](GuardedVec::sparse_exchange) |
//! | exchange with neighbours | [`topology`], and [`OptionalPeer`] at the edge of a grid |
//! | repeat a transfer | [`Persistent`], [`PersistentPart`] |
//! | read and write another rank's memory | [`window`] |
//! | wait | [`InFlight::wait`], [`Ticket::wait`], [`set`] for several, or `.await` |
//! | write from many threads | [`Shared`] |
//! | tune and observe | [`Config`], [`counters()`] |
//!
//! You need no other spelling. [`isend_detached`](GuardedVec::isend_detached),
//! [`isend_range`](GuardedVec::isend_range) and [`irecv_range`](GuardedVec::irecv_range) are
//! shorthand for `detached` functions. [`isend_to_each`](GuardedVec::isend_to_each) and
//! [`isend_shards`](GuardedVec::isend_shards) start one send for each peer, under one handle.
//!
//! # Features
//!
//! | feature | adds |
//! |---|---|
//! | `ndarray` | `GuardedArray`, and ndarray's arrays and views as inputs |
//! | `serde` | the `serialized` module, which sends any serializable value |
//! | `complex` | `num_complex` elements |
//! | `derive` | rsmpi's `#[derive(Equivalence)]` and bytemuck's derives; [`message_type!`] needs neither |
//! | `user-operations` | rsmpi's feature of that name, for rsmpi's own calls; it needs libffi. An [`Operator`] needs no feature |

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
mod remote;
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
pub use ops::window;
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
