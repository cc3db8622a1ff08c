//! Taking complete handles out of a collection, while the others keep their places.

use super::poll::{Pending, test_some, wait_some};
use crate::error::Result;

/// Waits for at least one operation, and takes every complete one out of its slot.
///
/// It returns them with the positions of their slots, in ascending order, and `wait` on each
/// returns at once. The result is empty only if every slot is.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let mut slots = [Some(guarded_vec![0].irecv(&me, 0)?), Some(guarded_vec![0].irecv(&me, 1)?)];
/// me.send_with_tag(&5, 1);
/// for (position, handle) in guarded_mpi::set::take_some(&mut slots)? {
///     assert_eq!((position, handle.wait()?.0[0]), (1, 5));
/// }
/// assert!(slots[0].is_some() && slots[1].is_none());
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn take_some<'a, P: Pending + 'a>(
    slots: impl IntoIterator<Item = &'a mut Option<P>>,
) -> Result<Vec<(usize, P)>> {
    take(slots, |handles| wait_some(handles))
}

/// As [`take_some`], but it does not wait, so it may take none.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let mut slots = [None, Some(guarded_vec![0].irecv(&me, 0)?)];
/// assert!(guarded_mpi::set::try_take_some(&mut slots)?.is_empty());
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn try_take_some<'a, P: Pending + 'a>(
    slots: impl IntoIterator<Item = &'a mut Option<P>>,
) -> Result<Vec<(usize, P)>> {
    take(slots, |handles| test_some(handles))
}

fn take<'a, P: 'a>(
    slots: impl IntoIterator<Item = &'a mut Option<P>>,
    find_complete: impl FnOnce(Vec<&P>) -> Result<Vec<usize>>,
) -> Result<Vec<(usize, P)>> {
    let mut full: Vec<_> =
        slots.into_iter().enumerate().filter(|(_, slot)| slot.is_some()).collect();
    let complete = find_complete(full.iter().filter_map(|(_, slot)| slot.as_ref()).collect())?;
    let take_out = |index: usize| {
        let (position, slot) = &mut full[index];
        Some((*position, slot.take()?))
    };
    Ok(complete.into_iter().filter_map(take_out).collect())
}
