//! Elements whose bytes may not be a valid value.

use std::any::type_name;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

use bytemuck::{AnyBitPattern, CheckedBitPattern, NoUninit, Zeroable};
use mpi::traits::Equivalence;

use crate::error::{Error, ErrorKind, Result, ensure};

/// The bytes of a `T` for which some bytes are invalid: a `bool`, a `char` or an enum.
///
/// Most programs want [`message_type!`](crate::message_type), whose values are checked as they
/// arrive. This keeps the bytes as they came, and compares, orders and hashes as they do.
///
/// It is [`Receivable`](crate::Receivable), so every operation takes it, and it can be a field of
/// a struct that is. It travels as the integer that holds a `T`, which for `bool` is `u8`.
/// [`check`](Self::check) and [`into_checked`](crate::GuardedVec::into_checked) give the values,
/// without a copy.
///
/// # Examples
/// An enum needs a `repr` and two derives, which the `derive` feature provides:
/// ```
/// # use guarded_mpi::{ErrorKind, GuardedVec, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// use guarded_mpi::Unchecked;
/// use guarded_mpi::bytemuck::{CheckedBitPattern, NoUninit};
///
/// #[derive(Debug, Clone, Copy, PartialEq, CheckedBitPattern, NoUninit)]
/// #[bytemuck(crate = "guarded_mpi::bytemuck")]
/// #[repr(u8)]
/// enum Cell {
///     Fluid,
///     Wall,
/// }
///
/// guarded_vec![Unchecked::new(Cell::Wall); 2].isend_detached(&me, 0)?;
/// let (cells, _) = GuardedVec::<Unchecked<Cell>>::recv(&me, 0)?;
/// assert_eq!(Unchecked::check(&cells)?, [Cell::Wall; 2]);
///
/// guarded_vec![0u8, 7].isend_detached(&me, 0)?;
/// let (cells, _) = GuardedVec::<Unchecked<Cell>>::recv(&me, 0)?;
/// assert_eq!(cells[0].get()?, Cell::Fluid);
/// assert_eq!(Unchecked::check(&cells).unwrap_err().kind(), ErrorKind::InvalidData);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Unchecked<T: CheckedBitPattern>(T::Bits);

impl<T: CheckedBitPattern> Unchecked<T> {
    /// The bytes of `value`.
    pub fn new(value: T) -> Self
    where
        T: NoUninit,
    {
        bytemuck::cast(value)
    }

    /// Views values as elements, to send them.
    pub fn from_values(values: &[T]) -> &[Self]
    where
        T: NoUninit,
    {
        bytemuck::cast_slice(values)
    }

    /// The integer that was received, valid or not.
    pub fn bits(self) -> T::Bits {
        self.0
    }

    /// The value.
    ///
    /// # Errors
    /// If the bytes are not a valid `T`.
    pub fn get(self) -> Result<T> {
        ensure!(self.is_valid(), InvalidData, "the element is not a valid {}", type_name::<T>());
        // SAFETY: `Bits` has the layout of `T`, and these bits are valid.
        Ok(unsafe { std::mem::transmute_copy(&self.0) })
    }

    /// Views elements as values.
    ///
    /// # Errors
    /// If one is not a valid `T`. The error names the first such index.
    pub fn check(elements: &[Self]) -> Result<&[T]> {
        // Without an early exit, the compiler checks many elements at a time.
        if elements.iter().fold(true, |are_valid, element| are_valid & element.is_valid()) {
            // SAFETY: `Bits` has the layout of `T`, and all are valid. They cannot change while
            // they are borrowed, since an `AnyBitPattern` has no interior mutability.
            let values =
                unsafe { std::slice::from_raw_parts(elements.as_ptr().cast(), elements.len()) };
            return Ok(values);
        }
        let index = elements.iter().take_while(|element| element.is_valid()).count();
        Err(Error::new(
            ErrorKind::InvalidData,
            format_args!("the element at index {index} is not a valid {}", type_name::<T>()),
        ))
    }

    fn is_valid(&self) -> bool {
        T::is_valid_bit_pattern(&self.0)
    }
}

// SAFETY: it is a transparent wrapper of `Bits`, which can be zero.
unsafe impl<T: CheckedBitPattern> Zeroable for Unchecked<T> {}
// SAFETY: it is a transparent wrapper of `Bits`, which can be any bytes.
unsafe impl<T: CheckedBitPattern + 'static> AnyBitPattern for Unchecked<T> {}

// SAFETY: it is a transparent wrapper of `Bits`.
unsafe impl<T: CheckedBitPattern<Bits: Equivalence>> Equivalence for Unchecked<T> {
    type Out = <T::Bits as Equivalence>::Out;

    fn equivalent_datatype() -> Self::Out {
        T::Bits::equivalent_datatype()
    }
}

impl<T: CheckedBitPattern + NoUninit> From<T> for Unchecked<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: CheckedBitPattern + NoUninit + Default> Default for Unchecked<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: CheckedBitPattern<Bits: PartialEq>> PartialEq for Unchecked<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

/// Invalid bytes equal no value.
impl<T: CheckedBitPattern + PartialEq> PartialEq<T> for Unchecked<T> {
    fn eq(&self, value: &T) -> bool {
        self.is_valid() && self.get().is_ok_and(|own| own == *value)
    }
}

impl<T: CheckedBitPattern<Bits: Eq>> Eq for Unchecked<T> {}

impl<T: CheckedBitPattern<Bits: PartialOrd>> PartialOrd for Unchecked<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.0.partial_cmp(&other.0)
    }
}

impl<T: CheckedBitPattern<Bits: Ord>> Ord for Unchecked<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }
}

impl<T: CheckedBitPattern<Bits: Hash>> Hash for Unchecked<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl<T: CheckedBitPattern<Bits: fmt::Debug>> fmt::Debug for Unchecked<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Unchecked").field(&self.0).finish()
    }
}
