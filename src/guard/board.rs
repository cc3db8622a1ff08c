//! How the ranks of a window take turns: changes of phase, locks, and stripes.
//!
//! Each rank has a *board* of words, which every rank can load, store and add to. That is all that
//! these protocols need, so they are the same in shared memory and through MPI, and a rank can give
//! up a wait without leaving a request behind.

use crate::sync::{AtomicUsize, Ordering};

/// The words of a board. Those that different ranks write are on different cache lines.
pub(crate) mod word {
    const LINE: usize = 8;
    /// Why this rank has left the window, or 0.
    pub(crate) const DEPARTURE: usize = 0;
    /// The last meeting in which this rank has waited long.
    pub(crate) const WAITING: usize = 1;
    /// How many ranks will never touch this rank's memory again.
    pub(crate) const RELEASES: usize = 2;
    /// Why this rank's lock will never be free, or 0.
    pub(crate) const POISON: usize = 3;
    /// How many lists of operations the check has sent to this rank: one word for the even
    /// meetings, and the next for the odd ones.
    pub(crate) const LETTERS: usize = 4;
    pub(super) const REQUESTS: usize = LINE;
    pub(super) const COMPLETIONS: usize = LINE + 1;
    /// Two for each step of a meeting.
    pub(super) const ARRIVALS: usize = 2 * LINE;
    const STRIPES: usize = ARRIVALS + 2 * 32;
    pub(crate) const STRIPE_COUNT: usize = 32;
    pub(crate) const COUNT: usize = stripe(STRIPE_COUNT);

    pub(crate) const fn stripe(index: usize) -> usize {
        STRIPES + index * LINE
    }
}

/// What is done to a word. Each gives the value that it had.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Access {
    Load,
    Store(usize),
    Add(usize),
}

impl Access {
    /// For a board in shared memory. A load pairs with the store or the add that it sees, so what a
    /// rank did before it arrived or unlocked comes before what the next one does.
    #[inline]
    pub(crate) fn apply(self, word: &AtomicUsize) -> usize {
        match self {
            Self::Load => word.load(Ordering::Acquire),
            Self::Store(value) => word.swap(value, Ordering::Release),
            Self::Add(amount) => word.fetch_add(amount, Ordering::Release),
        }
    }
}

/// The boards of all ranks.
pub(crate) trait Boards {
    type Error;

    fn access(&self, rank: usize, word: usize, access: Access) -> Result<usize, Self::Error>;
}

/// One rank's part in a barrier that opens only if every rank has the same wish.
///
/// In step `s` a rank tells the one `2^s` after it, and hears from the one `2^s` before it. It takes
/// a step only if all that it has heard agrees, so the last one speaks for every rank.
#[derive(Debug)]
pub(crate) struct Meeting {
    rank: usize,
    size: usize,
    number: usize,
    wish: u8,
    step: usize,
    has_told: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Attendance {
    Complete,
    WaitsFor(usize),
    /// That rank has another wish.
    Differs(usize, u8),
    /// That rank will never come. With its word of departure.
    Departed(usize, usize),
}

impl Meeting {
    /// A window's meetings are numbered from 1.
    pub(crate) fn new(rank: usize, size: usize, number: usize, wish: u8) -> Self {
        Self { rank, size, number, wish, step: 0, has_told: false }
    }

    pub(crate) fn poll<B: Boards>(&mut self, boards: &B) -> Result<Attendance, B::Error> {
        while let distance = 1 << self.step
            && distance < self.size
        {
            // A rank is at most one meeting ahead of another, so two words in turn are enough.
            let word = word::ARRIVALS + 2 * self.step + self.number % 2;
            if !std::mem::replace(&mut self.has_told, true) {
                let arrival = self.number << u8::BITS | usize::from(self.wish);
                boards.access((self.rank + distance) % self.size, word, Access::Store(arrival))?;
            }
            let heard = boards.access(self.rank, word, Access::Load)?;
            let teller = (self.rank + self.size - distance) % self.size;
            if heard >> u8::BITS != self.number {
                return Ok(Attendance::WaitsFor(teller));
            }
            if heard as u8 != self.wish {
                return Ok(Attendance::Differs(teller, heard as u8));
            }
            (self.step, self.has_told) = (self.step + 1, false);
        }
        Ok(Attendance::Complete)
    }

    /// As `poll`, and also asks whether the rank that it waits for has left.
    pub(crate) fn inquire<B: Boards>(&mut self, boards: &B) -> Result<Attendance, B::Error> {
        let before = self.poll(boards)?;
        let Attendance::WaitsFor(teller) = before else { return Ok(before) };
        let (step, departure) = (self.step, boards.access(teller, word::DEPARTURE, Access::Load)?);
        // It may have told this rank, and left only afterwards.
        let after = self.poll(boards)?;
        let is_lost = departure != 0 && self.step == step && after == before;
        Ok(if is_lost { Attendance::Departed(teller, departure) } else { after })
    }
}

/// A place in the queue for one rank's lock, which serves in the order of arrival.
///
/// Requests and completions are each counted in one word: exclusive ones in the low half, and shared
/// ones in the high half. A carry reaches both words at the same place in the queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) rank: usize,
    pub(crate) is_exclusive: bool,
    /// The requests that came before it.
    earlier: usize,
}

impl Place {
    fn count(is_exclusive: bool) -> Access {
        Access::Add(if is_exclusive { 1 } else { 1 << u32::BITS })
    }

    pub(crate) fn take<B: Boards>(
        boards: &B,
        rank: usize,
        is_exclusive: bool,
    ) -> Result<Self, B::Error> {
        let earlier = boards.access(rank, word::REQUESTS, Self::count(is_exclusive))?;
        Ok(Self { rank, is_exclusive, earlier })
    }

    /// Whether it holds the lock.
    pub(crate) fn is_served<B: Boards>(self, boards: &B) -> Result<bool, B::Error> {
        let completed = boards.access(self.rank, word::COMPLETIONS, Access::Load)?;
        Ok(match self.is_exclusive {
            true => completed == self.earlier,
            false => completed as u32 == self.earlier as u32,
        })
    }

    /// Only once it has been served.
    pub(crate) fn leave<B: Boards>(self, boards: &B) -> Result<(), B::Error> {
        boards.access(self.rank, word::COMPLETIONS, Self::count(self.is_exclusive)).map(drop)
    }

    /// Its number in the queue, which wraps.
    pub(crate) fn number(self) -> u32 {
        (self.earlier as u32).wrapping_add((self.earlier >> u32::BITS) as u32)
    }
}

/// The right to touch some of a rank's elements in shared memory while other ranks may write them.
/// It is held for one copy.
#[derive(Debug)]
pub(crate) struct Stripe<'b>(&'b AtomicUsize);

impl<'b> Stripe<'b> {
    #[inline]
    pub(crate) fn try_take(word: &'b AtomicUsize) -> Option<Self> {
        // Pairs with the drop of the one before.
        word.compare_exchange(0, 1, Ordering::Acquire, Ordering::Relaxed).ok().map(|_| Self(word))
    }
}

impl Drop for Stripe<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.store(0, Ordering::Release);
    }
}
