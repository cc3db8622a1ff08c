//! What a wait does once it has lasted a while.

use std::time::{Duration, Instant};

use super::operation::take_missed_collective;
use crate::check::{self, Awaited, Waiting};
use crate::config::SETTINGS;
use crate::wire::{Permit, Session, end_job, is_in_operator};
use crate::{report, sys};

/// Tells the check what would end a wait.
pub(crate) trait Describe {
    /// `None` if that may happen by itself.
    fn awaited(&self, permit: &Permit) -> Option<Vec<Awaited>>;

    /// Whether the program expects MPI to be called during the wait.
    fn may_call(&self) -> bool {
        true
    }
}

impl<F: Fn(&Permit) -> Option<Vec<Awaited>>> Describe for F {
    fn awaited(&self, permit: &Permit) -> Option<Vec<Awaited>> {
        self(permit)
    }
}

pub(super) const OPERATOR_WAITS: &str = "a reduction's operator has waited too long for another operation, so the job ends. \
No collective moves while an operator runs: wait for that operation before starting the reduction.";

/// How long an operator may wait. A collective never ends meanwhile, and a message may just be late.
pub(super) fn longest_in_operator(patience: Duration, is_for_collective: bool) -> Duration {
    // A writer is diverted after one patience, which must come first.
    let twice = patience.saturating_mul(2);
    if is_for_collective { twice } else { twice.max(LATEST_PEER) }
}

/// How late a peer may be with its message, where the crate has to give up at some time.
pub(super) const LATEST_PEER: Duration = Duration::from_secs(45);

/// How often a waiting thread does the check's work.
const SERVING: Duration = Duration::from_millis(1);

pub(super) struct Linger {
    since: Instant,
    /// `None` once it is known that no operator is waiting.
    patience: Option<Duration>,
    check: Option<(Waiting, Instant)>,
}

impl Linger {
    pub(super) fn new() -> Self {
        let (since, patience) = (Instant::now(), SETTINGS.get().patience);
        let check = check::is_on().then(|| (Waiting::of_thread(), since));
        Self { since, patience: Some(patience), check }
    }

    /// Between two polls.
    #[inline(never)]
    pub(super) fn tick(&mut self, describe: &dyn Describe) {
        let now = Instant::now();
        let is_for_collective = take_missed_collective();
        let is_late = |patience: &mut Duration| {
            now - self.since > longest_in_operator(*patience, is_for_collective)
        };
        if self.patience.take_if(is_late).is_some() && is_in_operator(sys::thread_id()) {
            report::warn(OPERATOR_WAITS);
            end_job(1);
        }
        if let Some((waiting, served)) = self.check.as_mut().filter(|(_, it)| now - *it >= SERVING)
            && describe.may_call()
            && let Some(permit) = Session::get().and_then(Session::try_enter)
        {
            *served = now;
            waiting.confirm(|| describe.awaited(&permit));
            check::serve(&permit);
        }
    }
}
