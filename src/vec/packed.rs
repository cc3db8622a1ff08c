//! Packing a message straight into the memory that MPI sends.

use crate::element::Element;
use crate::error::{ErrorKind, Result};
use crate::lease::{Input, Packer, PackingRoom};
use crate::progress;
use crate::wire::Session;

impl<T: Element> Input<'_, T> {
    /// The elements that `pack` pushes, which go straight to the memory that MPI sends.
    ///
    /// Once `pack` has returned, only what it pushed counts against the staging limit.
    ///
    /// # Errors
    /// If there is no staging memory for `capacity` elements.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::mpi::traits::*;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// use guarded_mpi::{Input, detached};
    ///
    /// let cells = [3, -1, 4, -1];
    /// let positive = cells.iter().copied().filter(|cell| *cell > 0);
    /// detached::isend(Input::packed(cells.len(), |packer| packer.extend(positive))?, &me, 0)?;
    /// assert_eq!(me.receive_vec::<i32>().0, [3, 4]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[inline]
    pub fn packed(capacity: usize, pack: impl FnOnce(&mut Packer<'_, T>)) -> Result<Self> {
        let room = match PackingRoom::reserve(capacity) {
            Err(error) if error.kind() == ErrorKind::StagingLimit => {
                retire_finished_operations();
                PackingRoom::reserve(capacity)
            }
            reserved => reserved,
        };
        Ok(room?.fill(pack))
    }
}

/// They may be holding the staging memory that is needed.
#[cold]
fn retire_finished_operations() {
    if let Some(permit) = Session::get().and_then(Session::enter_unasked) {
        progress::reap_all(&permit);
    }
}
