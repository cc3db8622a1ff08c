//! [`GuardedVec`] and its trait impls.

#[cfg(feature = "ndarray")]
mod array;
mod checked;
mod clear;
mod convert;
mod edit;
mod iter;
mod packed;
mod part;
mod plain_output;
mod raw;
mod remove;
mod shared;
mod strided;
mod traits;

#[cfg(feature = "ndarray")]
pub use array::GuardedArray;
pub use iter::IntoIter;
pub use part::PartIndex;
pub use raw::GuardedVec;
pub use remove::{Drain, ExtractIf, Splice};
pub use shared::{AtomicElement, Shared};
pub use strided::Strided;

/// Makes a [`GuardedVec`], as `vec!` makes a `Vec`.
///
/// # Examples
/// ```
/// use guarded_mpi::guarded_vec;
///
/// assert_eq!(guarded_vec![1, 2, 3], [1, 2, 3]);
/// assert_eq!(guarded_vec![0.5; 2], [0.5, 0.5]);
/// ```
#[macro_export]
macro_rules! guarded_vec {
    () => { $crate::GuardedVec::new() };
    ($element:expr; $len:expr) => { $crate::GuardedVec::from_elem($element, $len) };
    ($($element:expr),+ $(,)?) => { $crate::GuardedVec::from([$($element),+]) };
}
