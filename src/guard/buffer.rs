//! The guard of one buffer: claims by operations, and rulings on accesses.
//!
//! Callers keep two rules, which the borrow checker enforces for them. A claim is made only after
//! [`Guard::access`] let its bytes through. A receive is claimed only by the buffer's sole user.

use std::sync::Arc;

use super::ledger::{Blocker, Ledger};
use super::pages::{Page, Pages};
use super::{Fault, Memory, Protection, Refused, Span, View};
use crate::sync::{AtomicU8, Mutex, Ordering, lock};

const SENDING: u8 = 1;
const RECEIVING: u8 = 2;
const REMAPPED: u8 = 4;

/// What someone wants to do with some bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    /// Through the user view, which must then allow it without a fault.
    Read,
    Write,
    /// By an operation, which does not need the user view.
    Send,
    Receive,
}

/// What to do with a writer that meets an operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stance {
    Wait,
    Divert,
    Report,
}

#[derive(Debug)]
pub(crate) enum Decision<L> {
    Proceed,
    /// Proceed: pages that the bytes only share with an operation were diverted.
    Beside,
    /// Proceed: the buffer's sends were overtaken, this one among them.
    Diverted(Blocker<L>),
    Wait(Blocker<L>),
    Report(Blocker<L>),
    /// A fault that the guard did not cause.
    Foreign,
}

/// An operation's hold on bytes, until [`Guard::release`].
#[derive(Debug)]
pub(crate) enum Claim {
    Send { bytes: Span, pages: Span, id: u64 },
    Receive { bytes: Span, pages: Span },
    Staged { bytes: Span },
    Scattered { runs: Arc<[Span]> },
}

#[derive(Debug)]
pub(crate) struct Released {
    /// A fault was told to wait since the last release, and should be looked at again.
    pub(crate) had_waiters: bool,
    /// The send's bytes were written unseen, on a page that was diverted for a neighbour.
    pub(crate) was_written: bool,
}

#[derive(Debug)]
pub(crate) struct Guard<M, L> {
    memory: M,
    /// A summary of `state`, so that an idle buffer is used without the lock.
    flags: AtomicU8,
    state: Mutex<State<L>>,
}

#[derive(Debug)]
struct State<L> {
    ledger: Ledger<L>,
    pages: Pages,
    has_waiters: bool,
    mappings: usize,
}

impl<M: Memory, L: Clone> Guard<M, L> {
    pub(crate) fn new(memory: M) -> Self {
        let state = State {
            ledger: Ledger::new(),
            pages: Pages::default(),
            has_waiters: false,
            mappings: 0,
        };
        Self { memory, flags: AtomicU8::new(0), state: Mutex::new(state) }
    }

    pub(crate) fn memory(&self) -> &M {
        &self.memory
    }

    /// Whether `intent` is allowed on every byte.
    #[inline]
    pub(crate) fn is_clear_for(&self, intent: Intent) -> bool {
        self.lacks(match intent {
            Intent::Read | Intent::Send => RECEIVING,
            Intent::Write | Intent::Receive => RECEIVING | SENDING,
        })
    }

    /// Whether nothing is pending and both views show the same pages.
    #[inline]
    pub(crate) fn is_pristine(&self) -> bool {
        self.lacks(RECEIVING | SENDING | REMAPPED)
    }

    #[inline]
    fn lacks(&self, flags: u8) -> bool {
        // Pairs with the store in `update`: MPI's use of the bytes comes before the caller's.
        self.flags.load(Ordering::Acquire) & flags == 0
    }

    fn update<R>(&self, change: impl FnOnce(&mut State<L>) -> R) -> R {
        let mut state = lock(&self.state);
        let result = change(&mut state);
        // Lifting a protection can split a mapping too, so each range keeps two in reserve.
        let mappings = state.pages.states.len() + 2 * state.ledger.protected_ranges();
        if mappings != state.mappings {
            self.memory
                .account_mappings(std::mem::replace(&mut state.mappings, mappings), mappings);
        }
        let flag = |set: bool, flag: u8| if set { flag } else { 0 };
        let flags = flag(state.ledger.has_sends(), SENDING)
            | flag(state.ledger.has_receives(), RECEIVING)
            | flag(mappings > 0, REMAPPED);
        self.flags.store(flags, Ordering::Release);
        result
    }

    /// The whole pages that hold `bytes`.
    pub(crate) fn pages_of(&self, bytes: &Span) -> Span {
        let page = self.memory.page_size();
        bytes.start / page * page..bytes.end.next_multiple_of(page)
    }

    /// Rules on an access by safe code to `bytes`, which are not empty.
    pub(crate) fn access(&self, bytes: &Span, intent: Intent, stance: Stance) -> Decision<L> {
        self.update(|state| self.rule(state, bytes, intent, stance, state.ledger.receive_in(bytes)))
    }

    /// Rules on a fault at `offset`.
    pub(crate) fn fault(&self, offset: usize, fault: Fault, stance: Stance) -> Decision<L> {
        self.update(|state| {
            let intent = match (state.pages.states.at(offset).protection(), fault.is_write) {
                (Protection::Open, _) | (Protection::ReadOnly, Some(false)) => {
                    return if state.pages.excuse(fault.thread) {
                        Decision::Proceed
                    } else {
                        Decision::Foreign
                    };
                }
                (Protection::ReadOnly, _) | (Protection::Closed, Some(true)) => Intent::Write,
                (Protection::Closed, _) => Intent::Read,
            };
            let byte = offset..offset + 1;
            // A staged receive holds no raw access, even on a page that another operation protects.
            let receive = state.ledger.receive_in(&byte).filter(|receive| receive.is_protected);
            let decision = self.rule(state, &byte, intent, stance, receive);
            state.has_waiters |= matches!(decision, Decision::Wait(_));
            decision
        })
    }

    fn rule(
        &self,
        state: &mut State<L>,
        bytes: &Span,
        intent: Intent,
        stance: Stance,
        receive: Option<Blocker<L>>,
    ) -> Decision<L> {
        let writes = matches!(intent, Intent::Write | Intent::Receive);
        let blocker = receive.or_else(|| writes.then(|| state.ledger.send_in(bytes))?);
        let overtaken = match (blocker, stance) {
            (None, _) => None,
            (Some(blocker), Stance::Report) if writes => return Decision::Report(blocker),
            (Some(send), Stance::Divert) if !send.is_receive => match self.overtake(state) {
                Ok(()) => Some(send),
                Err(Refused) => return Decision::Wait(send),
            },
            (Some(blocker), _) => return Decision::Wait(blocker),
        };
        let pages = self.pages_of(bytes);
        let in_the_way = |page: Page| match intent {
            Intent::Read => page.protection() == Protection::Closed,
            Intent::Write => page.protection() != Protection::Open,
            Intent::Send | Intent::Receive => false,
        };
        match (state.pages.divert(&self.memory, pages, in_the_way), overtaken) {
            (Ok(_), Some(send)) => Decision::Diverted(send),
            (Ok(true), None) => Decision::Beside,
            (Ok(false), None) => Decision::Proceed,
            (Err(Refused), _) => {
                Decision::Wait(state.ledger.any().expect("a protected page has an operation"))
            }
        }
    }

    /// Lets writers past every send. Pages are copied only as they are written, so diverting them
    /// all is cheap, adds no mapping, and spares the writer a second wait at the next range.
    fn overtake(&self, state: &mut State<L>) -> Result<(), Refused> {
        state.pages.divert(&self.memory, state.pages.states.extent(), |page| page.sends > 0)?;
        state.ledger.overtake_all_sends();
        Ok(())
    }

    /// Write-protects `pages` so that MPI can read `bytes` from the wire view.
    pub(crate) fn claim_send(&self, bytes: Span, pages: Span, label: L) -> Result<Claim, Refused> {
        self.update(|state| {
            self.rejoin(state, &pages)?;
            if !state.ledger.is_sending_exactly(&bytes) && !self.memory.has_mappings_to_spare() {
                return Err(Refused);
            }
            state.pages.cover(&self.memory, pages.clone(), Page::SEND)?;
            Ok(Claim::Send { id: state.ledger.add_send(bytes.clone(), label), bytes, pages })
        })
    }

    /// Closes `pages` so that MPI can write `bytes` to the wire view.
    pub(crate) fn claim_receive(
        &self,
        bytes: Span,
        pages: Span,
        label: L,
    ) -> Result<Claim, Refused> {
        self.update(|state| {
            self.rejoin(state, &pages)?;
            if !self.memory.has_mappings_to_spare() {
                return Err(Refused);
            }
            state.pages.cover(&self.memory, pages.clone(), Page::RECEIVE)?;
            state.ledger.add_receive(bytes.clone(), true, label);
            Ok(Claim::Receive { bytes, pages })
        })
    }

    /// Keeps safe code off `bytes` until a staged receive is delivered to them.
    pub(crate) fn claim_staged(&self, bytes: Span, label: L) -> Claim {
        self.update(|state| state.ledger.add_receive(bytes.clone(), false, label));
        Claim::Staged { bytes }
    }

    /// The same for several `runs`, in ascending order.
    pub(crate) fn claim_scattered(&self, runs: Arc<[Span]>, label: L) -> Claim {
        self.update(|state| state.ledger.add_scattered(Arc::clone(&runs), label));
        Claim::Scattered { runs }
    }

    /// Brings the wire view of `pages` up to date, unless MPI still needs what is there.
    ///
    /// It holds writers for a moment, so it runs only when an operation starts: then the buffer
    /// is borrowed, and no `&mut [T]` of it is alive.
    fn rejoin(&self, state: &mut State<L>, pages: &Span) -> Result<(), Refused> {
        let State { ledger, pages: table, .. } = state;
        for run in table.select(pages.clone(), |page| page.diverted) {
            // Rejoining would close a receive's page again, under a slice that is beside it.
            if table.states.runs(run.clone()).any(|(_, page)| page.receives > 0)
                || ledger.readers.runs(run.clone()).any(|(_, readers)| readers.overtaken > 0)
            {
                return Err(Refused);
            }
            table.rejoin(&self.memory, run.clone(), || {
                let written = self.memory.written(run);
                for (bytes, readers) in
                    written.into_iter().flat_map(|pages| ledger.readers.runs(pages))
                {
                    if readers.holding == 0 {
                        self.memory.copy_to(View::Wire, bytes);
                    } else if !self.memory.views_agree(bytes) {
                        return Err(Refused);
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Calls `read` with each piece of `runs`, in order, and the view in which it can be read.
    /// With `freeze`, writers are held meanwhile, if the kernel allows.
    #[inline]
    pub(crate) fn snapshot(&self, runs: &[Span], freeze: bool, mut read: impl FnMut(View, Span)) {
        if !freeze && self.is_clear_for(Intent::Read) {
            return runs.iter().for_each(|run| read(View::User, run.clone()));
        }
        let table = &mut lock(&self.state).pages;
        for run in runs {
            if freeze {
                let _ = table.freeze(&self.memory, self.pages_of(run));
            }
            for (piece, page) in table.states.runs(run.clone()) {
                read(
                    if page.protection() == Protection::Closed { View::Wire } else { View::User },
                    piece,
                );
            }
            if freeze {
                table.restore(&self.memory, self.pages_of(run));
            }
        }
    }

    /// Ends a claim. For a receive, the first `arrived` bytes become visible in the user view;
    /// if it was staged, `deliver` is called to write each piece of them, in order.
    pub(crate) fn release(
        &self,
        claim: Claim,
        mut arrived: usize,
        mut deliver: impl FnMut(View, Span),
    ) -> Released {
        self.update(|state| {
            let State { ledger, pages: table, .. } = state;
            let mut take = |run: &Span| {
                let len = run.len().min(arrived);
                arrived -= len;
                run.start..run.start + len
            };
            let mut deliver_run = |run: &Span| {
                for (piece, page) in table.states.runs(take(run)) {
                    deliver(
                        if page.protection() == Protection::Open { View::User } else { View::Wire },
                        piece,
                    );
                }
            };
            let mut was_written = false;
            match claim {
                Claim::Staged { bytes } => {
                    deliver_run(&bytes);
                    ledger.remove_receive(&bytes);
                }
                Claim::Scattered { runs } => {
                    runs.iter().for_each(deliver_run);
                    ledger.remove_scattered(&runs);
                }
                Claim::Receive { bytes, pages } => {
                    for piece in table.select(take(&bytes), |page| page.diverted) {
                        self.memory.copy_to(View::User, piece);
                    }
                    ledger.remove_receive(&bytes);
                    table.uncover(&self.memory, pages, Page::RECEIVE);
                }
                Claim::Send { bytes, pages, id } => {
                    if ledger.remove_send(bytes.clone(), id) {
                        let unguarded = table.select(bytes, |page| page.diverted);
                        was_written =
                            !unguarded.into_iter().all(|piece| self.memory.views_agree(piece));
                    }
                    table.uncover(&self.memory, pages, Page::SEND);
                }
            }
            Released { had_waiters: std::mem::take(&mut state.has_waiters), was_written }
        })
    }

    /// Drops what was diverted, so that the memory can be reused. Every claim has been released.
    /// On failure it hands back the memory, which must not be.
    pub(crate) fn reset(&mut self) -> Result<(), &mut M> {
        if self.is_pristine() {
            return Ok(());
        }
        let reset = self.update(|state| {
            let diverted = state.pages.select(state.pages.states.extent(), |page| page.diverted);
            diverted
                .into_iter()
                .try_for_each(|run| state.pages.rejoin(&self.memory, run, || Ok(())))
        });
        reset.map_err(|Refused| &mut self.memory)
    }
}
