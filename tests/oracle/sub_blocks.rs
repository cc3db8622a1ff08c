//! Histories in which operations claim rows, among each other's gaps.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;

use crate::for_each_seed;
use crate::guard::{
    Closing, Decision, Guard, Intent, ReceiveClaim, Refresh, Rows, Runs, SendClaim, Span, Stance,
    View, pages_around, pages_within,
};
use crate::memory::{PAGE, Simulated, numbers};

struct Send {
    claim: SendClaim,
    /// Each byte's place, and its value at the start.
    message: Vec<(usize, u8)>,
    is_holding: bool,
}

struct Receive {
    claim: ReceiveClaim,
    bytes: BTreeSet<usize>,
    is_direct: bool,
    /// The pages that must stay closed.
    closed: Vec<Span>,
}

struct History {
    guard: Guard<Simulated, ()>,
    rng: Rng,
    contents: Vec<u8>,
    sends: Vec<Send>,
    receives: Vec<Receive>,
}

impl History {
    /// Rows along one or two axes, or sometimes a range, and their bytes.
    fn any_runs(&mut self) -> (Runs, BTreeSet<usize>) {
        let (len, rng) = (self.contents.len(), &mut self.rng);
        let start = rng.usize(..len / 2);
        let first = start..start + rng.usize(1..12);
        let (mut bytes, mut repeats) = (BTreeSet::from_iter(first.clone()), Vec::new());
        for _ in 0..rng.usize(..3) {
            let end = bytes.last().unwrap() + 1;
            let least = end - start + 1;
            let stride =
                if rng.bool() { least.next_multiple_of(24) } else { least + rng.usize(..20) };
            let times = rng.usize(1..=1 + (len - end) / stride);
            bytes = (0..times)
                .flat_map(|time| bytes.iter().map(move |at| at + time * stride))
                .collect();
            repeats.push((times, stride));
        }
        match repeats.is_empty() {
            true => (Runs::One(first), bytes),
            false => (Runs::Rows(Arc::new(Rows::new(first, repeats))), bytes),
        }
    }

    fn is_arriving(&self, at: usize) -> bool {
        self.receives.iter().any(|receive| receive.bytes.contains(&at))
    }

    fn is_sent(&self, at: usize, chosen: impl Fn(&Send) -> bool) -> bool {
        let reads = |send: &Send| send.message.binary_search_by_key(&at, |(at, _)| *at).is_ok();
        self.sends.iter().any(|send| chosen(send) && reads(send))
    }

    fn any_refresh(&mut self, runs: &Runs) -> Refresh {
        Refresh {
            rejoin: self.rng.bool().then(|| pages_around(&runs.hull(), PAGE)),
            may_copy: true,
        }
    }

    fn start_send(&mut self) {
        let (runs, bytes) = self.any_runs();
        let is_free = !bytes.iter().any(|at| self.is_arriving(*at));
        assert_eq!(self.guard.is_free(&runs, Intent::Send), is_free);
        let (refresh, is_holding) = (self.any_refresh(&runs), self.rng.u8(..4) > 0);
        let pages = pages_around(&runs.hull(), PAGE);
        let claim = match (is_free, is_holding) {
            (false, _) => return,
            (_, true) => self.guard.claim_send(runs, pages, &refresh, ()),
            (_, false) => self.guard.claim_diverted(runs, true, ()),
        };
        let Ok(claim) = claim else { return };
        self.sends.iter_mut().for_each(|send| send.is_holding &= is_holding);
        let message = bytes.into_iter().map(|at| (at, self.contents[at])).collect();
        self.sends.push(Send { claim, message, is_holding });
    }

    fn start_receive(&mut self) {
        let (runs, bytes) = self.any_runs();
        let is_received = bytes.iter().any(|at| self.is_arriving(*at));
        let is_read = bytes.iter().any(|at| self.is_sent(*at, |_| true));
        assert_eq!(self.guard.is_free(&runs, Intent::Receive), !is_received && !is_read);
        if is_received || bytes.iter().any(|at| self.is_sent(*at, |send| send.is_holding)) {
            return;
        }
        let refresh = self.any_refresh(&runs);
        let (claim, is_direct) = self.guard.claim_receive(runs.clone(), Some(&refresh), ());
        assert_eq!(is_direct, !is_read);
        let margin = if self.rng.bool() { pages_around(&runs.hull(), PAGE) } else { 0..0 };
        let closing = Closing { in_use: self.contents.len(), margin };
        let is_closed = self.rng.bool() && self.guard.close_receive(&claim, &closing);
        let closed =
            runs.iter().map(|run| pages_within(&run, PAGE)).filter(|_| is_closed).collect();
        self.receives.push(Receive { claim, bytes, is_direct, closed });
    }

    fn finish_receive(&mut self) {
        let Some(index) = self.rng.choice(0..self.receives.len()) else { return };
        let Receive { claim, bytes, is_direct, .. } = self.receives.swap_remove(index);
        let (count, memory) = (self.rng.usize(..=bytes.len()), self.guard.memory());
        let arrived: Vec<usize> = bytes.into_iter().take(count).collect();
        arrived.iter().for_each(|at| self.contents[*at] = self.rng.u8(..));
        self.guard.release_receive(claim, None, |views| {
            for at in arrived {
                views.for_each_piece(at..at + 1, |view, _| {
                    let view = if is_direct { View::Wire } else { view };
                    memory.kernel().write(view, at, self.contents[at]);
                });
            }
        });
    }

    fn write(&mut self) {
        let start = self.rng.usize(..self.contents.len());
        let bytes = start..self.contents.len().min(start + self.rng.usize(1..6));
        let is_received = bytes.clone().any(|at| self.is_arriving(at));
        let is_held = bytes.clone().any(|at| self.is_sent(at, |send| send.is_holding));
        let clear = self.guard.clear_span(start, Intent::Write);
        for at in
            (clear.start..clear.end.min(self.contents.len())).filter(|at| at.abs_diff(start) < 50)
        {
            assert!(!self.is_arriving(at) && !self.is_sent(at, |send| send.is_holding));
            assert!(self.guard.memory().kernel().pages[at / PAGE].allows(true));
        }
        let stance = if self.rng.u8(..4) == 0 { Stance::Divert } else { Stance::Wait };
        match self.guard.access(&bytes, Intent::Write, stance) {
            Decision::Wait(_) => return assert!(is_received || is_held && stance == Stance::Wait),
            Decision::Diverted(_) => {
                assert!(is_held && !is_received);
                self.sends.iter_mut().for_each(|send| send.is_holding = false);
            }
            _ => assert!(!is_held && !is_received),
        }
        for at in bytes {
            self.contents[at] = self.rng.u8(..);
            self.guard.memory().kernel().write(View::User, at, self.contents[at]);
        }
    }

    fn check(&self) {
        let kernel = self.guard.memory().kernel();
        for (at, value) in self.sends.iter().flat_map(|send| &send.message) {
            assert_eq!(kernel.wire[*at], *value, "a message was torn at {at}");
            let page = kernel.pages[at / PAGE];
            assert!(page.is_diverted() || !page.allows(true), "byte {at} is unguarded");
        }
        for (at, expected) in self.contents.iter().enumerate() {
            assert!(kernel.peek(at) == *expected, "byte {at} was lost");
        }
        for pages in self.receives.iter().flat_map(|receive| &receive.closed) {
            let is_open = kernel.pages[numbers(pages)].iter().any(|page| page.allows(false));
            assert!(!is_open, "the pages {pages:?} were opened");
        }
    }
}

fn history(mut rng: Rng, len: usize) {
    let guard = Guard::new(Simulated::new(len, rng.fork()));
    let (contents, sends, receives) = (vec![0; len], Vec::new(), Vec::new());
    let mut history = History { guard, rng, contents, sends, receives };
    let crowd = history.rng.usize(1..10);
    for _ in 0..300 {
        match history.rng.u8(..12) {
            0..2 if history.sends.len() < crowd => history.start_send(),
            0..3 if !history.sends.is_empty() => {
                let send = history.sends.swap_remove(history.rng.usize(..history.sends.len()));
                let is_changed = send.message.iter().any(|(at, old)| history.contents[*at] != *old);
                let released = history.guard.release_send(send.claim, true);
                assert_eq!(released.was_written, send.is_holding && is_changed);
            }
            3..7 if history.receives.len() < crowd => history.start_receive(),
            3..8 => history.finish_receive(),
            _ => history.write(),
        }
        history.check();
    }
}

#[test]
fn rows_on_a_few_pages() {
    for_each_seed(300, |rng| history(rng, 40 * PAGE));
}

/// Enough for pages to be diverted ahead of an access.
#[test]
fn rows_on_many_pages() {
    for_each_seed(60, |rng| history(rng, 1500 * PAGE));
}
