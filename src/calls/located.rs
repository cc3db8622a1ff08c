//! The element of a minimum or a maximum with its location. MPI's own pairs cover only a few types,
//! and only locations that fit an `int`.

use std::cmp::Ordering;

use crate::element::message_type;

message_type! {
    #[derive(Clone, Copy)]
    #[repr(C)]
    pub(crate) struct Located<T> {
        pub(crate) value: T,
        pub(crate) location: usize,
    }
}

impl<T: PartialOrd> Located<T> {
    /// The one whose value compares as `wanted` with the other's, or else the lower location.
    pub(crate) fn better(self, other: Self, wanted: Ordering) -> Self {
        let is_number = |value: &T| value.partial_cmp(value).is_some();
        let wins = match self.value.partial_cmp(&other.value) {
            Some(order) if order.is_ne() => order == wanted,
            None if is_number(&self.value) != is_number(&other.value) => is_number(&self.value),
            _ => self.location <= other.location,
        };
        if wins { self } else { other }
    }
}
