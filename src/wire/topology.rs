//! The neighbours that a communicator's topology gives this rank, and making a graph.

use std::ffi::c_int;

use mpi::topology::SimpleCommunicator;
use mpi::traits::FromRaw;
use mpi::{Rank, ffi};

use super::communicator::Comm;
use super::errors::checked;
use super::session::Permit;
use crate::error::{Result, ensure};

/// In the order of the blocks of a neighbourhood collective. Past the edge of a grid, a neighbour
/// is `MPI_PROC_NULL`.
#[derive(Debug)]
pub(crate) struct Neighbourhood {
    pub(crate) sources: Vec<Rank>,
    pub(crate) destinations: Vec<Rank>,
    pub(super) is_cartesian: bool,
}

impl Neighbourhood {
    /// For each block that is sent, and each that is received: the peer, and a number that tells it
    /// from that peer's other blocks and is the same at both ends.
    pub(crate) fn edges(&self) -> [Vec<(Rank, u32)>; 2] {
        let number = |peers: &[Rank], is_received: bool| {
            let mut so_far = std::collections::BTreeMap::new();
            let edge = |(block, &peer): (u32, &Rank)| match self.is_cartesian {
                // What is sent downwards arrives as from above.
                true => (peer, block ^ u32::from(is_received)),
                false => (peer, *so_far.entry(peer).and_modify(|count| *count += 1).or_insert(0)),
            };
            (0..).zip(peers).map(edge).collect()
        };
        [number(&self.destinations, false), number(&self.sources, true)]
    }
}

impl Comm {
    pub(crate) fn neighbourhood(&self, permit: &Permit) -> Result<Neighbourhood> {
        assert!(self.is_usable());
        let (raw, (rank, _), mut kind) = (self.raw(), self.place(permit), 0);
        // SAFETY: the permit allows the calls, and the communicator is usable and of that kind.
        unsafe {
            checked(|| ffi::MPI_Topo_test(raw, &mut kind))?;
            ensure!(
                kind != ffi::RSMPI_UNDEFINED,
                Unsupported,
                "the communicator has no neighbours, since it is neither Cartesian nor a graph"
            );
            if kind == ffi::RSMPI_DIST_GRAPH {
                return in_distributed_graph(raw);
            }
            let is_cartesian = kind == ffi::RSMPI_CART;
            let sources = if is_cartesian { in_grid(raw) } else { in_graph(raw, rank) }?;
            Ok(Neighbourhood { destinations: sources.clone(), sources, is_cartesian })
        }
    }

    /// A communicator of the same ranks, with these edges. Every rank calls it.
    ///
    /// # Safety
    /// This must be an intra-communicator, and the ranks' lists must agree on every edge.
    pub(crate) unsafe fn graph(
        &self,
        _: &Permit,
        sources: &[Rank],
        destinations: &[Rank],
    ) -> Result<SimpleCommunicator> {
        assert!(self.is_usable());
        // SAFETY: the caller's promise, and the permit allows the call.
        unsafe { new_graph(self.raw(), sources, destinations) }
    }
}

/// # Safety
/// As for `Comm::graph`. This thread must be allowed to call MPI, and `parent` must be live.
pub(super) unsafe fn new_graph(
    parent: ffi::MPI_Comm,
    sources: &[Rank],
    destinations: &[Rank],
) -> Result<SimpleCommunicator> {
    let most = sources.len().max(destinations.len());
    ensure!(c_int::try_from(most).is_ok(), InvalidLength, "{most} neighbours are too many for MPI");
    // `mpi-sys` does not export `MPI_UNWEIGHTED`. Never empty, since that constant is an address
    // like the one that an empty list has.
    let (weights, mut graph) = (vec![1; most + 1], parent);
    // SAFETY: the caller's promise, and each array is as long as MPI is told. The new communicator
    // has no other owner.
    unsafe {
        checked(|| {
            ffi::MPI_Dist_graph_create_adjacent(
                parent,
                sources.len() as c_int,
                sources.as_ptr(),
                weights.as_ptr(),
                destinations.len() as c_int,
                destinations.as_ptr(),
                weights.as_ptr(),
                ffi::RSMPI_INFO_NULL,
                false.into(),
                &mut graph,
            )
        })?;
        Ok(SimpleCommunicator::from_raw(graph))
    }
}

/// # Safety
/// This thread must be allowed to call MPI, and `raw` must be live and Cartesian.
unsafe fn in_grid(raw: ffi::MPI_Comm) -> Result<Vec<Rank>> {
    let mut axes = 0;
    // SAFETY: the caller's promise.
    checked(|| unsafe { ffi::MPI_Cartdim_get(raw, &mut axes) })?;
    let mut pairs = vec![[0; 2]; axes as usize];
    for (axis, [below, above]) in (0..).zip(&mut pairs) {
        // SAFETY: the caller's promise, and the grid has that axis.
        checked(|| unsafe { ffi::MPI_Cart_shift(raw, axis, 1, below, above) })?;
    }
    Ok(pairs.into_flattened())
}

/// # Safety
/// This thread must be allowed to call MPI, and `raw` must be a live graph that has `rank`.
unsafe fn in_graph(raw: ffi::MPI_Comm, rank: Rank) -> Result<Vec<Rank>> {
    let mut count = 0;
    // SAFETY: the caller's promise, and the list has room for that many.
    unsafe {
        checked(|| ffi::MPI_Graph_neighbors_count(raw, rank, &mut count))?;
        let mut ranks = vec![0; count as usize];
        checked(|| ffi::MPI_Graph_neighbors(raw, rank, count, ranks.as_mut_ptr()))?;
        Ok(ranks)
    }
}

/// # Safety
/// This thread must be allowed to call MPI, and `raw` must be a live distributed graph.
unsafe fn in_distributed_graph(raw: ffi::MPI_Comm) -> Result<Neighbourhood> {
    let [mut ins, mut outs, mut is_weighted] = [0; 3];
    // SAFETY: the caller's promise, and each list has room for that many.
    unsafe {
        checked(|| {
            ffi::MPI_Dist_graph_neighbors_count(raw, &mut ins, &mut outs, &mut is_weighted)
        })?;
        let (mut sources, mut destinations) = (vec![0; ins as usize], vec![0; outs as usize]);
        let mut weights = vec![0; sources.len() + destinations.len() + 1];
        let (weights_in, weights_out) = weights.split_at_mut(sources.len());
        checked(|| {
            ffi::MPI_Dist_graph_neighbors(
                raw,
                ins,
                sources.as_mut_ptr(),
                weights_in.as_mut_ptr(),
                outs,
                destinations.as_mut_ptr(),
                weights_out.as_mut_ptr(),
            )
        })?;
        Ok(Neighbourhood { sources, destinations, is_cartesian: false })
    }
}
