//! Where an all-to-all puts the blocks of a rank that is a neighbour more than once.
//!
//! That happens along a periodic axis of one or two ranks, where what is sent downwards must arrive
//! as from above, and in a graph with parallel edges, whose blocks must keep their order. Libraries
//! get both wrong, each version in its own way, so one that is not known is tried out.

use std::ffi::c_int;
use std::sync::OnceLock;

use mpi::ffi;
use mpi::topology::SimpleCommunicator;
use mpi::traits::{AsRaw, FromRaw};

use super::errors::checked;
use super::library::library;
use super::session::Permit;
use super::topology::{Neighbourhood, new_graph};
use crate::error::{Error, ErrorKind, Result};

/// Which of a rank's messages its receive blocks get, in `MPI_Ineighbor_alltoallv`.
#[derive(Clone, Copy)]
enum Matching {
    Right,
    InOrder,
    Reversed,
}

impl Neighbourhood {
    /// For each receive block that `MPI_Ineighbor_alltoallv` is given, the one that it should be.
    pub(crate) fn receive_order(&self, permit: &Permit) -> Result<Vec<usize>> {
        let mut order: Vec<usize> = (0..self.sources.len()).collect();
        let mut by_source = order.clone();
        by_source.retain(|&block| self.sources[block] != ffi::MPI_PROC_NULL);
        by_source.sort_by_key(|&block| self.sources[block]);
        let sources = by_source.chunk_by(|&a, &b| self.sources[a] == self.sources[b]);
        for blocks in sources.filter(|blocks| blocks.len() > 1) {
            let matching = matching(permit, self.is_cartesian)?;
            for (message, &block) in blocks.iter().enumerate() {
                let taker = match matching {
                    Matching::Right => break,
                    Matching::InOrder => block,
                    Matching::Reversed => blocks[blocks.len() - 1 - message],
                };
                order[taker] = if self.is_cartesian { block ^ 1 } else { block };
            }
        }
        Ok(order)
    }

    /// Whether `MPI_Ineighbor_alltoallw` gives each receive block the same message as that call.
    pub(crate) fn matches_alike_with_datatypes(&self, permit: &Permit) -> Result<bool> {
        static KNOWN: [OnceLock<Result<bool>>; 2] = [const { OnceLock::new() }; 2];
        // A library that cannot make a communicator at any time has to be known.
        if library().matches_repeats_in_order || library().makes_communicators_in_turn {
            return Ok(library().matches_repeats_in_order);
        }
        let arrive = |has_datatypes| try_out(permit, self.is_cartesian, has_datatypes);
        let learn = || Ok(arrive(true)? == arrive(false)?);
        KNOWN[usize::from(self.is_cartesian)].get_or_init(learn).clone()
    }
}

/// Tries the library out before any other thread calls MPI, if doing so later might wait for one.
pub(crate) fn learn_repeats_early(permit: &Permit) {
    if library().makes_communicators_in_turn {
        // An error is kept for the collective that needs the answer.
        let _ = [true, false].map(|is_cartesian| matching(permit, is_cartesian));
    }
}

fn matching(permit: &Permit, is_cartesian: bool) -> Result<Matching> {
    if library().matches_repeats_in_order {
        return Ok(Matching::InOrder);
    }
    static KNOWN: [OnceLock<Result<Matching>>; 2] = [const { OnceLock::new() }; 2];
    let learn = || match try_out(permit, is_cartesian, false)? {
        [1, 0, 3, 2] if is_cartesian => Ok(Matching::Right),
        [0, 1, 2, 3] => Ok(Matching::InOrder),
        [3, 2, 1, 0] => Ok(Matching::Reversed),
        _ => Err(Error::new(
            ErrorKind::Unsupported,
            "this MPI mixes up the blocks of a rank that is a neighbour more than once",
        )),
    };
    KNOWN[usize::from(is_cartesian)].get_or_init(learn).clone()
}

/// Which block arrives in each of four, when this process is all four of its own neighbours.
#[cold]
fn try_out(_: &Permit, is_cartesian: bool, has_datatypes: bool) -> Result<[c_int; 4]> {
    let (numbers, ones, mut arrived) = ([0, 1, 2, 3], [1; 4], [-1; 4]);
    let (numbers, ones) = (numbers.as_ptr(), ones.as_ptr());
    // SAFETY: the permit allows the calls. No array is shorter than MPI needs, the new communicator
    // has no other owner, and the request is complete before the arrays go.
    unsafe {
        let (alone, int) = (ffi::RSMPI_COMM_SELF, ffi::RSMPI_INT32_T);
        let comm = if is_cartesian {
            let mut torus = alone;
            checked(|| ffi::MPI_Cart_create(alone, 2, ones, ones, false.into(), &mut torus))?;
            SimpleCommunicator::from_raw(torus)
        } else {
            new_graph(alone, &[0; 4], &[0; 4])?
        };
        let mut request = ffi::RSMPI_REQUEST_NULL;
        let (send, receive, raw) = (numbers.cast(), arrived.as_mut_ptr().cast(), comm.as_raw());
        let (offsets, mut types) = ([0, 4, 8, 12], [int; 4]);
        let (offsets, types) = (offsets.as_ptr(), types.as_mut_ptr());
        checked(|| match has_datatypes {
            false => ffi::MPI_Ineighbor_alltoallv(
                send,
                ones,
                numbers,
                int,
                receive,
                ones,
                numbers,
                int,
                raw,
                &mut request,
            ),
            true => ffi::MPI_Ineighbor_alltoallw(
                send,
                ones,
                offsets,
                types,
                receive,
                ones,
                offsets,
                types,
                raw,
                &mut request,
            ),
        })?;
        checked(|| ffi::MPI_Wait(&mut request, ffi::RSMPI_STATUS_IGNORE))?;
    }
    Ok(arrived)
}
