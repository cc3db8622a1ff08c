//! Copies between the elements of a block and a message that lies in one piece.

use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering};

use super::selection::Selection;
use crate::guard::{Span, View, Views};
use crate::sys::Block;

/// Where a byte of `block` can be read. The guard never has a closed view read.
#[inline]
pub(super) fn address(block: &Block, view: View, offset: usize) -> *mut u8 {
    match view {
        View::User | View::Closed => block.user(offset),
        View::Wire => block.wire(offset),
    }
}

/// A column has a piece for each element, and a call to `memcpy` takes longer than one of those.
///
/// # Safety
/// As for `copy_nonoverlapping`.
#[inline(always)]
pub(super) unsafe fn copy(source: *const u8, target: *mut u8, len: usize) {
    /// # Safety
    /// As above. It needs no alignment, and can copy padding.
    #[inline(always)]
    unsafe fn fixed<const LEN: usize>(source: *const u8, target: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe {
            target.cast::<MaybeUninit<[u8; LEN]>>().copy_from_nonoverlapping(source.cast(), 1)
        }
    }
    // SAFETY: the caller's promise.
    unsafe {
        match len {
            8 => fixed::<8>(source, target),
            4 => fixed::<4>(source, target),
            _ => source.copy_to_nonoverlapping(target, len),
        }
    }
}

/// Copies `bytes` of `block` to `target`.
///
/// # Safety
/// `bytes` must be in the block and not being written, and `target` as many writable bytes.
pub(super) unsafe fn get(block: &Block, views: &Views<'_>, bytes: Span, target: *mut u8) {
    let start = bytes.start;
    // SAFETY: the caller's promise, and the guard names a view in which each piece is readable.
    views.for_each_piece(bytes, |view, piece| unsafe {
        copy(address(block, view, piece.start), target.add(piece.start - start), piece.len());
    });
}

/// Copies `source` to `bytes` of `block`.
///
/// # Safety
/// `bytes` must be in the block and claimed, and `source` as many readable bytes.
pub(super) unsafe fn put(block: &Block, views: &Views<'_>, source: *const u8, bytes: Span) {
    let start = bytes.start;
    // SAFETY: the caller's promise, and the guard names a view in which each piece is writable.
    views.for_each_piece(bytes, |view, piece| unsafe {
        let source = source.add(piece.start - start);
        match view {
            View::Closed => block.write_closed(source, piece),
            _ => copy(source, address(block, view, piece.start), piece.len()),
        }
    });
}

/// Copies the first `len` bytes of the message that `selection` names to `target`.
///
/// # Safety
/// As for `get`, for elements of `size`.
#[inline]
pub(super) unsafe fn gather(
    block: &Block,
    views: &Views<'_>,
    (selection, size): (&Selection<'_>, usize),
    target: *mut u8,
    len: usize,
) {
    let (hull, user) = (selection.hull(), block.user(0));
    // SAFETY: the caller's promise.
    unsafe {
        if views.is_all_user(&(hull.start * size..hull.end * size)) {
            walk(selection, size, len, |run, at| {
                copy(user.add(run.start), target.add(at), run.len())
            });
        } else {
            walk(selection, size, len, |run, at| get(block, views, run, target.add(at)));
        }
    }
}

/// The reverse of `gather`.
///
/// # Safety
/// As for `put`, for elements of `size`.
#[inline(never)]
pub(super) unsafe fn scatter(
    block: &Block,
    views: &Views<'_>,
    (selection, size): (&Selection<'_>, usize),
    source: *const u8,
    len: usize,
) {
    let (hull, user) = (selection.hull(), block.user(0));
    // SAFETY: the caller's promise.
    unsafe {
        if views.is_all_user(&(hull.start * size..hull.end * size)) {
            walk(selection, size, len, |run, at| {
                copy(source.add(at), user.add(run.start), run.len())
            });
        } else {
            walk(selection, size, len, |run, at| put(block, views, source.add(at), run));
        }
    }
}

/// Calls `visit` with the bytes of each run, up to `len` in all, and their place in the message.
#[inline(always)]
fn walk(selection: &Selection<'_>, size: usize, len: usize, mut visit: impl FnMut(Span, usize)) {
    let mut at = 0;
    let _ = selection.try_for_each_run(|run| {
        let (start, taken) = (run.start * size, (run.len() * size).min(len - at));
        visit(start..start + taken, at);
        at += taken;
        if at < len { Ok(()) } else { Err(()) }
    });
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
