//! The element of a minimum or a maximum with its location. MPI's own pairs cover only a few types,
//! and only locations that fit an `int`.

use std::cmp::Ordering;
use std::mem::offset_of;

use bytemuck::{AnyBitPattern, Zeroable};
use mpi::Address;
use mpi::datatype::{UncommittedDatatypeRef, UserDatatype};
use mpi::traits::{AsRaw, Equivalence, FromRaw};

#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Located<T> {
    pub(crate) value: T,
    pub(crate) location: usize,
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

// SAFETY: zeroes are valid for each field.
unsafe impl<T: Zeroable> Zeroable for Located<T> {}
// SAFETY: any bytes are valid for each field.
unsafe impl<T: AnyBitPattern> AnyBitPattern for Located<T> {}

// SAFETY: the datatype has each field's own at that field's offset.
unsafe impl<T: Equivalence> Equivalence for Located<T> {
    type Out = UserDatatype;

    fn equivalent_datatype() -> UserDatatype {
        let (value, location) = (T::equivalent_datatype(), usize::equivalent_datatype());
        // SAFETY: both datatypes outlive these references.
        let fields = [value.as_raw(), location.as_raw()]
            .map(|raw| unsafe { UncommittedDatatypeRef::from_raw(raw) });
        let offsets = [offset_of!(Self, value), offset_of!(Self, location)];
        UserDatatype::structured(&[1, 1], &offsets.map(|offset| offset as Address), &fields)
    }
}
