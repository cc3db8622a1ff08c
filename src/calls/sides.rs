//! What a collective reads and writes on this rank, and how MPI may be given each side.

use std::any::Any;
use std::ffi::c_void;

use super::blocks::Blocks;
use super::large::Detour;
use crate::lease::{BriefInput, BriefOutput, Part};
use crate::wire::{Layout, Slab, Varying, largest_count};

/// What an operation reads and writes on this rank.
#[derive(Default)]
pub(super) struct Sides<'p, 'i, 'o> {
    pub(super) input: Option<&'p mut Part<'i>>,
    pub(super) output: Option<&'p mut Part<'o>>,
    pub(super) blocks: Option<Division>,
    pub(super) movement: Movement,
    /// It must outlive the operation.
    pub(super) kept: Option<Box<dyn Any + Send>>,
    /// How many more times than once the call is made, for a collective that goes in pieces.
    pub(super) repeats: usize,
}

/// What decides whether a call can take a sub-block in place.
#[derive(Clone, Copy, Default)]
pub(super) struct Movement {
    /// The elements in each block of a side that has no counts.
    pub(super) count: usize,
    /// MPI may send from the output.
    pub(super) forwards: bool,
    /// Which call it is, if that takes counts.
    pub(super) varying: Option<Varying>,
    /// `MPI_IN_PLACE`, if that stands for the side that is missing.
    pub(super) in_place: Option<*mut c_void>,
}

/// How the sides of a variable-count collective are divided.
pub(super) struct Division {
    /// For the input and the output. A side that is not divided has no blocks.
    pub(super) blocks: [Blocks; 2],
    /// How many of the datatype make an element.
    pub(super) units: usize,
    /// Whether the call takes displacements for each side.
    pub(super) takes_displacements: [bool; 2],
}

impl<'p, 'i, 'o> Sides<'p, 'i, 'o> {
    #[inline]
    pub(super) fn new(input: Option<&'p mut Part<'i>>, output: Option<&'p mut Part<'o>>) -> Self {
        Self { input, output, ..Self::default() }
    }

    /// For a call that only moves blocks, and takes each side in its [`Unit`]. A side without counts
    /// has `count` elements in each.
    #[inline]
    pub(super) fn moving(self, count: usize) -> Self {
        Self { movement: Movement { count, ..self.movement }, ..self }
    }

    /// Says which call it is, of those that take counts.
    pub(super) fn varying(self, varying: Varying) -> Self {
        Self { movement: Movement { varying: Some(varying), ..self.movement }, ..self }
    }

    /// With `MPI_IN_PLACE`, says that the call is given that for the side that is missing.
    #[inline]
    pub(super) fn in_place(self, in_place: Option<*mut c_void>) -> Self {
        Self { movement: Movement { in_place, ..self.movement }, ..self }
    }

    /// For each side, how many elements MPI must be given as one item, if they are too many to count
    /// one by one. Some libraries multiply a count by a rank in an `int`, so totals matter too.
    pub(super) fn runs(&self, detour: Option<Detour>) -> [Option<usize>; 2] {
        let is_long = self.longest() > largest_count();
        [0, 1].map(|side| {
            let divisor = self.blocks.as_ref().and_then(|it| it.blocks[side].common_divisor());
            let elements = match divisor {
                Some(divisor) => matches!(detour, Some(Detour::CommonUnits)).then_some(divisor),
                None => is_long.then_some(self.movement.count),
            };
            elements.filter(|elements| *elements > 0)
        })
    }

    /// For each side, whether MPI can be given its blocks where they lie, though they are apart.
    pub(super) fn takes_displacements(&self, detour: Option<Detour>) -> [bool; 2] {
        let Some(division) = &self.blocks else { return [false; 2] };
        let has_ranges = |part: &Part<'_>| part.selection().range_for_each_peer().is_some();
        let have_ranges = [
            self.input.as_deref().is_some_and(has_ranges),
            self.output.as_deref().is_some_and(has_ranges),
        ];
        [0, 1].map(|side| match detour {
            _ if !division.takes_displacements[side] => false,
            None => !have_ranges[side] || division.blocks[side].fit_ints(false),
            Some(detour) => !matches!(detour, Detour::CommonUnits),
        })
    }

    /// Says whether MPI may pass on what it has received, from the output.
    #[inline]
    pub(super) fn forwarding(self, forwards: bool) -> Self {
        Self { movement: Movement { forwards, ..self.movement }, ..self }
    }

    /// For each side that is a sub-block, a number that divides the length of each of its blocks.
    /// It is 0 where MPI needs the elements end to end.
    pub(super) fn block_lens(&self, layout: &Layout) -> [usize; 2] {
        let Movement { count, forwards, .. } = self.movement;
        let shortest = || self.blocks.as_ref()?.blocks[1].shortest();
        let may_be_in_place = [
            self.input.as_ref().is_some_and(|part| part.is_sub_block()),
            self.output.as_ref().is_some_and(|part| part.is_sub_block())
                && (!forwards || Slab::can_forward(layout, shortest())),
        ];
        let divisor = |side: usize| self.blocks.as_ref()?.blocks[side].common_divisor();
        [0, 1].map(|side| {
            if may_be_in_place[side] && Slab::suits_collectives() {
                divisor(side).unwrap_or(count)
            } else {
                0
            }
        })
    }

    /// The elements in the longer side.
    fn longest(&self) -> usize {
        let input = self.input.as_ref().map_or(0, |part| part.count());
        input.max(self.output.as_ref().map_or(0, |part| part.count()))
    }

    /// The parts, if there are any, all are brief, and the operation needs nothing else.
    #[inline(always)]
    pub(super) fn brief(&self) -> Option<(Option<BriefInput<'i>>, Option<BriefOutput<'o>>)> {
        let has_parts = self.input.is_some() || self.output.is_some();
        let is_simple = self.blocks.is_none() && self.kept.is_none() && self.repeats == 0;
        (has_parts && is_simple).then_some(())?;
        let input = if let Some(part) = &self.input { Some(part.brief_input()?) } else { None };
        let output = if let Some(part) = &self.output { Some(part.brief_output()?) } else { None };
        Some((input, output))
    }

    /// For a call that takes counts and displacements for each side that has blocks.
    pub(super) fn divided(self, sent: Option<Blocks>, received: Option<Blocks>) -> Self {
        let takes_displacements = [sent.is_some(), received.is_some()];
        let blocks = [sent.unwrap_or_default(), received.unwrap_or_default()];
        Self { blocks: Some(Division { blocks, units: 1, takes_displacements }), ..self }
    }
}
