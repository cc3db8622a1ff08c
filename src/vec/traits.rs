//! The standard traits, and rsmpi's buffer traits.

use std::borrow::{Borrow, BorrowMut, Cow};
use std::cmp::Ordering;
use std::collections::VecDeque;
use std::ffi::c_void;
use std::hash::{Hash, Hasher};
use std::ops::{self, Deref, DerefMut, Index, IndexMut, Range};
use std::{fmt, io};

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
    core::range::RangeInclusive<usize>,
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
    #[track_caller]
    fn clone(&self) -> Self {
        let mut clone = Self::from(self.as_slice());
        clone.set_on_conflict(self.on_conflict());
        clone
    }

    #[track_caller]
    fn clone_from(&mut self, source: &Self) {
        *self = source.clone();
    }
}

impl<T: Element + fmt::Debug> fmt::Debug for GuardedVec<T> {
    #[track_caller]
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_slice().fmt(f)
    }
}

macro_rules! equal {
    ($([$($generics:tt)*] $left:ty, $right:ty;)*) => {$(
        impl<T: Element + PartialEq, $($generics)*> PartialEq<$right> for $left {
            #[track_caller]
            fn eq(&self, other: &$right) -> bool {
                self[..] == other[..]
            }

            #[allow(clippy::partialeq_ne_impl, reason = "a wait names the caller")]
            #[track_caller]
            fn ne(&self, other: &$right) -> bool {
                self[..] != other[..]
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
    [] GuardedVec<T>, &mut [T];
    [] &mut [T], GuardedVec<T>;
    [] Cow<'_, [T]>, GuardedVec<T>;
}

impl<T: Element + PartialEq> PartialEq<GuardedVec<T>> for VecDeque<T> {
    #[track_caller]
    fn eq(&self, other: &GuardedVec<T>) -> bool {
        *self == other.as_slice()
    }
}

impl<T: Element + Eq> Eq for GuardedVec<T> {}

impl<T: Element + PartialOrd> PartialOrd for GuardedVec<T> {
    #[track_caller]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.as_slice().partial_cmp(other.as_slice())
    }
}

impl<T: Element + Ord> Ord for GuardedVec<T> {
    #[track_caller]
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_slice().cmp(other.as_slice())
    }
}

impl<T: Element + Hash> Hash for GuardedVec<T> {
    #[track_caller]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_slice().hash(state);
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

    #[track_caller]
    fn write_vectored(&mut self, pieces: &[io::IoSlice<'_>]) -> io::Result<usize> {
        let before = self.len();
        for piece in pieces {
            self.write_all(piece)?;
        }
        Ok(self.len() - before)
    }

    #[track_caller]
    fn write_fmt(&mut self, arguments: fmt::Arguments<'_>) -> io::Result<()> {
        if self.is_idle() {
            return Idle(self).write_fmt(arguments);
        }
        // The text is made first, so that a wait names the caller and not the formatter.
        self.write_all(fmt::format(arguments).as_bytes())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Has the standard `write_fmt`, which writes piece by piece.
struct Idle<'a>(&'a mut GuardedVec<u8>);

impl io::Write for Idle<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

// SAFETY: this and the impls below describe the slice, as rsmpi's own impls for `[T]` do.
unsafe impl<T: Element> AsDatatype for GuardedVec<T> {
    type Out = T::Out;

    fn as_datatype(&self) -> T::Out {
        T::equivalent_datatype()
    }
}

// SAFETY: as above.
unsafe impl<T: Element> Collection for GuardedVec<T> {
    #[track_caller]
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
