//! Everything that `guard` takes from outside itself.
//!
//! The loom models compile the same `guard` files against loom's versions of these names.

pub(crate) use std::sync::Mutex;
pub(crate) use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};

pub(crate) use crate::sys::{Futex, lock};
