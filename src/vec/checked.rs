//! Conversions between buffers of values and buffers of their unchecked bytes.

use bytemuck::{CheckedBitPattern, NoUninit};

use super::raw::GuardedVec;
use crate::element::{Element, Unchecked};
use crate::error::{BufferError, Result};

impl<T: Element + CheckedBitPattern<Bits: Element>> GuardedVec<Unchecked<T>> {
    /// Checks every element, once no receive is pending into it. Nothing is copied.
    ///
    /// # Errors
    /// If an element is not a valid `T`, or as [`slice`](Self::slice) fails. The error names the
    /// first bad index, and holds the buffer.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::{collective::SystemOperation, traits::*}};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let flags = guarded_vec![true, false].into_unchecked();
    /// let flags = flags.iall_reduce_in_place(&world, SystemOperation::logical_or())?.wait()?;
    /// assert_eq!(flags.into_checked()?, [true, false]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[track_caller]
    pub fn into_checked(self) -> Result<GuardedVec<T>, BufferError<Self>> {
        match self.slice(..).and_then(Unchecked::check) {
            // SAFETY: every element is a valid `T`, and `slice` has waited for the receives.
            Ok(_) => Ok(unsafe { self.cast() }),
            Err(error) => Err(BufferError::new(error, self)),
        }
    }
}

impl<T: Element + NoUninit + CheckedBitPattern<Bits: Element>> GuardedVec<T> {
    /// The same buffer, in a form that can be received into. It neither copies nor waits.
    pub fn into_unchecked(self) -> GuardedVec<Unchecked<T>> {
        // SAFETY: every byte of a `T` is initialized, and any such bytes are a valid `Unchecked`.
        unsafe { self.cast() }
    }
}
