//! Whether this processor has the slow copy that AMD's Zen 3 has.

use std::time::{Duration, Instant};

use nix::libc;

use super::mapping::Mapping;
use super::page_size::page_size;

/// Where glibc starts a large allocation in its page.
const MALLOC_OFFSET: usize = 16;
const LEN: usize = 256 << 10;

/// How many times as long the kernel takes to copy from a page boundary to where a large `Vec`
/// starts, as to another boundary. `None` if it cannot be measured. It takes a millisecond or so.
pub(crate) fn slowdown_into_vec() -> Option<f64> {
    let memory = Mapping::writable((3 * LEN).next_multiple_of(page_size()), false).ok()?;
    // SAFETY: the mapping is that long, and ours alone.
    unsafe { memory.address(0).write_bytes(1, 3 * LEN) };
    let piece =
        |offset: usize| libc::iovec { iov_base: memory.address(offset).cast(), iov_len: LEN };
    let time = |offset: usize| -> Option<Duration> {
        let started = Instant::now();
        // SAFETY: both pieces lie in the mapping, apart.
        let copied = unsafe {
            libc::process_vm_readv(libc::getpid(), &piece(LEN + offset), 1, &piece(0), 1, 0)
        };
        (copied == LEN as isize).then(|| started.elapsed())
    };
    let quickest = |offset: usize| (0..8).map(|_| time(offset)).min().flatten();
    Some(quickest(MALLOC_OFFSET)?.div_duration_f64(quickest(0)?))
}
