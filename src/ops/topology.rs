//! Communicators whose ranks have neighbours, for the `ineighbor_` collectives in
//! [`detached`](crate::detached).
//!
//! rsmpi's `create_cartesian_communicator` makes a grid, and [`graph`] makes any other pattern. A
//! collective's input has a block for each destination and its output one for each source, in the
//! order that [`neighbors`] gives.
//!
//! In a grid, both lists have the lower and then the upper neighbour along each axis. What is sent
//! downwards arrives as from above, also along a periodic axis of one or two ranks, where the two
//! neighbours are the same. Past an edge that is not periodic, the block is there but nothing is
//! sent, and the output stays as it was.

use mpi::Rank;
use mpi::collective::SystemOperation;
use mpi::ffi::MPI_PROC_NULL;
use mpi::topology::SimpleCommunicator;
use mpi::traits::Communicator;

use super::detached::iall_reduce_value;
use crate::calls::Collective;
use crate::error::{Error, ErrorKind, Result};
use crate::progress::enter;
use crate::vec::GuardedVec;
use crate::wire::Comm;

/// A rank's neighbours, in the order of their blocks. `None` is past the edge of a grid.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Neighbors {
    /// The ranks that it receives from.
    pub sources: Vec<Option<Rank>>,
    /// The ranks that it sends to.
    pub destinations: Vec<Option<Rank>>,
}

/// This rank's neighbours in a Cartesian or a graph communicator.
///
/// # Errors
/// If `comm` is neither, or MPI cannot be called.
///
/// # Examples
/// ```
/// # use guarded_mpi::mpi::traits::*;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let tube = world.create_cartesian_communicator(&[1, 1], &[true, false], false).unwrap();
/// assert_eq!(guarded_mpi::topology::neighbors(&tube)?.sources, [Some(0), Some(0), None, None]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn neighbors(comm: &(impl Communicator + ?Sized)) -> Result<Neighbors> {
    let permit = enter()?;
    let found = Comm::of(&permit, comm)?.neighbourhood(&permit)?;
    let [sources, destinations] = [found.sources, found.destinations].map(|ranks| {
        ranks.into_iter().map(|rank| (rank != MPI_PROC_NULL).then_some(rank)).collect()
    });
    Ok(Neighbors { sources, destinations })
}

/// A communicator with the ranks of `comm`, in which this one receives from `sources` and sends to
/// `destinations`. Every rank makes the call.
///
/// A rank may be its own neighbour, or a neighbour several times: its blocks then keep their order.
///
/// # Errors
/// On every rank, if any lists a rank that is not in `comm`, or the two ends of an edge disagree.
/// Also if `comm` is an inter-communicator, or MPI cannot be called.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let (rank, size) = (world.rank(), world.size());
/// let (previous, next) = ((rank + size - 1) % size, (rank + 1) % size);
/// let ring = guarded_mpi::topology::graph(&world, &[previous], &[next])?;
/// let mut heard = guarded_vec![-1];
/// detached::ineighbor_all_gather(&[rank], &mut heard, &ring)?;
/// assert_eq!(heard, [previous]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[track_caller]
pub fn graph(
    comm: &(impl Communicator + ?Sized),
    sources: &[Rank],
    destinations: &[Rank],
) -> Result<SimpleCommunicator> {
    let rank = Collective::among("graph", comm)?.rank() as Rank;
    // Each edge is added at one end and subtracted at the other, which takes only one reduction.
    let added = destinations.iter().map(|&to| fingerprint(rank, to));
    let subtracted = sources.iter().map(|&from| fingerprint(from, rank).wrapping_neg());
    let balance = added.chain(subtracted).fold(0, u64::wrapping_add);
    if iall_reduce_value(balance, comm, SystemOperation::sum())?.wait()? != 0 {
        return Err(first_fault(comm, sources, destinations)?);
    }
    let permit = enter()?;
    // SAFETY: it is an intra-communicator, and the fingerprints of the edges have cancelled.
    unsafe { Comm::of(&permit, comm)?.graph(&permit, sources, destinations) }
}

/// SplitMix64's mixer, so that a sum of these is 0 by chance only once in 2^64.
fn fingerprint(from: Rank, to: Rank) -> u64 {
    let edge = u64::from(from.cast_unsigned()) << 32 | u64::from(to.cast_unsigned());
    let mixed = edge.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ mixed >> 31
}

/// What is wrong with the lists, in the same words on every rank.
#[cold]
#[track_caller]
fn first_fault(
    comm: &(impl Communicator + ?Sized),
    sources: &[Rank],
    destinations: &[Rank],
) -> Result<Error> {
    let (rank, size) = {
        let collective = Collective::among("graph", comm)?;
        (collective.rank() as Rank, collective.size() as Rank)
    };
    let stranger = sources.iter().chain(destinations).find(|peer| !(0..size).contains(peer));
    let own = stranger.map(|&stranger| [rank, stranger]);
    let (strangers, _) = GuardedVec::all_gather(own.as_slice().as_flattened(), comm)?;
    if let [lister, stranger, ..] = strangers[..] {
        let message = format_args!(
            "rank {lister} lists rank {stranger}, which is not in a communicator of {size} ranks"
        );
        return Ok(Error::new(ErrorKind::InvalidRank, message));
    }

    let times = |list: &[Rank], peer| list.iter().filter(|&&listed| listed == peer).count() as Rank;
    let listed: Vec<Rank> = (0..size).map(|to| times(destinations, to)).collect();
    let (claimed, _) = GuardedVec::all_to_all(&listed, comm)?;
    let mut edges =
        (0..size).map(|from| [from, rank, claimed[from as usize], times(sources, from)]);
    let own = edges.find(|[.., sent, received]| sent != received);
    let (faults, _) = GuardedVec::all_gather(own.as_slice().as_flattened(), comm)?;
    let [from, to, sent, received] = *faults.first_chunk().expect("some edge has not cancelled");
    let message = format_args!(
        "rank {from} lists rank {to} as a destination {sent} time(s), but rank {to} lists rank {from} as a source {received} time(s)"
    );
    Ok(Error::new(ErrorKind::InvalidRank, message))
}
