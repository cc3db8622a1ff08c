//! The collectives among the neighbours of a Cartesian or a graph communicator.

use mpi::traits::Communicator;

use crate::calls::{Collective, Counts};
use crate::element::MessageType;
use crate::error::Result;
use crate::lease::{Input, Output};
use crate::ops::ticket::Ticket;

/// Sends the input to each [neighbour](crate::topology), and receives as many elements from each.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let ring = world.create_cartesian_communicator(&[world.size()], &[true], false).unwrap();
/// let mut result = guarded_vec![0; 4];
/// detached::ineighbor_all_gather(&[1, 2], &mut result, &ring)?;
/// assert_eq!(result, [1, 2, 1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn ineighbor_all_gather<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
) -> Result<Ticket> {
    let (input, output) = (input.into(), output.into());
    Collective::among("ineighbor_all_gather", comm)?
        .neighbor_all_gather(input, output, Counts::Equal)
        .map(Ticket::new)
}

/// As [`ineighbor_all_gather`], with the output [divided](super#variable-counts) among the sources.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let ring = world.create_cartesian_communicator(&[world.size()], &[true], false).unwrap();
/// let mut result = guarded_vec![0; 5];
/// detached::ineighbor_all_gather_varcount(&[1, 2], result.part_mut(&[0..2, 3..5])?, &ring)?;
/// assert_eq!(result, [1, 2, 0, 1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn ineighbor_all_gather_varcount<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
) -> Result<Ticket> {
    let (input, output) = (input.into(), output.into());
    Collective::among("ineighbor_all_gather_varcount", comm)?
        .neighbor_all_gather(input, output, Counts::Variable)
        .map(Ticket::new)
}

/// Sends an equal block of the input to each [neighbour](crate::topology), and receives one from each.
///
/// A rank that calls MPI itself matches it with `MPI_Ineighbor_alltoallv`.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let ring = world.create_cartesian_communicator(&[world.size()], &[true], false).unwrap();
/// let mut result = guarded_vec![0; 2];
/// detached::ineighbor_all_to_all(&[1, 2], &mut result, &ring)?;
/// assert_eq!(result, [2, 1]); // what went up comes from below
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn ineighbor_all_to_all<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
) -> Result<Ticket> {
    let (input, output) = (input.into(), output.into());
    Collective::among("ineighbor_all_to_all", comm)?
        .neighbor_all_to_all(input, output, Counts::Equal)
        .map(Ticket::new)
}

/// As [`ineighbor_all_to_all`], with the input [divided](super#variable-counts) among the destinations, and
/// the output among the sources.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let ring = world.create_cartesian_communicator(&[world.size()], &[true], false).unwrap();
/// let mut line = guarded_vec![0, 1, 2, 3, 0];
/// let (edges, ghosts) = line.parts(&[1..2, 3..4], &[0..1, 4..5])?;
/// detached::ineighbor_all_to_all_varcount(edges, ghosts, &ring)?;
/// assert_eq!(line, [3, 1, 2, 3, 1]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn ineighbor_all_to_all_varcount<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
) -> Result<Ticket> {
    let (input, output) = (input.into(), output.into());
    Collective::among("ineighbor_all_to_all_varcount", comm)?
        .neighbor_all_to_all(input, output, Counts::Variable)
        .map(Ticket::new)
}
