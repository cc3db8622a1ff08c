//! A datatype that an operation keeps for as long as MPI may be given it, or read it.

use mpi::ffi::{self, MPI_Datatype};

use super::errors::checked;
use super::session::Permit;
use crate::error::Result;

/// It must be dropped where MPI may be called, as what an operation keeps is.
pub(crate) struct Datatype(MPI_Datatype);

// SAFETY: MPI's handles name objects of the process, not of a thread.
unsafe impl Send for Datatype {}

impl Datatype {
    /// # Safety
    /// `datatype` must be live and committed.
    pub(crate) unsafe fn copy_of(_: &Permit, datatype: MPI_Datatype) -> Result<Self> {
        let mut copy = datatype;
        // SAFETY: the permit allows the call, and the caller's promise.
        checked(|| unsafe { ffi::MPI_Type_dup(datatype, &mut copy) }).map(|()| Self(copy))
    }

    pub(crate) fn raw(&self) -> MPI_Datatype {
        self.0
    }
}

impl Drop for Datatype {
    fn drop(&mut self) {
        // SAFETY: MPI may be called, and the datatype is this value's own.
        let _ = checked(|| unsafe { ffi::MPI_Type_free(&mut self.0) });
    }
}
