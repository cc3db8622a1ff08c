//! The standard traits, and rsmpi's buffer traits.

use std::borrow::{Borrow, BorrowMut};
use std::cmp::Ordering;
use std::ffi::c_void;
use std::hash::{Hash, Hasher};
use std::ops::{self, Deref, DerefMut, Index, IndexMut, Range};
use std::{fmt, io, slice};

use mpi::traits::{AsDatatype, Buffer, BufferMut, Collection, Pointer, PointerMut};

use super::raw::{GuardedVec, or_panic};
use crate::element::{Element, Receivable};

impl<T: Element> Deref for GuardedVec<T> {
    type Target = [T];

    #[inline]
    #[track_caller]
    fn deref(&self) -> &[T] {
        self.as_slice()
    }
}

impl<T: Element> DerefMut for GuardedVec<T> {
    #[inline]
    #[track_caller]
    fn deref_mut(&mut self) -> &mut [T] {
        self.as_mut_slice()
    }
}

/// Indexing does not go through `Deref`, so that it waits only for the elements that it names.
macro_rules! index_by_range {
    ($($range:ty),*) => {$(
        impl<T: Element> Index<$range> for GuardedVec<T> {
            type Output = [T];

            #[inline]
            #[track_caller]
            fn index(&self, range: $range) -> &[T] {
                or_panic(self.slice(range))
            }
        }

        impl<T: Element> IndexMut<$range> for GuardedVec<T> {
            #[inline]
            #[track_caller]
            fn index_mut(&mut self, range: $range) -> &mut [T] {
                or_panic(self.slice_mut(range))
            }
        }
    )*};
}
index_by_range!(
    Range<usize>,
    ops::RangeFrom<usize>,
    ops::RangeTo<usize>,
    ops::RangeFull,
    ops::RangeInclusive<usize>,
    ops::RangeToInclusive<usize>,
    (ops::Bound<usize>, ops::Bound<usize>)
);

macro_rules! as_slice {
    ($($shared:ident::$get:ident, $exclusive:ident::$get_mut:ident;)*) => {$(
        impl<T: Element> $shared<[T]> for GuardedVec<T> {
            #[track_caller]
            fn $get(&self) -> &[T] {
                self
            }
        }

        impl<T: Element> $exclusive<[T]> for GuardedVec<T> {
            #[track_caller]
            fn $get_mut(&mut self) -> &mut [T] {
                self
            }
        }
    )*};
}
as_slice! {
    AsRef::as_ref, AsMut::as_mut;
    Borrow::borrow, BorrowMut::borrow_mut;
}

impl<T: Element> Default for GuardedVec<T> {
    fn default() -> Self {
        Self::new()
    }
}

/// The clone has the same conflict policy, and no pending operation.
impl<T: Element> Clone for GuardedVec<T> {
    fn clone(&self) -> Self {
        let mut clone = Self::from(self.as_slice());
        clone.set_on_conflict(self.on_conflict());
        clone
    }
}

impl<T: Element + fmt::Debug> fmt::Debug for GuardedVec<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_slice().fmt(f)
    }
}

macro_rules! equal {
    ($([$($generics:tt)*] $left:ty, $right:ty;)*) => {$(
        impl<T: Element + PartialEq, $($generics)*> PartialEq<$right> for $left {
            fn eq(&self, other: &$right) -> bool {
                self[..] == other[..]
            }
        }
    )*};
}
equal! {
    [] GuardedVec<T>, GuardedVec<T>;
    [] GuardedVec<T>, Vec<T>;
    [] GuardedVec<T>, [T];
    [] GuardedVec<T>, &[T];
    [const N: usize] GuardedVec<T>, [T; N];
    [const N: usize] GuardedVec<T>, &[T; N];
    [] Vec<T>, GuardedVec<T>;
    [] [T], GuardedVec<T>;
    [] &[T], GuardedVec<T>;
}

impl<T: Element + Eq> Eq for GuardedVec<T> {}

impl<T: Element + PartialOrd> PartialOrd for GuardedVec<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.as_slice().partial_cmp(other.as_slice())
    }
}

impl<T: Element + Ord> Ord for GuardedVec<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_slice().cmp(other.as_slice())
    }
}

impl<T: Element + Hash> Hash for GuardedVec<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_slice().hash(state);
    }
}

macro_rules! copied_from {
    ($([$($generics:tt)*] $source:ty;)*) => {$(
        /// Copies the elements.
        impl<T: Element, $($generics)*> From<$source> for GuardedVec<T> {
            fn from(elements: $source) -> Self {
                let mut buffer = Self::with_capacity(elements.len());
                buffer.extend_from_slice(&elements[..]);
                buffer
            }
        }
    )*};
}
copied_from! {
    [] &[T];
    [] &mut [T];
    [] Vec<T>;
    [] Box<[T]>;
    [const N: usize] [T; N];
    [const N: usize] &[T; N];
}

/// Copies the elements.
impl<T: Element> From<GuardedVec<T>> for Vec<T> {
    fn from(buffer: GuardedVec<T>) -> Self {
        buffer.to_vec()
    }
}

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
    fn from_iter<I: IntoIterator<Item = T>>(elements: I) -> Self {
        let mut buffer = Self::new();
        buffer.extend(elements);
        buffer
    }
}

impl io::Write for GuardedVec<u8> {
    #[inline]
    #[track_caller]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    #[track_caller]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() > self.capacity() - self.len() {
            self.try_reserve(bytes.len())
                .map_err(|error| io::Error::new(io::ErrorKind::OutOfMemory, error))?;
        }
        self.extend_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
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

impl<T: Element> Iterator for IntoIter<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.left.next().map(|index| self.buffer[index])
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.left.size_hint()
    }
}

impl<T: Element> DoubleEndedIterator for IntoIter<T> {
    fn next_back(&mut self) -> Option<T> {
        self.left.next_back().map(|index| self.buffer[index])
    }
}

impl<T: Element> ExactSizeIterator for IntoIter<T> {}
impl<T: Element> std::iter::FusedIterator for IntoIter<T> {}

// SAFETY: this and the impls below describe the slice, as rsmpi's own impls for `[T]` do.
unsafe impl<T: Element> AsDatatype for GuardedVec<T> {
    type Out = T::Out;

    fn as_datatype(&self) -> T::Out {
        T::equivalent_datatype()
    }
}

// SAFETY: as above.
unsafe impl<T: Element> Collection for GuardedVec<T> {
    fn count(&self) -> mpi::Count {
        self.as_slice().count()
    }
}

// SAFETY: as above. The slice stays readable for as long as the buffer is borrowed.
unsafe impl<T: Element> Pointer for GuardedVec<T> {
    #[track_caller]
    fn pointer(&self) -> *const c_void {
        self.as_slice().pointer()
    }
}

// SAFETY: as above. The slice stays writable for as long as the buffer is borrowed mutably.
unsafe impl<T: Receivable> PointerMut for GuardedVec<T> {
    #[track_caller]
    fn pointer_mut(&mut self) -> *mut c_void {
        self.as_mut_slice().pointer_mut()
    }
}

// SAFETY: as above.
unsafe impl<T: Element> Buffer for GuardedVec<T> {}
// SAFETY: as above.
unsafe impl<T: Receivable> BufferMut for GuardedVec<T> {}
