//! Reductions of one value, whose ticket gives the result.

use std::cmp::Ordering;

use mpi::traits::{Communicator, Root};

use crate::calls::{Collective, Located, Operator, Reduction};
use crate::element::MessageType;
use crate::error::Result;
use crate::lease::Output;
use crate::ops::ticket::Ticket;
use crate::progress::Handle;

/// The outcome holds a `T` on each rank that MPI gives an output.
#[inline]
fn start<T: MessageType>(
    collective: Collective<'_>,
    reduction: Reduction,
    value: T,
    operator: Operator<T>,
) -> Result<Handle> {
    collective.reduce(reduction, (&[value]).into(), Output::scratch(1), operator)
}

fn locate<T: MessageType + PartialOrd>(
    collective: Collective<'_>,
    own: Located<T>,
    wanted: Ordering,
) -> Result<Ticket<(T, usize)>> {
    let name = if wanted.is_lt() { "the lowest value" } else { "the highest value" };
    let operator = Operator::named(name, true, move |a: Located<T>, b| a.better(b, wanted));
    let handle = start(collective, Reduction::Whole, own, operator)?;
    Ok(Ticket::giving(handle, |outcome| {
        // SAFETY: the operation was on that type.
        let best = unsafe { outcome.value::<Located<T>>() }.expect(HAS_RESULT);
        (best.value, best.location)
    }))
}

const HAS_RESULT: &str = "every rank has a result";

/// Combines a value from each rank, for every rank.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, mpi::traits::*};
/// # use guarded_mpi::mpi::collective::SystemOperation;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let ticket = detached::iall_reduce_value(7, &world, SystemOperation::sum())?;
/// assert_eq!(ticket.wait()?, 7);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iall_reduce_value<T: MessageType>(
    value: T,
    comm: &(impl Communicator + ?Sized),
    operator: impl Into<Operator<T>>,
) -> Result<Ticket<T>> {
    let operator = operator.into();
    let handle =
        start(Collective::among("iall_reduce_value", comm)?, Reduction::Whole, value, operator)?;
    // SAFETY: the operation was on `T`.
    Ok(Ticket::giving(handle, |outcome| unsafe { outcome.value() }.expect(HAS_RESULT)))
}

/// Combines a value from each rank, for the root. The others get `None`.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, mpi::traits::*};
/// # use guarded_mpi::mpi::collective::SystemOperation;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let root = world.process_at_rank(0);
/// let ticket = detached::ireduce_value(7, &root, SystemOperation::sum())?;
/// assert_eq!(ticket.wait()?, Some(7));
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn ireduce_value<T: MessageType>(
    value: T,
    root: &impl Root,
    operator: impl Into<Operator<T>>,
) -> Result<Ticket<Option<T>>> {
    let operator = operator.into();
    let handle =
        start(Collective::rooted("ireduce_value", root)?, Reduction::Whole, value, operator)?;
    // SAFETY: the operation was on `T`.
    Ok(Ticket::giving(handle, |outcome| unsafe { outcome.value() }))
}

/// Combines the values of the ranks up to and including this one.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, mpi::traits::*};
/// # use guarded_mpi::mpi::collective::SystemOperation;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let ticket = detached::iscan_value(7, &world, SystemOperation::sum())?;
/// assert_eq!(ticket.wait()?, 7);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iscan_value<T: MessageType>(
    value: T,
    comm: &(impl Communicator + ?Sized),
    operator: impl Into<Operator<T>>,
) -> Result<Ticket<T>> {
    let operator = operator.into();
    let handle = start(Collective::among("iscan_value", comm)?, Reduction::Scan, value, operator)?;
    // SAFETY: the operation was on `T`.
    Ok(Ticket::giving(handle, |outcome| unsafe { outcome.value() }.expect(HAS_RESULT)))
}

/// Combines the values of the ranks before this one. Rank 0 gets `None`.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, mpi::traits::*};
/// # use guarded_mpi::mpi::collective::SystemOperation;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let ticket = detached::iexclusive_scan_value(7, &world, SystemOperation::sum())?;
/// assert_eq!(ticket.wait()?, None);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iexclusive_scan_value<T: MessageType>(
    value: T,
    comm: &(impl Communicator + ?Sized),
    operator: impl Into<Operator<T>>,
) -> Result<Ticket<Option<T>>> {
    let operator = operator.into();
    let collective = Collective::among("iexclusive_scan_value", comm)?;
    let is_first = collective.rank() == 0;
    let handle = start(collective, Reduction::ExclusiveScan, value, operator)?;
    if is_first {
        return Ok(Ticket::giving(handle, |_| None));
    }
    // SAFETY: the operation was on `T`.
    Ok(Ticket::giving(handle, |outcome| unsafe { outcome.value() }))
}

/// The least of the ranks' values, and the `location` that came with it, such as a rank or a global
/// index. Of equal values the lowest location wins, and a NaN loses to any number.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let ticket = detached::iall_min_location(0.5, 12, &world)?;
/// assert_eq!(ticket.wait()?, (0.5, 12));
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iall_min_location<T: MessageType + PartialOrd>(
    value: T,
    location: usize,
    comm: &(impl Communicator + ?Sized),
) -> Result<Ticket<(T, usize)>> {
    locate(
        Collective::among("iall_min_location", comm)?,
        Located { value, location },
        Ordering::Less,
    )
}

/// As [`iall_min_location`], for the greatest value.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let ticket = detached::iall_max_location(0.5, 12, &world)?;
/// assert_eq!(ticket.wait()?, (0.5, 12));
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn iall_max_location<T: MessageType + PartialOrd>(
    value: T,
    location: usize,
    comm: &(impl Communicator + ?Sized),
) -> Result<Ticket<(T, usize)>> {
    locate(
        Collective::among("iall_max_location", comm)?,
        Located { value, location },
        Ordering::Greater,
    )
}
