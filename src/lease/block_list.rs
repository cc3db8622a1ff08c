//! A box of an array for each peer, as `MPI_Alltoallw` takes them.

use super::lattice::Lattice;
use crate::guard::gcd;

#[derive(Debug)]
pub(crate) struct BlockList {
    blocks: Vec<Lattice>,
    /// The elements of all the blocks, if none is in two and together they make one box.
    cover: Option<Lattice>,
    /// The index of each element of the message, if that does not go up through each block.
    indices: Option<Vec<usize>>,
}

/// Blocks of one shape, which a single datatype describes.
#[derive(Debug)]
pub(crate) struct Alike<'a> {
    pub(crate) first: &'a Lattice,
    /// The elements from the start of one block to that of another are a multiple of this.
    pub(crate) step: usize,
    /// For each block, how many steps it lies behind the lowest. An empty one has 0.
    pub(crate) places: Vec<usize>,
    /// Whether each block that is not empty lies one step behind the last.
    pub(crate) is_regular: bool,
}

impl BlockList {
    /// `cover` must be exactly the elements of the blocks, and `indices` each block's in turn.
    pub(crate) fn new(
        blocks: Vec<Lattice>,
        cover: Option<Lattice>,
        indices: Option<Vec<usize>>,
    ) -> Self {
        Self { blocks, cover, indices }
    }

    pub(crate) fn blocks(&self) -> &[Lattice] {
        &self.blocks
    }

    pub(super) fn cover(&self) -> Option<&Lattice> {
        self.cover.as_ref()
    }

    pub(super) fn indices(&self) -> Option<&[usize]> {
        self.indices.as_deref()
    }

    pub(super) fn filled(&self) -> impl Iterator<Item = &Lattice> + Clone {
        self.blocks.iter().filter(|block| block.count() > 0)
    }

    /// The cover, if the message goes through it in order, as it does for bands of rows.
    pub(super) fn as_one(&self) -> Option<&Lattice> {
        let mut pairs = self.filled().zip(self.filled().skip(1));
        let ascend = pairs.all(|(block, next)| block.hull().end <= next.hull().start);
        self.cover().filter(|_| ascend && self.indices.is_none())
    }

    /// `None` if the blocks differ in shape, or MPI could not count the steps between them.
    pub(crate) fn alike(&self) -> Option<Alike<'_>> {
        let first = self.filled().next()?;
        self.filled().all(|block| block.has_shape_of(first)).then_some(())?;
        let starts = self.filled().map(|block| block.hull().start);
        let lowest = starts.clone().min()?;
        let step = starts.clone().fold(0, |step, start| gcd(step, start - lowest)).max(1);
        let place = |start: usize| start.saturating_sub(lowest) / step;
        let is_regular = starts.map(place).enumerate().all(|(index, place)| index == place);
        let places: Vec<_> = self.blocks.iter().map(|block| place(block.hull().start)).collect();
        let fit_an_int = places.iter().chain([&first.count()]).all(|it| *it <= i32::MAX as usize);
        fit_an_int.then_some(Alike { first, step, places, is_regular })
    }
}
