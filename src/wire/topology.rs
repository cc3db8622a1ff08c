//! The neighbours that a communicator's topology gives this rank.

use mpi::ffi;

use super::communicator::Comm;
use super::errors::checked;
use super::session::Permit;
use crate::error::{Result, ensure};

impl Comm {
    /// How many neighbours this rank receives from, and how many it sends to.
    pub(crate) fn degrees(&self, permit: &Permit) -> Result<(usize, usize)> {
        assert!(self.is_usable());
        let (raw, (rank, _)) = (self.raw(), self.place(permit));
        let [mut kind, mut sources, mut destinations, mut is_weighted] = [0; 4];
        // SAFETY: the permit allows the calls, and the communicator is usable.
        unsafe {
            checked(|| ffi::MPI_Topo_test(raw, &mut kind))?;
            ensure!(
                kind != ffi::RSMPI_UNDEFINED,
                Unsupported,
                "the communicator has no neighbours, since it is neither Cartesian nor a graph"
            );
            if kind == ffi::RSMPI_DIST_GRAPH {
                checked(|| {
                    ffi::MPI_Dist_graph_neighbors_count(
                        raw,
                        &mut sources,
                        &mut destinations,
                        &mut is_weighted,
                    )
                })?;
                return Ok((sources as usize, destinations as usize));
            }
            if kind == ffi::RSMPI_CART {
                checked(|| ffi::MPI_Cartdim_get(raw, &mut sources))?;
                sources *= 2;
            } else {
                checked(|| ffi::MPI_Graph_neighbors_count(raw, rank, &mut sources))?;
            }
        }
        Ok((sources as usize, sources as usize))
    }
}
