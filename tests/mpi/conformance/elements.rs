//! The kinds of element, and what each operator does to them.

use std::fmt::Debug;

use guarded_mpi::bytemuck::AnyBitPattern;
use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::datatype::UserDatatype;
use guarded_mpi::mpi::traits::Equivalence;
use guarded_mpi::{ArrayOf, Operator, Receivable};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Op {
    Commutative,
    Ordered,
    Sum,
    Product,
    Min,
    Max,
    And,
    Or,
    Xor,
    BitAnd,
    BitOr,
    BitXor,
}

use Op::*;

const OF_INTEGERS: &[Op] =
    &[Commutative, Ordered, Sum, Product, Min, Max, And, Or, Xor, BitAnd, BitOr, BitXor];
const OF_REALS: &[Op] = &[Commutative, Ordered, Sum, Product, Min, Max];
const OF_STRUCTS: &[Op] = &[Commutative, Ordered];

impl Op {
    pub(super) fn operator<T: Sample>(self) -> Operator<T> {
        let function = move |a, b| T::combine(self, a, b);
        let system = match self {
            Commutative => return Operator::commutative(function),
            Ordered => return Operator::ordered(function),
            Sum => SystemOperation::sum(),
            Product => SystemOperation::product(),
            Min => SystemOperation::min(),
            Max => SystemOperation::max(),
            And => SystemOperation::logical_and(),
            Or => SystemOperation::logical_or(),
            Xor => SystemOperation::logical_xor(),
            BitAnd => SystemOperation::bitwise_and(),
            BitOr => SystemOperation::bitwise_or(),
            BitXor => SystemOperation::bitwise_xor(),
        };
        system.into()
    }
}

/// SplitMix64's mixer.
pub(super) fn mix(bits: u64) -> u64 {
    let mixed = bits.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ mixed >> 31
}

pub(super) trait Sample: Receivable + PartialEq + Debug {
    const OPS: &[Op];

    /// A value from random bits. `op` combines five of them exactly, however they are grouped.
    fn new(bits: u64, op: Op) -> Self;

    fn combine(op: Op, a: Self, b: Self) -> Self;
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Sample for $type {
            const OPS: &[Op] = OF_INTEGERS;

            fn new(bits: u64, _: Op) -> Self {
                let edges = [0, 0, 0, 1, Self::MIN, Self::MAX];
                edges.get(bits as usize % 16).copied().unwrap_or(mix(bits) as Self)
            }

            fn combine(op: Op, a: Self, b: Self) -> Self {
                match op {
                    Sum | Commutative => a.wrapping_add(b),
                    // Composes the maps `x * high + low`, whose terms are the halves of a value.
                    Ordered => {
                        let half = Self::BITS / 2;
                        let low = a.wrapping_mul(b >> half).wrapping_add(b) & ((1 << half) - 1);
                        (a >> half).wrapping_mul(b >> half) << half | low
                    }
                    Product => a.wrapping_mul(b),
                    Min => a.min(b),
                    Max => a.max(b),
                    And => (a != 0 && b != 0).into(),
                    Or => (a != 0 || b != 0).into(),
                    Xor => ((a != 0) != (b != 0)).into(),
                    BitAnd => a & b,
                    BitOr => a | b,
                    BitXor => a ^ b,
                }
            }
        }
    )*};
}
integers!(u8, i8, u16, i16, u32, i32, u64, i64);

macro_rules! reals {
    ($($type:ty),*) => {$(
        impl Sample for $type {
            const OPS: &[Op] = OF_REALS;

            fn new(bits: u64, op: Op) -> Self {
                match op {
                    Product => (bits % 9) as Self - 4.0,
                    Sum | Commutative => Self::from(bits as i16) / 8.0,
                    _ => bits as i64 as Self,
                }
            }

            fn combine(op: Op, a: Self, b: Self) -> Self {
                match op {
                    Sum | Commutative => a + b,
                    Ordered => if a > 0.0 { a } else { b },
                    Product => a * b,
                    Min => a.min(b),
                    Max => a.max(b),
                    _ => unreachable!(),
                }
            }
        }
    )*};
}
reals!(f32, f64);

#[cfg(feature = "complex")]
impl<T: Sample> Sample for num_complex::Complex<T>
where
    Self: Receivable + std::ops::Mul<Output = Self>,
{
    const OPS: &[Op] = &[Commutative, Ordered, Sum, Product];

    fn new(bits: u64, op: Op) -> Self {
        Self { re: T::new(bits, op), im: T::new(mix(bits), op) }
    }

    fn combine(op: Op, a: Self, b: Self) -> Self {
        match op {
            Product => a * b,
            _ => Self { re: T::combine(op, a.re, b.re), im: T::combine(op, a.im, b.im) },
        }
    }
}

impl<T: Sample, const N: usize> Sample for ArrayOf<T, N> {
    const OPS: &[Op] = T::OPS;

    fn new(bits: u64, op: Op) -> Self {
        Self(std::array::from_fn(|at| T::new(mix(bits ^ at as u64), op)))
    }

    fn combine(op: Op, a: Self, b: Self) -> Self {
        Self(std::array::from_fn(|at| T::combine(op, a[at], b[at])))
    }
}

macro_rules! structs {
    ($($(#[$attribute:meta])* $name:ident { $($field:ident: $type:ident),* })*) => {$(
        #[derive(Debug, Clone, Copy, PartialEq, AnyBitPattern)]
        $(#[$attribute])*
        pub(super) struct $name {
            $(pub(super) $field: $type),*
        }

        impl Sample for $name {
            const OPS: &[Op] = OF_STRUCTS;

            fn new(mut bits: u64, op: Op) -> Self {
                Self { $($field: Sample::new({ bits = mix(bits); bits }, op)),* }
            }

            fn combine(op: Op, a: Self, b: Self) -> Self {
                Self { $($field: Sample::combine(op, a.$field, b.$field)),* }
            }
        }
    )*};
}

structs! {
    /// Padding at the end.
    #[derive(Equivalence)]
    #[repr(C)]
    Trailing { mass: f64, id: u32 }

    /// Padding inside too, and an odd number of bytes in a message.
    #[derive(Equivalence)]
    #[repr(C)]
    Ragged { small: u8, large: f64, last: u16 }

    /// No padding, but Rust moves the fields out of the order in which they travel.
    #[derive(Equivalence)]
    Reordered { first: u32, second: u64, third: i32 }

    /// No padding where MPI expects some.
    #[derive(Equivalence)]
    #[repr(C, packed)]
    Packed { mass: f64, id: u32 }
}

/// Its datatype leaves out the first word.
#[derive(Debug, Clone, Copy, AnyBitPattern)]
#[repr(C)]
pub(super) struct Leading([u64; 2]);

unsafe impl Equivalence for Leading {
    type Out = UserDatatype;

    fn equivalent_datatype() -> UserDatatype {
        UserDatatype::heterogeneous_indexed_block(1, &[8], &u64::equivalent_datatype())
    }
}

impl PartialEq for Leading {
    fn eq(&self, other: &Self) -> bool {
        self.0[1] == other.0[1]
    }
}

impl Sample for Leading {
    const OPS: &[Op] = OF_STRUCTS;

    fn new(bits: u64, op: Op) -> Self {
        Self([0, u64::new(bits, op)])
    }

    fn combine(op: Op, a: Self, b: Self) -> Self {
        Self([0, u64::combine(op, a.0[1], b.0[1])])
    }
}
