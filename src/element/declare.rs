//! `message_type!`. It is no derive, because that would be a second package to publish and install.

/// Declares structs and enums that every send, receive and collective takes.
///
/// Write them as usual, and derive at least `Clone` and `Copy`. Each becomes a
/// [`MessageType`](crate::MessageType), so a value that is invalid on arrival is an error. `#[cfg]`
/// goes on the whole macro call, and not on a type, a field or a variant.
///
/// | declare | of |
/// |---|---|
/// | a struct or a tuple struct | numbers, `bool`s, `char`s, arrays, tuples of up to four, `PhantomData`, and other message types |
/// | a generic one | const parameters, and type parameters that are message types |
/// | an enum | variants without fields |
///
/// A message holds the fields in the order of their declaration, without the padding, so no `repr`
/// is needed. For a peer in C, give an enum one, such as `#[repr(i32)]`: it travels as that integer.
///
/// The types also get rsmpi's `Equivalence`, so do not derive that or `AnyBitPattern`. rsmpi's own
/// receives take them, but check no values. A window takes those that hold no `bool`, `char` or enum.
///
/// # Examples
/// ```
/// # use guarded_mpi::{GuardedVec, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// guarded_mpi::message_type! {
///     #[derive(Debug, Clone, Copy, PartialEq)]
///     enum Species {
///         Electron,
///         Ion,
///     }
///
///     #[derive(Debug, Clone, Copy, PartialEq)]
///     struct Particle<T, const D: usize> {
///         position: [T; D],
///         species: Species,
///         is_tracked: bool,
///     }
/// }
///
/// let ion = Particle { position: [0.5, 1.5], species: Species::Ion, is_tracked: true };
/// let sending = guarded_vec![ion; 3].isend(&me, 0)?;
/// let (particles, _) = GuardedVec::<Particle<f64, 2>>::recv(&me, 0)?;
/// assert_eq!(particles, sending.wait()?);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[macro_export]
macro_rules! message_type {
    ($($declarations:tt)*) => {
        $crate::__declare! { $($declarations)* }
    };
}

pub(crate) use message_type;

/// Reads one declaration, writes it with its impls, and goes on to the next.
///
/// No fragment matches generics or a `where` clause, so those are read token by token. A parameter
/// is kept as `{name [name, if it is a type] [its declaration] [its default, if it has one]}`.
#[doc(hidden)]
#[macro_export]
macro_rules! __declare {
    () => {};

    (
        $(#[$($attribute:tt)*])* $vis:vis enum $name:ident {
            $($(#[$variant_attribute:meta])* $variant:ident $(= $value:expr)?),+ $(,)?
        }
        $($rest:tt)*
    ) => {
        $(#[$($attribute)*])* $vis enum $name {
            $($(#[$variant_attribute])* $variant $(= $value)?),+
        }

        // SAFETY: the datatype is an integer of the enum's size.
        unsafe impl $crate::mpi::traits::Equivalence for $name {
            type Out = $crate::mpi::datatype::DatatypeRef<'static>;

            fn equivalent_datatype() -> $crate::mpi::datatype::DatatypeRef<'static> {
                let is_signed = $((Self::$variant as ::core::primitive::i128) < 0)||+
                    $(|| $crate::__declare!(@is_signed $($attribute)*))*;
                $crate::__private::enum_datatype::<Self>(is_signed)
            }
        }

        // SAFETY: only the bytes of a variant pass, and a repair writes one.
        unsafe impl $crate::MessageType for $name {
            #[inline(always)]
            fn has_invalid_bytes() -> ::core::primitive::bool {
                true
            }

            #[inline]
            unsafe fn inspect_bytes<const REPAIR: ::core::primitive::bool>(
                at: *mut ::core::primitive::u8,
            ) -> ::core::primitive::bool {
                // SAFETY: the caller's promise. The constants show that the enum has no padding.
                unsafe {
                    let bits = $crate::__private::enum_bits::<Self>(at.cast());
                    let is_valid =
                        $(bits == const { $crate::__private::enum_bits::<Self>(&Self::$variant) })||+;
                    if REPAIR && !is_valid {
                        at.cast::<Self>().write_unaligned(const { [$(Self::$variant),+][0] });
                    }
                    is_valid
                }
            }
        }

        $crate::__declare! { $($rest)* }
    };
    ($(#[$attribute:meta])* $vis:vis enum $name:ident $($rest:tt)*) => {
        ::core::compile_error!(::core::concat!(
            "the enum `", ::core::stringify!($name), "` cannot be a message type: it needs at least ",
            "one variant, and none with fields. Keep the fields in a struct, beside an enum that ",
            "says which are in use, or send the value with `guarded_mpi::serialized`."
        ));
    };
    (@is_signed repr(C)) => { true };
    (@is_signed repr($integer:ident)) => { ::core::stringify!($integer).starts_with('i') };
    (@is_signed $($other:tt)*) => { false };

    ($(#[$($attribute:tt)*])* $vis:vis struct $name:ident < $($rest:tt)*) => {
        $crate::__declare! { @parameter [[$(#[$($attribute)*])* $vis] $name] $($rest)* }
    };
    ($(#[$($attribute:tt)*])* $vis:vis struct $name:ident $($rest:tt)*) => {
        $crate::__declare! { @body [[$(#[$($attribute)*])* $vis] $name] $($rest)* }
    };

    // The start of a parameter.
    (@parameter $head:tt > $($rest:tt)*) => {
        $crate::__declare! { @body $head $($rest)* }
    };
    (@parameter $head:tt $lifetime:lifetime $($rest:tt)*) => {
        ::core::compile_error!("a message type cannot borrow: let it hold the values themselves");
    };
    (@parameter $head:tt const $name:ident $($rest:tt)*) => {
        $crate::__declare! { @within $head {$name []} [const $name] [] $($rest)* }
    };
    (@parameter $head:tt $name:ident $($rest:tt)*) => {
        $crate::__declare! { @within $head {$name [$name]} [$name] [] $($rest)* }
    };

    // The rest of it: the parameter so far, the tokens being read, and a `<` for each that is open.
    (@within [$($head:tt)*] {$($parameter:tt)*} $read:tt [] , $($rest:tt)*) => {
        $crate::__declare! { @parameter [$($head)* {$($parameter)* $read}] $($rest)* }
    };
    (@within [$($head:tt)*] {$($parameter:tt)*} $read:tt [] > $($rest:tt)*) => {
        $crate::__declare! { @body [$($head)* {$($parameter)* $read}] $($rest)* }
    };
    (@within $head:tt {$($parameter:tt)*} $read:tt [] = $($rest:tt)*) => {
        $crate::__declare! { @within $head {$($parameter)* $read} [] [] $($rest)* }
    };
    (@within $head:tt $parameter:tt [$($read:tt)*] [$($open:tt)*] < $($rest:tt)*) => {
        $crate::__declare! { @within $head $parameter [$($read)* <] [< $($open)*] $($rest)* }
    };
    (@within $head:tt $parameter:tt [$($read:tt)*] [< $($open:tt)*] > $($rest:tt)*) => {
        $crate::__declare! { @within $head $parameter [$($read)* >] [$($open)*] $($rest)* }
    };
    (@within $head:tt $parameter:tt $read:tt $open:tt << $($rest:tt)*) => {
        $crate::__declare! { @within $head $parameter $read $open < < $($rest)* }
    };
    (@within $head:tt $parameter:tt $read:tt $open:tt >> $($rest:tt)*) => {
        $crate::__declare! { @within $head $parameter $read $open > > $($rest)* }
    };
    (@within $head:tt $parameter:tt [$($read:tt)*] $open:tt $next:tt $($rest:tt)*) => {
        $crate::__declare! { @within $head $parameter [$($read)* $next] $open $($rest)* }
    };

    // A `where` clause comes before named fields, and after those of a tuple struct.
    (@body $head:tt {$($fields:tt)*} $($rest:tt)*) => {
        $crate::__declare! { @named $head [] {$($fields)*} }
        $crate::__declare! { $($rest)* }
    };
    (@body $head:tt $(($($fields:tt)*))? where $($rest:tt)*) => {
        $crate::__declare! { @where $head [$(($($fields)*))?] [] $($rest)* }
    };
    (@body $head:tt $(($($fields:tt)*))? ; $($rest:tt)*) => {
        $crate::__declare! { @tuple $head [] [$(($($fields)*))?] $($($fields)*)? }
        $crate::__declare! { $($rest)* }
    };
    (@where $head:tt [] $bounds:tt {$($fields:tt)*} $($rest:tt)*) => {
        $crate::__declare! { @named $head $bounds {$($fields)*} }
        $crate::__declare! { $($rest)* }
    };
    (@where $head:tt [$(($($fields:tt)*))?] $bounds:tt ; $($rest:tt)*) => {
        $crate::__declare! { @tuple $head $bounds [$(($($fields)*))?] $($($fields)*)? }
        $crate::__declare! { $($rest)* }
    };
    (@where $head:tt $fields:tt [$($bounds:tt)*] $next:tt $($rest:tt)*) => {
        $crate::__declare! { @where $head $fields [$($bounds)* $next] $($rest)* }
    };

    (@named $head:tt [$($bounds:tt)*] $fields:tt) => {
        $crate::__declare! { @definition $head where $($bounds)* $fields }
        $crate::__declare! { @names $head [$($bounds)*] $fields }
    };
    (@names $head:tt $bounds:tt {$($(#[$attribute:meta])* $vis:vis $field:ident: $type:ty),* $(,)?}) => {
        $crate::__declare! { @impls $head $bounds $($field: $type,)* }
    };
    (
        @tuple $head:tt [$($bounds:tt)*] [$($fields:tt)?]
        $($(#[$attribute:meta])* $vis:vis $type:ty),* $(,)?
    ) => {
        $crate::__declare! { @definition $head $($fields)? where $($bounds)*; }
        $crate::__declare! {
            @number $head [$($bounds)*] []
            [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31]
            $($type,)*
        }
    };
    (@number $head:tt $bounds:tt [$($fields:tt)*] $indices:tt) => {
        $crate::__declare! { @impls $head $bounds $($fields)* }
    };
    (@number $head:tt $bounds:tt $fields:tt [] $($rest:tt)*) => {
        ::core::compile_error!("a message type with more than 32 fields must name them");
    };
    (@number $head:tt $bounds:tt [$($fields:tt)*] [$index:tt $($indices:tt)*] $type:ty, $($rest:tt)*) => {
        $crate::__declare! { @number $head $bounds [$($fields)* $index: $type,] [$($indices)*] $($rest)* }
    };

    (
        @definition [
            [$($start:tt)*] $name:ident
            $({$argument:ident $if_type:tt [$($parameter:tt)*] $([$($default:tt)*])?})*
        ]
        $($body:tt)*
    ) => {
        $($start)* struct $name<$($($parameter)* $(= $($default)*)?),*> $($body)*
    };
    (
        @impls [
            $start:tt $name:ident
            $({$argument:ident [$($if_type:ident)?] [$($parameter:tt)*] $($default:tt)?})*
        ]
        [$($bounds:tt)*] $($field:tt: $type:ty,)*
    ) => {
        // SAFETY: these are all of the fields, with their types and their offsets.
        unsafe impl<$($($parameter)*),*> $crate::__private::Fields for $name<$($argument),*>
        where $($($if_type: $crate::MessageType,)?)* $($bounds)*
        {
            #[inline(always)]
            #[allow(clippy::init_numbered_fields)]
            fn visit_fields(_visitor: &mut impl $crate::__private::Visitor) {
                // This does not compile if an attribute has changed the fields.
                let _ = || Self { $($field: $crate::__private::some_value::<$type>()),* };
                // SAFETY: as above.
                $(unsafe { _visitor.field::<$type, _>(::core::mem::offset_of!(Self, $field)) };)*
            }
        }

        // SAFETY: the datatype has each field's own at that field's offset.
        unsafe impl<$($($parameter)*),*> $crate::mpi::traits::Equivalence for $name<$($argument),*>
        where $($($if_type: $crate::MessageType,)?)* $($bounds)*
        {
            type Out = $crate::mpi::datatype::UserDatatype;

            fn equivalent_datatype() -> $crate::mpi::datatype::UserDatatype {
                $crate::__private::struct_datatype::<Self>()
            }
        }

        // SAFETY: the struct is valid if each field is.
        unsafe impl<$($($parameter)*),*> $crate::MessageType for $name<$($argument),*>
        where $($($if_type: $crate::MessageType,)?)* $($bounds)*
        {
            #[inline(always)]
            fn has_invalid_bytes() -> ::core::primitive::bool {
                $crate::__private::can_fields_be_invalid::<Self>()
            }

            #[inline]
            unsafe fn inspect_bytes<const REPAIR: ::core::primitive::bool>(
                at: *mut ::core::primitive::u8,
            ) -> ::core::primitive::bool {
                // SAFETY: the caller's promise.
                unsafe { $crate::__private::inspect_fields::<Self, REPAIR>(at) }
            }
        }
    };

    ($($other:tt)*) => {
        ::core::compile_error!("`message_type!` takes only declarations of structs and enums");
    };
}
