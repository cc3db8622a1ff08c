//! The receives that have started, and that MPI has not been given yet.
//!
//! A receive of unknown length can be posted only once its message has been announced. A later
//! receive that could take the same message is held back too. A message then goes to the earliest
//! receive that matches it, as if MPI had them all.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeBounds;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use mpi::ffi::{self, MPI_Comm};
use mpi::{Rank, Tag};

use crate::guard::Slot;
use crate::status::ANY_TAG;
use crate::sys::lock;
use crate::wire::Comm;

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    entries: BTreeMap::new(),
    freed: VecDeque::new(),
    next_number: 0,
    next_turn: 0,
    is_watched: false,
    has_grown: false,
});
/// Only spares the lock. The program orders the receives whose order matters: `Relaxed`.
static IS_ANY: AtomicBool = AtomicBool::new(false);

struct Queue {
    /// In the order of their starts. The slot is known once the operation has been parked.
    entries: BTreeMap<u64, (Pattern, Option<Slot>)>,
    /// The operations that stood behind a receive that has left, and may now be posted.
    freed: VecDeque<Slot>,
    next_number: u64,
    next_turn: u64,
    /// Whether the driver will look again without being woken.
    is_watched: bool,
    /// Since the driver's last look.
    has_grown: bool,
}

/// The messages that a receive matches. Without wildcards, it describes one message.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Pattern {
    comm: MPI_Comm,
    source: Rank,
    tag: Tag,
}

// SAFETY: the handle is only compared.
unsafe impl Send for Pattern {}

impl Pattern {
    #[inline]
    pub(crate) fn new(comm: &Comm, source: Rank, tag: Tag) -> Self {
        Self { comm: comm.raw(), source, tag }
    }

    /// Whether one message could match both.
    fn meets(&self, other: &Self) -> bool {
        let meet = |one, other, any| one == other || one == any || other == any;
        self.comm == other.comm
            && ![self.source, other.source].contains(&ffi::MPI_PROC_NULL)
            && meet(self.source, other.source, ffi::MPI_ANY_SOURCE)
            && meet(self.tag, other.tag, ANY_TAG)
    }

    /// Whether a receive in the queue could take a message that matches this.
    #[inline(always)]
    pub(crate) fn is_spoken_for(&self) -> bool {
        is_any() && self.meets_any_of(..)
    }

    #[cold]
    fn meets_any_of(&self, numbers: impl RangeBounds<u64>) -> bool {
        lock(&QUEUE).entries.range(numbers).any(|(_, (pattern, _))| pattern.meets(self))
    }
}

/// A receive's place in the queue, which it leaves when this is dropped.
pub(super) struct Place(u64);

impl Place {
    pub(super) fn at_the_end(pattern: Pattern) -> Self {
        let mut queue = lock(&QUEUE);
        let number = queue.next_number;
        queue.next_number += 1;
        queue.entries.insert(number, (pattern, None));
        IS_ANY.store(true, Ordering::Relaxed);
        Self(number)
    }

    /// Names the operation that `next_turn` is to give. Returns whether the driver must be woken.
    pub(super) fn set_slot(&self, slot: Slot) -> bool {
        let mut queue = lock(&QUEUE);
        queue.entries.entry(self.0).and_modify(|entry| entry.1 = Some(slot));
        queue.has_grown = true;
        !std::mem::replace(&mut queue.is_watched, true)
    }

    /// Whether no earlier receive could take a message that matches `pattern`.
    pub(super) fn is_first_for(&self, pattern: &Pattern) -> bool {
        !pattern.meets_any_of(..self.0)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let Queue { entries, freed, .. } = &mut *lock(&QUEUE);
        let Some((own, _)) = entries.remove(&self.0) else { return };
        for (_, (pattern, slot)) in entries.range(self.0..) {
            freed.extend(slot.filter(|_| pattern.meets(&own)));
            // It holds back all that this one did.
            if *pattern == own {
                break;
            }
        }
        if entries.is_empty() {
            freed.clear();
        }
        IS_ANY.store(!entries.is_empty(), Ordering::Relaxed);
    }
}

pub(super) fn next_freed() -> Option<Slot> {
    lock(&QUEUE).freed.pop_front()
}

#[inline(always)]
pub(super) fn is_any() -> bool {
    IS_ANY.load(Ordering::Relaxed)
}

/// The operation of each receive in turn, from the earliest.
pub(super) fn next_turn() -> Option<Slot> {
    let mut queue = lock(&QUEUE);
    let next = queue.entries.range(queue.next_turn..).next().or(queue.entries.first_key_value());
    let (&number, &(_, slot)) = next?;
    queue.next_turn = number + 1;
    slot
}

/// For the driver: how many receives there are, or `None` if it may sleep until it is woken. It
/// stays while receives come and go, so that a run of them does not wake it for each.
pub(super) fn watch() -> Option<usize> {
    let mut queue = lock(&QUEUE);
    queue.is_watched = std::mem::take(&mut queue.has_grown) || !queue.entries.is_empty();
    queue.is_watched.then_some(queue.entries.len())
}
