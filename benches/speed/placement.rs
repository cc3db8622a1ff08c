//! Where the rivals' memory lies, which must not depend on what the benchmark ran before.

use std::error::Error;
use std::hint::black_box;
use std::ops::{Deref, DerefMut};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::libc;
use region::{Allocation, Protection};

use crate::measure::{KIB, MIB, rollup_kib};
use crate::work::WORD;

/// Where glibc starts a large allocation in its page.
pub(crate) const MALLOC_OFFSET: usize = 16;

const HUGE_PAGE: usize = 2 * MIB;

/// Once glibc has freed a block of some size, up to 32 MiB, it keeps the pages of smaller ones.
/// That is its state in a long job, and the one in which a new `Vec` is cheapest.
pub(crate) fn settle_malloc() {
    drop(black_box(Vec::<u8>::with_capacity(31 * MIB)));
}

/// Whether `malloc` was started with the setting that has it ask for huge pages.
pub(crate) fn has_huge_malloc() -> bool {
    std::env::var("GLIBC_TUNABLES").is_ok_and(|list| list.contains("glibc.malloc.hugetlb=1"))
}

/// With glibc 2.36 that setting takes effect in only some runs of a program, so this starts the
/// program again until a `Vec` does get huge pages. It must be called before MPI starts.
pub(crate) fn insist_on_huge_malloc() -> Result<(), Box<dyn Error>> {
    const ATTEMPTS: &str = "SPEED_ATTEMPTS";
    let words = black_box(vec![1u8; 8 * MIB]);
    let huge_kib = rollup_kib("AnonHugePages:");
    drop(words);
    if huge_kib > 0.0 {
        return Ok(());
    }
    let attempts: u32 = std::env::var(ATTEMPTS).map_or(Ok(0), |text| text.parse())?;
    if attempts == 100 {
        return Err("malloc gets no huge pages on this machine".into());
    }
    let mut again = Command::new(std::env::current_exe()?);
    again.args(std::env::args_os().skip(1)).env(ATTEMPTS, (attempts + 1).to_string());
    Err(again.exec().into())
}

/// A rival's long-lived buffer.
pub(crate) trait Words: DerefMut<Target = [u64]> + 'static {
    fn zeros(len: usize) -> Self;
}

impl Words for Vec<u64> {
    /// At the start of a program, a large `Vec` gets a mapping of its own. Asking for too much gets
    /// it one here too, instead of a place on the heap that differs from run to run.
    fn zeros(len: usize) -> Self {
        let is_large = len * WORD >= 128 * KIB;
        let mut words = Self::with_capacity(if is_large { len.max(256 * MIB / WORD) } else { len });
        words.shrink_to(len);
        words.resize(len, 0);
        words
    }
}

/// The best that a `Vec` can be: on huge pages up to its ends, which one in a mapping of its own
/// size is not. It is not on the heap, where the advice would speed up the ordinary `Vec`s.
pub(crate) struct HugeVec {
    mapping: Allocation,
    offset: usize,
    len: usize,
}

impl Words for HugeVec {
    fn zeros(len: usize) -> Self {
        let bytes = (MALLOC_OFFSET + len * WORD).next_multiple_of(HUGE_PAGE) + HUGE_PAGE;
        let mut mapping = region::alloc(bytes, Protection::READ_WRITE).unwrap();
        // SAFETY: the mapping is ours, and the advice changes no contents.
        unsafe { libc::madvise(mapping.as_mut_ptr(), bytes, libc::MADV_HUGEPAGE) };
        let offset = mapping.as_ptr::<u8>().align_offset(HUGE_PAGE) + MALLOC_OFFSET;
        Self { mapping, offset, len }
    }
}

impl Deref for HugeVec {
    type Target = [u64];

    fn deref(&self) -> &[u64] {
        let base = self.mapping.as_ptr::<u64>();
        // SAFETY: `zeros` mapped `len` aligned words at `offset`, and `self` owns them.
        unsafe { std::slice::from_raw_parts(base.byte_add(self.offset), self.len) }
    }
}

impl DerefMut for HugeVec {
    fn deref_mut(&mut self) -> &mut [u64] {
        let base = self.mapping.as_mut_ptr::<u64>();
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(base.byte_add(self.offset), self.len) }
    }
}

/// Enough for `at_offset` to find `len` bytes in.
pub(crate) fn room(len: usize) -> Vec<u8> {
    vec![0; len + 2 * region::page::size()]
}

/// The `len` bytes that start `offset` past a page boundary.
pub(crate) fn at_offset(room: &mut [u8], offset: usize, len: usize) -> &mut [u8] {
    let boundary = room.as_ptr().align_offset(region::page::size());
    &mut room[boundary + offset..][..len]
}
