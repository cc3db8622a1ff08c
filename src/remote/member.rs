//! What a rank knows of a window. It outlives the program's handle until no peer can touch its memory.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use mpi::Rank;

use super::departure::{Departure, Reason};
use super::link::Link;
use crate::check::WindowWatch;
use crate::error::{Result, ensure};
use crate::guard::{Access, Boards, Place, word};
use crate::lease::Region;
use crate::progress::{enter, test_one_sided};
use crate::sys::lock;
use crate::wire::{Layout, Permit, Session};

pub(crate) struct Member {
    /// The same on every rank, and no other window's.
    pub(super) id: u64,
    /// A number for the process of each rank, which is the same in every window.
    pub(super) processes: Box<[u64]>,
    /// The token of the thread that last changed its phase. It only explains a wait: `Relaxed`.
    pub(super) thread: AtomicUsize,
    pub(super) rank: usize,
    /// How many elements each rank has.
    pub(super) lens: Box<[usize]>,
    pub(super) layout: &'static Layout,
    pub(super) link: Link,
    /// How many meetings this rank has begun. Another thread reads it only to explain a wait: `Relaxed`.
    pub(super) meetings: AtomicUsize,
    /// The places that it has in the queues of locks, each with the token of its thread. A thread's
    /// shared locks on one rank have one place, which is here once for each.
    pub(super) places: Mutex<Vec<(Place, usize)>>,
    /// Held while anything but the program's handle uses the link.
    pub(super) standing: Mutex<Standing>,
    /// An operation has had a buffer under `abort`. The program orders it with a flush: `Relaxed`.
    pub(super) has_watched_buffers: AtomicBool,
    pub(super) watch: Option<WindowWatch>,
    pub(super) elements: Mutex<Option<Arc<Region>>>,
    pub(super) _board: Arc<Region>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Present,
    /// The handle is gone, but MPI could not be called to say so.
    Owing(Departure),
    /// The handle is gone.
    Gone,
    /// The link must not be used.
    Freed,
}

impl Member {
    #[inline]
    pub(crate) fn rank(&self) -> Rank {
        self.rank as Rank
    }

    #[inline]
    pub(crate) fn lens(&self) -> &[usize] {
        &self.lens
    }

    #[inline]
    pub(crate) fn layout(&self) -> &'static Layout {
        self.layout
    }

    pub(crate) fn is_mapped(&self) -> bool {
        matches!(self.link, Link::Mapped(_))
    }

    #[inline]
    pub(crate) fn check_rank(&self, rank: Rank) -> Result<usize> {
        let size = self.lens.len();
        ensure!(
            (rank as usize) < size,
            InvalidRank,
            "rank {rank} is not in a window of {size} ranks"
        );
        Ok(rank as usize)
    }

    /// Returns once this rank's operations have taken effect at `rank`, or at all. That counts as
    /// waiting for them, so `abort` no longer reports a write to their buffers.
    #[inline]
    pub(super) fn complete(&self, rank: Option<usize>) -> Result<()> {
        self.link.flush(rank)?;
        if self.has_watched_buffers.load(Ordering::Relaxed) {
            test_one_sided(&enter()?);
        }
        Ok(())
    }

    /// Ends the waits of other ranks for this one, and for the locks that it holds. Those are not
    /// released, because a slice may still be alive.
    pub(super) fn announce(&self, departure: Departure) {
        let places = std::mem::take(&mut *lock(&self.places));
        let poison = Access::Store(Departure::of(self.rank, Reason::ForgotLock).word());
        // If MPI fails here too, no one can be told.
        for (place, _) in places {
            let _ = self.link.access(place.rank, word::POISON, poison);
        }
        let _ = self.link.access(self.rank, word::DEPARTURE, Access::Store(departure.word()));
    }

    /// Once the program's handle is gone. It waits for no other rank's call.
    pub(super) fn leave(&self, departure: Departure) {
        let permit = Session::get().and_then(Session::try_enter);
        let mut standing = lock(&self.standing);
        if let (Some(watch), Some(permit)) = (&self.watch, &permit) {
            watch.post(permit, self.meetings.load(Ordering::Relaxed) + 1);
        }
        match (&self.link, *standing) {
            (_, Standing::Gone | Standing::Freed) => return,
            (Link::ByMpi(_), _) if permit.is_none() => {
                return *standing = Standing::Owing(departure);
            }
            (Link::ByMpi(_), _) => self.announce(departure),
            (Link::Mapped(link), _) => {
                self.announce(departure);
                for rank in 0..self.lens.len() {
                    Access::Add(1).apply(link.word(rank, word::RELEASES));
                }
            }
        }
        *standing = Standing::Gone;
    }

    /// Whether every rank has let go of this rank's memory, with no need for a collective call.
    pub(super) fn is_released(&self) -> bool {
        let Link::Mapped(link) = &self.link else { return false };
        Access::Load.apply(link.word(self.rank, word::RELEASES)) == self.lens.len()
    }

    /// Frees MPI's windows, if it has any. Every rank calls it.
    ///
    /// # Safety
    /// The program's handle must be gone, or be unable to get a permit.
    pub(super) unsafe fn free(&self, permit: &Permit) -> Result<()> {
        let Link::ByMpi(link) = &self.link else { return Ok(()) };
        let was = std::mem::replace(&mut *lock(&self.standing), Standing::Freed);
        // SAFETY: the caller's promise, and everyone else looks at the standing.
        if was == Standing::Freed { Ok(()) } else { unsafe { link.free(permit) } }
    }
}
