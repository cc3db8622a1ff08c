//! Finding the complete operations among borrowed handles.

use crate::element::Element;
use crate::error::Result;
use crate::ops::handle_kinds::Kind;
use crate::ops::in_flight::InFlight;
use crate::ops::maybe_in_flight::MaybeInFlight;
use crate::ops::ticket::Ticket;
use crate::progress::{self, Handle, wait_until};
use crate::wire::Permit;

pub(crate) trait HasHandle {
    fn handle(&self) -> &Handle;
}

/// An [`InFlight`], a [`MaybeInFlight`] or a [`Ticket`], or a box of one. Only this crate implements it.
#[expect(private_bounds, reason = "sealed")]
pub trait Pending: HasHandle {
    /// Whether the operation is over, in success or in failure, so that `wait` returns at once.
    ///
    /// # Errors
    /// If it is pending, and this thread may not call MPI.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// use guarded_mpi::set::Pending;
    ///
    /// let receiving = guarded_vec![0u8].irecv(&me, 0)?;
    /// assert!(!receiving.is_complete()?);
    /// me.send(&5u8);
    /// while !receiving.is_complete()? {}
    /// assert_eq!(receiving.wait()?.0, [5]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    fn is_complete(&self) -> Result<bool> {
        Ok(!progress::completed(&[self.handle()], 1)?.is_empty())
    }
}

impl<P: HasHandle + ?Sized> Pending for P {}

impl<T: Element, K: Kind> HasHandle for InFlight<T, K> {
    fn handle(&self) -> &Handle {
        InFlight::handle(self)
    }
}

impl<T: Element, K: Kind> HasHandle for MaybeInFlight<T, K> {
    fn handle(&self) -> &Handle {
        MaybeInFlight::handle(self)
    }
}

impl<O> HasHandle for Ticket<O> {
    fn handle(&self) -> &Handle {
        Ticket::handle(self)
    }
}

impl<P: Pending + ?Sized> HasHandle for Box<P> {
    fn handle(&self) -> &Handle {
        P::handle(self)
    }
}

fn gather<'a, P: Pending + ?Sized + 'a>(
    handles: impl IntoIterator<Item = &'a P>,
) -> Vec<&'a Handle> {
    handles.into_iter().map(P::handle).collect()
}

fn wait_for(handles: &[&Handle], limit: usize) -> Result<Vec<usize>> {
    wait_until(
        |permit: &Permit| progress::awaited(permit, handles),
        || {
            Some(progress::completed(handles, limit))
                .filter(|found| handles.is_empty() || !found.as_ref().is_ok_and(Vec::is_empty))
        },
    )
}

/// The position of the handle that `find_first` finds, when it is given them from the oldest.
fn choose(
    handles: &[&Handle],
    find_first: impl FnOnce(&[&Handle]) -> Result<Vec<usize>>,
) -> Result<Option<usize>> {
    let positions = progress::oldest_first(handles);
    let in_order: Vec<&Handle> = positions.iter().map(|&position| handles[position]).collect();
    Ok(find_first(&in_order)?.pop().map(|found| positions[found]))
}

/// The position of a complete operation, if there is one. It chooses as [`wait_any`] does.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let handles = [guarded_vec![0u8].irecv(&me, 0)?];
/// assert_eq!(guarded_mpi::set::test_any(&handles)?, None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn test_any<'a, P: Pending + ?Sized + 'a>(
    handles: impl IntoIterator<Item = &'a P>,
) -> Result<Option<usize>> {
    choose(&gather(handles), |in_order| progress::completed(in_order, 1))
}

/// The positions of the complete operations, in ascending order.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let handles = [guarded_vec![0u8].irecv(&me, 0)?];
/// assert!(guarded_mpi::set::test_some(&handles)?.is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn test_some<'a, P: Pending + ?Sized + 'a>(
    handles: impl IntoIterator<Item = &'a P>,
) -> Result<Vec<usize>> {
    progress::completed(&gather(handles), usize::MAX)
}

/// Whether every operation is complete.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let handles = [guarded_vec![0u8].irecv(&me, 0)?];
/// assert!(!guarded_mpi::set::test_all(&handles)?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn test_all<'a, P: Pending + ?Sized + 'a>(
    handles: impl IntoIterator<Item = &'a P>,
) -> Result<bool> {
    let handles = gather(handles);
    Ok(progress::completed(&handles, usize::MAX)?.len() == handles.len())
}

/// Waits for one operation, and returns its position. `None` if there are no handles.
///
/// An operation that has been passed over comes before those started since, so a loop that
/// replaces each handle serves them all in turn.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let handles = [guarded_vec![0u8].irecv(&me, 0)?, guarded_vec![0u8].irecv(&me, 1)?];
/// me.send_with_tag(&5u8, 1);
/// assert_eq!(guarded_mpi::set::wait_any(&handles)?, Some(1));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn wait_any<'a, P: Pending + ?Sized + 'a>(
    handles: impl IntoIterator<Item = &'a P>,
) -> Result<Option<usize>> {
    choose(&gather(handles), |in_order| wait_for(in_order, 1))
}

/// Waits for at least one operation, and returns the positions of all that are complete, in
/// ascending order. Empty only if there are no handles.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let handles = [guarded_vec![0u8].irecv(&me, 0)?, guarded_vec![0u8].irecv(&me, 1)?];
/// me.send_with_tag(&5u8, 0);
/// assert_eq!(guarded_mpi::set::wait_some(&handles)?, [0]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn wait_some<'a, P: Pending + ?Sized + 'a>(
    handles: impl IntoIterator<Item = &'a P>,
) -> Result<Vec<usize>> {
    wait_for(&gather(handles), usize::MAX)
}

/// Waits for every operation.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// use guarded_mpi::set::{self, Pending};
///
/// let receiving = guarded_vec![0.0].irecv(&me, 0)?;
/// let ticket = guarded_vec![2.5].isend_detached(&me, 0)?;
/// set::wait_all([&receiving as &dyn Pending, &ticket])?;
/// assert_eq!(receiving.wait()?.0, [2.5]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn wait_all<'a, P: Pending + ?Sized + 'a>(
    handles: impl IntoIterator<Item = &'a P>,
) -> Result<()> {
    handles.into_iter().try_for_each(|pending| wait_for(&[pending.handle()], 1).map(drop))
}
