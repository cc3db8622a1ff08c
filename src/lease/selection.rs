//! Which elements of a buffer a message holds, and in which order.

use std::borrow::Cow;
use std::convert::Infallible;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use super::block_list::BlockList;
use super::lattice::Lattice;
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::guard::Span;

/// Its runs lie within `hull`, and add up to `count`.
#[derive(Debug, Clone)]
pub(crate) struct Selection<'a> {
    hull: Range<usize>,
    count: usize,
    /// `None` for all of `hull`.
    pieces: Option<Box<Pieces<'a>>>,
}

#[derive(Debug, Clone)]
enum Pieces<'a> {
    Lattice(Lattice),
    /// One for each peer.
    Ranges(Cow<'a, [Range<usize>]>),
    /// The same, where some are strided.
    Blocks(Arc<BlockList>),
    Indices(Cow<'a, [usize]>),
}

#[cold]
fn out_of_bounds(start: usize, end: usize, len: usize) -> Error {
    Error::new(
        ErrorKind::OutOfBounds,
        format_args!("the range {start}..{end} is out of bounds for a buffer of {len} elements"),
    )
}

impl<'a> Selection<'a> {
    #[inline]
    pub(crate) fn first(count: usize) -> Self {
        Self { hull: 0..count, count, pieces: None }
    }

    /// Checks `range` against a length.
    #[inline]
    pub(crate) fn resolve(range: impl RangeBounds<usize>, len: usize) -> Result<Range<usize>> {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(end) => end.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => len,
        };
        if start <= end && end <= len {
            Ok(start..end)
        } else {
            Err(out_of_bounds(start, end, len))
        }
    }

    #[inline]
    pub(crate) fn range(range: impl RangeBounds<usize>, len: usize) -> Result<Self> {
        Self::resolve(range, len).map(|hull| Self { count: hull.len(), hull, pieces: None })
    }

    pub(crate) fn lattice(lattice: Lattice, len: usize) -> Result<Self> {
        let (hull, count) = (Self::resolve(lattice.hull(), len)?, lattice.count());
        let pieces = (count < hull.len()).then(|| Box::new(Pieces::Lattice(lattice)));
        Ok(Self { hull, count, pieces })
    }

    pub(crate) fn ranges(ranges: impl Into<Cow<'a, [Range<usize>]>>, len: usize) -> Result<Self> {
        let (ranges, mut start, mut end, mut count) = (ranges.into(), usize::MAX, 0, 0usize);
        for range in ranges.iter() {
            if !Self::resolve(range.clone(), len)?.is_empty() {
                (start, end) = (start.min(range.start), end.max(range.end));
                count = count.saturating_add(range.len());
            }
        }
        let pieces = Some(Box::new(Pieces::Ranges(ranges)));
        Ok(Self { hull: start.min(end)..end, count, pieces })
    }

    pub(crate) fn blocks(list: BlockList, len: usize) -> Result<Self> {
        let hulls = Self::ranges(Vec::from_iter(list.blocks().iter().map(Lattice::hull)), len)?;
        if list.indices().is_none() && list.blocks().iter().all(Lattice::is_one_run) {
            return Ok(hulls);
        }
        let count = list.blocks().iter().fold(0, |sum, block| block.count().saturating_add(sum));
        let pieces = Some(Box::new(Pieces::Blocks(Arc::new(list))));
        Ok(Self { hull: hulls.hull, count, pieces })
    }

    pub(crate) fn indices(indices: impl Into<Cow<'a, [usize]>>, len: usize) -> Result<Self> {
        let indices = indices.into();
        let Some(&first) = indices.first() else { return Ok(Self::first(0)) };
        let widen = |(low, high): (usize, usize), &index: &usize| (low.min(index), high.max(index));
        let (lowest, highest) = indices.iter().fold((first, first), widen);
        ensure!(
            highest < len,
            OutOfBounds,
            "the index {highest} is out of bounds for a buffer of {len} elements"
        );
        let (hull, count) = (lowest..highest + 1, indices.len());
        Ok(Self { hull, count, pieces: Some(Box::new(Pieces::Indices(indices))) })
    }

    /// From the lowest element to the highest.
    #[inline]
    pub(crate) fn hull(&self) -> Range<usize> {
        self.hull.clone()
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub(crate) fn is_range(&self) -> bool {
        self.pieces.is_none()
    }

    /// Whether the message is the hull as it lies.
    #[inline]
    pub(crate) fn is_contiguous(&self) -> bool {
        let Some(ranges) = self.range_for_each_peer() else { return self.pieces.is_none() };
        let mut ranges = ranges.iter().filter(|range| !range.is_empty());
        ranges
            .try_fold(self.hull.start, |end, range| (range.start == end).then_some(range.end))
            .is_some()
    }

    #[inline]
    pub(crate) fn range_for_each_peer(&self) -> Option<&[Range<usize>]> {
        match self.pieces.as_deref()? {
            Pieces::Ranges(ranges) => Some(ranges),
            _ => None,
        }
    }

    #[inline]
    pub(super) fn as_lattice(&self) -> Option<&Lattice> {
        match self.pieces.as_deref()? {
            Pieces::Lattice(lattice) => Some(lattice),
            Pieces::Blocks(list) => list.as_one(),
            _ => None,
        }
    }

    /// A list whose blocks are each in ascending order, and together are not.
    #[inline]
    pub(crate) fn as_list(&self) -> Option<&Arc<BlockList>> {
        match self.pieces.as_deref()? {
            Pieces::Blocks(list) if list.indices().is_none() && list.as_one().is_none() => {
                Some(list)
            }
            _ => None,
        }
    }

    /// The elements of each peer, if it is a list.
    pub(super) fn counts(&self) -> Option<Vec<usize>> {
        match self.pieces.as_deref()? {
            Pieces::Ranges(ranges) => Some(ranges.iter().map(Range::len).collect()),
            Pieces::Blocks(list) => Some(list.blocks().iter().map(Lattice::count).collect()),
            _ => None,
        }
    }

    /// Calls `visit` with each run, in the order of the message. None is empty.
    #[inline]
    pub(crate) fn try_for_each_run<E>(
        &self,
        mut visit: impl FnMut(Range<usize>) -> Result<(), E>,
    ) -> Result<(), E> {
        match self.pieces.as_deref() {
            None if self.count == 0 => Ok(()),
            None => visit(self.hull()),
            Some(Pieces::Lattice(lattice)) => lattice.try_for_each_run(visit),
            Some(Pieces::Ranges(ranges)) => {
                ranges.iter().filter(|range| !range.is_empty()).cloned().try_for_each(visit)
            }
            Some(Pieces::Blocks(list)) => match list.indices() {
                Some(indices) => indices.iter().try_for_each(|&at| visit(at..at + 1)),
                None => list.filled().try_for_each(|block| block.try_for_each_run(&mut visit)),
            },
            Some(Pieces::Indices(indices)) => indices.iter().try_for_each(|&at| visit(at..at + 1)),
        }
    }

    /// As `try_for_each_run`, in bytes of elements of `size`.
    #[inline]
    pub(super) fn for_each_span(&self, size: usize, mut visit: impl FnMut(Span)) {
        let Ok(()) = self.try_for_each_run(|run| {
            visit(run.start * size..run.end * size);
            Ok::<(), Infallible>(())
        });
    }

    /// The runs in bytes, in the order of the message.
    pub(super) fn spans(&self, size: usize) -> Vec<Span> {
        let mut spans: Vec<Span> = Vec::new();
        self.for_each_span(size, |span| match spans.last_mut() {
            Some(last) if last.end == span.start => last.end = span.end,
            _ => spans.push(span),
        });
        spans
    }

    /// The runs in bytes, in ascending order.
    ///
    /// # Errors
    /// If an element is in the selection twice.
    pub(super) fn disjoint_spans(&self, size: usize) -> Result<Vec<Span>> {
        let mut spans = self.spans(size);
        spans.sort_unstable_by_key(|span| span.start);
        for pair in spans.windows(2) {
            let index = pair[1].start / size;
            ensure!(
                pair[0].end <= pair[1].start,
                Overlap,
                "the element {index} would be received twice"
            );
        }
        Ok(spans)
    }

    #[inline]
    pub(crate) fn to_owned(&self) -> Selection<'static> {
        let pieces = self.pieces.as_deref().map(|pieces| match pieces {
            Pieces::Lattice(lattice) => Pieces::Lattice(lattice.clone()),
            Pieces::Blocks(list) => Pieces::Blocks(Arc::clone(list)),
            Pieces::Ranges(ranges) => Pieces::Ranges(Cow::Owned(ranges.to_vec())),
            Pieces::Indices(indices) => Pieces::Indices(Cow::Owned(indices.to_vec())),
        });
        Selection { hull: self.hull(), count: self.count, pieces: pieces.map(Box::new) }
    }

    /// The same, without a copy of its list.
    pub(crate) fn borrowed(&self) -> Selection<'_> {
        let pieces = self.pieces.as_deref().map(|pieces| match pieces {
            Pieces::Lattice(lattice) => Pieces::Lattice(lattice.clone()),
            Pieces::Blocks(list) => Pieces::Blocks(Arc::clone(list)),
            Pieces::Ranges(ranges) => Pieces::Ranges(Cow::Borrowed(ranges)),
            Pieces::Indices(indices) => Pieces::Indices(Cow::Borrowed(indices)),
        });
        Selection { hull: self.hull(), count: self.count, pieces: pieces.map(Box::new) }
    }
}
