//! One buffer under its guard, what the oracle knows of it, and what must hold after each step.

use std::cell::RefMut;
use std::collections::HashSet;

use fastrand::Rng;

use crate::for_each_seed;
use crate::guard::{
    Closing, Guard, Intent, Protection, ReceiveClaim, Refresh, Runs, SendClaim, Span, Stance,
};
use crate::memory::{Kernel, PAGE, Page, Simulated, numbers};

pub(crate) type Label = u32;

pub(crate) struct Send {
    pub(crate) claim: SendClaim,
    pub(crate) label: Label,
    pub(crate) bytes: Span,
    pub(crate) pages: Span,
    pub(crate) message: Vec<u8>,
    pub(crate) is_overtaken: bool,
}

pub(crate) struct Receive {
    /// `None` once it has failed.
    pub(crate) claim: Option<ReceiveClaim>,
    pub(crate) label: Label,
    pub(crate) runs: Vec<Span>,
    pub(crate) is_direct: bool,
    /// The numbers of the pages that it has closed.
    pub(crate) closed: Vec<usize>,
}

impl Receive {
    pub(crate) fn is_pending(&self) -> bool {
        self.claim.is_some()
    }

    pub(crate) fn meets(&self, bytes: &Span) -> bool {
        self.runs.iter().any(|run| meet(run, bytes))
    }

    pub(crate) fn bytes(&self) -> Vec<usize> {
        self.runs.iter().cloned().flatten().collect()
    }
}

pub(crate) fn meet(a: &Span, b: &Span) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

pub(crate) struct Buffer {
    pub(crate) guard: Guard<Simulated, Label>,
    pub(crate) rng: Rng,
    /// What the program must find, once no receive is in the way.
    pub(crate) contents: Vec<u8>,
    /// The bytes that the elements take.
    pub(crate) in_use: usize,
    /// The longest range that this history uses.
    pub(crate) longest: usize,
    pub(crate) sends: Vec<Send>,
    pub(crate) receives: Vec<Receive>,
    pub(crate) has_waiters: bool,
    /// The kernel's count of diverts when the buffer was last tidied.
    pub(crate) tidied_at: usize,
    /// For each thread, the kernel's count of changes at its last late fault.
    pub(crate) excused_at: [Option<usize>; 2],
    pub(crate) last_label: Label,
}

impl Buffer {
    pub(crate) fn new(len: usize, mut rng: Rng) -> Self {
        Self {
            guard: Guard::new(Simulated::new(len, rng.fork())),
            contents: vec![0; len],
            in_use: len,
            longest: rng.choice([2, 6, 12, len]).unwrap(),
            sends: Vec::new(),
            receives: Vec::new(),
            has_waiters: false,
            tidied_at: 0,
            excused_at: [None; 2],
            last_label: 0,
            rng,
        }
    }

    pub(crate) fn kernel(&self) -> RefMut<'_, Kernel> {
        self.guard.memory().kernel()
    }

    pub(crate) fn pages(&self) -> Vec<Page> {
        self.kernel().pages.clone()
    }

    /// Whether the memory has refused anything since this was last asked.
    pub(crate) fn was_refused(&self) -> bool {
        std::mem::take(&mut self.kernel().has_refused)
    }

    pub(crate) fn new_label(&mut self) -> Label {
        self.last_label += 1;
        self.last_label
    }

    /// Some of the elements.
    pub(crate) fn any_bytes(&mut self) -> Span {
        let start = self.rng.usize(..self.in_use);
        start..self.in_use.min(start + self.rng.usize(1..=self.longest))
    }

    /// How many sends protect a page, and how many receives have closed it.
    pub(crate) fn users(&self, number: usize) -> (usize, usize) {
        let sends = self.sends.iter().filter(|send| numbers(&send.pages).contains(&number));
        let receives = self.receives.iter().filter(|receive| receive.closed.contains(&number));
        (sends.count(), receives.count())
    }

    pub(crate) fn is_held(&self, bytes: &Span) -> bool {
        self.sends.iter().any(|send| !send.is_overtaken && meet(&send.bytes, bytes))
    }

    pub(crate) fn is_arriving(&self, at: usize) -> bool {
        self.receives.iter().any(|receive| receive.is_pending() && receive.meets(&(at..at + 1)))
    }

    pub(crate) fn distinct_sends(&self) -> usize {
        self.sends.iter().map(|send| &send.bytes).collect::<HashSet<_>>().len()
    }

    pub(crate) fn check(&self) {
        let kernel = self.kernel();
        for send in &self.sends {
            assert_eq!(kernel.wire[send.bytes.clone()], send.message, "a message was torn");
        }
        for (at, expected) in self.contents.iter().enumerate() {
            assert!(kernel.peek(at) == *expected || self.is_arriving(at), "byte {at} was lost");
        }
        for (number, page) in kernel.pages.iter().enumerate() {
            let expected = match self.users(number) {
                // It may have been opened for a neighbour.
                (_, 1..) if page.is_diverted() && page.allows(true) => Protection::Open,
                (_, 1..) => Protection::Closed,
                (1.., 0) if !page.is_diverted() => Protection::ReadOnly,
                _ => Protection::Open,
            };
            assert_eq!(page.protection, expected, "page {number}");
        }
        let sent = self.sends.iter().flat_map(|send| send.bytes.clone());
        for at in (0..self.in_use).chain(sent).filter(|at| !self.is_arriving(*at)) {
            let page = kernel.pages[at / PAGE];
            assert!(page.allows(false) || !page.is_diverted(), "no view can read byte {at}");
        }
        let is_idle = self.sends.is_empty() && self.receives.is_empty();
        let is_diverted = kernel.pages.iter().any(|page| page.is_diverted());
        assert_eq!(self.guard.is_clear_for(Intent::Read), self.receives.is_empty());
        assert_eq!(self.guard.is_clear_for(Intent::Write), is_idle);
        assert_eq!(self.guard.is_pristine(), is_idle && !is_diverted);
        assert_eq!(kernel.mappings, self.most_mappings(&kernel.pages));
    }

    /// The kernel needs a mapping wherever neighbouring pages differ, and they can come to differ
    /// wherever their users do. Each range in flight keeps two more in reserve.
    fn most_mappings(&self, pages: &[Page]) -> usize {
        let idle = (Protection::Open, 0, (0, 0));
        let kinds =
            pages.iter().enumerate().map(|(n, it)| (it.protection, it.divert, self.users(n)));
        let kinds: Vec<_> = [idle].into_iter().chain(kinds).chain([idle]).collect();
        let borders = kinds.windows(2).filter(|pair| pair[0] != pair[1]).count();
        let closed = self.receives.iter().map(|it| it.closed.chunk_by(|a, b| a + 1 == *b).count());
        borders + 2 * (self.distinct_sends() + closed.sum::<usize>())
    }

    /// Takes a random step. Operations end at random too, and always once there are `crowd`.
    fn step(&mut self, crowd: usize, is_hostile: bool) {
        let pending = self.receives.iter().filter(|receive| receive.is_pending()).count();
        match self.rng.u8(..20) {
            0..3 if self.sends.len() < crowd => self.start_send(),
            0..4 => self.finish_send(),
            4..7 if pending < crowd => self.start_receive(),
            4..8 => self.finish_receive(),
            8..11 => self.safe_access(),
            11..14 => self.raw_access(),
            14 => self.late_fault(),
            15 => self.copy_out(),
            16 => self.let_bytes_arrive(),
            17 => self.resize(),
            18 if self.rng.u8(..4) == 0 => self.close_late(),
            19 if is_hostile => {
                let kernel = &mut self.guard.memory().kernel();
                kernel.refusal_rate = self.rng.choice([0, 0, 20, 50]).unwrap();
                kernel.serves_faults = self.rng.u8(..6) > 0;
                kernel.has_mappings_to_spare = self.rng.u8(..6) > 0;
            }
            _ => {}
        }
        self.was_refused();
        self.check();
        self.check_queries();
    }

    /// Ends every operation, after which the memory must be as good as new.
    pub(crate) fn wind_up(mut self) {
        while !self.sends.is_empty() || self.receives.iter().any(Receive::is_pending) {
            self.finish_send();
            self.finish_receive();
            self.check();
        }
        self.kernel().serves_faults = true;
        self.was_refused();
        let is_reset = self.guard.reset().is_ok();
        assert_eq!(is_reset, !self.was_refused());
        if is_reset {
            assert!(self.pages().iter().all(|page| page.allows(true) && !page.is_diverted()));
            assert_eq!(self.kernel().mappings, 0);
        }
    }
}

fn history(mut rng: Rng, pages: usize, steps: usize, crowd: usize) {
    let (is_hostile, moves) = (rng.bool(), rng.bool());
    let mut buffer = Buffer::new(pages * PAGE, rng);
    (0..steps).for_each(|_| buffer.step(crowd, is_hostile));
    if moves {
        let mut successor = buffer.reallocate();
        (0..steps / 8).for_each(|_| successor.step(crowd, is_hostile));
        successor.wind_up();
    }
    buffer.wind_up();
}

#[test]
fn a_few_operations_on_a_few_pages() {
    for_each_seed(600, |mut rng| history(rng.fork(), rng.usize(1..6), 150, rng.usize(1..4)));
}

/// A receive closes the unused end of its page, unless a send still reads that.
#[test]
fn receive_beside_a_truncated_send() {
    let guard = Guard::new(Simulated::new(PAGE, Rng::with_seed(0)));
    let diverting = guard.claim_diverted(0..PAGE, false, 1).unwrap();
    guard.release_send(diverting, false);
    let copying = Refresh { rejoin: None, may_copy: true };
    let send = guard.claim_send(2..PAGE, 0..PAGE, &copying, 2).unwrap();
    let (receive, _) = guard.claim_receive(Runs::One(0..2), None, 3);
    assert!(!guard.close_receive(&receive, &Closing { in_use: 2, margin: 0..0 }));
    assert!(!guard.release_send(send, true).was_written);
}

/// The buffer grows into the margin of one receive, and a second receive comes and goes there.
#[test]
fn receive_within_the_margin_of_another() {
    let guard = Guard::new(Simulated::new(2 * PAGE, Rng::with_seed(0)));
    let (first, _) = guard.claim_receive(Runs::One(0..PAGE), None, 1);
    assert!(guard.close_receive(&first, &Closing { in_use: PAGE, margin: 0..2 * PAGE }));
    let grown = PAGE..2 * PAGE;
    guard.access(&grown, Intent::Write, Stance::Wait);
    let (second, _) = guard.claim_receive(Runs::One(grown), None, 2);
    assert!(guard.close_receive(&second, &Closing { in_use: 2 * PAGE, margin: 0..0 }));
    assert_eq!(guard.memory().kernel().pages[1].protection, Protection::Closed);
    guard.release_receive(second, None, |_| {});
    assert_eq!(guard.memory().kernel().pages[1].protection, Protection::Open);
}

/// A page that has rejoined in the margin of an overtaken send is not diverted again for nothing.
#[test]
fn snapshot_beside_an_overtaken_send() {
    let guard = Guard::new(Simulated::new(3 * PAGE, Rng::with_seed(0)));
    let grown = PAGE..2 * PAGE;
    let terms = Refresh { rejoin: Some(grown.clone()), may_copy: false };
    guard.claim_send(0..PAGE, 0..2 * PAGE, &terms, 1).unwrap();
    guard.access(&(0..1), Intent::Write, Stance::Divert);
    guard.release_send(guard.claim_send(grown.clone(), grown, &terms, 2).unwrap(), false);
    guard.claim_diverted(2 * PAGE..3 * PAGE, false, 3).unwrap();
    assert!(!guard.memory().kernel().pages[1].is_diverted());
}

/// More receives than the guard searches one by one.
#[test]
fn crowds_of_operations() {
    for_each_seed(60, |rng| history(rng, 24, 400, 14));
}

/// Enough diverts for the guard to tidy.
#[test]
fn long_histories() {
    for_each_seed(12, |rng| history(rng, 16, 4000, 2));
}
