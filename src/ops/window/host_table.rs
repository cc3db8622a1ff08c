//! A read-only table that the ranks of a host share.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;

use mpi::traits::Communicator;

use crate::element::MessageType;
use crate::error::Result;
use crate::remote::host_table;
use crate::sys::View;

/// A read-only table, of which each host has one copy. It derefs to `&[T]`.
///
/// It needs no one-sided transport. Each rank may drop its table at any time, and may keep it after
/// MPI has been finalized.
///
/// # Examples
/// ```
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// use guarded_mpi::window::HostTable;
///
/// let roots = HostTable::new(1000, &world, |roots: &mut [f64]| {
///     roots.iter_mut().zip(0..).for_each(|(root, n)| *root = f64::from(n).sqrt());
/// })?;
/// assert_eq!(roots[49], 7.0);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub struct HostTable<T> {
    view: View,
    len: usize,
    _elements: PhantomData<T>,
}

impl<T: MessageType> HostTable<T> {
    /// Makes a table of `len` elements. Every rank calls it, and it waits for them.
    ///
    /// `fill` runs on the lowest rank of each host, and is given zeroes. Where the system does not let
    /// a rank map that one's memory, it fills a copy of its own, with a warning.
    ///
    /// # Errors
    /// If the ranks disagree on the length or the element type, `fill` has panicked on another rank,
    /// or there is no memory. The type must hold no `bool`, `char` or enum.
    #[track_caller]
    pub fn new(
        len: usize,
        comm: &(impl Communicator + ?Sized),
        fill: impl FnOnce(&mut [T]),
    ) -> Result<Self> {
        Ok(Self { view: host_table(len, comm, fill)?, len, _elements: PhantomData })
    }
}

impl<T> Deref for HostTable<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the view has that many elements, and no process writes them again.
        unsafe { std::slice::from_raw_parts(self.view.address().cast(), self.len) }
    }
}

impl<T> fmt::Debug for HostTable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HostTable").field("len", &self.len).finish_non_exhaustive()
    }
}
