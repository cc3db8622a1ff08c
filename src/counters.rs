//! What the guard has done in this process.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// A reading of the counters. The first group only grows; the second describes this moment.
///
/// An operation counts once for each non-empty buffer that it reads or writes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Buffers sent from a staged copy.
    pub sends_copied: u64,
    /// Buffers sent in place, under page protection.
    pub sends_protected: u64,
    /// Buffers sent in place under [`OnConflict::TypesOnly`](crate::OnConflict).
    pub sends_unprotected: u64,
    /// Buffers received through a staged copy.
    pub receives_copied: u64,
    /// Buffers received in place, under page protection.
    pub receives_protected: u64,
    /// Buffers received in place, with no page to protect: only the accessors guard them.
    pub receives_unprotected: u64,
    /// Raw accesses that hit a protected page.
    pub faults: u64,
    /// Accesses, safe or raw, that had to wait. One counts as soon as it starts to.
    pub waits: u64,
    /// The time that they waited.
    pub time_blocked: Duration,
    /// Accesses that were given their own pages.
    pub diverts: u64,
    /// Bytes copied from diverted pages back to the wire view.
    pub bytes_rejoined: u64,
    /// Bytes of buffers that got huge pages. Memory that is reused keeps them, and counts once.
    /// Untouched zeroes count when a large operation first covers them.
    pub huge_bytes_granted: u64,
    /// Bytes of buffers that asked for huge pages in vain.
    pub huge_bytes_refused: u64,

    /// Operations that have not been seen to complete.
    pub operations_in_flight: u64,
    /// The bytes that they read or write.
    pub bytes_in_flight: u64,
    /// The staging memory that they hold.
    pub staging_bytes: u64,
    /// The memory that buffers hold, parked ones included.
    pub buffer_bytes: u64,
}

impl fmt::Display for Counters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "sends: {} protected, {} copied, {} unprotected; ",
            self.sends_protected, self.sends_copied, self.sends_unprotected
        )?;
        write!(
            f,
            "receives: {} protected, {} copied, {} unprotected; ",
            self.receives_protected, self.receives_copied, self.receives_unprotected
        )?;
        write!(
            f,
            "{} faults, {} waits ({:.1?}), {} diverts; ",
            self.faults, self.waits, self.time_blocked, self.diverts
        )?;
        write!(f, "{} bytes in flight", self.bytes_in_flight)
    }
}

/// Reads the counters. It calls no MPI, never waits for it, and works at any time on any thread.
///
/// # Examples
/// ```
/// # use guarded_mpi::{GuardedVec, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// guarded_vec![0u8; 4 << 20].isend_detached(&me, 0)?;
/// assert_eq!(guarded_mpi::counters().sends_protected, 1);
/// # GuardedVec::<u8>::recv(&me, 0)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn counters() -> Counters {
    let usage = crate::sys::usage();
    Counters {
        sends_copied: SENDS_COPIED.get(),
        sends_protected: SENDS_PROTECTED.get(),
        sends_unprotected: SENDS_UNPROTECTED.get(),
        receives_copied: RECEIVES_COPIED.get(),
        receives_protected: RECEIVES_PROTECTED.get(),
        receives_unprotected: RECEIVES_UNPROTECTED.get(),
        faults: FAULTS.get(),
        waits: WAITS.get(),
        time_blocked: Duration::from_nanos(NANOS_BLOCKED.get()),
        diverts: DIVERTS.get(),
        bytes_rejoined: BYTES_REJOINED.get(),
        huge_bytes_granted: usage.huge_granted as u64,
        huge_bytes_refused: usage.huge_refused as u64,
        operations_in_flight: OPERATIONS_IN_FLIGHT.get(),
        bytes_in_flight: BYTES_IN_FLIGHT.get(),
        staging_bytes: STAGING_BYTES.get() + OVERSIZED_BYTES.get() + BRIEF_BYTES.get(),
        buffer_bytes: usage.held as u64,
    }
}

/// Orders nothing, so `Relaxed`. Signal-safe.
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn subtract(&self, amount: usize) {
        self.add(amount.wrapping_neg());
    }

    /// Adds `amount` unless the count would pass `limit`. The error is the count as it is.
    #[inline]
    pub(crate) fn add_within(&self, amount: usize, limit: usize) -> Result<(), u64> {
        let sum = |count: u64| Some(count + amount as u64).filter(|sum| *sum <= limit as u64);
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, sum).map(drop)
    }

    /// For a counter that only changes under one lock, and so needs no atomic update.
    #[inline]
    pub(crate) fn add_alone(&self, amount: usize) {
        self.0.store(self.get().wrapping_add(amount as u64), Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn subtract_alone(&self, amount: usize) {
        self.add_alone(amount.wrapping_neg());
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

macro_rules! declare {
    ($($name:ident),*) => { $(pub(crate) static $name: Counter = Counter(AtomicU64::new(0));)* };
}
declare!(SENDS_COPIED, SENDS_PROTECTED, SENDS_UNPROTECTED, RECEIVES_COPIED, RECEIVES_PROTECTED);
declare!(
    RECEIVES_UNPROTECTED,
    STAGING_BYTES,
    // That of an operation which is larger than the limit.
    OVERSIZED_BYTES,
    // The staging memory of brief operations, which is counted as they are parked.
    BRIEF_BYTES,
    FAULTS,
    WAITS,
    NANOS_BLOCKED,
    DIVERTS,
    BYTES_REJOINED,
    OPERATIONS_IN_FLIGHT,
    BYTES_IN_FLIGHT
);
