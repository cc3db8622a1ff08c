//! How a collective describes its lengths to the check.

use mpi::Rank;

use super::blocks::Blocks;
use crate::check::{Lengths, Shape};
use crate::wire::Neighbourhood;

/// For each block: the peer, which of the blocks between the two it is, and its length.
type Pairs = Vec<(Rank, u32, usize)>;

/// For a collective in which every rank gives the same `count`.
pub(super) fn same(kind: &'static str, count: usize) -> Shape {
    Shape { kind, operator: None, is_function: false, lengths: Lengths::Same(count) }
}

/// For one in which only the two ends of each block must agree.
pub(super) fn pairs(kind: &'static str, sent: Pairs, received: Pairs) -> Shape {
    Shape { lengths: Lengths::Pairs { sent, received }, ..same(kind, 0) }
}

/// `count` elements for each of `ranks`.
pub(super) fn each(ranks: impl IntoIterator<Item = usize>, count: usize) -> Pairs {
    ranks.into_iter().map(|rank| (rank as Rank, 0, count)).collect()
}

/// A block for each rank, or none on a rank that is not the root.
pub(super) fn by_rank(blocks: Option<&Blocks>) -> Pairs {
    let all =
        |blocks: &Blocks| (0..blocks.peers()).map(|it| (it as Rank, 0, blocks.count(it))).collect();
    blocks.map(all).unwrap_or_default()
}

/// `sent` and `received` give the length of each block in turn.
pub(super) fn among_neighbours(
    kind: &'static str,
    neighbourhood: &Neighbourhood,
    sent: impl Fn(usize) -> usize,
    received: impl Fn(usize) -> usize,
) -> Shape {
    let list = |edges: Vec<(Rank, u32)>, len: &dyn Fn(usize) -> usize| {
        edges
            .into_iter()
            .enumerate()
            .map(|(block, (peer, edge))| (peer, edge, len(block)))
            .collect()
    };
    let [out, into] = neighbourhood.edges();
    pairs(kind, list(out, &sent), list(into, &received))
}
