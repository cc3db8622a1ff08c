//! Pooled memory for the messages that are copied. Fresh memory would cost a page fault each time.

use std::mem::MaybeUninit;
use std::sync::Mutex;

use crate::config::SETTINGS;
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::sync::lock;

/// Idle memory beyond this is freed.
const IDLE_LIMIT: usize = 64 << 20;

/// A cache line, which is alignment enough for whatever MPI computes on.
#[repr(align(64))]
struct Line(#[expect(dead_code, reason = "only reached through pointers")] MaybeUninit<[u8; 64]>);

static POOL: Mutex<Pool> = Mutex::new(Pool {
    idle: [const { Vec::new() }; usize::BITS as usize],
    idle_bytes: 0,
    used_bytes: 0,
});

struct Pool {
    /// By the logarithm of the capacity.
    idle: [Vec<Vec<Line>>; usize::BITS as usize],
    idle_bytes: usize,
    used_bytes: usize,
}

pub(crate) fn staging_bytes() -> usize {
    lock(&POOL).used_bytes
}

/// Uninitialized memory at a fixed address: the spare capacity of an empty `Vec`.
pub(super) struct Staging {
    lines: Vec<Line>,
    /// What counts against the limit. The rest of the capacity is never touched.
    charged: usize,
}

impl Staging {
    #[inline]
    pub(super) fn take(bytes: usize) -> Result<Self> {
        Self::new(bytes, bytes.next_multiple_of(size_of::<Line>()))
    }

    /// Memory that a persistent request is bound to for life. It is outside the limit.
    pub(super) fn dedicated(bytes: usize) -> Result<Self> {
        Self::new(bytes, 0)
    }

    #[inline]
    fn new(bytes: usize, charged: usize) -> Result<Self> {
        let capacity = bytes.div_ceil(size_of::<Line>()).next_power_of_two();
        let mut pool = lock(&POOL);
        let (used, limit) = (pool.used_bytes, SETTINGS.staging_limit());
        ensure!(
            charged == 0 || used + charged <= limit,
            StagingLimit,
            "copying {bytes} bytes would pass the staging limit ({used} of {limit} bytes are in use): \
             wait for earlier operations, or raise GUARDED_MPI_STAGING_LIMIT"
        );
        let mut lines = pool.idle[capacity.ilog2() as usize].pop().unwrap_or_default();
        pool.idle_bytes -= lines.capacity() * size_of::<Line>();
        if lines.try_reserve_exact(capacity).is_err() {
            return Err(Error::new(
                ErrorKind::OutOfMemory,
                format_args!("no memory to stage {bytes} bytes"),
            ));
        }
        pool.used_bytes += charged;
        Ok(Self { lines, charged })
    }

    #[inline]
    pub(super) fn address(&mut self) -> *mut u8 {
        self.lines.as_mut_ptr().cast()
    }

    pub(super) fn capacity(&self) -> usize {
        self.lines.capacity() * size_of::<Line>()
    }
}

impl Drop for Staging {
    #[inline]
    fn drop(&mut self) {
        if crate::sys::is_forked_child() {
            return;
        }
        let mut pool = lock(&POOL);
        pool.used_bytes -= self.charged;
        if pool.idle_bytes + self.capacity() <= IDLE_LIMIT {
            pool.idle_bytes += self.capacity();
            pool.idle[self.lines.capacity().ilog2() as usize].push(std::mem::take(&mut self.lines));
        }
    }
}
