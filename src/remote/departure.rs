//! Why a rank has left a window. It fits one word, and a rank that fails for it passes it on.

use std::fmt;

use super::phase::Phase;
use crate::error::{Error, ErrorKind};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reason {
    Dropped = 1,
    Finalized,
    ForgotLock,
    OtherPhase,
    OtherWindow,
    Failed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Departure {
    pub(super) reason: Reason,
    /// The rank that it began with, and the one that it disagreed with, each with its wish.
    parties: [(usize, Phase); 2],
}

const RANK_BITS: usize = 27;
const PARTY_BITS: usize = RANK_BITS + 3;
const REASON_BITS: usize = 4;

impl Departure {
    pub(super) fn of(rank: usize, reason: Reason) -> Self {
        Self::between(reason, [(rank, Phase::Closed); 2])
    }

    pub(super) fn between(reason: Reason, mut parties: [(usize, Phase); 2]) -> Self {
        parties.sort_by_key(|(rank, _)| *rank);
        Self { reason, parties }
    }

    /// It is never 0.
    pub(super) fn word(self) -> usize {
        let [first, second] = self
            .parties
            .map(|(rank, phase)| ((phase as usize) << RANK_BITS) + rank % (1 << RANK_BITS));
        (second << PARTY_BITS | first) << REASON_BITS | self.reason as usize
    }

    pub(super) fn from_word(word: usize) -> Self {
        use Reason::{Dropped, Failed, Finalized, ForgotLock, OtherPhase, OtherWindow};
        let bits = |start: usize, count: usize| word >> start & ((1 << count) - 1);
        let reason = [Dropped, Finalized, ForgotLock, OtherPhase, OtherWindow]
            .into_iter()
            .find(|reason| *reason as usize == bits(0, REASON_BITS));
        let party = |start| {
            let phase = bits(start + RANK_BITS, PARTY_BITS - RANK_BITS);
            (bits(start, RANK_BITS), Phase::from_code(phase as u8))
        };
        Self {
            reason: reason.unwrap_or(Failed),
            parties: [party(REASON_BITS), party(REASON_BITS + PARTY_BITS)],
        }
    }

    #[cold]
    pub(super) fn error(self, call: &str) -> Error {
        Error::new(ErrorKind::Disagreement, format_args!("{call} failed: {self}"))
    }
}

impl fmt::Display for Departure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [(rank, wish), (other, its_wish)] = self.parties;
        match self.reason {
            Reason::Dropped => write!(f, "rank {rank} has dropped the window"),
            Reason::Finalized => {
                write!(f, "rank {rank} has reached MPI_Finalize with the window still open")
            }
            Reason::ForgotLock => {
                write!(f, "rank {rank} has left the window with a lock that it never released")
            }
            Reason::OtherPhase => write!(
                f,
                "the ranks disagree on the window's next phase: rank {rank} called {}, and rank {other} called {}",
                wish.call(),
                its_wish.call()
            ),
            Reason::OtherWindow => write!(
                f,
                "ranks {rank} and {other} wait for each other in different windows: every rank must take its windows in the same order"
            ),
            Reason::Failed => write!(f, "a call on the window has failed on rank {rank}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_departure_comes_back_from_its_word() {
        let parties = [(0, Phase::Locking), ((1 << RANK_BITS) - 1, Phase::Closed)];
        for departure in
            [Departure::between(Reason::OtherPhase, parties), Departure::of(0, Reason::Failed)]
        {
            assert_eq!(Departure::from_word(departure.word()), departure);
        }
    }
}
