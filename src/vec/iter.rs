//! Iterating over a buffer, and filling one from an iterator.

use std::ops::Range;
use std::slice;

use super::raw::GuardedVec;
use crate::element::Element;

impl<T: Element> Extend<T> for GuardedVec<T> {
    #[track_caller]
    fn extend<I: IntoIterator<Item = T>>(&mut self, elements: I) {
        self.append_all(elements.into_iter());
    }
}

impl<'a, T: Element> Extend<&'a T> for GuardedVec<T> {
    #[track_caller]
    fn extend<I: IntoIterator<Item = &'a T>>(&mut self, elements: I) {
        self.extend(elements.into_iter().copied());
    }
}

impl<T: Element> FromIterator<T> for GuardedVec<T> {
    #[track_caller]
    fn from_iter<I: IntoIterator<Item = T>>(elements: I) -> Self {
        let mut buffer = Self::new();
        buffer.extend(elements);
        buffer
    }
}

impl<'a, T: Element> IntoIterator for &'a GuardedVec<T> {
    type Item = &'a T;
    type IntoIter = slice::Iter<'a, T>;

    #[track_caller]
    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, T: Element> IntoIterator for &'a mut GuardedVec<T> {
    type Item = &'a mut T;
    type IntoIter = slice::IterMut<'a, T>;

    #[track_caller]
    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

impl<T: Element> IntoIterator for GuardedVec<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        IntoIter { left: 0..self.len(), buffer: self }
    }
}

/// The elements of a [`GuardedVec`], by value.
#[derive(Debug, Clone)]
pub struct IntoIter<T: Element> {
    buffer: GuardedVec<T>,
    left: Range<usize>,
}

impl<T: Element> IntoIter<T> {
    /// The elements that have not been yielded.
    ///
    /// # Examples
    /// ```
    /// let mut values = guarded_mpi::guarded_vec![1, 2, 3].into_iter();
    /// values.next();
    /// values.as_mut_slice().reverse();
    /// assert_eq!(values.as_slice(), [3, 2]);
    /// ```
    #[track_caller]
    pub fn as_slice(&self) -> &[T] {
        &self.buffer[self.left.clone()]
    }

    /// As [`as_slice`](Self::as_slice), for writing.
    #[track_caller]
    pub fn as_mut_slice(&mut self) -> &mut [T] {
        &mut self.buffer[self.left.clone()]
    }
}

impl<T: Element> AsRef<[T]> for IntoIter<T> {
    #[track_caller]
    fn as_ref(&self) -> &[T] {
        self.as_slice()
    }
}

impl<T: Element> Default for IntoIter<T> {
    fn default() -> Self {
        GuardedVec::new().into_iter()
    }
}

impl<T: Element> Iterator for IntoIter<T> {
    type Item = T;

    #[track_caller]
    fn next(&mut self) -> Option<T> {
        Some(self.buffer[self.left.next()?])
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.left.size_hint()
    }
}

impl<T: Element> DoubleEndedIterator for IntoIter<T> {
    #[track_caller]
    fn next_back(&mut self) -> Option<T> {
        Some(self.buffer[self.left.next_back()?])
    }
}

impl<T: Element> ExactSizeIterator for IntoIter<T> {}
impl<T: Element> std::iter::FusedIterator for IntoIter<T> {}
