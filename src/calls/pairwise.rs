//! Lets a collective reach a sub-block for each peer where it lies.
//!
//! The peers may be making the plain call, which has one datatype for a side. That serves blocks of
//! one shape. Any others take `MPI_Ialltoallw`, on a library where that sends the very same messages.

use std::ffi::c_int;
use std::ops::Range;
use std::sync::Arc;

use mpi::ffi::{self, MPI_Comm, MPI_Request};

use super::blocks::Blocks;
use crate::error::Result;
use crate::guard::Rows;
use crate::lease::{BlockList, Part};
use crate::progress::{Launch, Plan};
use crate::wire::{PeerTypes, Slab, Varying, sends_pairwise};

/// How MPI is given a side that is a list of sub-blocks, if that goes in place.
pub(super) enum Listed {
    /// Each block is a slab of these rows. With `is_regular`, they are counted as the slabs of one
    /// sub-block are, and the call need not cut them as the list does.
    Alike {
        rows: Rows,
        is_regular: bool,
    },
    Unlike,
}

/// Who exchanges blocks in a variable-count collective.
#[derive(Debug, Clone)]
pub(super) enum Partners {
    /// A side that is not divided belongs to these ranks, out of so many.
    Ranks(Range<usize>, usize),
    /// An input that is not divided goes to each of so many.
    Neighbours(usize),
}

/// What is known of a side before its part is lent.
#[derive(Default)]
pub(super) struct Side {
    pub(super) listed: Option<Listed>,
    list: Option<Arc<BlockList>>,
    /// The index of the lowest element.
    origin: usize,
    count: usize,
}

impl Side {
    /// Lets each part go in place as a list, if the call can take it.
    pub(super) fn both(
        input: Option<&mut Part<'_>>,
        output: Option<&mut Part<'_>>,
        plan: &Plan,
        may_go_pairwise: bool,
        must_go_pairwise: bool,
    ) -> [Self; 2] {
        let of = |at: usize, part: Option<&Part<'_>>| {
            let side = |part| {
                Self::of(part, plan.blocks[at], plan.takes_displacements[at], may_go_pairwise)
            };
            part.map(side).unwrap_or_default()
        };
        let mut sides = [of(0, input.as_deref()), of(1, output.as_deref())];
        if must_go_pairwise || sides.iter().any(|side| matches!(side.listed, Some(Listed::Unlike)))
        {
            // A datatype for each peer is made only of that peer's own block.
            for side in &mut sides {
                side.listed.take_if(|it| matches!(it, Listed::Alike { is_regular: true, .. }));
            }
        }
        input.into_iter().for_each(|part| part.set_takes_list(sides[0].listed.is_some()));
        output.into_iter().for_each(|part| part.set_takes_list(sides[1].listed.is_some()));
        sides
    }

    /// The call cuts `part` only at multiples of `block` elements, or with 0, needs them end to end.
    fn of(part: &Part<'_>, block: usize, takes_displacements: bool, may_go_pairwise: bool) -> Self {
        let list = part.large_list().cloned();
        let is_cut_as_listed = takes_displacements && !part.is_split();
        let listed = list.as_deref().and_then(|list| {
            let alike = list.alike().filter(|alike| {
                let is_in_slabs = alike.is_regular && block.is_multiple_of(alike.first.count());
                block > 0 && (is_cut_as_listed || is_in_slabs)
            });
            match alike {
                Some(alike) => {
                    let rows = alike.first.rows(part.size());
                    let steps = (1, alike.step * part.size());
                    let rows = Rows::new(rows.first(), [rows.repeats(), &[steps]].concat());
                    Some(Listed::Alike { rows, is_regular: !is_cut_as_listed })
                }
                None => (is_cut_as_listed && may_go_pairwise).then_some(Listed::Unlike),
            }
        });
        Self { listed, list, origin: part.selection().hull().start, count: part.count() }
    }

    /// Where each block lies, from the address that MPI is given, once the part has been lent.
    fn blocks(
        &self,
        launch: &Launch<'_>,
        side: usize,
        blocks: &Blocks,
        partners: &Partners,
    ) -> Vec<Option<Rows>> {
        let (size, is_packed) = (launch.layout().size(), launch.are_packed()[side]);
        if let Some(list) = self.list.as_ref().filter(|_| !is_packed) {
            let rows = |block: usize| list.blocks()[block].rows_from(self.origin, size);
            return blocks.order().map(rows).collect();
        }
        let sub_block = launch.rows()[side];
        let locate = |elements: Range<usize>| match sub_block {
            _ if elements.is_empty() => None,
            Some(rows) => Some(slabs(rows, self.count, elements)),
            None => Some(Rows::new(elements.start * size..elements.end * size, Vec::new())),
        };
        let whole = |is_partner: bool| locate(0..if is_partner { self.count } else { 0 });
        match partners {
            _ if blocks.peers() > 0 => {
                blocks.ranges(is_packed || sub_block.is_some()).map(locate).collect()
            }
            Partners::Ranks(ranks, size) => {
                (0..*size).map(|it| whole(ranks.contains(&it))).collect()
            }
            Partners::Neighbours(count) if side == 0 => (0..*count).map(|_| whole(true)).collect(),
            Partners::Neighbours(_) => Vec::new(),
        }
    }
}

/// `elements` of a sub-block of `count`, which are whole steps along its outermost axis.
fn slabs(rows: &Rows, count: usize, elements: Range<usize>) -> Rows {
    let (&(times, stride), inner) = rows.repeats().split_last().expect("rows are repeated");
    let slab = count / times;
    let start = elements.start / slab * stride;
    let repeats = [inner, &[(elements.len() / slab, stride)]].concat();
    Rows::new(start..start + rows.first().len(), repeats)
}

/// Whether a call with a datatype for each peer matches `collective`, for these `blocks` of `rank`.
pub(super) fn can_go_pairwise(collective: Varying, blocks: &[Blocks; 2], rank: usize) -> bool {
    let Some(library) = sends_pairwise().filter(|_| Slab::suits_collectives()) else {
        return false;
    };
    // The pairwise call can take an empty message, but cannot send one.
    match collective {
        Varying::Scatter => !library.sends_empty_blocks || blocks[0].are_filled_but_for(rank),
        Varying::AllGather => library.in_all_gather && blocks[1].shortest() != Some(0),
        _ => true,
    }
}

/// The arguments of a call with a datatype for each peer.
pub(super) struct Pairwise {
    counts: [*const c_int; 2],
    types: [*const ffi::MPI_Datatype; 2],
    /// Each datatype holds its own displacement, which might not fit an `int`.
    zeroes: *const ffi::MPI_Aint,
    is_among_neighbours: bool,
}

impl Pairwise {
    /// For the input and the output, where each peer's block lies.
    pub(super) fn blocks(
        launch: &Launch<'_>,
        sides: &[Side; 2],
        blocks: &[Blocks; 2],
        partners: &Partners,
    ) -> [Vec<Option<Rows>>; 2] {
        [0, 1].map(|at| sides[at].blocks(launch, at, &blocks[at], partners))
    }

    /// Has the operation keep them. No array is shorter than `least`.
    pub(super) fn new(
        launch: &mut Launch<'_>,
        [sent, received]: [Vec<Option<Rows>>; 2],
        partners: &Partners,
        least: usize,
    ) -> Result<Self> {
        let mut types = PeerTypes::new(launch.permit(), launch.layout(), &sent, &received, least)?;
        let (counts, zeroes) = (types.counts(), types.zeroes());
        let is_among_neighbours = matches!(partners, Partners::Neighbours(_));
        let arguments = Self { counts, types: types.types(), zeroes, is_among_neighbours };
        launch.keep(Box::new(types));
        Ok(arguments)
    }

    /// # Safety
    /// The addresses must be those that the operation has lent, and `comm` the collective's.
    pub(super) unsafe fn start(
        &self,
        [send, receive]: [*mut std::ffi::c_void; 2],
        comm: MPI_Comm,
        request: *mut MPI_Request,
    ) -> c_int {
        let Self { counts: [sent, room], types: [from, into], zeroes, .. } = *self;
        // SAFETY: the caller's promise. Each datatype names one block of its side, and the operation
        // keeps the arrays.
        unsafe {
            if self.is_among_neighbours {
                ffi::MPI_Ineighbor_alltoallw(
                    send, sent, zeroes, from, receive, room, zeroes, into, comm, request,
                )
            } else {
                let zeroes = zeroes.cast();
                ffi::MPI_Ialltoallw(
                    send, sent, zeroes, from, receive, room, zeroes, into, comm, request,
                )
            }
        }
    }
}
