//! MPI's operators on the processor, for a window that is mapped.

use std::any::TypeId;

use mpi::collective::SystemOperation;
use mpi::ffi::{MPI_Datatype, MPI_Op};
use mpi::traits::AsRaw;

use crate::error::Result;
use crate::wire::Layout;

/// Combines `count` numbers at the first address into those at the second.
///
/// # Safety
/// Both must be that many numbers, which need not be aligned and must not overlap.
pub(super) type Combine = unsafe fn(*const u8, *mut u8, usize);

/// An operator, for the elements of one window.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Arithmetic {
    pub(super) op: MPI_Op,
    pub(super) datatype: MPI_Datatype,
    pub(super) combine: Combine,
}

/// An atomic operation on one element, which gives the value that it had. A value is the first
/// bytes of its word.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Fetch {
    Load,
    Add(u64),
    Swap(u64),
    CompareAndSwap { current: u64, new: u64 },
}

/// The loops of a number type, in the order of `operators`. `None` where MPI defines none.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Number(&'static [Option<Combine>; 10]);

fn operators() -> [SystemOperation; 10] {
    use SystemOperation as Op;
    [
        Op::sum(),
        Op::product(),
        Op::min(),
        Op::max(),
        Op::logical_and(),
        Op::logical_or(),
        Op::logical_xor(),
        Op::bitwise_and(),
        Op::bitwise_or(),
        Op::bitwise_xor(),
    ]
}

/// # Safety
/// As for `Combine`.
#[inline(always)]
unsafe fn each<N: Copy>(from: *const u8, to: *mut u8, count: usize, combine: impl Fn(N, N) -> N) {
    let (from, to) = (from.cast::<N>(), to.cast::<N>());
    for index in 0..count {
        // SAFETY: the caller's promise.
        unsafe {
            let (from, to) = (from.add(index), to.add(index));
            to.write_unaligned(combine(to.read_unaligned(), from.read_unaligned()));
        }
    }
}

/// As `each`, with the widest vectors that MPI's own loops use.
///
/// # Safety
/// As for `Combine`.
#[inline(always)]
unsafe fn quickly<N: Copy>(
    from: *const u8,
    to: *mut u8,
    count: usize,
    combine: impl Fn(N, N) -> N,
) {
    #[cfg(target_arch = "x86_64")]
    if count >= 64 && std::arch::is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        unsafe fn wide<N: Copy>(
            from: *const u8,
            to: *mut u8,
            count: usize,
            combine: impl Fn(N, N) -> N,
        ) {
            // SAFETY: the caller's promise.
            unsafe { each(from, to, count, combine) }
        }
        // SAFETY: the caller's promise, and the processor has those instructions.
        return unsafe { wide(from, to, count, combine) };
    }
    // SAFETY: the caller's promise.
    unsafe { each(from, to, count, combine) }
}

macro_rules! loops {
    ($run:ident, $number:ty, |$a:ident, $b:ident| $result:expr) => {
        // SAFETY: that is the contract of `Combine`.
        Some(|from, to, count| unsafe { $run(from, to, count, |$a: $number, $b: $number| $result) })
    };
}

macro_rules! integer {
    ($n:ty) => {
        &[
            loops!(quickly, $n, |a, b| a.wrapping_add(b)),
            loops!(each, $n, |a, b| a.wrapping_mul(b)),
            loops!(quickly, $n, |a, b| a.min(b)),
            loops!(quickly, $n, |a, b| a.max(b)),
            loops!(each, $n, |a, b| <$n>::from(a != 0 && b != 0)),
            loops!(each, $n, |a, b| <$n>::from(a != 0 || b != 0)),
            loops!(each, $n, |a, b| <$n>::from((a != 0) != (b != 0))),
            loops!(each, $n, |a, b| a & b),
            loops!(each, $n, |a, b| a | b),
            loops!(each, $n, |a, b| a ^ b),
        ]
    };
}

macro_rules! real {
    ($n:ty) => {
        &[
            loops!(quickly, $n, |a, b| a + b),
            loops!(quickly, $n, |a, b| a * b),
            loops!(quickly, $n, |a, b| if b < a { b } else { a }),
            loops!(quickly, $n, |a, b| if b > a { b } else { a }),
            None,
            None,
            None,
            None,
            None,
            None,
        ]
    };
}

static LOOPS: [&[Option<Combine>; 10]; 10] = [
    integer!(u8),
    integer!(i8),
    integer!(u16),
    integer!(i16),
    integer!(u32),
    integer!(i32),
    integer!(u64),
    integer!(i64),
    real!(f32),
    real!(f64),
];

impl Number {
    /// `None` unless `T` is one of Rust's integers or floats.
    #[inline(always)]
    pub(crate) fn of<T: 'static>() -> Option<Self> {
        macro_rules! position {
            ($($number:ty => $position:literal),*) => {
                $(if TypeId::of::<T>() == TypeId::of::<$number>() {
                    return Some(Self(LOOPS[$position]));
                })*
            };
        }
        position!(u8 => 0, i8 => 1, u16 => 2, i16 => 3, u32 => 4, i32 => 5, u64 => 6, usize => 6);
        position!(i64 => 7, isize => 7, f32 => 8, f64 => 9);
        None
    }

    pub(super) fn sum(self) -> Combine {
        self.0[0].expect("every number has a sum")
    }

    /// `layout` must be this number's.
    #[inline]
    pub(crate) fn with(self, operator: SystemOperation, layout: &Layout) -> Result<Arithmetic> {
        let op = operator.as_raw();
        let datatype = layout.scalar_for(op)?.datatype;
        let position = operators().iter().position(|known| known.as_raw() == op);
        let combine = position.and_then(|it| self.0[it]).expect("MPI defines it for this number");
        Ok(Arithmetic { op, datatype, combine })
    }
}
