//! The collectives that only move elements.

use mpi::traits::{Communicator, Root};

use crate::calls::{Collective, Counts};
use crate::element::MessageType;
use crate::error::Result;
use crate::lease::{Input, Output};
use crate::ops::ticket::Ticket;

/// Copies the root's elements into every other rank's, which are as many.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let root = world.process_at_rank(0);
/// let mut values = guarded_vec![1, 2, 3];
/// detached::ibroadcast(values.part_mut(..2)?, &root)?;
/// assert_eq!(values, [1, 2, 3]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn ibroadcast<'o, T: MessageType>(
    buffer: impl Into<Output<'o, T>>,
    root: &impl Root,
) -> Result<Ticket> {
    let buffer = buffer.into();
    Collective::rooted("ibroadcast", root)?.broadcast(buffer).map(Ticket::new)
}

/// Joins the ranks' inputs, of equal length, in the root's output.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let root = world.process_at_rank(0);
/// let mut result = guarded_vec![0; 2];
/// detached::igather(&[1, 2], &mut result, &root)?;
/// assert_eq!(result, [1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn igather<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    root: &impl Root,
) -> Result<Ticket> {
    let (input, output) = (input.into(), output.into());
    Collective::rooted("igather", root)?.gather(input, output, Counts::Equal).map(Ticket::new)
}

/// As [`igather`], with the root's output [divided](super#variable-counts) among the ranks.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let root = world.process_at_rank(0);
/// let mut result = guarded_vec![0; 3];
/// detached::igather_varcount(&[1, 2], result.part_mut(1..)?.split(&[2])?, &root)?;
/// assert_eq!(result, [0, 1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn igather_varcount<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    root: &impl Root,
) -> Result<Ticket> {
    let (input, output) = (input.into(), output.into());
    Collective::rooted("igather_varcount", root)?
        .gather(input, output, Counts::Variable)
        .map(Ticket::new)
}

/// Joins the ranks' inputs, of equal length, in every rank's output.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let mut result = guarded_vec![0; 2];
/// detached::iall_gather(&[1, 2], &mut result, &world)?;
/// assert_eq!(result, [1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iall_gather<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
) -> Result<Ticket> {
    let (input, output) = (input.into(), output.into());
    Collective::among("iall_gather", comm)?.gather(input, output, Counts::Equal).map(Ticket::new)
}

/// As [`iall_gather`], with the output [divided](super#variable-counts) among the ranks.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let mut result = guarded_vec![0; 3];
/// detached::iall_gather_varcount(&[1, 2], result.part_mut(1..)?.split(&[2])?, &world)?;
/// assert_eq!(result, [0, 1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iall_gather_varcount<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
) -> Result<Ticket> {
    let (input, output) = (input.into(), output.into());
    Collective::among("iall_gather_varcount", comm)?
        .gather(input, output, Counts::Variable)
        .map(Ticket::new)
}

/// Gives each rank an equal block of the root's input.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let root = world.process_at_rank(0);
/// let mut result = guarded_vec![0; 2];
/// detached::iscatter(&[1, 2], &mut result, &root)?;
/// assert_eq!(result, [1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iscatter<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    root: &impl Root,
) -> Result<Ticket> {
    let (input, output) = (input.into(), output.into());
    Collective::rooted("iscatter", root)?.scatter(input, output, Counts::Equal).map(Ticket::new)
}

/// As [`iscatter`], with the root's input [divided](super#variable-counts) among the ranks.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let root = world.process_at_rank(0);
/// let mut result = guarded_vec![0; 2];
/// let input = guarded_mpi::Input::from(&[1, 2]).split(&[2])?;
/// detached::iscatter_varcount(input, &mut result, &root)?;
/// assert_eq!(result, [1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iscatter_varcount<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    root: &impl Root,
) -> Result<Ticket> {
    let (input, output) = (input.into(), output.into());
    Collective::rooted("iscatter_varcount", root)?
        .scatter(input, output, Counts::Variable)
        .map(Ticket::new)
}

/// Sends an equal block of the input to each rank, and receives one from each.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let mut result = guarded_vec![0; 2];
/// detached::iall_to_all(&[1, 2], &mut result, &world)?;
/// assert_eq!(result, [1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iall_to_all<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
) -> Result<Ticket> {
    let (input, output) = (input.into(), output.into());
    Collective::among("iall_to_all", comm)?.all_to_all(input, output).map(Ticket::new)
}

/// As [`iall_to_all`], with both sides [divided](super#variable-counts) among the ranks.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let mut result = guarded_vec![0; 3];
/// let input = guarded_mpi::Input::from(&[1, 2]).split(&[2])?;
/// detached::iall_to_all_varcount(input, result.part_mut(1..)?.split(&[2])?, &world)?;
/// assert_eq!(result, [0, 1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iall_to_all_varcount<'i, 'o, T: MessageType>(
    input: impl Into<Input<'i, T>>,
    output: impl Into<Output<'o, T>>,
    comm: &(impl Communicator + ?Sized),
) -> Result<Ticket> {
    let (input, output) = (input.into(), output.into());
    Collective::among("iall_to_all_varcount", comm)?
        .all_to_all_varcount(input, output)
        .map(Ticket::new)
}
