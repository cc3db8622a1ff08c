//! Two pages of two bytes behind a model MMU, and the parts that threads play on them.

use std::sync::Arc;
use std::time::Duration;

use loom::thread::{self, JoinHandle};

use crate::guard::{
    Answer, Claim, Decision, Fault, Guard, Intent, Mailbox, Memory, Protection, Refused, Span,
    Stance, View,
};
use crate::sync::{AtomicUsize, Mutex, Ordering, lock};

const PAGE: usize = 2;
pub(crate) const LEN: usize = 2 * PAGE;

/// Each access and each system call is one step, between which loom can switch threads.
pub(crate) struct Mmu(Mutex<Pages>);

struct Pages {
    wire: [u8; LEN],
    /// The private copy of each byte whose page was written after a divert.
    private: [Option<u8>; LEN],
    diverted: [bool; LEN],
    protection: [Protection; LEN],
}

impl Pages {
    fn user(&self, at: usize) -> u8 {
        self.private[at].unwrap_or(self.wire[at])
    }

    fn store(&mut self, at: usize, value: u8) {
        if !self.diverted[at] {
            self.wire[at] = value;
            return;
        }
        for byte in at / PAGE * PAGE..(at / PAGE + 1) * PAGE {
            self.private[byte] = Some(if byte == at { value } else { self.user(byte) });
        }
    }
}

impl Mmu {
    /// Reads, after writing `value` if there is one. `None` is a fault.
    fn access(&self, at: usize, value: Option<u8>) -> Option<u8> {
        let mut pages = lock(&self.0);
        match (pages.protection[at], value) {
            (Protection::Closed, _) | (Protection::ReadOnly, Some(_)) => return None,
            (_, Some(value)) => pages.store(at, value),
            (_, None) => {}
        }
        Some(pages.user(at))
    }

    fn remap(&self, span: Span, diverted: bool, protection: Protection) -> Result<(), Refused> {
        let mut pages = lock(&self.0);
        assert!(pages.diverted[span.clone()].iter().all(|was| *was != diverted));
        pages.private[span.clone()].fill(None);
        pages.diverted[span.clone()].fill(diverted);
        pages.protection[span].fill(protection);
        Ok(())
    }
}

impl Memory for Mmu {
    fn page_size(&self) -> usize {
        PAGE
    }

    fn protect(&self, pages: Span, protection: Protection) -> Result<(), Refused> {
        self.restore(pages, protection);
        Ok(())
    }

    fn restore(&self, pages: Span, protection: Protection) {
        assert!(pages.start.is_multiple_of(PAGE) && pages.end.is_multiple_of(PAGE));
        lock(&self.0).protection[pages].fill(protection);
    }

    fn divert(&self, pages: Span) -> Result<(), Refused> {
        self.remap(pages, true, Protection::Open)
    }

    fn rejoin(&self, pages: Span) -> Result<(), Refused> {
        self.remap(pages, false, Protection::ReadOnly)
    }

    fn written(&self, span: Span) -> Vec<Span> {
        let pages = lock(&self.0);
        span.step_by(PAGE)
            .filter(|&start| pages.private[start].is_some())
            .map(|start| start..start + PAGE)
            .collect()
    }

    fn copy_to(&self, view: View, bytes: Span) {
        let pages = &mut *lock(&self.0);
        for at in bytes {
            match view {
                View::Wire => pages.wire[at] = pages.user(at),
                View::User => pages.store(at, pages.wire[at]),
            }
        }
    }

    fn views_agree(&self, mut bytes: Span) -> bool {
        let pages = lock(&self.0);
        bytes.all(|at| pages.user(at) == pages.wire[at])
    }

    fn has_mappings_to_spare(&self) -> bool {
        true
    }

    fn account_mappings(&self, _: usize, _: usize) {}
}

/// A send, with the bytes that the wire view held when it started.
pub(crate) struct Send {
    claim: Option<Claim>,
    bytes: Span,
    pub(crate) message: Vec<u8>,
}

pub(crate) struct Process {
    guard: Guard<Mmu, ()>,
    mailbox: Mailbox<()>,
    stance: Stance,
    /// Cleared by a fault at `LEN`, which tells the warden to stop.
    running: AtomicUsize,
}

impl Process {
    /// A buffer of zeroes.
    pub(crate) fn new(stance: Stance) -> Arc<Self> {
        let pages = Pages {
            wire: [0; LEN],
            private: [None; LEN],
            diverted: [false; LEN],
            protection: [Protection::Open; LEN],
        };
        Arc::new(Self {
            guard: Guard::new(Mmu(Mutex::new(pages))),
            mailbox: Mailbox::new(2),
            stance,
            running: AtomicUsize::new(0),
        })
    }

    fn judge(&self, fault: Fault) -> Option<Answer> {
        if fault.address == LEN {
            self.running.store(0, Ordering::Relaxed);
            return Some(Answer::Retry);
        }
        match self.guard.fault(fault.address, fault, self.stance) {
            Decision::Wait(_) => None,
            Decision::Foreign | Decision::Report(_) => {
                panic!("the guard's own fault was taken for a crash")
            }
            _ => Some(Answer::Retry),
        }
    }

    /// Runs `threads` and `main` at once, beside the warden. Returns what the threads return.
    pub(crate) fn race<const N: usize>(
        self: &Arc<Self>,
        threads: [fn(&Self) -> u8; N],
        main: impl FnOnce(&Self),
    ) -> [u8; N] {
        self.running.store(1, Ordering::Relaxed);
        let spawn = |body: Box<dyn FnOnce(&Self) -> u8>| -> JoinHandle<u8> {
            let process = Arc::clone(self);
            thread::spawn(move || body(&process))
        };
        let warden = spawn(Box::new(|process| {
            process.mailbox.attend(
                Duration::ZERO,
                || process.running.load(Ordering::Relaxed) == 0,
                |fault, ()| process.judge(fault),
            );
            0
        }));
        let threads = threads.map(|body| spawn(Box::new(body)));
        main(self);
        let results = threads.map(|thread| thread.join().unwrap());
        // The race is over, so the order in which the warden stops is of no interest.
        loom::stop_exploring();
        self.mailbox.submit(Fault { address: LEN, is_write: None, thread: 0 });
        warden.join().unwrap();
        results
    }

    /// An access through a raw pointer, by the thread numbered `at`: fault, sleep, retry.
    fn raw(&self, at: usize, value: Option<u8>) -> u8 {
        loop {
            if let Some(seen) = self.guard.memory().access(at, value) {
                return seen;
            }
            let fault = Fault { address: at, is_write: Some(value.is_some()), thread: at };
            assert_eq!(self.mailbox.submit(fault), Some(Answer::Retry));
        }
    }

    pub(crate) fn raw_write(&self, at: usize, value: u8) -> u8 {
        self.raw(at, Some(value))
    }

    pub(crate) fn raw_read(&self, at: usize) -> u8 {
        self.raw(at, None)
    }

    /// An access through an accessor, which must take no fault. `None` if it would wait.
    pub(crate) fn safe(&self, at: usize, value: Option<u8>, stance: Stance) -> Option<u8> {
        let intent = if value.is_some() { Intent::Write } else { Intent::Read };
        if !self.guard.is_clear_for(intent)
            && matches!(self.guard.access(&(at..at + 1), intent, stance), Decision::Wait(_))
        {
            return None;
        }
        Some(self.guard.memory().access(at, value).expect("a safe access took a fault"))
    }

    /// In place if the guard allows, and staged if not.
    pub(crate) fn send(&self, bytes: Span) -> Send {
        let claim = self.guard.claim_send(bytes.clone(), self.guard.pages_of(&bytes), ()).ok();
        let pages = lock(&self.guard.memory().0);
        let message = bytes
            .clone()
            .map(|at| if claim.is_some() { pages.wire[at] } else { pages.user(at) })
            .collect();
        Send { claim, bytes, message }
    }

    /// MPI reads the wire view at the last moment, and must find what was there at the first.
    pub(crate) fn complete(&self, send: Send) {
        if let Some(claim) = send.claim {
            assert_eq!(
                lock(&self.guard.memory().0).wire[send.bytes],
                send.message,
                "the message was torn"
            );
            self.release(claim, 0);
        }
    }

    pub(crate) fn receive(&self, bytes: Span) -> Claim {
        self.guard.claim_receive(bytes.clone(), self.guard.pages_of(&bytes), ()).unwrap()
    }

    /// MPI writes the message a byte at a time.
    pub(crate) fn deliver(&self, claim: Claim, bytes: Span, value: u8) {
        bytes.clone().for_each(|at| lock(&self.guard.memory().0).wire[at] = value);
        self.release(claim, bytes.len());
    }

    fn release(&self, claim: Claim, arrived: usize) {
        if self.guard.release(claim, arrived, |_, _| unreachable!("nothing is staged")).had_waiters
        {
            self.mailbox.serve(|fault, ()| self.judge(fault));
        }
    }

    /// The user view, which must be open once nothing is pending.
    pub(crate) fn contents(&self) -> [u8; LEN] {
        let pages = lock(&self.guard.memory().0);
        assert_eq!(pages.protection, [Protection::Open; LEN]);
        std::array::from_fn(|at| pages.user(at))
    }
}
