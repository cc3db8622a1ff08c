//! Turns what ranks tell each other into bytes, and back.

pub(in crate::check) trait Codec: Sized {
    fn write(&self, bytes: &mut Vec<u8>);

    /// Takes a value off the front of `bytes`.
    fn read(bytes: &mut &[u8]) -> Option<Self>;
}

macro_rules! integers {
    ($($integer:ty),*) => {$(
        impl Codec for $integer {
            #[inline]
            fn write(&self, bytes: &mut Vec<u8>) {
                bytes.extend_from_slice(&self.to_le_bytes());
            }

            #[inline]
            fn read(bytes: &mut &[u8]) -> Option<Self> {
                let (first, rest) = bytes.split_first_chunk()?;
                *bytes = rest;
                Some(Self::from_le_bytes(*first))
            }
        }
    )*};
}

integers!(u8, i32, u32, u64);

impl Codec for bool {
    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.push(u8::from(*self));
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        u8::read(bytes).map(|byte| byte != 0)
    }
}

impl<T: Codec> Codec for Option<T> {
    fn write(&self, bytes: &mut Vec<u8>) {
        self.is_some().write(bytes);
        self.iter().for_each(|value| value.write(bytes));
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        if bool::read(bytes)? { T::read(bytes).map(Some) } else { Some(None) }
    }
}

impl<T: Codec> Codec for Vec<T> {
    fn write(&self, bytes: &mut Vec<u8>) {
        (self.len() as u64).write(bytes);
        self.iter().for_each(|item| item.write(bytes));
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        (0..u64::read(bytes)?).map(|_| T::read(bytes)).collect()
    }
}

impl Codec for String {
    fn write(&self, bytes: &mut Vec<u8>) {
        self.as_bytes().to_vec().write(bytes);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Self::from_utf8(Vec::read(bytes)?).ok()
    }
}

/// Declares a struct or an enum that is a `Codec`, and that all of the check can see into.
macro_rules! record {
    ($(#[$meta:meta])* struct $name:ident {
        $($(#[$doc:meta])* $field:ident: $type:ty,)*
    }) => {
        $(#[$meta])*
        #[derive(Debug, Clone)]
        pub(in crate::check) struct $name {
            $($(#[$doc])* pub(in crate::check) $field: $type,)*
        }

        impl $crate::check::judge::codec::Codec for $name {
            #[inline]
            fn write(&self, bytes: &mut Vec<u8>) {
                $($crate::check::judge::codec::Codec::write(&self.$field, bytes);)*
            }

            #[inline]
            fn read(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: $crate::check::judge::codec::Codec::read(bytes)?,)* })
            }
        }
    };
    ($(#[$meta:meta])* enum $name:ident {
        $($(#[$doc:meta])* $variant:ident { $($field:ident: $type:ty),* $(,)? },)*
    }) => {
        $(#[$meta])*
        #[derive(Debug, Clone)]
        pub(in crate::check) enum $name {
            $($(#[$doc])* $variant { $($field: $type),* },)*
        }

        const _: () = {
            use $crate::check::judge::codec::Codec;

            enum Variant {
                $($variant,)*
            }

            impl Codec for $name {
                fn write(&self, bytes: &mut Vec<u8>) {
                    match self {
                        $(Self::$variant { $($field),* } => {
                            bytes.push(Variant::$variant as u8);
                            $($field.write(bytes);)*
                        })*
                    }
                }

                fn read(bytes: &mut &[u8]) -> Option<Self> {
                    let variant = u8::read(bytes)?;
                    $(if variant == Variant::$variant as u8 {
                        return Some(Self::$variant { $($field: Codec::read(bytes)?),* });
                    })*
                    None
                }
            }
        };
    };
}

pub(in crate::check) use record;
