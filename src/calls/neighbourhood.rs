//! The collectives among the neighbours of a Cartesian or a graph communicator. Each checks its
//! lengths, and makes one MPI call, which those lengths keep inside the parts.

use mpi::ffi;

use super::blocks::{Blocks, check_len};
use super::collective::Collective;
use super::movement::Counts;
use super::shape;
use super::sides::{Division, Sides};
use crate::element::MessageType;
use crate::error::Result;
use crate::lease::{Input, Output, Part};
use crate::progress::Handle;
use crate::wire::Varying;

impl Collective<'_> {
    pub(crate) fn neighbor_all_gather<T: MessageType>(
        self,
        mut input: Input<'_, T>,
        mut output: Output<'_, T>,
        counts: Counts,
    ) -> Result<Handle> {
        let neighbourhood = self.neighbourhood()?;
        let (sources, count) = (neighbourhood.sources.len(), input.count());
        input.part().refuse_in_place()?;
        let blocks = match counts {
            Counts::Equal => {
                check_len("receive", output.count(), input.count().saturating_mul(sources))
                    .map(|()| None)
            }
            Counts::Variable => Blocks::of("receive", output.part(), sources).map(Some),
        }?;
        self.describe(|| {
            let kind = if blocks.is_some() { "neighbor_allgatherv" } else { "neighbor_allgather" };
            let received = |block| blocks.as_ref().map_or(input.count(), |it| it.count(block));
            shape::among_neighbours(kind, &neighbourhood, |_| input.count(), received)
        });
        let sides = Sides::new(Some(input.part()), Some(output.part())).divided(None, blocks);
        let sides = if counts == Counts::Variable {
            sides.varying(Varying::NeighborAllGather)
        } else {
            sides
        };
        // SAFETY: see the module's comment.
        unsafe {
            self.start::<T>(sides.moving(count), |a| {
                let (send, receive, comm, request) = (a.send, a.receive, a.comm, a.request);
                let (lens, starts) = (a.receive_counts, a.receive_starts);
                let (sent, from) = (a.sent.count(count), a.sent.datatype);
                let (room, into) = (a.received.count(count), a.received.datatype);
                match counts {
                    Counts::Equal => ffi::MPI_Ineighbor_allgather(
                        send, sent, from, receive, room, into, comm, request,
                    ),
                    Counts::Variable => ffi::MPI_Ineighbor_allgatherv(
                        send, sent, from, receive, lens, starts, into, comm, request,
                    ),
                }
            })
        }
    }

    /// Equal blocks take the call with displacements too, since only those can put right the blocks
    /// of a repeated neighbour, and a rank cannot know whether another has one.
    pub(crate) fn neighbor_all_to_all<T: MessageType>(
        self,
        mut input: Input<'_, T>,
        mut output: Output<'_, T>,
        counts: Counts,
    ) -> Result<Handle> {
        let neighbourhood = self.neighbourhood()?;
        let (sources, destinations) =
            (neighbourhood.sources.len(), neighbourhood.destinations.len());
        let each = match destinations {
            0 => output.count().div_ceil(sources.max(1)),
            _ => input.count().div_ceil(destinations),
        };
        let divide = |side, part: &Part<'_>, peers| match counts {
            Counts::Equal => Blocks::equal(side, part, peers, each),
            Counts::Variable => Blocks::of(side, part, peers),
        };
        let sent = divide("send", input.part(), destinations)?;
        let received = divide("receive", output.part(), sources)?;
        self.describe(|| {
            let (sent, received) = (|block| sent.count(block), |block| received.count(block));
            shape::among_neighbours("neighbor_alltoallv", &neighbourhood, sent, received)
        });
        let division = Division {
            blocks: [sent, received.in_order(neighbourhood.receive_order(self.permit())?)],
            units: 1,
            takes_displacements: [counts == Counts::Variable; 2],
        };
        let sides = Sides::new(Some(input.part()), Some(output.part()));
        let sides = Sides { blocks: Some(division), ..sides };
        // SAFETY: see the module's comment.
        unsafe {
            self.start::<T>(sides.varying(Varying::NeighborAllToAll), |a| {
                ffi::MPI_Ineighbor_alltoallv(
                    a.send,
                    a.send_counts,
                    a.send_starts,
                    a.sent.datatype,
                    a.receive,
                    a.receive_counts,
                    a.receive_starts,
                    a.received.datatype,
                    a.comm,
                    a.request,
                )
            })
        }
    }
}
