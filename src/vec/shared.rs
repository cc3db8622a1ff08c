//! A view that many threads can write without a lock.

use std::fmt;
use std::ops::{Deref, RangeBounds};
use std::sync::atomic;

use super::raw::{GuardedVec, or_panic};
use crate::element::Element;
use crate::error::Result;
use crate::lease::{Input, Role, Selection};

trait Sealed {}

/// An element that has an atomic twin: the integers, `bool`, and the floats as their bits.
#[expect(private_bounds, reason = "sealed")]
pub trait AtomicElement: Element + Sealed {
    /// The atomic type of the same size.
    type Atomic: Sync;
}

macro_rules! atomic_twins {
    ($($element:ty => $atomic:ident),*) => {$(
        static_assertions::assert_eq_size!($element, atomic::$atomic);
        impl Sealed for $element {}
        impl AtomicElement for $element {
            type Atomic = atomic::$atomic;
        }
    )*};
}
atomic_twins!(
    bool => AtomicBool, u8 => AtomicU8, u16 => AtomicU16, u32 => AtomicU32, u64 => AtomicU64, usize => AtomicUsize,
    i8 => AtomicI8, i16 => AtomicI16, i32 => AtomicI32, i64 => AtomicI64, isize => AtomicIsize,
    f32 => AtomicU32, f64 => AtomicU64
);

/// A buffer as a slice of atomics, which any thread can write while another sends it.
///
/// Each message is the buffer as it stood at one moment during the call that sent it. To that
/// end every send is protected, however small. A store that meets one takes a page fault, and
/// the buffer's [`OnConflict`](crate::OnConflict) policy applies.
#[derive(Clone, Copy)]
pub struct Shared<'a, T: AtomicElement> {
    /// Borrowed mutably in truth, so no `&[T]` exists and no receive can start.
    buffer: &'a GuardedVec<T>,
}

impl<T: AtomicElement> GuardedVec<T> {
    /// Views the elements as atomics, once no receive is pending.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{GuardedVec, guarded_vec, mpi::traits::*};
    /// use std::sync::atomic::Ordering::Relaxed;
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    ///
    /// let mut counts = guarded_vec![0u64; 1024];
    /// let shared = counts.shared();
    /// shared.isend_detached(&me, 0)?;
    /// let (sent, _) = std::thread::scope(|scope| {
    ///     scope.spawn(|| shared[5].fetch_add(1, Relaxed));
    ///     GuardedVec::<u64>::recv(&me, 0)
    /// })?;
    /// assert_eq!((sent[5], counts[5]), (0, 1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn shared(&mut self) -> Shared<'_, T> {
        or_panic(self.admit_read(&Selection::first(self.len())));
        Shared { buffer: self }
    }
}

impl<'a, T: AtomicElement> Shared<'a, T> {
    pub(crate) fn input(self, range: impl RangeBounds<usize>) -> Result<Input<'a, T>> {
        let selection = Selection::range(range, self.len())?;
        // SAFETY: the role asks nothing more, and no `&[T]` exists while the view does.
        Ok(unsafe { self.buffer.input_as(selection, Role::SharedSend, true) })
    }
}

impl<T: AtomicElement> Deref for Shared<'_, T> {
    type Target = [T::Atomic];

    #[inline]
    fn deref(&self) -> &[T::Atomic] {
        // SAFETY: the twins have the size of `T`, and a page's alignment is enough for them. While
        // the view lives, the elements are only accessed atomically: MPI reads the wire view of
        // protected pages, and staging uses atomic loads.
        unsafe { std::slice::from_raw_parts(self.buffer.start().cast(), self.buffer.len()) }
    }
}

impl<T: AtomicElement> fmt::Debug for Shared<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shared").field("len", &self.len()).finish_non_exhaustive()
    }
}
