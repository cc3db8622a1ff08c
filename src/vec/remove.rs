//! The methods of `Vec` that remove many elements, and their iterators.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::{Range, RangeBounds};
use std::panic::Location;

use super::raw::{GuardedVec, Tail, or_panic};
use crate::element::Element;
use crate::lease::Selection;

/// As on `Vec`, also when a closure panics or an iterator is leaked. Each waits when it is called,
/// for the operations on the elements that it may move, and panics if a range is out of bounds.
impl<T: Element> GuardedVec<T> {
    /// Removes the elements in `range`, and yields them. Draining the end of a buffer only reads
    /// it, and so waits for no send.
    ///
    /// # Examples
    /// ```
    /// let mut values = guarded_mpi::guarded_vec![1, 2, 3, 4];
    /// assert_eq!(values.drain(1..3).sum::<i32>(), 5);
    /// assert_eq!(values, [1, 4]);
    /// ```
    #[track_caller]
    pub fn drain(&mut self, range: impl RangeBounds<usize>) -> Drain<'_, T> {
        let range = or_panic(Selection::resolve(range, self.len()));
        let moves_elements = !range.is_empty() && range.end < self.len();
        Drain::new(self, range, moves_elements)
    }

    /// Yields the elements in `range`, and puts `replacement` there when the iterator is dropped.
    ///
    /// # Examples
    /// ```
    /// let mut values = guarded_mpi::guarded_vec![1, 2, 3];
    /// assert_eq!(values.splice(1..2, [7, 8]).next(), Some(2));
    /// assert_eq!(values, [1, 7, 8, 3]);
    /// ```
    #[track_caller]
    pub fn splice<I: IntoIterator<Item = T>>(
        &mut self,
        range: impl RangeBounds<usize>,
        replacement: I,
    ) -> Splice<'_, I::IntoIter> {
        let range = or_panic(Selection::resolve(range, self.len()));
        Splice {
            end: range.end,
            replacement: replacement.into_iter(),
            drain: Drain::new(self, range, true),
            site: Location::caller(),
        }
    }

    /// Yields each element in `range` that `filter` accepts, and removes those that it has yielded.
    ///
    /// # Examples
    /// ```
    /// let mut values = guarded_mpi::guarded_vec![1, 2, 3, 4];
    /// let even: Vec<_> = values.extract_if(.., |value| *value % 2 == 0).collect();
    /// assert!(even == [2, 4] && values == [1, 3]);
    /// ```
    #[track_caller]
    pub fn extract_if<F: FnMut(&mut T) -> bool>(
        &mut self,
        range: impl RangeBounds<usize>,
        filter: F,
    ) -> ExtractIf<'_, T, F> {
        let range = or_panic(Selection::resolve(range, self.len()));
        ExtractIf { tail: Tail::cut(self, range.start, true), end: range.len(), filter }
    }

    /// Keeps the elements that `keep` accepts, in order.
    #[track_caller]
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.retain_mut(|element| keep(element));
    }

    /// As [`retain`](Self::retain), and `keep` may change each element.
    ///
    /// # Examples
    /// ```
    /// let mut lives = guarded_mpi::guarded_vec![1, 3];
    /// lives.retain_mut(|life| {
    ///     *life -= 1;
    ///     *life > 0
    /// });
    /// assert_eq!(lives, [2]);
    /// ```
    #[track_caller]
    pub fn retain_mut(&mut self, mut keep: impl FnMut(&mut T) -> bool) {
        self.sift(|element, _| keep(element));
    }

    /// Keeps only the first of each run of equal elements.
    ///
    /// # Examples
    /// ```
    /// let mut values = guarded_mpi::guarded_vec![1, 1, 2, 11, 25];
    /// values.dedup();
    /// assert_eq!(values, [1, 2, 11, 25]);
    /// values.dedup_by_key(|value| *value / 10);
    /// assert_eq!(values, [1, 11, 25]);
    /// values.dedup_by(|value, kept| *value - *kept <= 10);
    /// assert_eq!(values, [1, 25]);
    /// ```
    #[track_caller]
    pub fn dedup(&mut self)
    where
        T: PartialEq,
    {
        self.dedup_by(|element, kept| element == kept);
    }

    /// As [`dedup`](Self::dedup), for elements with equal keys.
    #[track_caller]
    pub fn dedup_by_key<K: PartialEq>(&mut self, mut key: impl FnMut(&mut T) -> K) {
        self.dedup_by(|element, kept| key(element) == key(kept));
    }

    /// As [`dedup`](Self::dedup). `is_same` gets each element, and the last one that was kept.
    #[track_caller]
    pub fn dedup_by(&mut self, mut is_same: impl FnMut(&mut T, &mut T) -> bool) {
        self.sift(|element, kept| kept.is_none_or(|kept| !is_same(element, kept)));
    }

    /// `keep` gets each element, and the last one that it has accepted.
    #[inline]
    #[track_caller]
    fn sift(&mut self, mut keep: impl FnMut(&mut T, Option<&mut T>) -> bool) {
        let mut tail = Tail::cut(self, 0, true);
        while tail.gap.end < tail.as_slice().len() {
            step(&mut tail, &mut keep);
        }
    }
}

/// Moves the element behind the gap in front of it, or else widens the gap and returns the element.
#[inline(always)]
fn step<T: Element>(
    tail: &mut Tail<'_, T>,
    keep: impl FnOnce(&mut T, Option<&mut T>) -> bool,
) -> Option<T> {
    let gap = tail.gap.clone();
    let elements = tail.as_mut_slice();
    let (seen, rest) = elements.split_at_mut(gap.end);
    let is_kept = keep(&mut rest[0], seen[..gap.start].last_mut());
    let element = rest[0];
    if is_kept && !gap.is_empty() {
        elements[gap.start] = element;
    }
    tail.gap = gap.start + usize::from(is_kept)..gap.end + 1;
    (!is_kept).then_some(element)
}

/// The elements that [`GuardedVec::drain`] removes.
pub struct Drain<'a, T: Element> {
    tail: Tail<'a, T>,
    left: Range<usize>,
}

impl<'a, T: Element> Drain<'a, T> {
    #[track_caller]
    fn new(buffer: &'a mut GuardedVec<T>, range: Range<usize>, writes: bool) -> Self {
        let mut tail = Tail::cut(buffer, range.start, writes);
        tail.gap = 0..range.len();
        Self { tail, left: 0..range.len() }
    }

    /// The elements that have not been yielded.
    ///
    /// # Examples
    /// ```
    /// assert_eq!(guarded_mpi::guarded_vec![1, 2, 3].drain(1..).as_slice(), [2, 3]);
    /// ```
    pub fn as_slice(&self) -> &[T] {
        &self.tail.as_slice()[self.left.clone()]
    }
}

impl<T: Element> AsRef<[T]> for Drain<'_, T> {
    fn as_ref(&self) -> &[T] {
        self.as_slice()
    }
}

impl<T: Element> Iterator for Drain<'_, T> {
    type Item = T;

    #[inline]
    fn next(&mut self) -> Option<T> {
        self.left.next().map(|index| self.tail.as_slice()[index])
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.left.size_hint()
    }
}

impl<T: Element> DoubleEndedIterator for Drain<'_, T> {
    #[inline]
    fn next_back(&mut self) -> Option<T> {
        self.left.next_back().map(|index| self.tail.as_slice()[index])
    }
}

impl<T: Element> ExactSizeIterator for Drain<'_, T> {}
impl<T: Element> FusedIterator for Drain<'_, T> {}

impl<T: Element + fmt::Debug> fmt::Debug for Drain<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Drain").field(&self.as_slice()).finish()
    }
}

/// The elements that [`GuardedVec::splice`] replaces.
pub struct Splice<'a, I: Iterator<Item: Element>> {
    drain: Drain<'a, I::Item>,
    replacement: I,
    /// Where the range ends in the buffer.
    end: usize,
    /// A drop has no caller for a warning to name.
    site: &'static Location<'static>,
}

impl<I: Iterator<Item: Element + fmt::Debug>> fmt::Debug for Splice<'_, I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Splice").field("drain", &self.drain).finish_non_exhaustive()
    }
}

impl<T: Element, I: Iterator<Item = T>> Iterator for Splice<'_, I> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.drain.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.drain.size_hint()
    }
}

impl<T: Element, I: Iterator<Item = T>> DoubleEndedIterator for Splice<'_, I> {
    fn next_back(&mut self) -> Option<T> {
        self.drain.next_back()
    }
}

impl<T: Element, I: Iterator<Item = T>> ExactSizeIterator for Splice<'_, I> {}

impl<I: Iterator<Item: Element>> Drop for Splice<'_, I> {
    fn drop(&mut self) {
        let tail = &mut self.drain.tail;
        for index in tail.gap.clone() {
            let Some(element) = self.replacement.next() else { return };
            tail.as_mut_slice()[index] = element;
            tail.gap.start += 1;
        }
        let buffer = tail.close();
        let surplus: Vec<_> = self.replacement.by_ref().collect();
        buffer.admit_room(surplus.len(), self.site);
        buffer.extend_from_slice(&surplus);
        buffer[self.end..].rotate_right(surplus.len());
    }
}

/// The elements that [`GuardedVec::extract_if`] removes.
#[must_use = "it removes only the elements that it yields; `retain_mut` removes them all"]
pub struct ExtractIf<'a, T: Element, F> {
    tail: Tail<'a, T>,
    /// Where the range ends in the tail.
    end: usize,
    filter: F,
}

impl<T: Element, F: FnMut(&mut T) -> bool> Iterator for ExtractIf<'_, T, F> {
    type Item = T;

    #[inline]
    fn next(&mut self) -> Option<T> {
        let Self { tail, end, filter } = self;
        (tail.gap.end..*end).find_map(|_| step(tail, |element, _| !filter(element)))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (0, Some(self.end - self.tail.gap.end))
    }
}

impl<T: Element, F> fmt::Debug for ExtractIf<'_, T, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ExtractIf").finish_non_exhaustive()
    }
}
