//! What the code that `message_type!` writes calls. None of it is part of the API.

use std::marker::PhantomData;
use std::mem::offset_of;

use mpi::Address;
use mpi::datatype::{DatatypeRef, UncommittedDatatypeRef, UserDatatype};
use mpi::ffi::MPI_Datatype;
use mpi::traits::{AsRaw, Equivalence, FromRaw};

use super::array::{repeated, spaced};
use super::message::{MessageType, inspect_bits};

/// A struct, as a list of its fields.
///
/// # Safety
/// `visit_fields` must name every field, with its type and its offset. Any values of the fields
/// must make a value of the struct.
pub unsafe trait Fields: Sized {
    /// In the order of their declaration, which is that of a message.
    fn visit_fields(visitor: &mut impl Visitor);
}

/// Something that is done with each field.
pub trait Visitor {
    /// # Safety
    /// The struct must have an `F` at `offset`.
    unsafe fn field<F: Field<Kind>, Kind>(&mut self, offset: usize);
}

/// What a field can be. The compiler infers `Kind`, without which these impls could overlap if
/// rsmpi gave arrays a datatype.
///
/// # Safety
/// As for [`MessageType`] and [`Equivalence`].
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a field of a message type",
    label = "not a message type",
    note = "a field is a number, a `bool`, a `char`, an array, a tuple, or a struct or an enum that is itself declared inside `guarded_mpi::message_type! {{ .. }}`",
    note = "a value that holds a `String`, a `Vec` or an `Option` can be sent with `guarded_mpi::serialized`"
)]
pub unsafe trait Field<Kind> {
    /// Adds `count` of them, side by side from `offset` on.
    fn describe(blocks: &mut Blocks, offset: usize, count: usize);

    /// As [`MessageType::has_invalid_bytes`].
    fn can_be_invalid() -> bool;

    /// # Safety
    /// As for [`MessageType::inspect_bytes`].
    unsafe fn inspect<const REPAIR: bool>(at: *mut u8) -> bool;
}

// SAFETY: the type's own promises.
#[diagnostic::do_not_recommend]
unsafe impl<T: MessageType> Field<()> for T {
    fn describe(blocks: &mut Blocks, offset: usize, count: usize) {
        blocks.push(T::equivalent_datatype(), size_of::<T>(), offset, count);
    }

    #[inline(always)]
    fn can_be_invalid() -> bool {
        T::has_invalid_bytes()
    }

    #[inline]
    unsafe fn inspect<const REPAIR: bool>(at: *mut u8) -> bool {
        // SAFETY: the caller's promise.
        unsafe { T::inspect_bytes::<REPAIR>(at) }
    }
}

// SAFETY: an array is its items, side by side.
#[diagnostic::do_not_recommend]
unsafe impl<F: Field<Kind>, Kind, const N: usize> Field<[Kind; 1]> for [F; N] {
    fn describe(blocks: &mut Blocks, offset: usize, count: usize) {
        F::describe(blocks, offset, count.saturating_mul(N));
    }

    #[inline(always)]
    fn can_be_invalid() -> bool {
        F::can_be_invalid()
    }

    #[inline]
    unsafe fn inspect<const REPAIR: bool>(at: *mut u8) -> bool {
        // SAFETY: the caller's promise.
        let inspect = |index| unsafe { F::inspect::<REPAIR>(at.add(index * size_of::<F>())) };
        !F::can_be_invalid() || (0..N).fold(true, |all, index| all & inspect(index))
    }
}

// SAFETY: a `char` has the layout of a `u32`.
#[diagnostic::do_not_recommend]
unsafe impl Field<char> for char {
    fn describe(blocks: &mut Blocks, offset: usize, count: usize) {
        u32::describe(blocks, offset, count);
    }

    #[inline(always)]
    fn can_be_invalid() -> bool {
        true
    }

    #[inline]
    unsafe fn inspect<const REPAIR: bool>(at: *mut u8) -> bool {
        // SAFETY: the caller's promise.
        unsafe { inspect_bits::<char, REPAIR>(at) }
    }
}

// SAFETY: it has no bytes, and its one value is public.
#[diagnostic::do_not_recommend]
unsafe impl<T: ?Sized> Field<PhantomData<()>> for PhantomData<T> {
    fn describe(_: &mut Blocks, _: usize, _: usize) {}

    #[inline(always)]
    fn can_be_invalid() -> bool {
        false
    }

    #[inline]
    unsafe fn inspect<const REPAIR: bool>(_: *mut u8) -> bool {
        true
    }
}

/// A tuple, with the kinds of its fields.
#[repr(transparent)]
struct Tuple<T, Kinds>(T, PhantomData<Kinds>);

macro_rules! tuples {
    ($(($($index:tt $field:ident $kind:ident),*))*) => {$(
        // SAFETY: these are the fields of the tuple, which is all that the wrapper holds.
        unsafe impl<$($field: Field<$kind>, $kind),*> Fields for Tuple<($($field),*), ($($kind),*)> {
            #[inline(always)]
            fn visit_fields(visitor: &mut impl Visitor) {
                let offset = |index| [$(offset_of!(Self, 0.$index)),*][index];
                // SAFETY: as above.
                unsafe { $(visitor.field::<$field, $kind>(offset($index));)* }
            }
        }

        // SAFETY: the wrapper has the tuple's layout.
        #[diagnostic::do_not_recommend]
        unsafe impl<$($field: Field<$kind>, $kind),*> Field<($($kind),*)> for ($($field),*) {
            fn describe(blocks: &mut Blocks, offset: usize, count: usize) {
                let datatype = struct_datatype::<Tuple<Self, ($($kind),*)>>();
                blocks.push(datatype, size_of::<Self>(), offset, count);
            }

            #[inline(always)]
            fn can_be_invalid() -> bool {
                can_fields_be_invalid::<Tuple<Self, ($($kind),*)>>()
            }

            #[inline]
            unsafe fn inspect<const REPAIR: bool>(at: *mut u8) -> bool {
                // SAFETY: the caller's promise.
                unsafe { inspect_fields::<Tuple<Self, ($($kind),*)>, REPAIR>(at) }
            }
        }
    )*};
}

tuples!((0 A P, 1 B Q) (0 A P, 1 B Q, 2 C R) (0 A P, 1 B Q, 2 C R, 3 D S));

/// The offsets and the datatypes of a struct's fields.
#[expect(missing_debug_implementations, reason = "no program has one")]
pub struct Blocks(Vec<(Address, Box<dyn AsRaw<Raw = MPI_Datatype>>)>);

impl Blocks {
    fn push(
        &mut self,
        item: impl AsRaw<Raw = MPI_Datatype> + 'static,
        size: usize,
        offset: usize,
        count: usize,
    ) {
        match (size, count) {
            (0, _) | (_, 0) => {}
            (_, 1) => self.0.push((offset as Address, Box::new(item))),
            _ => self.0.push((offset as Address, Box::new(repeated(&item, size, count)))),
        }
    }
}

impl Visitor for Blocks {
    unsafe fn field<F: Field<Kind>, Kind>(&mut self, offset: usize) {
        F::describe(self, offset, 1);
    }
}

/// The datatype of the fields, without the padding.
pub fn struct_datatype<S: Fields>() -> UserDatatype {
    let mut blocks = Blocks(Vec::new());
    S::visit_fields(&mut blocks);
    // SAFETY: `blocks` outlives these references.
    let borrow = |raw| unsafe { UncommittedDatatypeRef::from_raw(raw) };
    let (offsets, types): (Vec<_>, Vec<_>) =
        blocks.0.iter().map(|(offset, datatype)| (*offset, borrow(datatype.as_raw()))).unzip();
    let datatype = UserDatatype::structured(&vec![1; types.len()], &offsets, &types);
    spaced(&datatype, size_of::<S>()).unwrap_or(datatype)
}

/// [`MessageType::has_invalid_bytes`] for a struct.
#[inline(always)]
pub fn can_fields_be_invalid<S: Fields>() -> bool {
    struct Any(bool);
    impl Visitor for Any {
        #[inline(always)]
        unsafe fn field<F: Field<Kind>, Kind>(&mut self, _: usize) {
            self.0 |= F::can_be_invalid();
        }
    }
    let mut any = Any(false);
    S::visit_fields(&mut any);
    any.0
}

/// [`MessageType::inspect_bytes`] for a struct. It does not touch the padding.
///
/// # Safety
/// As for that.
#[inline]
pub unsafe fn inspect_fields<S: Fields, const REPAIR: bool>(at: *mut u8) -> bool {
    struct Inspection<const REPAIR: bool> {
        at: *mut u8,
        are_valid: bool,
    }
    impl<const REPAIR: bool> Visitor for Inspection<REPAIR> {
        #[inline(always)]
        unsafe fn field<F: Field<Kind>, Kind>(&mut self, offset: usize) {
            // SAFETY: the promises of both callers.
            self.are_valid &= unsafe { F::inspect::<REPAIR>(self.at.add(offset)) };
        }
    }
    let mut inspection = Inspection::<REPAIR> { at, are_valid: true };
    S::visit_fields(&mut inspection);
    inspection.are_valid
}

/// Stands for a field in an expression that is only compiled.
pub fn some_value<F>() -> F {
    unreachable!()
}

/// The datatype of the integer that holds an enum.
pub fn enum_datatype<E>(is_signed: bool) -> DatatypeRef<'static> {
    match (size_of::<E>(), is_signed) {
        (..=1, false) => u8::equivalent_datatype(),
        (..=1, true) => i8::equivalent_datatype(),
        (2, false) => u16::equivalent_datatype(),
        (2, true) => i16::equivalent_datatype(),
        (4, false) => u32::equivalent_datatype(),
        (4, true) => i32::equivalent_datatype(),
        (_, false) => u64::equivalent_datatype(),
        (_, true) => i64::equivalent_datatype(),
    }
}

/// The bytes of an enum, as one number. In a constant, padding among them does not compile.
///
/// # Safety
/// `at` must be readable for an `E`, with every byte initialized. It need not be aligned.
#[inline(always)]
pub const unsafe fn enum_bits<E>(at: *const E) -> u64 {
    const { assert!(size_of::<E>() <= 8, "an enum in a message has at most 64 bits") };
    let mut bytes = [0; 8];
    // SAFETY: the caller's promise, and they fit.
    unsafe { at.cast::<u8>().copy_to_nonoverlapping(bytes.as_mut_ptr(), size_of::<E>()) };
    u64::from_ne_bytes(bytes)
}
