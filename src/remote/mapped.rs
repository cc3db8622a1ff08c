//! Reaches the ranks of one host through mappings of their memory. An operation is one copy, which
//! needs nothing of its target.
//!
//! While any rank may write, each copy holds the stripe of the elements that it touches. So no two
//! threads race, in one process or in two, and no element is ever torn.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::{array, ptr};

use super::arithmetic::{Combine, Fetch, Number};
use crate::guard::{Stripe, word};
use crate::lease::Selection;
use crate::sys::{View, Whereabouts};
use crate::wire::Layout;

const STRIPE_BYTES: usize = 128 << 10;
/// From here on a copy takes every stripe, because `memcpy` has a quicker way with so many bytes.
const LONG_COPY: usize = 16 << 20;

pub(super) struct Mapped {
    peers: Box<[Peer]>,
    layout: &'static Layout,
    /// An element's index, shifted by this, is the number of its stripe.
    stripe_shift: u32,
    _views: Vec<View>,
}

struct Peer {
    board: *const [AtomicUsize; word::COUNT],
    elements: *mut u8,
}

// SAFETY: the pointers are to memory that the link keeps, and each use of one is ordered.
unsafe impl Send for Mapped {}
// SAFETY: as above.
unsafe impl Sync for Mapped {}

/// What a copy does with the elements of the window.
#[derive(Clone, Copy)]
pub(super) enum Touch {
    /// No one writes them meanwhile.
    ReadSettled,
    Read,
    Write,
    Combine(Combine),
}

impl Mapped {
    /// `places` has each rank's board, elements and length, and `own` the addresses of this rank's. `None` if
    /// one cannot be mapped.
    ///
    /// # Safety
    /// This rank's board must outlive the link, and so must its elements, if they are used.
    pub(super) unsafe fn open(
        places: impl Iterator<Item = ([Whereabouts; 2], usize)>,
        (rank, own): (usize, [*mut u8; 2]),
        layout: &'static Layout,
    ) -> Option<Self> {
        let (mut peers, mut views) = (Vec::new(), Vec::new());
        let mut map = |place: Whereabouts, bytes: usize| {
            if bytes == 0 {
                return Some(ptr::dangling_mut());
            }
            views.push(View::open(place, bytes, true)?);
            views.last().map(View::address)
        };
        for (index, ([board, elements], len)) in places.enumerate() {
            let [board, elements] = match index == rank {
                true => own,
                false => [
                    map(board, word::COUNT * size_of::<usize>())?,
                    map(elements, len.checked_mul(layout.size())?)?,
                ],
            };
            peers.push(Peer { board: board.cast(), elements });
        }
        let stripe_shift = (STRIPE_BYTES / layout.size()).max(1).ilog2();
        Some(Self { peers: peers.into(), layout, stripe_shift, _views: views })
    }

    #[inline]
    pub(super) fn word(&self, rank: usize, word: usize) -> &AtomicUsize {
        // SAFETY: every rank has a board, which is aligned, and is only ever used as atomics.
        unsafe { &(*self.peers[rank].board)[word] }
    }

    #[inline]
    fn stripe(&self, rank: usize, number: usize) -> Stripe<'_> {
        const SPINS_BEFORE_YIELDING: usize = 200;
        let word = self.word(rank, word::stripe(number % word::STRIPE_COUNT));
        for spins in 0.. {
            match Stripe::try_take(word) {
                Some(stripe) => return stripe,
                None if spins < SPINS_BEFORE_YIELDING => std::hint::spin_loop(),
                None => std::thread::yield_now(),
            }
        }
        unreachable!("the loop has no end")
    }

    /// Moves the elements `remote` of `rank` to or from `local`, where they lie end to end.
    ///
    /// # Safety
    /// `remote` must be in bounds, and the phase or a lock must allow `touch`. `local` must be as
    /// many elements, which no one else writes, and which are in no window that allows remote use.
    #[inline]
    pub(super) unsafe fn transfer(
        &self,
        touch: Touch,
        rank: usize,
        remote: &Selection<'_>,
        mut local: *mut u8,
    ) {
        let _ = remote.try_for_each_run(|run| {
            let bytes = run.len() * self.layout.size();
            // SAFETY: the caller's promise.
            unsafe { self.transfer_run(touch, rank, run, local) };
            local = local.wrapping_add(bytes);
            Ok::<(), ()>(())
        });
    }

    /// # Safety
    /// As for `transfer`.
    #[inline]
    unsafe fn transfer_run(&self, touch: Touch, rank: usize, run: Range<usize>, local: *mut u8) {
        let (size, elements) = (self.layout.size(), self.peers[rank].elements);
        // SAFETY: the caller's promise. Whoever else may touch the piece holds its stripe for that.
        let apply = |piece: Range<usize>| unsafe {
            let (local, remote) =
                (local.add((piece.start - run.start) * size), elements.add(piece.start * size));
            match touch {
                Touch::ReadSettled | Touch::Read => self.copy(remote, local, piece.len()),
                Touch::Write => self.copy(local, remote, piece.len()),
                Touch::Combine(combine) => combine(local, remote, piece.len()),
            }
        };
        match touch {
            Touch::ReadSettled => apply(run.clone()),
            Touch::Read | Touch::Write if run.len() * size >= LONG_COPY => {
                // In ascending order, and no one else waits for a stripe while holding one.
                let _all: [Stripe<'_>; word::STRIPE_COUNT] =
                    array::from_fn(|it| self.stripe(rank, it));
                apply(run.clone());
            }
            _ => {
                let mut start = run.start;
                while start < run.end {
                    let number = start >> self.stripe_shift;
                    let end = run.end.min((number + 1) << self.stripe_shift);
                    let _stripe = self.stripe(rank, number);
                    apply(start..end);
                    start = end;
                }
            }
        }
    }

    /// Copies the bytes that MPI would.
    ///
    /// # Safety
    /// As for `copy_nonoverlapping`, for `count` elements.
    #[inline]
    unsafe fn copy(&self, from: *const u8, to: *mut u8, count: usize) {
        let (size, gaps) = (self.layout.size(), self.layout.gaps());
        // SAFETY: the caller's promise.
        let copy = |bytes: Range<usize>| unsafe {
            from.add(bytes.start).copy_to_nonoverlapping(to.add(bytes.start), bytes.len());
        };
        if gaps.is_empty() {
            return copy(0..count * size);
        }
        for element in (0..count).map(|index| index * size) {
            let mut start = 0;
            for gap in gaps.iter().chain([&(size..size)]) {
                copy(element + start..element + gap.start);
                start = gap.end;
            }
        }
    }

    /// # Safety
    /// `index` must be in bounds, the elements must be `number`s, and the phase must allow it.
    #[inline]
    pub(super) unsafe fn fetch(
        &self,
        fetch: Fetch,
        number: Number,
        rank: usize,
        index: usize,
    ) -> u64 {
        let (size, mut old) = (self.layout.size(), 0u64);
        let _stripe = self.stripe(rank, index >> self.stripe_shift);
        // SAFETY: the caller's promise, a number has at most 8 bytes, and the stripe is held.
        unsafe {
            let element = self.peers[rank].elements.add(index * size);
            element.copy_to_nonoverlapping((&raw mut old).cast(), size);
            match fetch {
                Fetch::Load => {}
                Fetch::Add(value) => number.sum()((&raw const value).cast(), element, 1),
                Fetch::CompareAndSwap { current, .. } if current != old => {}
                Fetch::Swap(new) | Fetch::CompareAndSwap { new, .. } => {
                    element.copy_from_nonoverlapping((&raw const new).cast(), size);
                }
            }
        }
        old
    }
}
