//! Arrays as elements.

use std::ops::{Deref, DerefMut};

use bytemuck::{AnyBitPattern, TransparentWrapper, Zeroable};
use mpi::datatype::{UncommittedDatatypeRef, UncommittedUserDatatype, UserDatatype};
use mpi::ffi::{self, MPI_Aint, MPI_Datatype};
use mpi::traits::{AsRaw, Equivalence, FromRaw};

/// An array as one element, such as `ArrayOf<f64, 3>` for a point.
///
/// rsmpi gives `[T; N]` no datatype, and no other crate can. This wrapper has the array's layout,
/// derefs to it, and converts slices both ways without a copy. To a peer it is `N` values of `T`,
/// and MPI's own reductions combine each of the `N` separately.
///
/// # Examples
/// ```
/// # use guarded_mpi::{GuardedVec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// use guarded_mpi::{ArrayOf, detached};
///
/// let points: &[[f64; 3]] = &[[0.0, 0.5, 1.0], [2.0, 2.5, 3.0]];
/// detached::isend(ArrayOf::from_arrays(points), &me, 0)?;
/// let (received, _) = GuardedVec::<ArrayOf<f64, 3>>::recv(&me, 0)?;
/// assert_eq!(received[1][2], 3.0);
/// assert_eq!(ArrayOf::as_arrays(&received), points);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct ArrayOf<T, const N: usize>(pub [T; N]);

impl<T, const N: usize> ArrayOf<T, N> {
    /// Views arrays as elements.
    pub fn from_arrays(arrays: &[[T; N]]) -> &[Self] {
        Self::wrap_slice(arrays)
    }

    /// As [`from_arrays`](Self::from_arrays), for writing.
    pub fn from_arrays_mut(arrays: &mut [[T; N]]) -> &mut [Self] {
        Self::wrap_slice_mut(arrays)
    }

    /// Views elements as arrays.
    pub fn as_arrays(elements: &[Self]) -> &[[T; N]] {
        Self::peel_slice(elements)
    }

    /// As [`as_arrays`](Self::as_arrays), for writing.
    pub fn as_arrays_mut(elements: &mut [Self]) -> &mut [[T; N]] {
        Self::peel_slice_mut(elements)
    }
}

// SAFETY: it is `repr(transparent)`, and asks nothing of the array.
unsafe impl<T, const N: usize> TransparentWrapper<[T; N]> for ArrayOf<T, N> {}
// SAFETY: it holds only values of `T`, each of which can be zero.
unsafe impl<T: Zeroable, const N: usize> Zeroable for ArrayOf<T, N> {}
// SAFETY: it holds only values of `T`, each of which can be any bytes.
unsafe impl<T: AnyBitPattern, const N: usize> AnyBitPattern for ArrayOf<T, N> {}

// SAFETY: the datatype is `N` of `T`'s, `size_of::<T>()` bytes apart, as in the array.
unsafe impl<T: Equivalence, const N: usize> Equivalence for ArrayOf<T, N> {
    type Out = UserDatatype;

    fn equivalent_datatype() -> UserDatatype {
        const { assert!(N <= i32::MAX as usize, "MPI cannot count the items of this array") };
        repeated(&T::equivalent_datatype(), size_of::<T>(), N)
    }
}

/// `count` of `item`, `size` bytes apart.
pub(super) fn repeated(
    item: &impl AsRaw<Raw = MPI_Datatype>,
    size: usize,
    count: usize,
) -> UserDatatype {
    let count = count.try_into().expect("MPI cannot count the items of this array");
    match spaced(item, size) {
        Some(spaced) => UserDatatype::contiguous(count, &spaced),
        // SAFETY: `item` outlives the reference.
        None => UserDatatype::contiguous(count, &unsafe {
            UncommittedDatatypeRef::from_raw(item.as_raw())
        }),
    }
}

/// `item` with an extent of `size`, if MPI would space it otherwise, as with `repr(align)`.
pub(super) fn spaced(item: &impl AsRaw<Raw = MPI_Datatype>, size: usize) -> Option<UserDatatype> {
    let (mut start, mut extent, size) = (0, 0, size as MPI_Aint);
    // SAFETY: `item` is live, and the new datatype has no other owner.
    unsafe {
        ffi::MPI_Type_get_extent(item.as_raw(), &mut start, &mut extent);
        ((start, extent) != (0, size)).then(|| {
            let mut spaced = ffi::RSMPI_DATATYPE_NULL;
            ffi::MPI_Type_create_resized(item.as_raw(), 0, size, &mut spaced);
            UncommittedUserDatatype::from_raw(spaced).commit()
        })
    }
}

impl<T, const N: usize> Deref for ArrayOf<T, N> {
    type Target = [T; N];

    fn deref(&self) -> &[T; N] {
        &self.0
    }
}

impl<T, const N: usize> DerefMut for ArrayOf<T, N> {
    fn deref_mut(&mut self) -> &mut [T; N] {
        &mut self.0
    }
}

impl<T: Default, const N: usize> Default for ArrayOf<T, N> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| T::default()))
    }
}

impl<T, const N: usize> From<[T; N]> for ArrayOf<T, N> {
    fn from(array: [T; N]) -> Self {
        Self(array)
    }
}

impl<T, const N: usize> From<ArrayOf<T, N>> for [T; N] {
    fn from(element: ArrayOf<T, N>) -> Self {
        element.0
    }
}
