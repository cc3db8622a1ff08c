//! The collectives that combine elements.

use mpi::traits::{Communicator, Root};

use crate::calls::{Collective, Counts, Operator, Reduction};
use crate::element::MessageType;
use crate::error::Result;
use crate::lease::{InPlace, Input, Output};
use crate::ops::ticket::Ticket;

/// Combines the ranks' inputs, element by element, into the root's output.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # use guarded_mpi::mpi::collective::SystemOperation;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let root = world.process_at_rank(0);
/// let mut result = guarded_vec![0; 2];
/// detached::ireduce(&[1, 2], &mut result, &root, SystemOperation::sum())?;
/// assert_eq!(result, [1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn ireduce<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    root: &impl Root,
    operator: impl Into<Operator<T>>,
) -> Result<Ticket> {
    let (input, output, operator) = (input.into(), output.into(), operator.into());
    Collective::rooted("ireduce", root)?
        .reduce(Reduction::Whole, input, output, operator)
        .map(Ticket::new)
}

/// Combines the ranks' inputs, element by element, into every rank's output.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # use guarded_mpi::mpi::collective::SystemOperation;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let mut result = guarded_vec![0; 2];
/// detached::iall_reduce(&[1, 2], &mut result, &world, SystemOperation::sum())?;
/// assert_eq!(result, [1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iall_reduce<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
    operator: impl Into<Operator<T>>,
) -> Result<Ticket> {
    let (input, output, operator) = (input.into(), output.into(), operator.into());
    Collective::among("iall_reduce", comm)?
        .reduce(Reduction::Whole, input, output, operator)
        .map(Ticket::new)
}

/// Shorthand for [`iall_reduce`] with the input [`InPlace`]: the result replaces the elements.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # use guarded_mpi::mpi::collective::SystemOperation;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let mut values = guarded_vec![1, 2, 3];
/// detached::iall_reduce_in_place(values.part_mut(1..)?, &world, SystemOperation::max())?;
/// assert_eq!(values, [1, 2, 3]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iall_reduce_in_place<'o, T: MessageType>(
    buffer: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
    operator: impl Into<Operator<T>>,
) -> Result<Ticket> {
    let (buffer, operator) = (buffer.into(), operator.into());
    Collective::among("iall_reduce_in_place", comm)?
        .reduce(Reduction::Whole, InPlace.into(), buffer, operator)
        .map(Ticket::new)
}

/// Combines the inputs of the ranks up to and including this one.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # use guarded_mpi::mpi::collective::SystemOperation;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let mut result = guarded_vec![0; 2];
/// detached::iscan(&[1, 2], &mut result, &world, SystemOperation::sum())?;
/// assert_eq!(result, [1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iscan<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
    operator: impl Into<Operator<T>>,
) -> Result<Ticket> {
    let (input, output, operator) = (input.into(), output.into(), operator.into());
    Collective::among("iscan", comm)?
        .reduce(Reduction::Scan, input, output, operator)
        .map(Ticket::new)
}

/// Combines the inputs of the ranks before this one. MPI leaves rank 0's output unspecified.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # use guarded_mpi::mpi::collective::SystemOperation;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let mut result = guarded_vec![0; 2];
/// detached::iexclusive_scan(&[1, 2], &mut result, &world, SystemOperation::sum())?;
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iexclusive_scan<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
    operator: impl Into<Operator<T>>,
) -> Result<Ticket> {
    let (input, output, operator) = (input.into(), output.into(), operator.into());
    Collective::among("iexclusive_scan", comm)?
        .reduce(Reduction::ExclusiveScan, input, output, operator)
        .map(Ticket::new)
}

/// Combines the ranks' inputs, and gives each rank an equal block of the result.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # use guarded_mpi::mpi::collective::SystemOperation;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let mut result = guarded_vec![0; 2];
/// detached::ireduce_scatter_block(&[1, 2], &mut result, &world, SystemOperation::sum())?;
/// assert_eq!(result, [1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn ireduce_scatter_block<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
    operator: impl Into<Operator<T>>,
) -> Result<Ticket> {
    let (input, output, operator) = (input.into(), output.into(), operator.into());
    Collective::among("ireduce_scatter_block", comm)?
        .reduce_scatter(input, output, operator, Counts::Equal)
        .map(Ticket::new)
}

/// As [`ireduce_scatter_block`], with the input [divided](super#variable-counts) among the ranks, alike on each.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # use guarded_mpi::mpi::collective::SystemOperation;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let mut result = guarded_vec![0; 2];
/// let input = guarded_mpi::Input::from(&[1, 2]).split(&[2])?;
/// detached::ireduce_scatter(input, &mut result, &world, SystemOperation::sum())?;
/// assert_eq!(result, [1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn ireduce_scatter<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
    operator: impl Into<Operator<T>>,
) -> Result<Ticket> {
    let (input, output, operator) = (input.into(), output.into(), operator.into());
    Collective::among("ireduce_scatter", comm)?
        .reduce_scatter(input, output, operator, Counts::Variable)
        .map(Ticket::new)
}
