//! The phases of a window, as types, and what each allows.

use crate::remote;

pub(crate) trait Named {
    const PHASE: remote::Phase;
}

/// The second parameter of [`Window`](super::Window). Only this crate implements it.
#[expect(private_bounds, reason = "sealed")]
pub trait Phase: Named + Send + Sync + 'static {}

#[diagnostic::on_unimplemented(
    message = "a window in the phase `{Self}` cannot reach another rank",
    note = "begin `Reading`, `Writing` or `Atomic`, or in `Locking` take a lock"
)]
pub(crate) trait Reaches: Phase {}

#[diagnostic::on_unimplemented(
    message = "the phase `{Self}` does not allow a get",
    note = "a get needs `Reading`, `Writing` or a lock; in `Atomic`, use `load`"
)]
pub(crate) trait Gets: Reaches {}

#[diagnostic::on_unimplemented(
    message = "the phase `{Self}` does not allow a put",
    note = "a put needs `Writing` or an exclusive lock, so that no rank has a slice of those elements"
)]
pub(crate) trait Puts: Reaches {}

#[diagnostic::on_unimplemented(
    message = "the phase `{Self}` does not allow an accumulate",
    note = "an accumulate needs `Writing`, `Atomic` or an exclusive lock"
)]
pub(crate) trait Accumulates: Reaches {}

macro_rules! phases {
    ($($(#[$doc:meta])* $phase:ident: $($right:ident)*;)*) => {$(
        $(#[$doc])*
        #[derive(Debug)]
        pub enum $phase {}

        impl Named for $phase {
            const PHASE: remote::Phase = remote::Phase::$phase;
        }
        impl Phase for $phase {}
        $(impl $right for $phase {})*
    )*};
}

phases! {
    /// Each rank has its own elements as a mutable slice, and no rank reaches another's.
    Local: ;
    /// Each rank has its own elements as a shared slice, and may get any rank's.
    Reading: Reaches Gets;
    /// Each rank may put, get and accumulate. None has a slice.
    Writing: Reaches Gets Puts Accumulates;
    /// Each rank may use atomics and accumulate. None has a slice.
    Atomic: Reaches Accumulates;
    /// A rank uses elements only while it holds their lock.
    Locking: ;
}
