//! What a wait does once it has lasted a while.

use std::time::{Duration, Instant};

use crate::check::{self, Awaited, Waiting};
use crate::config::SETTINGS;
use crate::wire::{Permit, Session, end_job, is_in_operator};
use crate::{report, sys};

/// Tells the check what would end a wait. `None` if that may happen by itself.
pub(crate) trait Describe: Fn(&Permit) -> Option<Vec<Awaited>> {}

impl<F: Fn(&Permit) -> Option<Vec<Awaited>>> Describe for F {}

pub(super) const OPERATOR_WAITS: &str = "a reduction's operator has waited for another operation for twice the patience, so the job ends. \
No collective moves while an operator runs: wait for that operation before starting the reduction.";

/// How often a waiting thread does the check's work.
const SERVING: Duration = Duration::from_millis(1);

pub(super) struct Linger {
    since: Instant,
    /// A writer is diverted after one patience, which must come first.
    longest_in_operator: Duration,
    check: Option<(Waiting, Instant)>,
}

impl Linger {
    pub(super) fn new() -> Self {
        let (since, patience) = (Instant::now(), SETTINGS.get().patience);
        let check = check::is_on().then(|| (Waiting::of_thread(), since));
        Self { since, longest_in_operator: patience.saturating_mul(2), check }
    }

    /// Between two polls.
    #[inline(never)]
    pub(super) fn tick(&mut self, describe: &dyn Describe) {
        let now = Instant::now();
        if now - self.since > self.longest_in_operator {
            if is_in_operator(sys::thread_id()) {
                report::warn(OPERATOR_WAITS);
                end_job(1);
            }
            self.longest_in_operator = Duration::MAX;
        }
        if let Some((waiting, served)) = self.check.as_mut().filter(|(_, it)| now - *it >= SERVING)
            && let Some(permit) = Session::get().and_then(Session::try_enter)
        {
            *served = now;
            waiting.confirm(|| describe(&permit));
            check::serve(&permit);
        }
    }
}
