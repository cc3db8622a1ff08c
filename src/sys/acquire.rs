//! An `Acquire` load for the inside of the program's loops.

use std::sync::atomic::AtomicU64;

/// As `word.load(Ordering::Acquire)`. After that, the compiler reloads even the fields behind a
/// `&mut`, in every round of the loop. Assembly or a call makes it reload only what others can reach.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(crate) fn acquire_in_loop(word: &AtomicU64) -> u64 {
    let value;
    // SAFETY: the word is live and aligned, and such a move is this processor's acquiring load.
    // Without `readonly`, no access that others can see is moved across it.
    unsafe {
        std::arch::asm!(
            "mov {value}, qword ptr [{word}]",
            value = lateout(reg) value,
            word = in(reg) word.as_ptr(),
            options(nostack, preserves_flags),
        );
    }
    value
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(never)]
pub(crate) fn acquire_in_loop(word: &AtomicU64) -> u64 {
    word.load(std::sync::atomic::Ordering::Acquire)
}
