//! MPI's requests, and what they say when they complete.

use std::ffi::c_int;
use std::mem;

use mpi::ffi::{self, MPI_Request, MPI_Status};

use super::datatype::Layout;
use super::errors::{checked, describe};
use super::library::library;
use super::session::Permit;
use crate::error::{Error, ErrorKind, Result};
use crate::status::Status;

/// A live request, or the null one after it has been freed.
pub(crate) struct Request(MPI_Request);

// SAFETY: a request names an object of the process, and each use of it takes a permit.
unsafe impl Send for Request {}

/// What MPI says about a message that has been received or probed.
pub(crate) struct Arrival(MPI_Status);

impl Request {
    /// Has `start` make a request.
    ///
    /// # Safety
    /// If `start` succeeds, it must have written a live request, which is no one else's.
    #[inline(always)]
    pub(crate) unsafe fn new(start: impl FnOnce(*mut MPI_Request) -> c_int) -> Result<Self> {
        // SAFETY: the constant is never written.
        let mut request = unsafe { ffi::RSMPI_REQUEST_NULL };
        checked(|| start(&mut request)).map(|()| Self(request))
    }

    /// Whether it has completed, and whether MPI reported an error. One that is `kept` stays
    /// allocated until `free`, and so does its communicator.
    #[inline(always)]
    pub(crate) fn test(
        &mut self,
        _: &Permit,
        kept: bool,
        arrival: &mut Arrival,
    ) -> (bool, Result<()>) {
        let mut done = 0;
        // SAFETY: the permit allows the calls, and the request is live or null.
        let tested = checked(|| unsafe {
            match kept {
                // A test would poll the network first.
                false if library().is_born_complete(self.0) => {
                    done = 1;
                    ffi::MPI_Wait(&mut self.0, &mut arrival.0)
                }
                true => ffi::MPI_Request_get_status(self.0, &mut done, &mut arrival.0),
                false => ffi::MPI_Test(&mut self.0, &mut done, &mut arrival.0),
            }
        });
        (done != 0, tested)
    }

    /// For a receive that has not completed. If this fails, it just stays pending.
    pub(crate) fn cancel(&mut self, _: &Permit) {
        // SAFETY: the permit allows the call, and the request is live or null.
        let _ = checked(|| unsafe { ffi::MPI_Cancel(&mut self.0) });
    }

    /// For a send or a receive that has completed.
    pub(crate) fn free(self, permit: &Permit) {
        // SAFETY: the request is live or null.
        unsafe {
            if self.0 != ffi::RSMPI_REQUEST_NULL {
                permit.free_request(self.0);
            }
        }
    }
}

impl Arrival {
    #[inline]
    pub(crate) fn new() -> Self {
        // SAFETY: a status is plain integers.
        Self(unsafe { mem::zeroed() })
    }

    #[inline]
    pub(crate) fn as_mut_ptr(&mut self) -> *mut MPI_Status {
        &mut self.0
    }

    /// The source and the tag, which may be anything if the receive has failed.
    pub(crate) fn envelope(&self) -> (mpi::Rank, mpi::Tag) {
        (self.0.MPI_SOURCE, self.0.MPI_TAG)
    }

    pub(crate) fn is_cancelled(&self, _: &Permit) -> Result<bool> {
        let mut cancelled = 0;
        // SAFETY: the permit allows the call, which only reads the status.
        checked(|| unsafe { ffi::MPI_Test_cancelled(&self.0, &mut cancelled) })?;
        Ok(cancelled != 0)
    }

    /// The status of a receive of at most `room` elements, if the message is a whole number of
    /// them, and no more.
    #[inline(always)]
    pub(crate) fn fit(&self, permit: &Permit, layout: &Layout, room: usize) -> Option<Status> {
        let (bytes, packed) = (self.bytes(permit), layout.packed());
        let (source_rank, tag, count) = (self.0.MPI_SOURCE, self.0.MPI_TAG, bytes / packed);
        (bytes.is_multiple_of(packed) && count <= room).then_some(Status {
            source_rank,
            tag,
            count,
        })
    }

    /// How many elements hold the message, even if it ends within the last.
    #[inline(always)]
    pub(crate) fn room_needed(&self, permit: &Permit, layout: &Layout) -> usize {
        self.bytes(permit).div_ceil(layout.packed())
    }

    /// As `fit`, with the reason if it does not.
    #[inline]
    pub(crate) fn status(&self, permit: &Permit, layout: &Layout, room: usize) -> Result<Status> {
        self.fit(permit, layout, room).ok_or_else(|| self.misfit(permit, layout, room))
    }

    #[cold]
    fn misfit(&self, permit: &Permit, layout: &Layout, room: usize) -> Error {
        let (bytes, packed) = (self.bytes(permit), layout.packed());
        if bytes > room.saturating_mul(packed) {
            // MPI saw nothing wrong, because the excess fitted the fence.
            return describe(ffi::MPI_ERR_TRUNCATE as c_int);
        }
        let (source_rank, tag) = (self.0.MPI_SOURCE, self.0.MPI_TAG);
        let message = format_args!(
            "the message from peer {source_rank} with tag {tag} has {bytes} bytes, which is not a whole number of {packed}-byte elements"
        );
        Error::new(ErrorKind::InvalidLength, message)
    }

    /// It counts bytes, so the datatype of the receive need not be live.
    #[inline(always)]
    pub(crate) fn bytes(&self, _: &Permit) -> usize {
        let (mut count, mut large_count) = (0, 0);
        // SAFETY: the permit allows the calls. They only read the status, and so cannot fail.
        unsafe {
            ffi::MPI_Get_count(&self.0, ffi::RSMPI_UINT8_T, &mut count);
            if count >= 0 {
                return count as usize;
            }
            // The quicker call cannot count past an `int`.
            ffi::MPI_Get_elements_x(&self.0, ffi::RSMPI_UINT8_T, &mut large_count);
        }
        large_count as usize
    }
}
