//! The types that can be sent, and those of them for which any bytes are a value.

use mpi::traits::Equivalence;

/// A type that can be sent: any `Copy` type that implements rsmpi's [`Equivalence`].
///
/// It must not be zero-sized, or aligned to more than 4 KiB. Declare your own with
/// [`message_type!`](crate::message_type). For an array, see [`ArrayOf`](crate::ArrayOf).
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an element of a `GuardedVec`",
    note = "declare a struct or an enum inside `guarded_mpi::message_type! {{ .. }}`, and derive `Clone` and `Copy`; wrap an array in `guarded_mpi::ArrayOf`",
    note = "an element is `Copy + Send + Sync + 'static` and implements `mpi::traits::Equivalence`"
)]
pub trait Element: Equivalence + Copy + Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Equivalence + Copy + Send + Sync + 'static> Element for T {}

/// A [`MessageType`](crate::MessageType) for which whatever bytes a peer sends are a valid value.
///
/// The number types are; `bool` is not, but [`Unchecked<bool>`](crate::Unchecked) is. A struct
/// derives [`bytemuck::AnyBitPattern`]. It is needed only where nothing checks what arrives, as
/// when a `GuardedVec` is the buffer of one of rsmpi's own receives. For everything else,
/// [`message_type!`](crate::message_type) is the simpler way.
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
    message = "`{Self}` cannot be used here, because nothing would check that the bytes from other ranks are valid for it",
    note = "the receives and collectives of `GuardedVec` and `guarded_mpi::detached` check them, and take any `MessageType`",
    note = "or derive `Equivalence` and `AnyBitPattern` outside `message_type!`, with each `bool` and enum wrapped in `guarded_mpi::Unchecked`, as the page of `guarded_mpi::Receivable` shows"
)]
pub trait Receivable: Element + bytemuck::AnyBitPattern {}

#[diagnostic::do_not_recommend]
impl<T: Element + bytemuck::AnyBitPattern> Receivable for T {}
