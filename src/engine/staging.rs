//! Pooled memory for the messages that are copied. Fresh memory would cost a page fault each time.

use std::mem::MaybeUninit;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::config::SETTINGS;
use crate::error::{Error, ErrorKind, Result};
use crate::sync::lock;

/// Idle memory beyond this is freed.
const IDLE_LIMIT: usize = 128 << 20;
/// This little stays with its holder, and so needs no lock.
const KEPT_BYTES: usize = 512;

/// A cache line, which is alignment enough for whatever MPI computes on.
#[repr(align(64))]
struct Line(#[expect(dead_code, reason = "only reached through pointers")] MaybeUninit<[u8; 64]>);

static POOL: Mutex<Pool> =
    Mutex::new(Pool { idle: [const { Vec::new() }; usize::BITS as usize], idle_bytes: 0 });
/// What counts against the limit. It orders nothing: `Relaxed`.
static USED_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Pool {
    /// By the logarithm of the capacity.
    idle: [Vec<Vec<Line>>; usize::BITS as usize],
    idle_bytes: usize,
}

pub(crate) fn staging_bytes() -> usize {
    USED_BYTES.load(Ordering::Relaxed)
}

/// Uninitialized memory at a fixed address: the spare capacity of an empty `Vec`.
#[derive(Default)]
pub(super) struct Staging {
    lines: Vec<Line>,
    charged: usize,
}

impl Staging {
    /// Memory that a persistent request is bound to for life. It is outside the limit.
    pub(super) fn dedicated(bytes: usize) -> Result<Self> {
        let mut staging = Self::default();
        staging.grow(bytes).map(|()| staging)
    }

    /// Makes room for `bytes`, until `release`.
    #[inline]
    pub(super) fn reserve(&mut self, bytes: usize) -> Result<()> {
        let (charge, limit) = (bytes.next_multiple_of(size_of::<Line>()), SETTINGS.staging_limit());
        let within_limit = |used: usize| Some(used + charge).filter(|total| *total <= limit);
        USED_BYTES
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, within_limit)
            .map_err(|used| over_limit(bytes, used, limit))?;
        self.charged += charge;
        if bytes > self.capacity() { self.grow(bytes) } else { Ok(()) }
    }

    fn grow(&mut self, bytes: usize) -> Result<()> {
        // Rounding up costs nothing, since the excess is never touched.
        let lines = bytes.max(KEPT_BYTES).div_ceil(size_of::<Line>()).next_power_of_two();
        let mut pool = lock(&POOL);
        let mut found = pool.idle[lines.ilog2() as usize].pop().unwrap_or_default();
        pool.idle_bytes -= found.capacity() * size_of::<Line>();
        drop(pool);
        found.try_reserve_exact(lines).map_err(|_| {
            Error::new(ErrorKind::OutOfMemory, format_args!("no memory to stage {bytes} bytes"))
        })?;
        self.lines = found;
        Ok(())
    }

    #[inline]
    pub(super) fn release(&mut self) {
        if self.charged > 0 {
            USED_BYTES.fetch_sub(std::mem::take(&mut self.charged), Ordering::Relaxed);
        }
        if self.capacity() > KEPT_BYTES {
            self.return_to_pool();
        }
    }

    fn return_to_pool(&mut self) {
        let (bytes, lines) = (self.capacity(), std::mem::take(&mut self.lines));
        if crate::sys::is_forked_child() {
            return;
        }
        let mut pool = lock(&POOL);
        if pool.idle_bytes + bytes <= IDLE_LIMIT {
            pool.idle_bytes += bytes;
            pool.idle[lines.capacity().ilog2() as usize].push(lines);
        }
    }

    #[inline]
    pub(super) fn address(&mut self) -> *mut u8 {
        self.lines.as_mut_ptr().cast()
    }

    #[inline]
    fn capacity(&self) -> usize {
        self.lines.capacity() * size_of::<Line>()
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        self.release();
    }
}

#[cold]
fn over_limit(bytes: usize, used: usize, limit: usize) -> Error {
    let message = format!(
        "copying {bytes} bytes would pass the staging limit ({used} of {limit} bytes are in use): \
         wait for earlier operations, or raise GUARDED_MPI_STAGING_LIMIT"
    );
    Error::new(ErrorKind::StagingLimit, message)
}
