//! How a reduction combines two elements.

use std::fmt;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::sync::Arc;

use mpi::collective::SystemOperation;
use mpi::ffi::{MPI_Datatype, MPI_Op};
use mpi::traits::AsRaw;

use crate::check::Shape;
use crate::element::MessageType;
use crate::error::{Error, Result};
use crate::wire::{Combine, Function, Layout, Permit};

/// How a reduction combines two elements: one of MPI's own, by `into` from a [`SystemOperation`],
/// or a Rust function.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// use guarded_mpi::{Operator, detached};
///
/// let mut norms = guarded_vec![3.0, 4.0];
/// detached::iall_reduce_in_place(&mut norms, &world, Operator::commutative(f64::hypot))?.wait()?;
/// assert_eq!(norms, [3.0, 4.0]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[derive(Clone)]
pub struct Operator<T>(Kind, PhantomData<fn(T, T) -> T>);

#[derive(Clone)]
enum Kind {
    System(SystemOperation),
    /// It combines the operator's `T`. With whether it commutes, and what the check calls it.
    Function(Arc<dyn Combine>, bool, &'static str),
}

/// Who gets the result of a reduction.
#[derive(Clone, Copy)]
pub(super) enum Receivers {
    Root,
    All,
    /// Each rank gets a block of it.
    Scattered,
}

/// What the MPI call is given for an operator.
pub(super) struct Reducer {
    pub(super) op: MPI_Op,
    pub(super) datatype: MPI_Datatype,
    /// How many of `datatype` make an element.
    pub(super) units: usize,
    /// How many bytes to add to the addresses of the input and the output.
    pub(super) origin: usize,
    /// It must outlive the operation.
    pub(super) function: Option<Function>,
}

impl<T: MessageType> Operator<T> {
    /// An associative function, whose first argument comes from the lower ranks.
    ///
    /// MPI calls it on any thread that is inside an MPI call, with at least the stack of the main
    /// thread and of the thread that started the reduction. A panic in it ends the job. So does
    /// waiting in it for a collective for twice [the patience](crate::Config::patience), since none
    /// moves while it runs, or for a message for 45 s.
    pub fn ordered(function: impl Fn(T, T) -> T + Send + Sync + 'static) -> Self {
        Self::named("an ordered function", false, function)
    }

    /// As [`ordered`](Self::ordered), for a function whose arguments may be swapped. That lets MPI
    /// choose a faster way.
    pub fn commutative(function: impl Fn(T, T) -> T + Send + Sync + 'static) -> Self {
        Self::named("a commutative function", true, function)
    }

    pub(crate) fn named(
        name: &'static str,
        commutes: bool,
        function: impl Fn(T, T) -> T + Send + Sync + 'static,
    ) -> Self {
        Self(Kind::Function(Arc::new(Pairwise(function, PhantomData)), commutes, name), PhantomData)
    }

    /// `shape`, with this as its operator.
    pub(super) fn added_to(&self, shape: Shape) -> Shape {
        let system = match self.0 {
            Kind::Function(.., name) => {
                return Shape { operator: Some(name), is_function: true, ..shape };
            }
            Kind::System(system) => system.as_raw(),
        };
        let names = [
            (SystemOperation::sum(), "sum"),
            (SystemOperation::product(), "product"),
            (SystemOperation::min(), "min"),
            (SystemOperation::max(), "max"),
            (SystemOperation::logical_and(), "logical_and"),
            (SystemOperation::logical_or(), "logical_or"),
            (SystemOperation::logical_xor(), "logical_xor"),
            (SystemOperation::bitwise_and(), "bitwise_and"),
            (SystemOperation::bitwise_or(), "bitwise_or"),
            (SystemOperation::bitwise_xor(), "bitwise_xor"),
        ];
        let known = names.into_iter().find(|(known, _)| known.as_raw() == system);
        Shape { operator: known.map(|(_, name)| name), ..shape }
    }

    /// How many of the reducer's datatype make an element.
    pub(super) fn units(&self, layout: &Layout) -> usize {
        match self.0 {
            Kind::System(system) => {
                layout.scalar_for(system.as_raw()).map_or(1, |it| it.per_element)
            }
            Kind::Function(..) => 1,
        }
    }

    /// `call` names the collective in an error.
    #[inline]
    pub(super) fn reducer(
        self,
        permit: &Permit,
        call: &str,
        receivers: Receivers,
    ) -> Result<Reducer> {
        let layout = Layout::of::<T>(permit)?;
        let in_call =
            |error: Error| Error::new(error.kind(), format_args!("{call} failed: {error}"));
        match self.0 {
            Kind::System(system) => {
                let scalar = layout.scalar_for(system.as_raw()).map_err(in_call)?;
                Ok(Reducer {
                    op: scalar.trusted(permit, system.as_raw()).map_err(in_call)?,
                    datatype: scalar.datatype,
                    units: scalar.per_element,
                    origin: 0,
                    function: None,
                })
            }
            Kind::Function(combine, commutes, _) => {
                let layout = match receivers {
                    Receivers::Root if commutes => layout.for_commutative_reduce(permit),
                    Receivers::Scattered if !commutes => layout.for_ordered_scatter(permit),
                    _ => Ok(layout),
                };
                let layout = layout.map_err(in_call)?;
                // SAFETY: it combines `T`.
                let function = unsafe { Function::new(permit, layout, combine, commutes) }?;
                Ok(Reducer {
                    op: function.op(),
                    datatype: function.datatype(),
                    units: 1,
                    origin: layout.origin(),
                    function: Some(function),
                })
            }
        }
    }
}

impl<T> From<SystemOperation> for Operator<T> {
    #[inline]
    fn from(system: SystemOperation) -> Self {
        Self(Kind::System(system), PhantomData)
    }
}

impl<T: Clone> From<&Self> for Operator<T> {
    fn from(operator: &Self) -> Self {
        operator.clone()
    }
}

// SAFETY: a `SystemOperation` is a handle to a constant of the process.
unsafe impl Send for Kind {}
// SAFETY: as above.
unsafe impl Sync for Kind {}

impl<T> fmt::Debug for Operator<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Operator").finish_non_exhaustive()
    }
}

struct Pairwise<T, F>(F, PhantomData<fn(T, T) -> T>);

impl<T: MessageType, F: Fn(T, T) -> T + Send + Sync> Combine for Pairwise<T, F> {
    unsafe fn combine(&self, layout: &Layout, earlier: *const u8, later: *mut u8, count: usize) {
        let (earlier, later) =
            (earlier.wrapping_sub(layout.origin()), later.wrapping_sub(layout.origin()));
        // SAFETY: the caller's promise. Only the bytes that MPI has are touched, the gaps of each
        // argument are zeroes, and only valid bytes become a `T`.
        unsafe {
            let copy_fields = |source: *const u8, target: *mut u8| {
                if layout.gaps().is_empty() {
                    return source.copy_to_nonoverlapping(target, size_of::<T>());
                }
                let mut start = 0;
                for gap in layout.gaps().iter().chain([&(size_of::<T>()..size_of::<T>())]) {
                    source
                        .wrapping_add(start)
                        .copy_to_nonoverlapping(target.wrapping_add(start), gap.start - start);
                    start = gap.end;
                }
            };
            let read = |source: *const u8| {
                let mut element = MaybeUninit::<T>::zeroed();
                copy_fields(source, element.as_mut_ptr().cast());
                T::inspect_bytes::<false>(element.as_mut_ptr().cast())
                    .then(|| element.assume_init())
            };
            for offset in (0..count).map(|index| index * size_of::<T>()) {
                let (earlier, later) = (earlier.wrapping_add(offset), later.wrapping_add(offset));
                // An invalid argument becomes the result, and so fails the ranks that receive it.
                match (read(earlier), read(later)) {
                    (Some(first), Some(second)) => {
                        let combined = self.0(first, second);
                        copy_fields((&raw const combined).cast(), later);
                    }
                    (None, _) => copy_fields(earlier, later),
                    (_, None) => {}
                }
            }
        }
    }
}
