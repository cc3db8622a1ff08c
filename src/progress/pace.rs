//! How hard to poll: at full speed while something moves, and hardly at all in a long wait.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::linger::{Describe, Linger};
use crate::wire::Permit;

/// How many tests a waiting thread makes for each time that it takes an operation out.
pub(super) const BURST: u32 = 16;

/// Polls as MPI's own waits do, but lets other ranks on this core run once that takes a while.
#[inline]
pub(crate) fn wait_until<R>(describe: impl Describe, poll: impl FnMut() -> Option<R>) -> R {
    spin(1, describe, poll)
}

/// The same, where each poll makes a burst of tests.
#[inline]
pub(super) fn wait_in_bursts<R>(describe: impl Describe, poll: impl FnMut() -> Option<R>) -> R {
    spin(BURST, describe, poll)
}

/// As `wait_until`, for what needs no further call on another rank.
#[inline]
pub(crate) fn spin_until<R>(poll: impl FnMut() -> Option<R>) -> R {
    spin(1, |_: &Permit| None, poll)
}

#[inline(always)]
fn spin<R>(tests_per_poll: u32, describe: impl Describe, mut poll: impl FnMut() -> Option<R>) -> R {
    const TESTS_BEFORE_YIELDING: u32 = 1000;
    let (mut tests, mut linger) = (0, None);
    loop {
        if let Some(result) = poll() {
            return result;
        }
        if tests < TESTS_BEFORE_YIELDING {
            tests += tests_per_poll;
        } else {
            linger.get_or_insert_with(Linger::new).tick(&describe);
            std::thread::yield_now();
        }
    }
}

/// For a call that does not wait: `look` until it finds something, or MPI has had time to take in
/// what has arrived. MPI looks before it makes progress, and takes in a few messages at a time.
///
/// Beyond two looks, it spends a thirtieth of the time since this thread last found nothing.
pub(crate) fn look_thoroughly<R>(mut look: impl FnMut() -> Option<R>) -> Option<R> {
    const MOST_LOOKS: usize = 1000;
    const SHARE: u32 = 30;
    thread_local!(static LAST_MISS: Cell<Option<Instant>> = const { Cell::new(None) });

    if let Some(found) = look() {
        return Some(found);
    }
    let started = Instant::now();
    let allowance = LAST_MISS.get().map_or(Duration::MAX, |miss| (started - miss) / SHARE);
    let mut now = started;
    for _ in 1..MOST_LOOKS {
        if let Some(found) = look() {
            return Some(found);
        }
        now = Instant::now();
        if now - started >= allowance {
            break;
        }
    }
    LAST_MISS.set(Some(now));
    None
}

/// A peer that copies a large message says nothing for about this long.
const SPIN: Duration = Duration::from_millis(2);
/// Long enough for a few round trips with a peer that is polling.
const SLICE: Duration = Duration::from_micros(40);
const LONGEST_NAP: Duration = Duration::from_millis(1);
/// A nap is at most this share of the wait so far.
const NAP_DIVISOR: u32 = 16;
/// How long a wait counts as having lasted, after a sign of work that may be false.
const DOUBT: Duration = Duration::from_millis(4);

/// MPI does not say whether a poll moved anything, but one that did takes longer. Some operations
/// move in hundreds of steps that each need a poll, so a nap between them would be ruinous.
#[derive(Debug)]
pub(super) struct Pacer {
    idle_since: Instant,
    quickest: Duration,
}

impl Pacer {
    pub(super) fn new() -> Self {
        Self { idle_since: Instant::now(), quickest: SLICE }
    }

    /// Calls `poll` for a moment, and says whether that still wants to be called.
    pub(super) fn slice(&mut self, mut poll: impl FnMut() -> bool) -> bool {
        /// Fewer may be a cold cache and an interrupt.
        const SLOW_POLLS_THAT_MEAN_WORK: u32 = 3;
        let started = Instant::now();
        let (mut now, mut slow_polls, mut has_worked) = (started, 0, false);
        while now - started < SLICE {
            if !poll() {
                return false;
            }
            let before = std::mem::replace(&mut now, Instant::now());
            let took = now - before;
            self.quickest = self.quickest.min(took);
            slow_polls += u32::from(took > 2 * self.quickest + Duration::from_nanos(700));
            has_worked |=
                slow_polls >= SLOW_POLLS_THAT_MEAN_WORK || took > SLICE + 2 * self.quickest;
        }
        if has_worked {
            self.note_work(now);
        }
        true
    }

    /// The first slice after a nap often only looks busy, so it takes two to end a long wait.
    fn note_work(&mut self, now: Instant) {
        let has_napped_long = now - self.idle_since > 2 * DOUBT;
        self.idle_since = if has_napped_long { now - DOUBT } else { now };
    }

    /// Whether the last slice saw work.
    pub(super) fn is_busy(&self) -> bool {
        self.idle_since.elapsed() < 2 * SLICE
    }

    /// How long to sleep before the next slice.
    pub(super) fn nap(&self) -> Duration {
        let idle = self.idle_since.elapsed();
        if idle < SPIN { Duration::ZERO } else { (idle / NAP_DIVISOR).min(LONGEST_NAP) }
    }
}
