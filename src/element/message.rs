//! The types that can be received, and the check of their values on arrival.

use std::any::{TypeId, type_name};
use std::mem::MaybeUninit;

use bytemuck::{CheckedBitPattern, Zeroable};

use super::sendable::Element;
use crate::error::{Error, ErrorKind};

/// An [`Element`] that every receive and collective takes: a number, a `bool`, a struct or an
/// enum from [`message_type!`](crate::message_type), or anything [`Receivable`](crate::Receivable).
///
/// A peer can send bytes that are no value of the type, such as 2 for a `bool`. The operation then
/// fails with [`ErrorKind::InvalidData`]. Before the program can look, each such `bool` becomes
/// `false`, each `char` `'\0'`, and each enum its first variant. A reduction fails on every rank
/// whose result the value would have gone into, and your function never sees it.
///
/// The check reads each element once, in place. A type that holds only numbers has none.
///
/// # Safety
/// Do not implement it yourself: its methods are private to this crate and its macro.
///
/// # Examples
/// ```
/// # use guarded_mpi::{ErrorKind, GuardedVec, detached, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// use guarded_mpi::{Error, MessageType};
///
/// fn first<T: MessageType>(peer: &impl Source) -> Result<T, Error> {
///     Ok(GuardedVec::<T>::recv(peer, 0)?.0[0])
/// }
///
/// detached::isend(&[true], &me, 0)?;
/// assert!(first::<bool>(&me)?);
///
/// detached::isend(&[2u8], &me, 0)?;
/// assert_eq!(first::<bool>(&me).unwrap_err().kind(), ErrorKind::InvalidData);
/// # Ok::<(), Error>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be received, because it is not a message type",
    label = "not a message type",
    note = "declare a struct or an enum inside `guarded_mpi::message_type! {{ .. }}`, and derive `Clone` and `Copy` but not `Equivalence`",
    note = "an array or a `char` can be a field of such a struct"
)]
pub unsafe trait MessageType: Element {
    /// Whether some bytes are no value of the type.
    #[doc(hidden)]
    fn has_invalid_bytes() -> bool;

    /// Whether the bytes at `at` are a value. With `REPAIR`, they are one afterwards.
    ///
    /// # Safety
    /// `at` must be readable for a `Self`, and with `REPAIR` writable. It need not be aligned, and
    /// only the padding may be uninitialized.
    #[doc(hidden)]
    unsafe fn inspect_bytes<const REPAIR: bool>(at: *mut u8) -> bool;
}

// SAFETY: `CheckedBitPattern` says which bytes are values, and `Zeroable` that zeroes are one.
#[diagnostic::do_not_recommend]
unsafe impl<T: Element + CheckedBitPattern + Zeroable> MessageType for T {
    #[inline(always)]
    fn has_invalid_bytes() -> bool {
        // Any bytes are valid `Bits`.
        TypeId::of::<T::Bits>() != TypeId::of::<T>()
    }

    #[inline]
    unsafe fn inspect_bytes<const REPAIR: bool>(at: *mut u8) -> bool {
        // SAFETY: the caller's promise.
        !Self::has_invalid_bytes() || unsafe { inspect_bits::<T, REPAIR>(at) }
    }
}

/// # Safety
/// As for [`MessageType::inspect_bytes`].
#[inline]
pub(super) unsafe fn inspect_bits<T: CheckedBitPattern + Zeroable, const REPAIR: bool>(
    at: *mut u8,
) -> bool {
    // SAFETY: the caller's promise, and `Bits` has the layout of `T`.
    unsafe {
        let is_valid = T::is_valid_bit_pattern(&at.cast::<T::Bits>().read_unaligned());
        if REPAIR && !is_valid {
            at.write_bytes(0, size_of::<T>());
        }
        is_valid
    }
}

/// The value whose bytes are zero, but for the enums that have no such variant.
pub(crate) fn blank<T: MessageType>() -> T {
    let mut value = MaybeUninit::<T>::zeroed();
    // SAFETY: its bytes are initialized, and the repair makes them a value.
    unsafe {
        T::inspect_bytes::<true>(value.as_mut_ptr().cast());
        value.assume_init()
    }
}

pub(crate) fn are_zeroes_valid<T: MessageType>() -> bool {
    // SAFETY: the bytes are initialized.
    !T::has_invalid_bytes()
        || unsafe { T::inspect_bytes::<false>(MaybeUninit::<T>::zeroed().as_mut_ptr().cast()) }
}

/// The check for one type, in a form for the layers that know no types.
pub(crate) struct Validator {
    repair: unsafe fn(*mut u8, usize) -> Option<usize>,
    name: fn() -> &'static str,
}

impl Validator {
    /// `None` if any bytes are a `T`.
    #[inline(always)]
    pub(crate) fn of<T: MessageType>() -> Option<&'static Self> {
        T::has_invalid_bytes()
            .then_some(const { &Self { repair: repair::<T>, name: type_name::<T> } })
    }

    /// Makes `count` elements at `start` valid, and returns the index of the first that was not.
    ///
    /// # Safety
    /// As for [`MessageType::inspect_bytes`], for each of them.
    pub(crate) unsafe fn repair(&self, start: *mut u8, count: usize) -> Option<usize> {
        // SAFETY: the caller's promise.
        unsafe { (self.repair)(start, count) }
    }

    pub(crate) fn error(&self, index: usize) -> Error {
        Error::new(
            ErrorKind::InvalidData,
            format_args!(
                "the element that arrived at index {index} is not a valid {}",
                (self.name)()
            ),
        )
    }
}

/// # Safety
/// As for [`Validator::repair`].
unsafe fn repair<T: MessageType>(start: *mut u8, count: usize) -> Option<usize> {
    let element = |index: usize| start.wrapping_add(index * size_of::<T>());
    // SAFETY: the caller's promise.
    unsafe {
        // Without a write or an early exit, the compiler checks many elements at a time.
        if (0..count).fold(true, |all, index| all & T::inspect_bytes::<false>(element(index))) {
            return None;
        }
        (0..count).filter(|&index| !T::inspect_bytes::<true>(element(index))).min()
    }
}
