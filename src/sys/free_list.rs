//! Unused address ranges: best fit, merged with their neighbours.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

#[derive(Debug, Clone)]
pub(super) struct FreeList {
    end_by_start: BTreeMap<usize, usize>,
    by_len: BTreeSet<(usize, usize)>,
}

impl FreeList {
    pub(super) const fn new() -> Self {
        Self { end_by_start: BTreeMap::new(), by_len: BTreeSet::new() }
    }

    pub(super) fn take(&mut self, len: usize) -> Option<usize> {
        let &(found, start) = self.by_len.range((len, 0)..).next()?;
        self.remove(start..start + found);
        self.insert(start + len..start + found);
        Some(start)
    }

    /// Takes `range` if a free range starts with it.
    pub(super) fn take_front(&mut self, range: Range<usize>) -> bool {
        let end = self.end_by_start.get(&range.start).copied().filter(|end| *end >= range.end);
        if let Some(end) = end {
            self.remove(range.start..end);
            self.insert(range.end..end);
        }
        end.is_some()
    }

    /// Takes `range` if it is free, and nothing next to it is.
    pub(super) fn take_exactly(&mut self, range: Range<usize>) -> bool {
        let is_free = self.end_by_start.get(&range.start) == Some(&range.end);
        if is_free {
            self.remove(range);
        }
        is_free
    }

    pub(super) fn give(&mut self, mut range: Range<usize>) {
        if let Some(&end) = self.end_by_start.get(&range.end) {
            self.remove(range.end..end);
            range.end = end;
        }
        let before = self.end_by_start.range(..range.start).next_back();
        if let Some((&start, _)) = before.filter(|(_, end)| **end == range.start) {
            self.remove(start..range.start);
            range.start = start;
        }
        self.insert(range);
    }

    pub(super) fn into_ranges(self) -> impl Iterator<Item = Range<usize>> {
        self.end_by_start.into_iter().map(|(start, end)| start..end)
    }

    fn insert(&mut self, range: Range<usize>) {
        if !range.is_empty() {
            self.end_by_start.insert(range.start, range.end);
            self.by_len.insert((range.len(), range.start));
        }
    }

    fn remove(&mut self, range: Range<usize>) {
        self.end_by_start.remove(&range.start);
        self.by_len.remove(&(range.len(), range.start));
    }
}

#[cfg(test)]
mod tests {
    use super::FreeList;

    #[test]
    fn neighbours_merge_and_the_best_fit_is_taken() {
        let mut list = FreeList::new();
        for range in [0..10, 20..30, 10..20, 50..55] {
            list.give(range);
        }
        assert_eq!(list.take(31), None);
        assert_eq!(list.take(4), Some(50));
        assert_eq!(list.take(30), Some(0));
        assert!(list.into_ranges().eq(std::iter::once(54..55)));
    }
}
