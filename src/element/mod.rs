//! Which types a buffer can hold.

mod array;
mod unchecked;

pub use array::ArrayOf;
use mpi::traits::Equivalence;
pub use unchecked::Unchecked;

/// A type that can be sent: any `Copy` type that implements rsmpi's [`Equivalence`].
///
/// It must not be zero-sized, or aligned to more than 4 KiB. For an array, see [`ArrayOf`].
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an element of a `GuardedVec`",
    note = "an element is `Copy + Send + Sync + 'static` and implements `mpi::traits::Equivalence`"
)]
pub trait Element: Equivalence + Copy + Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Equivalence + Copy + Send + Sync + 'static> Element for T {}

/// An [`Element`] that can be received, because whatever bytes a peer sends are a valid value.
///
/// The number types are; `bool` is not, but [`Unchecked<bool>`] is. A struct derives
/// [`bytemuck::AnyBitPattern`].
///
/// # Examples
/// With the `derive` feature:
/// ```
/// # #[cfg(feature = "derive")] {
/// use guarded_mpi::{GuardedVec, bytemuck::AnyBitPattern, guarded_vec, mpi::traits::*};
///
/// #[derive(Clone, Copy, Equivalence, AnyBitPattern)]
/// #[mpi(crate = "guarded_mpi::mpi")]
/// #[bytemuck(crate = "guarded_mpi::bytemuck")]
/// struct Particle {
///     position: [f64; 3],
///     charge: i8,
/// }
///
/// let universe = guarded_mpi::initialize()?;
/// let world = universe.world();
/// let me = world.this_process();
/// guarded_vec![Particle { position: [0.0; 3], charge: -1 }].isend_detached(&me, 0)?;
/// let (particles, _) = GuardedVec::<Particle>::recv(&me, 0)?;
/// assert_eq!(particles[0].charge, -1);
/// # }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be received, because a peer could send bytes that are invalid for it",
    note = "a received element implements `bytemuck::AnyBitPattern`"
)]
pub trait Receivable: Element + bytemuck::AnyBitPattern {}

#[diagnostic::do_not_recommend]
impl<T: Element + bytemuck::AnyBitPattern> Receivable for T {}
