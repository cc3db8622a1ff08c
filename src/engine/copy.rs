//! Copies to and from staging memory.

use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering};

/// A column has a piece for each element, and a call to `memcpy` takes longer than one of those.
///
/// # Safety
/// As for `copy_nonoverlapping`.
#[inline(always)]
pub(super) unsafe fn copy(source: *mut u8, target: *mut u8, len: usize) {
    type Word = MaybeUninit<[u8; 8]>;
    // SAFETY: the caller's promise. A `Word` needs no alignment, and can hold padding.
    unsafe {
        match len {
            8 => target.cast::<Word>().write(source.cast::<Word>().read()),
            _ => source.copy_to_nonoverlapping(target, len),
        }
    }
}

/// # Safety
/// `source` must be `len` readable bytes of atomics of `width` bytes, and `target` as many
/// writable ones, aligned alike.
pub(super) unsafe fn copy_atomics(source: *mut u8, target: *mut u8, len: usize, width: usize) {
    for offset in (0..len).step_by(width) {
        // SAFETY: the caller's promise. A relaxed load is allowed on read-only memory.
        unsafe {
            let (from, to) = (source.add(offset), target.add(offset));
            match width {
                8 => to.cast::<u64>().write((*from.cast::<AtomicU64>()).load(Ordering::Relaxed)),
                4 => to.cast::<u32>().write((*from.cast::<AtomicU32>()).load(Ordering::Relaxed)),
                2 => to.cast::<u16>().write((*from.cast::<AtomicU16>()).load(Ordering::Relaxed)),
                _ => to.write((*from.cast::<AtomicU8>()).load(Ordering::Relaxed)),
            }
        }
    }
}
