//! Properties of the public types that must be the same under every MPI, and in every release.

use std::ops::{Deref, DerefMut};

use static_assertions::{assert_eq_size, assert_impl_all, assert_not_impl_any};

use crate::kind::{Collecting, Either, Exchanging, Started, Updating};
use crate::window::{Atomic, HostTable, Lock, Locking, OwnLock, Reading, Target, Window, Writing};
use crate::{
    BufferError, Completion, Error, GuardedVec, InFlight, Persistent, Receivable, Receiving,
    Sending, Shared, Status, Ticket,
};

type Buffer = GuardedVec<f64>;

assert_impl_all!(Buffer: Send, Sync, Unpin);
assert_impl_all!(Shared<'static, u64>: Send, Sync, Copy);
assert_impl_all!(Ticket: Send, Sync);
assert_impl_all!(Ticket<Status>: Send, Sync);
assert_impl_all!(InFlight<f64, Sending>: Send, Sync, Deref);
assert_impl_all!(InFlight<f64, Receiving>: Send, Sync);
assert_impl_all!(InFlight<f64, Exchanging>: Send, Sync);
assert_impl_all!(InFlight<f64, Started<Receiving>>: Send, Sync);
assert_impl_all!(Persistent<f64, Sending>: Send, Sync);
assert_impl_all!(Completion<InFlight<f64, Receiving>>: Send, Unpin, Future);
assert_impl_all!(Error: Send, Sync, std::error::Error);
assert_impl_all!(BufferError<Buffer>: Send, Sync, std::error::Error);

assert_not_impl_any!(InFlight<f64, Sending>: DerefMut, Clone);
assert_not_impl_any!(InFlight<f64, Started<Sending>>: DerefMut, Clone);
assert_not_impl_any!(InFlight<f64, Receiving>: Deref, Clone);
assert_not_impl_any!(InFlight<f64, Started<Receiving>>: Deref, Clone);
assert_not_impl_any!(InFlight<f64, Either>: Deref);
assert_not_impl_any!(InFlight<f64, Collecting>: Deref);
assert_not_impl_any!(InFlight<f64, Updating>: Deref);
assert_not_impl_any!(InFlight<f64, Exchanging>: Deref);
assert_not_impl_any!(bool: Receivable);

assert_impl_all!(Window<f64, Locking>: Send, Sync);
assert_impl_all!(Target<'static, f64, Atomic>: Send, Sync);
assert_impl_all!(HostTable<f64>: Send, Sync);
// A copy could outlive its lock, and a lock is released on the thread that could take it.
assert_not_impl_any!(Target<'static, f64, Writing>: Clone);
assert_not_impl_any!(Lock<'static, f64, Writing>: Send, DerefMut);
assert_not_impl_any!(OwnLock<'static, f64, Reading>: Send, DerefMut);

// MPI's handles differ in size between libraries, so none may be stored inline.
assert_eq_size!(Buffer, [usize; 5]);
assert_eq_size!(InFlight<f64, Sending>, [usize; 6]);
assert_eq_size!(InFlight<f64, Receiving>, [usize; 6]);
assert_eq_size!(Ticket, [usize; 2]);
assert_eq_size!(Status, [usize; 2]);
