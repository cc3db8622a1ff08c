//! A process with one buffer, and the parts that threads play on it. Each calls the guard as
//! `src/lease` and `src/progress` do.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use loom::thread::{self, JoinHandle};

use crate::guard::{
    Answer, Closing, Decision, Fault, Guard, Intent, Mailbox, ReceiveClaim, Refresh, Released,
    Runs, SendClaim, Span, Stance, View, Views, pages_around, pages_within,
};
use crate::mmu::{LEN, Mmu, PAGE};
use crate::sync::{AtomicUsize, Ordering};

/// A send, with the bytes that MPI found when it started.
pub(crate) struct Send {
    /// `None` if it is staged.
    claim: Option<SendClaim>,
    bytes: Span,
    pub(crate) message: Vec<u8>,
}

impl Send {
    pub(crate) fn is_in_place(&self) -> bool {
        self.claim.is_some()
    }
}

pub(crate) struct Receive {
    claim: ReceiveClaim,
    bytes: Span,
    is_direct: bool,
}

/// Why an accessor did not reach its byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stopped {
    WouldWait,
    ReceiveFailed,
}

pub(crate) struct Process {
    guard: Guard<Mmu, ()>,
    mailbox: Mailbox<()>,
    stance: Stance,
    /// Cleared by a fault at `LEN`, which tells the warden to stop.
    running: AtomicUsize,
    /// Where the buffer has moved.
    successor: OnceLock<Arc<Self>>,
}

/// Threads.
impl Process {
    /// A buffer of zeroes. `stance` is for writers that meet a send.
    pub(crate) fn new(stance: Stance) -> Arc<Self> {
        Arc::new(Self {
            guard: Guard::new(Mmu::zeroed()),
            mailbox: Mailbox::new(2),
            stance,
            running: AtomicUsize::new(0),
            successor: OnceLock::new(),
        })
    }

    /// A buffer of zeroes whose pages were diverted for an earlier send, and written.
    pub(crate) fn diverted(stance: Stance) -> Arc<Self> {
        let process = Self::new(stance);
        let send = process.snapshot(0..LEN);
        (0..LEN).step_by(PAGE).for_each(|at| _ = process.safe_write(at, 0).unwrap());
        process.complete(send);
        process
    }

    /// Runs `threads` and `main` at once, beside the warden. Returns what the threads return.
    pub(crate) fn race<T: 'static, const N: usize>(
        self: &Arc<Self>,
        threads: [fn(&Self) -> T; N],
        main: impl FnOnce(&Self),
    ) -> [T; N] {
        self.running.store(1, Ordering::Relaxed);
        let warden = self.spawn(|process| {
            let stop = || process.running.load(Ordering::Relaxed) == 0;
            process.mailbox.attend(Duration::ZERO, stop, |fault, ()| process.judge(fault));
        });
        let threads = threads.map(|body| self.spawn(body));
        main(self);
        let results = threads.map(|thread| thread.join().unwrap());
        // The race is over, so the order in which the warden stops is of no interest.
        loom::stop_exploring();
        self.mailbox.submit(Fault { address: LEN, is_write: None, thread: 0 });
        warden.join().unwrap();
        results
    }

    fn spawn<T: 'static>(self: &Arc<Self>, body: fn(&Self) -> T) -> JoinHandle<T> {
        let process = Arc::clone(self);
        thread::spawn(move || body(&process))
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

    fn serve(&self, released: &Released) {
        if released.had_waiters {
            self.mailbox.serve(|fault, ()| self.judge(fault));
        }
    }
}

/// Accesses. Each returns the value of its byte.
impl Process {
    /// Through a raw pointer, by the thread numbered `at`: fault, sleep, retry.
    fn raw(&self, at: usize, value: Option<u8>) -> u8 {
        loop {
            if let Some(seen) = self.memory().raw_access(at, value) {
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

    fn admit(&self, at: usize, intent: Intent) -> Result<(), Stopped> {
        let byte = at..at + 1;
        if self.guard.is_clear_for(intent) || self.guard.is_plain(&byte) {
            return Ok(());
        }
        match self.guard.access(&byte, intent, self.stance) {
            Decision::Wait(_) => Err(Stopped::WouldWait),
            Decision::Failed(()) => Err(Stopped::ReceiveFailed),
            _ => Ok(()),
        }
    }

    /// Through an accessor, which must take no fault.
    pub(crate) fn safe_write(&self, at: usize, value: u8) -> Result<u8, Stopped> {
        self.admit(at, Intent::Write)?;
        self.memory().write(View::User, at, value);
        Ok(value)
    }

    pub(crate) fn safe_read(&self, at: usize) -> Result<u8, Stopped> {
        self.admit(at, Intent::Read).map(|()| self.memory().read(View::User, at))
    }

    /// As a small send copies its message.
    pub(crate) fn staged_read(&self, at: usize) -> Result<u8, Stopped> {
        self.admit(at, Intent::Send)?;
        let mut copy = Vec::new();
        self.guard.read(|views| copy = self.gather(views, at..at + 1));
        Ok(copy[0])
    }

    /// The user view, which must be open once nothing is pending.
    pub(crate) fn contents(&self) -> [u8; LEN] {
        self.memory().contents()
    }

    fn memory(&self) -> &Mmu {
        self.guard.memory()
    }

    fn gather(&self, views: &Views<'_>, bytes: Span) -> Vec<u8> {
        let mut copy = Vec::new();
        views.for_each_piece(bytes, |view, piece| {
            copy.extend(piece.map(|at| self.memory().read(view, at)));
        });
        copy
    }
}

/// Sends. Each is in place if the guard allows, and staged if not.
impl Process {
    /// Rejoins its pages and protects them.
    pub(crate) fn send(&self, bytes: Span) -> Send {
        let pages = pages_around(&bytes, PAGE);
        let refresh = Refresh { rejoin: Some(pages.clone()), may_copy: false };
        self.start(self.guard.claim_send(bytes.clone(), pages, &refresh, ()).ok(), bytes)
    }

    /// Leaves diverted pages as they are, and copies its bytes from them to the wire view.
    pub(crate) fn send_without_rejoining(&self, bytes: Span) -> Send {
        let pages = pages_around(&bytes, PAGE);
        let refresh = Refresh { rejoin: None, may_copy: true };
        self.start(self.guard.claim_send(bytes.clone(), pages, &refresh, ()).ok(), bytes)
    }

    /// Diverts its pages at once, so that no writer waits.
    pub(crate) fn snapshot(&self, bytes: Span) -> Send {
        self.start(self.guard.claim_diverted(bytes.clone(), false, ()).ok(), bytes)
    }

    fn start(&self, claim: Option<SendClaim>, bytes: Span) -> Send {
        let mut message = Vec::new();
        if claim.is_some() {
            message = self.memory().message(bytes.clone());
        } else {
            self.guard.read_frozen(&bytes, |views| message = self.gather(views, bytes.clone()));
        }
        Send { claim, bytes, message }
    }

    /// MPI reads the wire view at the last moment, and must find what was there at the first.
    pub(crate) fn complete(&self, send: Send) {
        if let Some(claim) = send.claim {
            assert_eq!(self.memory().message(send.bytes), send.message, "the message was torn");
            self.serve(&self.guard.release_send(claim, false));
        }
    }
}

/// Receives.
impl Process {
    /// In place, with every page that it touches closed.
    pub(crate) fn receive(&self, bytes: Span) -> Receive {
        self.closed(self.unclosed_receive(bytes))
    }

    /// In place. It holds no raw access.
    pub(crate) fn unclosed_receive(&self, bytes: Span) -> Receive {
        let refresh = Refresh { rejoin: Some(pages_within(&bytes, PAGE)), may_copy: true };
        self.claim(bytes, Some(&refresh))
    }

    /// In place, though diverted pages stay so. It holds no raw access.
    pub(crate) fn receive_without_rejoining(&self, bytes: Span) -> Receive {
        self.claim(bytes, Some(&Refresh { rejoin: None, may_copy: true }))
    }

    /// Into a copy, which is delivered at the end. It holds no raw access.
    pub(crate) fn staged_receive(&self, bytes: Span) -> Receive {
        self.claim(bytes, None)
    }

    fn claim(&self, bytes: Span, direct: Option<&Refresh>) -> Receive {
        let (claim, is_direct) = self.guard.claim_receive(Runs::One(bytes.clone()), direct, ());
        assert_eq!(is_direct, direct.is_some());
        Receive { claim, bytes, is_direct }
    }

    /// Has `receive` hold raw accesses.
    pub(crate) fn closed(&self, receive: Receive) -> Receive {
        let closing = Closing { in_use: LEN, margin: pages_around(&receive.bytes, PAGE) };
        assert!(self.guard.close_receive(&receive.claim, &closing));
        receive
    }

    /// As handing out the buffer's pointer does, has the pending receives hold raw accesses.
    pub(crate) fn expose(&self) {
        if !self.guard.is_clear_for(Intent::Read) {
            self.guard.close_receives(LEN);
        }
    }

    /// The message, which is all `value`, arrives a byte at a time.
    pub(crate) fn deliver(&self, Receive { claim, bytes, is_direct }: Receive, value: u8) {
        if is_direct {
            bytes.clone().for_each(|at| self.memory().write(View::Wire, at, value));
        }
        self.release(claim, None, |views| {
            if !is_direct {
                self.scatter(views, bytes, |_| value);
            }
        });
    }

    /// The receive fails, with no handle to tell.
    pub(crate) fn fail(&self, receive: Receive) {
        self.release(receive.claim, Some(()), |_| {});
    }

    fn scatter(&self, views: &Views<'_>, bytes: Span, value_at: impl Fn(usize) -> u8) {
        views.for_each_piece(bytes, |view, piece| {
            piece.for_each(|at| self.memory().write(view, at, value_at(at)));
        });
    }

    fn release(&self, claim: ReceiveClaim, failure: Option<()>, deliver: impl FnOnce(&Views<'_>)) {
        let released = self.guard.release_receive(claim, failure, deliver);
        self.serve(&released);
        let Some((claim, runs)) = released.successor else { return };
        let bytes = &runs[0];
        let successor = self.successor();
        let forward: &dyn Fn(&Views<'_>) = &|targets| {
            self.guard.read(|sources| {
                let arrived = self.gather(sources, bytes.clone());
                successor.scatter(targets, bytes.clone(), |at| arrived[at - bytes.start]);
            });
        };
        successor.release(claim, failure, forward);
    }

    /// Moves the buffer to new memory, as growing does.
    pub(crate) fn reallocate(&self) -> &Self {
        let new = Self::new(self.stance);
        let successor = self.successor.get_or_init(|| new);
        let copy = |view, piece: Span| {
            for at in piece {
                successor.memory().write(View::User, at, self.memory().read(view, at));
            }
        };
        if self.guard.is_clear_for(Intent::Read) {
            copy(View::User, 0..LEN);
        } else {
            self.guard.hand_over(&successor.guard, LEN, copy);
        }
        successor
    }

    pub(crate) fn successor(&self) -> &Self {
        self.successor.get().expect("the buffer has moved")
    }
}
