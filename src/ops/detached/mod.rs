//! The operations that leave your buffers with you, and take any part of them.
//!
//! There are two ways to start an operation:
//!
//! | call | the buffer | returns | a write in flight |
//! |---|---|---|---|
//! | a method, such as `v.isend(&peer, 0)` | moves into the handle | an [`InFlight`](crate::InFlight) | does not compile |
//! | a function here, such as `detached::isend(&v, &peer, 0)` | stays with you | a [`Ticket`](crate::Ticket) | waits for the operation |
//!
//! The ticket may be dropped: the operation goes on. Only an access to the elements that are in
//! flight waits, and the others stay usable.
//!
//! The methods that borrow a buffer are shorthand for these functions:
//!
//! | shorthand | for |
//! |---|---|
//! | `v.isend_detached(&peer, tag)` | `detached::isend(&v, &peer, tag)` |
//! | `v.isend_range(2..9, &peer, tag)` | `detached::isend(v.part(2..9)?, &peer, tag)` |
//! | `v.issend_range(2..9, &peer, tag)` | `detached::issend(v.part(2..9)?, &peer, tag)` |
//! | `v.irecv_range(2..9, &peer, tag)` | `detached::irecv(v.part_mut(2..9)?, &peer, tag)` |
//! | `isend_part` and `irecv_part`, with `ndarray` | the same, for a row, a column or a face |
//!
//! # Parts
//!
//! An operation reads an [`Input`](crate::Input) and writes an [`Output`](crate::Output):
//!
//! | elements | input | output |
//! |---|---|---|
//! | a whole `GuardedVec` | `&v` | `&mut v` |
//! | a range | `v.part(2..9)?` | `v.part_mut(2..9)?` |
//! | several ranges | `v.part(&[6..9, 0..2])?` | `v.part_mut(&[6..9, 0..2])?` |
//! | a column or a face: see [`Strided`](crate::Strided) | `v.part(&face)?` | `v.part_mut(&face)?` |
//! | a list of indices | `v.part(&[7, 0, 3])?` | `v.part_mut(&[7, 0, 3])?` |
//! | a part of a `GuardedArray` | `a.part(s![.., 1])?` | `a.part_mut(s![.., 0])?` |
//! | one value, a slice, an array, a `Vec`, or an `ndarray` array or view | `&values` | [`Output::with_plain`](crate::Output::with_plain) |
//! | what a closure pushes | [`Input::packed`](crate::Input::packed) | |
//!
//! [`parts`](crate::GuardedVec::parts) gives an input and an output in one buffer. A message holds
//! only the elements, so the two ends need not name them in the same way.
//!
//! MPI uses a large range, or a very large block of an array, where it lies. Any other part is
//! copied once, to or from memory that the crate keeps for MPI.
//!
//! ```
//! # use guarded_mpi::{guarded_vec, mpi::traits::*};
//! # let universe = guarded_mpi::initialize()?;
//! # let world = universe.world();
//! # let peer = world.this_process();
//! use guarded_mpi::detached;
//!
//! // Four cells, and two ghosts.
//! let mut cells = guarded_vec![10, 11, 12, 13, 0, 0];
//! detached::irecv(cells.part_mut(4..)?, &peer, 0)?;
//! detached::isend(cells.part(&[3, 0])?, &peer, 0)?;
//! assert_eq!(cells[..4], [10, 11, 12, 13]); // does not wait
//! assert_eq!(cells[4..], [13, 10]); // waits for the message
//! # Ok::<(), guarded_mpi::Error>(())
//! ```
//!
//! # Collectives
//!
//! Every rank makes the same call. What only the root uses is ignored elsewhere, so pass an empty
//! buffer there. As in MPI, they do not match rsmpi's blocking collectives, only its `immediate_`
//! ones. A reduction takes a `SystemOperation` or an [`Operator`](crate::Operator), and the
//! `_value` forms need no buffer. With [`InPlace`](crate::InPlace) for its input, a gather, a
//! scatter or a reduction works within its output.
//!
//! # Variable counts
//!
//! A `_varcount` collective divides a side among its peers in one of three ways:
//!
//! | part | peer `i` has |
//! |---|---|
//! | any, with [`split(&counts)`](crate::Input::split) | the next `counts[i]` elements |
//! | a list of ranges | range `i`: they may be in any order, with gaps, and large ones are used in place |
//! | a list of [`Strided`](crate::Strided) boxes, or of `s![]` | box `i`, as with `MPI_Alltoallw`; a rank that calls MPI itself still makes the `v` call, such as `MPI_Ialltoallv` |
//! | any other | an equal block |
//!
//! If the receivers do not know the counts, use [`GuardedVec::gather`](crate::GuardedVec::gather),
//! [`all_gather`](crate::GuardedVec::all_gather) or [`all_to_all`](crate::GuardedVec::all_to_all).
//!
//! # Large collectives
//!
//! A collective may have more than 2^31 elements, also on an MPI that cannot count so many. The other
//! ranks can still be plain MPI, except as this table says:
//!
//! | large collective | what differs |
//! |---|---|
//! | reduce, all-reduce and the scans | It is one call for each GiB, which a plain rank must make too. |
//! | reduce-scatter | It is a reduce to each rank in turn, in such pieces. |
//! | broadcast of 2 GiB or more, on Intel MPI and on MPICH before 5 | It goes in such pieces too, because the library's own call fails. |
//! | scatter of 2 GiB or more in all, on MPICH before 5 | It is an `MPI_Iscatterv`, for the same reason. |
//! | `_varcount` all-gather, on Intel MPI and on MPICH before 5 | Where the library's own call would fail, every rank must use this crate. |
//! | `_varcount` all-gather, on Open MPI 4 and 5 | If a block is empty, every rank must use this crate. |
//! | `_varcount` scatter, on Open MPI 4 and 5 | If another rank's block is empty, the counts must have a common divisor, in which the blocks can be counted with an `i32`. Otherwise the call fails. |
//! | any `_varcount` form, on another MPI older than MPI 4, or with `hcoll` or `ucc` | An all-gather needs this crate on every rank, and the others such a divisor. |
//!
//! # Errors
//!
//! A bad rank, tag or length, an element that would be received twice, a reduction that MPI does
//! not define, or a collective on an inter-communicator is an `Err` that names it. The call then
//! fails before MPI sees it, and the other ranks wait until this one calls again.

mod message;
mod movement;
mod neighbourhood;
mod reduction;
mod value;

pub use message::{irecv, isend, issend};
pub use movement::{
    iall_gather, iall_gather_varcount, iall_to_all, iall_to_all_varcount, ibroadcast, igather,
    igather_varcount, iscatter, iscatter_varcount,
};
pub use neighbourhood::{
    ineighbor_all_gather, ineighbor_all_gather_varcount, ineighbor_all_to_all,
    ineighbor_all_to_all_varcount,
};
pub use reduction::{
    iall_reduce, iall_reduce_in_place, iexclusive_scan, ireduce, ireduce_scatter,
    ireduce_scatter_block, iscan,
};
pub use value::{
    iall_max_location, iall_min_location, iall_reduce_value, iexclusive_scan_value, ireduce_value,
    iscan_value,
};
