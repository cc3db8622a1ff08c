//! The collectives among the neighbours of a Cartesian or a graph communicator. Each checks its
//! lengths, and makes one MPI call, which those lengths keep inside the parts.

use mpi::ffi;

use super::blocks::{Blocks, check_len, int};
use super::collective::{Collective, Sides};
use super::movement::Counts;
use crate::element::Receivable;
use crate::error::Result;
use crate::lease::{Input, Output};
use crate::progress::Handle;

impl Collective<'_> {
    pub(crate) fn neighbor_all_gather<T: Receivable>(
        self,
        mut input: Input<'_, T>,
        mut output: Output<'_, T>,
        counts: Counts,
    ) -> Result<Handle> {
        let ((sources, _), count) = (self.degrees()?, int(input.count())?);
        int(output.count())?;
        let blocks = match counts {
            Counts::Equal => {
                check_len("receive", output.count(), input.count().saturating_mul(sources))
                    .map(|()| None)
            }
            Counts::Variable => Blocks::of("receive", output.part(), sources).map(Some),
        }?;
        let sides = Sides::new(Some(input.part()), Some(output.part())).divided(None, blocks);
        // SAFETY: see the module's comment.
        unsafe {
            self.start::<T>(sides, |a| {
                let (send, receive, datatype, comm, request) =
                    (a.send, a.receive, a.datatype, a.comm, a.request);
                let (lens, starts) = (a.receive_counts, a.receive_starts);
                match counts {
                    Counts::Equal => ffi::MPI_Ineighbor_allgather(
                        send, count, datatype, receive, count, datatype, comm, request,
                    ),
                    Counts::Variable => ffi::MPI_Ineighbor_allgatherv(
                        send, count, datatype, receive, lens, starts, datatype, comm, request,
                    ),
                }
            })
        }
    }

    pub(crate) fn neighbor_all_to_all<T: Receivable>(
        self,
        mut input: Input<'_, T>,
        mut output: Output<'_, T>,
    ) -> Result<Handle> {
        let (sources, destinations) = self.degrees()?;
        int(input.count().max(output.count()))?;
        let each = match destinations {
            0 => output.count().div_ceil(sources.max(1)),
            _ => input.count().div_ceil(destinations),
        };
        check_len("send", input.count(), each * destinations)?;
        check_len("receive", output.count(), each.saturating_mul(sources))?;
        let count = int(each)?;
        // SAFETY: see the module's comment.
        unsafe {
            self.start::<T>(Sides::new(Some(input.part()), Some(output.part())), |a| {
                ffi::MPI_Ineighbor_alltoall(
                    a.send, count, a.datatype, a.receive, count, a.datatype, a.comm, a.request,
                )
            })
        }
    }

    pub(crate) fn neighbor_all_to_all_varcount<T: Receivable>(
        self,
        mut input: Input<'_, T>,
        mut output: Output<'_, T>,
    ) -> Result<Handle> {
        let (sources, destinations) = self.degrees()?;
        let sent = Blocks::of("send", input.part(), destinations)?;
        let received = Blocks::of("receive", output.part(), sources)?;
        let sides =
            Sides::new(Some(input.part()), Some(output.part())).divided(Some(sent), Some(received));
        // SAFETY: see the module's comment.
        unsafe {
            self.start::<T>(sides, |a| {
                ffi::MPI_Ineighbor_alltoallv(
                    a.send,
                    a.send_counts,
                    a.send_starts,
                    a.datatype,
                    a.receive,
                    a.receive_counts,
                    a.receive_starts,
                    a.datatype,
                    a.comm,
                    a.request,
                )
            })
        }
    }
}
