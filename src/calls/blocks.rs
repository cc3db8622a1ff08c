//! Lengths as a collective takes them.

use std::ops::Range;

use smallvec::SmallVec;

use crate::error::{Result, ensure};
use crate::guard::gcd;
use crate::lease::Part;
use crate::wire::{Slab, largest_count};

#[inline]
pub(super) fn check_len(side: &str, len: usize, expected: usize) -> Result<()> {
    ensure!(
        len == expected,
        InvalidLength,
        "the {side} buffer has {len} elements, but the collective needs {expected}"
    );
    Ok(())
}

/// How one side of a variable-count collective is divided among the peers. Each block lies within
/// the part, and no two of an output overlap.
#[derive(Debug, Default)]
pub(super) struct Blocks {
    counts: Vec<usize>,
    /// Where each starts if the part is lent as it lies in the buffer.
    starts_in_place: Vec<usize>,
    /// The order in which MPI is given them. Empty for their own.
    order: Vec<usize>,
}

impl Blocks {
    /// As the part says, or else in equal blocks.
    pub(super) fn of(side: &str, part: &Part<'_>, peers: usize) -> Result<Self> {
        part.refuse_in_place()?;
        let counts = match part.counts() {
            Some(counts) => counts,
            None => {
                let each = part.count().div_ceil(peers.max(1));
                check_len(side, part.count(), each * peers)?;
                vec![each; peers]
            }
        };
        ensure!(
            counts.len() == peers,
            InvalidLength,
            "there are {} counts for {peers} ranks",
            counts.len()
        );
        let (hull, ranges) = (part.selection().hull(), part.selection().range_for_each_peer());
        let start = |range: &Range<usize>| {
            if range.is_empty() { 0 } else { range.start - hull.start }
        };
        let starts_in_place = match part.large_list().and_then(|list| list.alike()) {
            // Each block is one slab, and `arrays` counts in those.
            Some(alike) => alike.places.iter().map(|place| place * alike.first.count()).collect(),
            None => ranges.unwrap_or_default().iter().map(start).collect(),
        };
        Ok(Self { counts, starts_in_place, order: Vec::new() })
    }

    /// `each` elements for every peer, of a part that is lent end to end.
    pub(super) fn equal(side: &str, part: &Part<'_>, peers: usize, each: usize) -> Result<Self> {
        part.refuse_in_place()?;
        check_len(side, part.count(), each.saturating_mul(peers))?;
        Ok(Self { counts: vec![each; peers], ..Self::default() })
    }

    /// `order` must name each block once.
    pub(super) fn in_order(self, order: Vec<usize>) -> Self {
        Self { order, ..self }
    }

    /// Checks that the block of `rank` has `own` elements.
    pub(super) fn check_own(&self, rank: usize, own: usize) -> Result<()> {
        let counted = self.count(rank);
        ensure!(
            counted == own,
            InvalidLength,
            "this rank's share has {own} elements, but its count is {counted}"
        );
        Ok(())
    }

    pub(super) fn count(&self, rank: usize) -> usize {
        self.counts[rank]
    }

    pub(super) fn peers(&self) -> usize {
        self.counts.len()
    }

    /// `None` for a side that is not divided.
    pub(super) fn shortest(&self) -> Option<usize> {
        self.counts.iter().copied().min()
    }

    /// The greatest number that divides every count. `None` for a side that is not divided.
    pub(super) fn common_divisor(&self) -> Option<usize> {
        self.counts.iter().copied().reduce(gcd)
    }

    /// The counts, and then the displacements, with each element as `units` of the datatype, or
    /// in slabs.
    pub(super) fn arrays(
        &self,
        is_packed: bool,
        units: usize,
        slab: Option<&Slab<'_>>,
    ) -> impl Iterator<Item = usize> {
        let slab = slab.map(Slab::elements);
        let ranges: SmallVec<[_; 16]> = self.ranges(is_packed).collect();
        let counts = ranges.clone().into_iter().map(|range| range.len());
        counts
            .chain(ranges.into_iter().map(|range| range.start))
            .map(move |value| slab.map_or(value * units, |slab| value / slab))
    }

    /// Whether the ordinary call can take each count and displacement, in elements.
    pub(super) fn fit_ints(&self, is_packed: bool) -> bool {
        self.ranges(is_packed).all(|block| block.start.max(block.len()) <= largest_count())
    }

    /// The blocks, in the order in which MPI is given them.
    pub(super) fn order(&self) -> impl Iterator<Item = usize> {
        (0..self.peers()).map(|at| self.order.get(at).copied().unwrap_or(at))
    }

    /// The elements of each block in that order, counted from the first that is lent.
    pub(super) fn ranges(&self, is_packed: bool) -> impl Iterator<Item = Range<usize>> {
        let packed =
            self.counts.iter().scan(0, |next, count| Some(std::mem::replace(next, *next + count)));
        let starts: SmallVec<[usize; 16]> =
            if is_packed { packed.collect() } else { self.starts_in_place[..].into() };
        self.order().map(move |block| starts[block]..starts[block] + self.counts[block])
    }

    /// Whether every peer other than `rank` has some elements.
    pub(super) fn are_filled_but_for(&self, rank: usize) -> bool {
        (0..self.peers()).all(|peer| peer == rank || self.count(peer) > 0)
    }
}
