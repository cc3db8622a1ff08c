//! A receive of elements for which some bytes are invalid.

use bytemuck::CheckedBitPattern;
use mpi::Tag;
use mpi::traits::Source;

use crate::element::{Element, Unchecked};
use crate::error::{BufferError, Result};
use crate::status::Status;
use crate::vec::GuardedVec;

impl<T: Element + CheckedBitPattern<Bits: Element>> GuardedVec<T> {
    /// As [`recv`](Self::recv) and then [`into_checked`](GuardedVec::into_checked), for a type
    /// such as `bool`. `recv` checks the values too, but does not give back invalid ones.
    ///
    /// # Errors
    /// As those two. The error holds what was received, which is nothing if the receive failed.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{GuardedVec, guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// guarded_vec![true, false].isend_detached(&me, 0)?;
    /// assert_eq!(GuardedVec::<bool>::recv_checked(&me, 0)?.0, [true, false]);
    ///
    /// guarded_vec![1u8, 2].isend_detached(&me, 0)?;
    /// let failed = GuardedVec::<bool>::recv_checked(&me, 0).unwrap_err();
    /// assert_eq!(failed.to_string(), "the element at index 1 is not a valid bool");
    /// assert_eq!(failed.into_buffer()[1].bits(), 2);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[track_caller]
    pub fn recv_checked(
        peer: &impl Source,
        tag: Tag,
    ) -> Result<(Self, Status), BufferError<GuardedVec<Unchecked<T>>>> {
        let (buffer, status) = GuardedVec::<Unchecked<T>>::recv(peer, tag)
            .map_err(|error| BufferError::new(error, GuardedVec::new()))?;
        Ok((buffer.into_checked()?, status))
    }
}
