//! A datatype for each peer, for `MPI_Ialltoallw` and its like among neighbours.

use std::ffi::c_int;

use mpi::ffi::{self, MPI_Aint, MPI_Datatype};

use super::datatype::{Layout, structure};
use super::errors::checked;
use super::library::faults;
use super::session::{Permit, Session};
use super::slab::Slab;
use crate::error::Result;
use crate::guard::Rows;

/// The arrays of such a call, for the input and the output. They must outlive its request: Open MPI
/// reads them as that ends, and on a communicator with a topology it holds too few of the datatypes.
pub(crate) struct PeerTypes {
    counts: [Vec<c_int>; 2],
    types: [Vec<MPI_Datatype>; 2],
    zeroes: Vec<MPI_Aint>,
    owned: Vec<MPI_Datatype>,
}

// SAFETY: MPI's handles belong to no thread.
unsafe impl Send for PeerTypes {}

impl PeerTypes {
    /// For blocks of elements of `layout`. Each array is filled up to `least` with empty blocks.
    pub(crate) fn new(
        permit: &Permit,
        layout: &Layout,
        sent: &[Option<Rows>],
        received: &[Option<Rows>],
        least: usize,
    ) -> Result<Self> {
        let len = least.max(sent.len()).max(received.len());
        // SAFETY: the constant is never written.
        let byte = unsafe { ffi::RSMPI_UINT8_T };
        let mut this = Self {
            counts: [vec![0; len], vec![0; len]],
            types: [vec![byte; len], vec![byte; len]],
            zeroes: vec![0; len],
            owned: Vec::new(),
        };
        for (side, blocks) in [sent, received].into_iter().enumerate() {
            for (peer, rows) in blocks.iter().enumerate() {
                let Some(rows) = rows else { continue };
                let datatype = describe(permit, layout, rows, side == 0)?;
                this.owned.push(datatype);
                (this.counts[side][peer], this.types[side][peer]) = (1, datatype);
            }
        }
        Ok(this)
    }

    pub(crate) fn counts(&self) -> [*const c_int; 2] {
        self.counts.each_ref().map(|counts| counts.as_ptr())
    }

    /// Open MPI may write to these.
    pub(crate) fn types(&mut self) -> [*const MPI_Datatype; 2] {
        self.types.each_mut().map(|types| types.as_mut_ptr().cast_const())
    }

    pub(crate) fn zeroes(&self) -> *const MPI_Aint {
        self.zeroes.as_ptr()
    }
}

/// A committed datatype of all of `rows`, which the caller frees.
fn describe(permit: &Permit, layout: &Layout, rows: &Rows, is_sent: bool) -> Result<MPI_Datatype> {
    let one_row = Rows::new(rows.first(), vec![(1, rows.first().len())]);
    let rows = if rows.repeats().is_empty() { &one_row } else { rows };
    let slab = match is_sent {
        true => Slab::to_send(permit, layout, rows)?,
        false => Slab::to_receive(permit, layout, rows)?,
    };
    // SAFETY: the permit allows the calls, the slab is live, and the new datatype is not yet in use.
    unsafe {
        let whole = structure([slab.count()], [rows.first().start as MPI_Aint], [slab.datatype()])?;
        if is_sent {
            faults::copy_in_full(whole);
        }
        Ok(whole)
    }
}

impl Drop for PeerTypes {
    fn drop(&mut self) {
        let Some(_permit) = Session::get().and_then(Session::enter_unasked) else { return };
        for datatype in &mut self.owned {
            // SAFETY: the permit allows the call, and the datatype is this value's own.
            let _ = checked(|| unsafe { ffi::MPI_Type_free(datatype) });
        }
    }
}
