//! The guard of one buffer: claims by operations, and rulings on accesses.
//!
//! Callers keep two rules, which the borrow checker enforces for them. A claim is made only after
//! [`Guard::access`] let its bytes through. A receive is claimed only by the buffer's sole user.

use super::decision::{Blocker, Decision, Intent, Stance};
use super::mailbox::Fault;
use super::memory::{Lapse, Memory, Protection, Refused, View};
use super::pages::{Page, Views};
use super::receives::Receive;
use super::runs::Runs;
use super::span::{Span, merged, pages_around};
use super::state::{Closing, Refresh, State, divert_rows};
use crate::sync::{AtomicU8, Mutex, Ordering, lock};

const SENDING: u8 = 1;
const RECEIVING: u8 = 2;
const REMAPPED: u8 = 4;
const CLOSED: u8 = 8;

/// A send's hold on bytes, until [`Guard::release_send`].
#[derive(Debug)]
pub(crate) struct SendClaim {
    runs: Runs,
    pages: Span,
    id: u64,
}

/// A receive's hold on bytes, until [`Guard::release_receive`].
#[derive(Debug)]
pub(crate) struct ReceiveClaim(usize);

#[derive(Debug, Default)]
pub(crate) struct Released {
    /// A fault was told to wait since the last release, and should be looked at again.
    pub(crate) had_waiters: bool,
    /// The send's bytes were written unseen, on a page that was diverted for a neighbour.
    pub(crate) was_written: bool,
    /// The receive's claim on the memory that the buffer was handed over to, and its runs.
    pub(crate) successor: Option<(ReceiveClaim, Vec<Span>)>,
}

#[derive(Debug)]
pub(crate) struct Guard<M, L> {
    memory: M,
    /// A summary of the state, so that an idle buffer is used without the lock.
    flags: AtomicU8,
    /// Made when it is first needed. Most small buffers never need it.
    locked: Mutex<Option<Box<Locked<L>>>>,
}

#[derive(Debug)]
struct Locked<L> {
    state: State<L>,
    has_waiters: bool,
    is_handed_over: bool,
    /// What the budget has been told.
    mappings: usize,
}

impl<L: Clone> Locked<L> {
    #[cold]
    fn new() -> Box<Self> {
        Box::new(Self {
            state: State::new(),
            has_waiters: false,
            is_handed_over: false,
            mappings: 0,
        })
    }
}

impl<M: Memory, L: Clone> Guard<M, L> {
    #[inline]
    pub(crate) fn new(memory: M) -> Self {
        Self { memory, flags: AtomicU8::new(0), locked: Mutex::new(None) }
    }

    #[inline]
    pub(crate) fn memory(&self) -> &M {
        &self.memory
    }

    /// Whether `intent` is allowed on every byte.
    #[inline]
    pub(crate) fn is_clear_for(&self, intent: Intent) -> bool {
        self.lacks(if intent.writes() { RECEIVING | SENDING } else { RECEIVING })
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

    /// For what leaves the flags true.
    #[inline(always)]
    fn with<R>(&self, work: impl FnOnce(&mut Locked<L>) -> R) -> R {
        work(lock(&self.locked).get_or_insert_with(Locked::new))
    }

    #[inline(always)]
    fn update<R>(&self, change: impl FnOnce(&mut Locked<L>) -> R) -> R {
        let mut locked = lock(&self.locked);
        let locked = locked.get_or_insert_with(Locked::new);
        let result = change(locked);
        let mappings = locked.state.mappings();
        if mappings != locked.mappings {
            let before = std::mem::replace(&mut locked.mappings, mappings);
            self.memory.account_mappings(before, mappings);
        }
        let flag = |set: bool, flag: u8| if set { flag } else { 0 };
        let flags = flag(locked.state.sends.distinct() > 0, SENDING)
            | flag(!locked.state.receives.is_empty(), RECEIVING)
            | flag(mappings > 0, REMAPPED)
            | flag(locked.state.closed_runs > 0, CLOSED);
        self.flags.store(flags, Ordering::Release);
        result
    }

    /// Rules on an access by safe code to `bytes`, which are not empty.
    #[inline]
    pub(crate) fn access(&self, bytes: &Span, intent: Intent, stance: Stance) -> Decision<L> {
        self.update(|Locked { state, .. }| {
            let Some((key, run)) = state.receives.find(bytes, |_| true) else {
                return state.rule(&self.memory, bytes, intent, stance, None);
            };
            let receive = state.receives.get(key);
            let blocker = receive.blocker(run);
            if receive.has_failed {
                state.receives.remove(key);
                return Decision::Failed(blocker.label);
            }
            state.rule(&self.memory, bytes, intent, stance, Some(blocker))
        })
    }

    /// Whether `bytes` are in no receive, and no page of the buffer is protected or diverted.
    #[inline(always)]
    pub(crate) fn is_plain(&self, bytes: &Span) -> bool {
        self.is_pristine() || (self.lacks(SENDING | REMAPPED) && !self.is_received(bytes.clone()))
    }

    fn is_received(&self, bytes: Span) -> bool {
        self.with(|locked| locked.state.receives.find(&bytes, |_| true).is_some())
    }

    /// Whether an operation with `intent` may claim `runs` with no ruling on any of them.
    pub(crate) fn is_free(&self, runs: &Runs, intent: Intent) -> bool {
        self.with(|Locked { state, .. }| {
            !state.receives.meet(runs) && (!intent.writes() || state.sends.is_unread(runs))
        })
    }

    /// A span around `offset` in which `intent` is allowed until the next claim. It may be empty.
    pub(crate) fn clear_span(&self, offset: usize, intent: Intent) -> Span {
        self.with(|locked| locked.state.clear_span(offset, intent))
    }

    /// A send that keeps some of `bytes` read-only.
    pub(crate) fn send_in(&self, bytes: &Span) -> Option<Blocker<L>> {
        self.with(|locked| locked.state.sends.holding(bytes))
    }

    /// Rules on a fault at `offset`.
    pub(crate) fn fault(&self, offset: usize, fault: Fault, stance: Stance) -> Decision<L> {
        self.update(|Locked { state, has_waiters, .. }| {
            let intent = match (state.pages.states().at(offset).protection(), fault.is_write) {
                (Protection::Open, _) | (Protection::ReadOnly, Some(false)) => {
                    let is_excused = state.pages.excuse(fault.thread);
                    return if is_excused { Decision::Proceed } else { Decision::Foreign };
                }
                (Protection::ReadOnly, _) | (Protection::Closed, Some(true)) => Intent::Write,
                (Protection::Closed, _) => Intent::Read,
            };
            let byte = offset..offset + 1;
            // A receive that closed nothing holds no raw access, even on a page that is protected.
            let found = state.receives.find(&byte, |receive| !receive.closed.is_empty());
            let receive = found.map(|(key, run)| state.receives.get(key).blocker(run));
            let decision = state.rule(&self.memory, &byte, intent, stance, receive);
            *has_waiters |= matches!(decision, Decision::Wait(_));
            decision
        })
    }

    /// Write-protects `pages` so that MPI can read `bytes` from the wire view.
    pub(crate) fn claim_send(
        &self,
        bytes: impl Into<Runs>,
        pages: Span,
        refresh: &Refresh,
        label: L,
    ) -> Result<SendClaim, Refused> {
        let bytes = bytes.into();
        self.update(|Locked { state, .. }| {
            state.refresh(&self.memory, &bytes, refresh)?;
            self.check_budget(state, &bytes)?;
            self.add_send(state, bytes, pages, label)
        })
    }

    /// Diverts the pages of `bytes`, so that MPI can read them from the wire view while nothing is
    /// protected. Without `may_copy`, others may be writing, so it refuses unless one step
    /// diverts them all.
    pub(crate) fn claim_diverted(
        &self,
        bytes: impl Into<Runs>,
        may_copy: bool,
        label: L,
    ) -> Result<SendClaim, Refused> {
        let bytes = bytes.into();
        if !may_copy && self.memory.seam_after(bytes.hull().start) < bytes.hull().end {
            return Err(Refused);
        }
        self.update(|Locked { state, .. }| {
            state.refresh(&self.memory, &bytes, &Refresh { rejoin: None, may_copy })?;
            let pages = self.divert(state, &bytes)?;
            state.overtake(&self.memory)?;
            let claim = self.add_send(state, bytes, pages, label)?;
            state.sends.overtake_all();
            Ok(claim)
        })
    }

    fn divert(&self, state: &mut State<L>, bytes: &Runs) -> Result<Span, Refused> {
        let pages = pages_around(&bytes.hull(), self.memory.page_size());
        if state.pages.states().runs(pages.clone()).any(|(_, page)| !page.is_diverted()) {
            self.check_budget(state, bytes)?;
        }
        let is_sent = |page: &Span| bytes.find(page).is_some();
        match bytes {
            Runs::One(_) => _ = state.pages.divert(&self.memory, pages.clone(), |_| true)?,
            _ => divert_rows(&mut state.pages, &self.memory, pages.clone(), |_| true, is_sent)?,
        }
        Ok(pages)
    }

    fn check_budget(&self, state: &State<L>, bytes: &Runs) -> Result<(), Refused> {
        let is_repeat = matches!(bytes, Runs::One(range) if state.sends.has_exactly(range));
        let is_affordable = is_repeat || self.memory.has_mappings_to_spare();
        if is_affordable { Ok(()) } else { Err(Refused) }
    }

    fn add_send(
        &self,
        state: &mut State<L>,
        runs: Runs,
        pages: Span,
        label: L,
    ) -> Result<SendClaim, Refused> {
        state.pages.cover(&self.memory, pages.clone(), Page::SEND)?;
        Ok(SendClaim { id: state.sends.add(runs.clone(), label), runs, pages })
    }

    /// Keeps safe code off `runs`. With `direct`, it tries to ready the wire view for MPI to
    /// write, and says whether it did. If not, the receive is staged.
    #[inline]
    pub(crate) fn claim_receive(
        &self,
        runs: Runs,
        direct: Option<&Refresh>,
        label: L,
    ) -> (ReceiveClaim, bool) {
        self.update(|Locked { state, .. }| {
            let is_direct = direct.is_some_and(|refresh| {
                state.sends.is_unread(&runs) && state.refresh(&self.memory, &runs, refresh).is_ok()
            });
            let receive = Receive { label, runs, is_direct, closed: Vec::new(), has_failed: false };
            (ReceiveClaim(state.receives.add(receive)), is_direct)
        })
    }

    /// Keeps raw accesses off a receive's pages, and says whether it closed any.
    pub(crate) fn close_receive(
        &self,
        &ReceiveClaim(key): &ReceiveClaim,
        closing: &Closing,
    ) -> bool {
        self.update(|Locked { state, .. }| {
            state.close(&self.memory, key, closing).is_ok()
                && !state.receives.get(key).closed.is_empty()
        })
    }

    /// Has the pending receives that closed nothing close their own pages, where they can.
    pub(crate) fn close_receives(&self, in_use: usize) {
        self.update(|Locked { state, .. }| {
            let open = state.receives.pending().filter(|(_, receive)| receive.closed.is_empty());
            for key in open.map(|(key, _)| key).collect::<Vec<_>>() {
                let _ = state.close(&self.memory, key, &Closing { in_use, margin: 0..0 });
            }
        });
    }

    /// Has `read` copy bytes that it has been admitted to.
    #[inline]
    pub(crate) fn read(&self, read: impl FnOnce(&Views<'_>)) {
        if self.lacks(CLOSED) {
            return read(&Views { pages: None, writes: false });
        }
        self.with(|locked| read(&Views { pages: Some(&locked.state.pages), writes: false }));
    }

    /// As `read`, while the writers of `bytes` are held, if they can be.
    pub(crate) fn read_frozen(&self, bytes: &Span, read: impl FnOnce(&Views<'_>)) {
        self.with(|Locked { state: State { pages: table, .. }, .. }| {
            let pages = pages_around(bytes, self.memory.page_size());
            if !self.memory.serves_faults() || table.freeze(&self.memory, pages.clone()).is_err() {
                self.memory.report(Lapse::WritersNotFrozen);
            }
            read(&Views { pages: Some(table), writes: false });
            table.restore(&self.memory, pages);
        });
    }

    /// Has `read` copy `bytes` from the user view, while all their pages are diverted and open.
    pub(crate) fn read_diverted(
        &self,
        bytes: &Span,
        read: impl FnOnce() -> Result<(), Refused>,
    ) -> Result<(), Refused> {
        self.update(|Locked { state, .. }| {
            self.divert(state, &bytes.clone().into()).and_then(|_| read())
        })
    }

    /// With `compare`, it looks for writes that no fault could show.
    pub(crate) fn release_send(&self, claim: SendClaim, compare: bool) -> Released {
        let SendClaim { runs, pages, id } = claim;
        self.update(|Locked { state, has_waiters, .. }| {
            let was_holding = state.sends.remove(runs.clone(), id);
            let was_written = was_holding && compare && {
                let unguarded = state.pages.select(runs.hull(), Page::is_diverted);
                let mut sent = unguarded.into_iter().flat_map(|pages| runs.within(pages));
                !sent.all(|piece| self.memory.views_agree(piece))
            };
            state.pages.uncover(&self.memory, pages, Page::SEND);
            Released { had_waiters: std::mem::take(has_waiters), was_written, successor: None }
        })
    }

    /// Makes what arrived visible in the user view: `deliver` writes it if it was staged. With a
    /// `failure`, the next access to the bytes is given that label.
    #[inline]
    pub(crate) fn release_receive(
        &self,
        ReceiveClaim(key): ReceiveClaim,
        failure: Option<L>,
        deliver: impl FnOnce(&Views<'_>),
    ) -> Released {
        self.update(|Locked { state, has_waiters, is_handed_over, .. }| {
            deliver(&Views { pages: Some(&state.pages), writes: true });
            state.show(&self.memory, key);
            state.open(&self.memory, key);
            let receive = state.receives.get_mut(key);
            let successor =
                is_handed_over.then(|| (ReceiveClaim(key), receive.runs.iter().collect()));
            match failure {
                Some(label) => {
                    (receive.label, receive.has_failed, receive.is_direct) = (label, true, false);
                }
                None => state.receives.remove(key),
            }
            Released { had_waiters: std::mem::take(has_waiters), was_written: false, successor }
        })
    }

    /// Gives `successor`, which is new and no smaller, a claim for each receive. `copy` is called
    /// with the pieces of the first `in_use` bytes that no pending receive writes.
    pub(crate) fn hand_over(
        &self,
        successor: &Self,
        in_use: usize,
        mut copy: impl FnMut(View, Span),
    ) {
        let mut locked = lock(&self.locked);
        let locked = locked.get_or_insert_with(Locked::new);
        locked.is_handed_over = true;
        let State { receives, pages, .. } = &locked.state;
        successor.update(|locked| locked.state.receives = receives.for_other_memory());

        let pending = receives.pending().flat_map(|(_, it)| it.runs.iter());
        let (views, mut start) = (Views { pages: Some(pages), writes: false }, 0);
        for run in merged(pending.chain(std::iter::once(in_use..usize::MAX)).collect()) {
            views.for_each_piece(start..run.start, &mut copy);
            start = run.end;
        }
    }

    /// Has those of `pages` that no operation holds share the wire view again. The buffer is
    /// borrowed mutably.
    pub(crate) fn rejoin(&self, pages: Span) {
        let terms = Refresh { rejoin: Some(pages), may_copy: false };
        let _ = self.update(|it| it.state.refresh(&self.memory, &Runs::One(0..0), &terms));
    }

    /// Drops what was diverted, so that the memory can be reused. Every claim has been released.
    /// On failure it hands back the memory, which must not be.
    #[inline]
    pub(crate) fn reset(&mut self) -> Result<(), &mut M> {
        if self.lacks(REMAPPED) {
            return Ok(());
        }
        let reset = self.update(|Locked { state: State { pages, .. }, .. }| {
            let diverted = pages.select(pages.states().extent(), Page::is_diverted);
            diverted.into_iter().try_for_each(|run| pages.rejoin(&self.memory, run, || Ok(())))
        });
        reset.map_err(|Refused| &mut self.memory)
    }
}
