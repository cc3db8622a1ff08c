//! Conversions between a buffer and the standard collections. A buffer's memory is its own, so each
//! copies the elements.

use std::borrow::Cow;
use std::collections::{BinaryHeap, VecDeque};
use std::ffi::CString;
use std::rc::Rc;
use std::string::FromUtf8Error;
use std::sync::Arc;

use super::raw::GuardedVec;
use crate::element::Element;

macro_rules! copied_from {
    ($([$($generics:tt)*] $source:ty => $element:ty: |$value:pat_param| $slice:expr;)*) => {$(
        /// Copies the elements.
        impl<$($generics)*> From<$source> for GuardedVec<$element> {
            #[track_caller]
            fn from($value: $source) -> Self {
                let elements: &[$element] = $slice;
                let mut buffer = Self::with_capacity(elements.len());
                buffer.extend_from_slice(elements);
                buffer
            }
        }
    )*};
}
copied_from! {
    [T: Element] &[T] => T: |slice| slice;
    [T: Element] &mut [T] => T: |slice| slice;
    [T: Element] Vec<T> => T: |vec| &vec;
    [T: Element] Box<[T]> => T: |boxed| &boxed;
    [T: Element] Cow<'_, [T]> => T: |cow| &cow;
    [T: Element] VecDeque<T> => T: |mut queue| queue.make_contiguous();
    [T: Element] BinaryHeap<T> => T: |heap| heap.as_slice();
    [T: Element, const N: usize] [T; N] => T: |array| &array;
    [T: Element, const N: usize] &[T; N] => T: |array| array;
    [T: Element, const N: usize] &mut [T; N] => T: |array| array;
    [] &str => u8: |text| text.as_bytes();
    [] String => u8: |text| text.as_bytes();
    [] CString => u8: |text| text.as_bytes();
}

macro_rules! copied_to {
    ($([$($bounds:tt)*] $target:ty: |$slice:ident| $copy:expr;)*) => {$(
        /// Copies the elements.
        impl<T: Element $($bounds)*> From<GuardedVec<T>> for $target {
            #[track_caller]
            fn from(buffer: GuardedVec<T>) -> Self {
                let $slice = buffer.as_slice();
                $copy
            }
        }
    )*};
}
copied_to! {
    [] Vec<T>: |slice| slice.into();
    [] Box<[T]>: |slice| slice.into();
    [] Rc<[T]>: |slice| slice.into();
    [] Arc<[T]>: |slice| slice.into();
    [] Cow<'_, [T]>: |slice| slice.to_vec().into();
    [] VecDeque<T>: |slice| slice.to_vec().into();
    [+ Ord] BinaryHeap<T>: |slice| slice.to_vec().into();
}

impl<'a, T: Element> From<&'a GuardedVec<T>> for Cow<'a, [T]> {
    #[track_caller]
    fn from(buffer: &'a GuardedVec<T>) -> Self {
        Cow::Borrowed(buffer.as_slice())
    }
}

/// A buffer of another length comes back.
impl<T: Element, const N: usize> TryFrom<GuardedVec<T>> for [T; N] {
    type Error = GuardedVec<T>;

    #[track_caller]
    fn try_from(buffer: GuardedVec<T>) -> Result<Self, GuardedVec<T>> {
        if buffer.len() != N {
            return Err(buffer);
        }
        Ok(*buffer.as_slice().as_array().expect("the length was checked"))
    }
}

impl TryFrom<GuardedVec<u8>> for String {
    type Error = FromUtf8Error;

    #[track_caller]
    fn try_from(bytes: GuardedVec<u8>) -> Result<Self, FromUtf8Error> {
        Self::from_utf8(bytes.to_vec())
    }
}
