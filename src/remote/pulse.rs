//! Paces a wait for other ranks.

use std::time::{Duration, Instant};

use super::link::Link;
use crate::progress::move_along;
use crate::wire::Session;

pub(super) struct Pulse {
    is_mapped: bool,
    /// How many polls are left before it does anything else.
    quiet_polls: u32,
    has_polled: bool,
    /// When those ended, when the last poll did, and when it last asked.
    times: Option<[Instant; 3]>,
}

/// What a wait should do next.
#[derive(Debug, Clone, Copy)]
pub(super) enum Beat {
    Rest,
    Poll,
    /// It has lasted this long, and should ask why.
    Ask(Duration),
}

impl Pulse {
    pub(super) fn new(link: &Link) -> Self {
        let is_mapped = matches!(link, Link::Mapped(_));
        Self {
            is_mapped,
            quiet_polls: if is_mapped { 64 } else { 1 },
            has_polled: false,
            times: None,
        }
    }

    /// It keeps MPI moving, because the other rank may be waiting for a message of this one's.
    pub(super) fn beat(&mut self) -> Beat {
        /// A poll through MPI may hold a lock that the awaited rank needs, so after each comes a rest,
        /// of a quarter of the wait so far.
        const LONGEST_REST: Duration = Duration::from_micros(200);
        const BETWEEN_QUESTIONS: Duration = Duration::from_millis(2);
        if let Some(left) = self.quiet_polls.checked_sub(1) {
            self.quiet_polls = left;
            return Beat::Poll;
        }
        Session::get().and_then(Session::try_enter).inspect(|permit| _ = move_along(permit));
        let now = Instant::now();
        let [since, polled, asked] = self.times.get_or_insert([now; 3]);
        if std::mem::take(&mut self.has_polled) {
            *polled = now;
        }
        if !self.is_mapped && now - *polled < ((now - *since) / 4).min(LONGEST_REST) {
            return Beat::Rest;
        }
        self.has_polled = true;
        if now - *asked < BETWEEN_QUESTIONS {
            return Beat::Poll;
        }
        *asked = now;
        Beat::Ask(now - *since)
    }
}
