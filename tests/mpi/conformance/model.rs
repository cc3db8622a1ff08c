//! What each collective should leave in a rank's output. It calls no MPI.

use std::ops::Range;

use super::elements::{Op, Sample, mix};

/// Whether the blocks have one length.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Counts {
    Equal,
    /// The output's blocks lie end to end.
    Split,
    /// They lie backwards, with an element between each two.
    Apart,
    /// The receivers are not told them.
    Unknown,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    Ring,
    Line,
    /// It has loops, parallel edges, and ranks with no destination.
    Graph,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Movement {
    Broadcast,
    Gather(Counts),
    AllGather(Counts),
    Scatter(Counts),
    AllToAll(Counts),
    NeighborAllGather(Counts, Shape),
    NeighborAllToAll(Counts, Shape),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reduction {
    ToRoot,
    ToAll,
    Scan,
    ExclusiveScan,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Call {
    Move(Movement),
    Reduce(Reduction),
    ReduceValue(Reduction),
    ReduceInPlace,
    ReduceScatterBlock,
    /// The flag makes the counts equal, for which libraries have other algorithms.
    ReduceScatter(bool),
}

use Call::*;
use Movement::*;

impl Call {
    pub(super) fn all() -> Vec<Self> {
        use Counts::*;
        let mut moves = vec![Broadcast, Scatter(Equal), Scatter(Split)];
        for counts in [Equal, Split, Apart, Unknown] {
            moves.extend([Gather(counts), AllGather(counts), AllToAll(counts)]);
        }
        for shape in [Shape::Ring, Shape::Line, Shape::Graph] {
            for counts in [Equal, if shape == Shape::Line { Split } else { Apart }] {
                moves.extend([NeighborAllGather(counts, shape), NeighborAllToAll(counts, shape)]);
            }
        }
        let mut calls =
            vec![ReduceInPlace, ReduceScatterBlock, ReduceScatter(true), ReduceScatter(false)];
        for to in [Reduction::ToRoot, Reduction::ToAll, Reduction::Scan, Reduction::ExclusiveScan] {
            calls.extend([Reduce(to), ReduceValue(to)]);
        }
        calls.into_iter().chain(moves.into_iter().map(Move)).collect()
    }

    /// Those that are also tried with the input `InPlace`.
    pub(super) fn in_place() -> Vec<Self> {
        use Counts::*;
        let mut moves = vec![Scatter(Equal), Scatter(Split), Gather(Equal), Gather(Apart)];
        moves.extend([AllGather(Equal), AllGather(Split), AllGather(Apart)]);
        let reductions = [Reduction::ToRoot, Reduction::Scan, Reduction::ExclusiveScan];
        moves.into_iter().map(Move).chain(reductions.map(Reduce)).collect()
    }

    pub(super) fn has_root(self) -> bool {
        matches!(
            self,
            Move(Broadcast | Gather(_) | Scatter(_))
                | Reduce(Reduction::ToRoot)
                | ReduceValue(Reduction::ToRoot)
        )
    }

    /// Whether a side has a block for every rank.
    pub(super) fn has_blocks(self) -> bool {
        matches!(
            self,
            Move(Gather(_) | AllGather(_) | Scatter(_) | AllToAll(_))
                | ReduceScatterBlock
                | ReduceScatter(_)
        )
    }

    pub(super) fn counts(self) -> Counts {
        match self {
            Move(Gather(counts) | AllGather(counts) | Scatter(counts) | AllToAll(counts))
            | Move(NeighborAllGather(counts, _) | NeighborAllToAll(counts, _)) => counts,
            ReduceScatter(false) => Counts::Split,
            _ => Counts::Equal,
        }
    }
}

impl Shape {
    /// Where each block of `rank` goes. `None` is past the end of the line.
    pub(super) fn destinations(self, rank: usize, ranks: usize) -> Vec<Option<usize>> {
        match self {
            Self::Ring => vec![Some((rank + ranks - 1) % ranks), Some((rank + 1) % ranks)],
            Self::Line => vec![rank.checked_sub(1), Some(rank + 1).filter(|&next| next < ranks)],
            Self::Graph if rank == 2 => Vec::new(),
            Self::Graph => [1, 0, 3, 1].map(|step| Some((rank + step) % ranks)).into(),
        }
    }

    /// Which rank each block comes from, and which of that rank's blocks it is.
    pub(super) fn sources(self, rank: usize, ranks: usize) -> Vec<Option<(usize, usize)>> {
        if self != Self::Graph {
            let sides = self.destinations(rank, ranks).into_iter().zip([1, 0]);
            return sides.map(|(peer, block)| Some((peer?, block))).collect();
        }
        let mut sources = Vec::new();
        for from in (0..ranks).rev() {
            let edges = self.destinations(from, ranks).into_iter().enumerate();
            sources.extend(edges.filter(|edge| edge.1 == Some(rank)).map(|it| Some((from, it.0))));
        }
        sources
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Case {
    pub(super) call: Call,
    pub(super) is_in_place: bool,
    pub(super) op: Op,
    /// The elements in a block. Unequal blocks have about as many, half as many, or none.
    pub(super) len: usize,
    pub(super) allows_empty_blocks: bool,
    pub(super) root: usize,
    pub(super) ranks: usize,
    pub(super) salt: u64,
}

/// A block of an output: these elements of the inputs of these ranks, combined. With no ranks it
/// stays as it was.
pub(super) struct Block {
    ranks: Range<usize>,
    elements: Range<usize>,
}

/// Inputs repeat after this many elements, which makes long ones quick to model. It is a prime.
const PERIOD: usize = 509;

impl Case {
    /// The lengths of the blocks in the input of `rank`.
    pub(super) fn send_counts(&self, rank: usize) -> Vec<usize> {
        let (owner, blocks) = match self.call {
            Move(Scatter(_)) if rank != self.root => (rank, 0),
            Move(Scatter(_) | AllToAll(_)) => (rank, self.ranks),
            Move(NeighborAllToAll(_, shape)) => (rank, shape.destinations(rank, self.ranks).len()),
            ReduceScatterBlock | ReduceScatter(_) => (0, self.ranks),
            _ => (rank, 1),
        };
        let count = |block: usize| match mix(self.salt ^ (owner << 8 | block) as u64) % 6 {
            _ if self.call.counts() == Counts::Equal => self.len,
            0 if self.allows_empty_blocks => 0,
            1 => self.len / 2,
            choice => self.len + choice as usize % 2,
        };
        (0..blocks).map(count).collect()
    }

    fn blocks(&self, rank: usize) -> Vec<Block> {
        let combined = |ranks: Range<usize>, block: usize| {
            let counts = self.send_counts(ranks.start);
            let start = counts[..block].iter().sum();
            Block { ranks, elements: start..start + counts[block] }
        };
        let sent = |from: usize, block| combined(from..from + 1, block);
        let from_neighbours = |shape: Shape, is_one_block: bool| {
            let block = |source| match source {
                Some((from, block)) => sent(from, if is_one_block { 0 } else { block }),
                None => Block { ranks: 0..0, elements: 0..self.len },
            };
            shape.sources(rank, self.ranks).into_iter().map(block).collect()
        };
        let all = 0..self.ranks;
        match self.call {
            Move(Broadcast) => vec![sent(self.root, 0)],
            Move(Scatter(_)) => vec![sent(self.root, rank)],
            _ if self.call.has_root() && rank != self.root => Vec::new(),
            Move(Gather(_) | AllGather(_)) => all.map(|from| sent(from, 0)).collect(),
            Move(AllToAll(_)) => all.map(|from| sent(from, rank)).collect(),
            Move(NeighborAllGather(_, shape)) => from_neighbours(shape, true),
            Move(NeighborAllToAll(_, shape)) => from_neighbours(shape, false),
            Reduce(to) | ReduceValue(to) => match to {
                Reduction::ToRoot | Reduction::ToAll => vec![combined(all, 0)],
                Reduction::Scan => vec![combined(0..rank + 1, 0)],
                Reduction::ExclusiveScan => vec![combined(0..rank, 0)],
            },
            ReduceInPlace => vec![combined(all, 0)],
            ReduceScatterBlock | ReduceScatter(_) => vec![combined(all, rank)],
        }
    }

    /// Where the blocks lie in the output of `rank`, and the length of that.
    pub(super) fn places(&self, rank: usize) -> (Vec<Range<usize>>, usize) {
        let (is_apart, mut end) = (self.call.counts() == Counts::Apart, 0);
        let mut places: Vec<_> = self.blocks(rank).into_iter().map(|it| it.elements).collect();
        let place = |block: &mut Range<usize>| {
            *block = end..end + block.len();
            end = block.end + usize::from(is_apart);
        };
        match is_apart {
            true => places.iter_mut().rev().for_each(place),
            false => places.iter_mut().for_each(place),
        }
        (places, end)
    }

    fn value<T: Sample>(&self, rank: usize, index: usize) -> T {
        T::new(mix(self.salt ^ (rank << 16 | (index % PERIOD)) as u64), self.op)
    }

    /// What an output holds beforehand.
    pub(super) fn filler<T: Sample>(&self) -> T {
        self.value(self.ranks, 0)
    }

    fn fill<T: Sample>(&self, target: &mut [T], Block { ranks, elements }: Block) {
        let combined = |index| {
            let values = ranks.clone().map(|rank| self.value::<T>(rank, index));
            values.reduce(|a, b| T::combine(self.op, a, b)).unwrap_or(self.filler())
        };
        let period: Vec<T> = elements.take(PERIOD).map(combined).collect();
        target.chunks_mut(PERIOD).for_each(|chunk| chunk.copy_from_slice(&period[..chunk.len()]));
    }

    pub(super) fn input<T: Sample>(&self, rank: usize) -> Vec<T> {
        let len = self.send_counts(rank).iter().sum();
        let mut input = vec![self.filler(); len];
        self.fill(&mut input, Block { ranks: rank..rank + 1, elements: 0..len });
        input
    }

    /// Whether the output of `rank` holds all that it sends, and is only read.
    pub(super) fn only_sends(&self, rank: usize) -> bool {
        let is_scatter = matches!(self.call, Move(Scatter(_)));
        self.is_in_place && self.call.has_root() && (rank == self.root) == is_scatter
    }

    pub(super) fn output<T: Sample>(&self, rank: usize) -> Vec<T> {
        if self.only_sends(rank) {
            return self.input(rank);
        }
        let (places, len) = self.places(rank);
        let mut output = vec![self.filler(); len];
        for (place, block) in places.into_iter().zip(self.blocks(rank)) {
            self.fill(&mut output[place], block);
        }
        output
    }
}
