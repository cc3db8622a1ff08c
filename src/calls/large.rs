//! Collectives that move more elements than MPI's `int`s can count.
//!
//! Only this rank may know that its side is so large, so each way here must match the ordinary call
//! on the other ranks. Equal blocks are each given to MPI as one item of a datatype. Blocks that
//! differ take a [`Detour`].

use std::ffi::c_int;

use super::blocks::Blocks;
use crate::element::Element;
use crate::error::{Error, ErrorKind, Result};
use crate::guard::Rows;
use crate::wire::{
    LargeCall, LargeCounts, Layout, Permit, Slab, Varying, largest_count, library,
    overflows_in_all_gather, sends_pairwise,
};

/// How MPI is given blocks whose counts or displacements do not fit an `int`.
#[derive(Clone, Copy)]
pub(super) enum Detour {
    /// MPI 4's call for such counts.
    LargeCall(LargeCall),
    /// A datatype for each peer.
    Pairwise,
    /// The ordinary call, in units of the greatest number that divides each count.
    CommonUnits,
}

impl Detour {
    /// `None` if the blocks need none. `matches_pairwise` is asked only of a neighbourhood.
    pub(super) fn choose(
        collective: Varying,
        blocks: &[Blocks; 2],
        rank: usize,
        matches_pairwise: impl FnOnce() -> Result<bool>,
    ) -> Result<Option<Self>> {
        let fit_ints = blocks.iter().all(|side| side.fit_ints(true));
        // In an all-gather every rank knows all of the counts, and so chooses alike.
        if collective == Varying::AllGather && overflows_in_all_gather() {
            let total: usize = blocks[1].ranges(true).map(|block| block.len()).sum();
            let passed_on = total - blocks[1].shortest().unwrap_or(0);
            return Ok((!fit_ints || passed_on > largest_count()).then_some(Self::Pairwise));
        }
        if fit_ints {
            return Ok(None);
        }
        if let Some(call) = LargeCall::find(collective) {
            return Ok(Some(Self::LargeCall(call)));
        }
        let can_go_pairwise = match (collective, sends_pairwise()) {
            (Varying::AllGather, _) => true,
            (_, None) => false,
            (Varying::Gather | Varying::AllToAll, Some(_)) => true,
            // The pairwise call cannot send an empty message.
            (Varying::Scatter, Some(library)) => {
                !library.sends_empty_blocks || blocks[0].are_filled_but_for(rank)
            }
            (Varying::NeighborAllGather | Varying::NeighborAllToAll, Some(_)) => {
                matches_pairwise()?
            }
        };
        Ok(Some(if can_go_pairwise { Self::Pairwise } else { Self::CommonUnits }))
    }
}

/// A datatype of `elements` that lie end to end. One that MPI `may_send` with must not be the
/// receiving kind.
pub(super) fn run<'p>(
    permit: &'p Permit,
    layout: &Layout,
    elements: usize,
    may_send: bool,
) -> Result<Slab<'p>> {
    let bytes = elements * layout.size();
    let rows = Rows::new(0..bytes, vec![(1, bytes)]);
    if may_send {
        Slab::to_send(permit, layout, &rows)
    } else {
        Slab::to_receive(permit, layout, &rows)
    }
}

/// The elements in each piece of a collective that goes in pieces: a gibibyte's worth. MPI counts
/// each as `units`.
pub(super) fn piece_len<T>(units: usize) -> usize {
    ((1 << 30) / size_of::<T>()).min(largest_count().div_ceil(2) / units).max(1)
}

/// Whether the bytes of `count` elements in a message are too many for an `int`.
#[inline(always)]
pub(super) fn has_too_many_bytes<T: Element>(permit: &Permit, count: usize) -> Result<bool> {
    let are_too_many = |size: usize| count.saturating_mul(size) > largest_count();
    Ok(are_too_many(size_of::<T>()) && are_too_many(Layout::of::<T>(permit)?.packed()))
}

/// A count or a displacement for the ordinary call.
pub(super) fn int(value: usize) -> Result<c_int> {
    (value <= largest_count()).then_some(value as c_int).ok_or_else(|| {
        let message = format_args!(
            "{} cannot place these blocks, which reach past {} elements. Give each rank a block that is not \
             empty, or make all of the counts multiples of one larger number",
            library().name,
            largest_count()
        );
        Error::new(ErrorKind::InvalidLength, message)
    })
}

/// `values` are the counts of a side, and then as many displacements. With none, it has `whole`.
pub(super) fn counts(
    values: impl Iterator<Item = usize>,
    whole: impl FnOnce() -> usize,
) -> LargeCounts {
    let values: Vec<usize> = values.collect();
    let (counts, starts) = values.split_at(values.len() / 2);
    let counts = if counts.is_empty() { &[whole()] } else { counts };
    LargeCounts {
        counts: counts.iter().map(|&count| count as _).collect(),
        starts: starts.iter().map(|&start| start as _).collect(),
    }
}

/// Makes the blocks of a pairwise call do what `collective` does on `rank`. Returns how many bytes
/// before the output the input starts, if its blocks lie there.
pub(super) fn amend_pairwise(
    collective: Varying,
    [sent, received]: &mut [Vec<Option<Rows>>; 2],
    (rank, is_in_place): (usize, bool),
    size: usize,
) -> Option<usize> {
    if collective == Varying::Gather && sends_pairwise().is_some_and(|it| it.sends_empty_blocks) {
        // The pairwise call takes an empty message only if it has some room for that.
        let start = received.iter().flatten().next().map(|rows| rows.first().start);
        let others = received.iter_mut().enumerate().filter(|(peer, _)| *peer != rank);
        for (_, block) in others.filter(|(_, block)| block.is_none()) {
            *block = start.map(|start| Rows::new(start..start + size, Vec::new()));
        }
    }
    match collective {
        _ if !is_in_place => {}
        Varying::Scatter => sent[rank] = None,
        Varying::Gather => received[rank] = None,
        _ => {
            // Open MPI takes two equal addresses for `MPI_IN_PLACE`, which means otherwise here.
            let own = received[rank].take()?;
            let first = own.first().start + size..own.first().end + size;
            sent.fill_with(|| Some(Rows::new(first.clone(), own.repeats().to_vec())));
            sent[rank] = None;
            return Some(size);
        }
    }
    None
}
