//! The program's steps: accesses, faults and questions, each with the answer that it must get.

use crate::buffer::{Buffer, Label, Receive, meet};
use crate::guard::{Blocker, Decision, Fault, Intent, Refused, Span, Stance, View, Views};
use crate::memory::{PAGE, Page, Simulated, numbers};

const INTENTS: [Intent; 4] = [Intent::Read, Intent::Write, Intent::Send, Intent::Receive];

fn writes(intent: Intent) -> bool {
    intent == Intent::Write || intent == Intent::Receive
}

fn would_fault(page: Page, intent: Intent) -> bool {
    (intent == Intent::Read || intent == Intent::Write) && !page.allows(writes(intent))
}

/// Reads `bytes` through the views that the guard names.
pub(crate) fn gather(memory: &Simulated, views: &Views<'_>, bytes: &Span) -> Vec<u8> {
    let (mut copy, mut is_all_user) = (Vec::new(), true);
    views.for_each_piece(bytes.clone(), |view, piece| {
        is_all_user &= view == View::User;
        assert_eq!(view == View::User, memory.kernel().pages[piece.start / PAGE].allows(false));
        copy.extend(piece.map(|at| memory.kernel().read(view, at)));
    });
    assert_eq!(views.is_all_user(bytes), is_all_user);
    copy
}

impl Buffer {
    fn any_stance(&mut self) -> Stance {
        self.rng.choice([Stance::Wait, Stance::Divert, Stance::Divert, Stance::Report]).unwrap()
    }

    /// Asks the guard, checks its ruling, and says whether the access may go ahead.
    pub(crate) fn admit(&mut self, bytes: &Span, intent: Intent) -> bool {
        let (stance, before) = (self.any_stance(), self.pages());
        let decision = self.guard.access(bytes, intent, stance);
        if let Decision::Failed(label) = decision {
            let position = self.receives.iter().position(|receive| receive.label == label);
            let failed = self.receives.remove(position.expect("a failure was told twice"));
            assert!(!failed.is_pending() && failed.meets(bytes));
            return false;
        }
        let is_received = self.receives.iter().any(|receive| receive.meets(bytes));
        self.check_ruling(decision, bytes, (intent, stance), is_received, &before)
    }

    fn check_ruling(
        &mut self,
        decision: Decision<Label>,
        bytes: &Span,
        (intent, stance): (Intent, Stance),
        is_received: bool,
        before: &[Page],
    ) -> bool {
        let is_held = writes(intent) && self.is_held(bytes);
        let must_stop = is_received || is_held && stance != Stance::Divert;
        let must_report = stance == Stance::Report && writes(intent);
        let is_in_the_way =
            |n: usize| numbers(bytes).contains(&n) && would_fault(before[n], intent);
        let was_refused = self.was_refused();
        match &decision {
            Decision::Wait(blocker) if was_refused => {
                assert!(!must_stop && self.is_protector(blocker));
                // The refusal may have come after the sends were overtaken.
                if self.guard.send_in(&(0..self.contents.len())).is_none() {
                    self.overtake_sends();
                }
            }
            Decision::Wait(blocker) | Decision::Report(blocker) => {
                assert!(must_stop && blocker.is_receive == is_received);
                assert_eq!(matches!(decision, Decision::Report(_)), must_report);
                self.check_blocker(blocker, bytes);
                assert_eq!(self.pages(), before);
            }
            Decision::Diverted(blocker) => {
                assert!(is_held && !must_stop && !was_refused && !blocker.is_receive);
                self.check_blocker(blocker, bytes);
                self.overtake_sends();
            }
            Decision::Proceed | Decision::Beside => {
                assert!(!is_received && !is_held && !was_refused);
                assert_eq!(matches!(decision, Decision::Beside), numbers(bytes).any(is_in_the_way));
            }
            Decision::Failed(_) | Decision::Foreign => panic!("{decision:?} for {bytes:?}"),
        }
        for (number, page) in self.pages().into_iter().enumerate() {
            let is_sent = is_held && self.users(number).0 > 0 && !before[number].is_diverted();
            assert!(page == before[number] || is_in_the_way(number) || is_sent, "page {number}");
        }
        !matches!(decision, Decision::Wait(_) | Decision::Report(_))
    }

    pub(crate) fn overtake_sends(&mut self) {
        let pages = self.pages();
        for send in &mut self.sends {
            assert!(pages[numbers(&send.bytes)].iter().all(|page| page.is_diverted()));
            send.is_overtaken = true;
        }
    }

    /// `blocker` must name a pending operation that holds some of `bytes`.
    fn check_blocker(&self, blocker: &Blocker<Label>, bytes: &Span) {
        assert!(meet(&blocker.bytes, bytes));
        if blocker.is_receive {
            let receive = self.receives.iter().find(|it| it.label == blocker.label).unwrap();
            assert!(receive.is_pending() && receive.runs.contains(&blocker.bytes));
        } else {
            let send = self.sends.iter().find(|it| it.label == blocker.label).unwrap();
            assert!(!send.is_overtaken && send.bytes == blocker.bytes);
        }
    }

    fn is_protector(&self, blocker: &Blocker<Label>) -> bool {
        self.sends.iter().any(|send| send.label == blocker.label)
            || self.receives.iter().any(|it| it.label == blocker.label && !it.closed.is_empty())
    }

    fn touch(&mut self, bytes: Span, is_write: bool) {
        for at in bytes {
            if is_write {
                self.contents[at] = self.rng.u8(..);
                self.kernel().write(View::User, at, self.contents[at]);
            }
            assert_eq!(self.kernel().read(View::User, at), self.contents[at]);
        }
    }

    pub(crate) fn safe_access(&mut self) {
        let (bytes, is_write) = (self.any_bytes(), self.rng.bool());
        if self.admit(&bytes, if is_write { Intent::Write } else { Intent::Read }) {
            self.touch(bytes, is_write);
        }
    }

    /// Truncating waits for nothing, and growing writes the new elements.
    pub(crate) fn resize(&mut self) {
        let len = self.contents.len();
        let new = self.rng.usize(len / 2..=len + len / 2).min(len);
        if new <= self.in_use || self.admit(&(self.in_use..new), Intent::Write) {
            self.touch(self.in_use..new, true);
            self.in_use = new;
        }
    }

    pub(crate) fn raw_access(&mut self) {
        let (at, is_write) = (self.rng.usize(..self.in_use), self.rng.u8(..3) > 0);
        let (byte, stance, before) = (at..at + 1, self.any_stance(), self.pages());
        let page = before[at / PAGE];
        if !page.allows(is_write) {
            let told = Some(is_write).filter(|_| self.rng.u8(..4) > 0);
            let decision =
                self.guard.fault(at, Fault { address: at, is_write: told, thread: 0 }, stance);
            self.has_waiters |= matches!(decision, Decision::Wait(_));
            // Where the processor does not say, only a page that can be read shows it was a write.
            let is_write_seen = told.unwrap_or(page.allows(false));
            let intent = if is_write_seen { Intent::Write } else { Intent::Read };
            let holds = |receive: &Receive| !receive.closed.is_empty() && receive.meets(&byte);
            let is_received = self.receives.iter().any(holds);
            if !self.check_ruling(decision, &byte, (intent, stance), is_received, &before) {
                return;
            }
        }
        if !self.is_arriving(at) {
            self.touch(byte, is_write);
        }
    }

    /// A fault on a page that allows the access is excused once after each change of protection.
    pub(crate) fn late_fault(&mut self) {
        let (at, thread, is_write) = (self.any_bytes().start, self.rng.usize(..2), self.rng.bool());
        if !self.pages()[at / PAGE].allows(is_write) {
            return;
        }
        let fault = Fault { address: at, is_write: Some(is_write), thread };
        let changes = Some(self.kernel().changes);
        let has_changed = std::mem::replace(&mut self.excused_at[thread], changes) != changes;
        let [first, second] = [(); 2].map(|()| self.guard.fault(at, fault, Stance::Wait));
        assert!(matches!(first, Decision::Proceed) || !has_changed);
        assert!(matches!(second, Decision::Foreign));
    }

    /// Stages a send, in one of the three ways.
    pub(crate) fn copy_out(&mut self) {
        let (bytes, way, mut copy) = (self.any_bytes(), self.rng.u8(..4), Vec::new());
        if !self.admit(&bytes, Intent::Send) {
            return;
        }
        let (memory, before) = (self.guard.memory(), self.pages());
        let pages = || self.pages()[numbers(&bytes)].to_vec();
        match way {
            0 => self.guard.read_frozen(&bytes, |views| {
                let is_excused = self.was_refused() || !self.kernel().serves_faults;
                assert!(is_excused || pages().iter().all(|page| !page.allows(true)));
                copy = gather(memory, views, &bytes);
            }),
            1 => {
                let read = self.guard.read_diverted(&bytes, || {
                    assert!(pages().iter().all(|page| page.is_diverted() && page.allows(true)));
                    copy = bytes.clone().map(|at| self.kernel().read(View::User, at)).collect();
                    Ok(())
                });
                let needs_mappings = before[numbers(&bytes)].iter().any(|it| !it.is_diverted());
                let is_too_dear = needs_mappings && !self.can_afford(&bytes);
                assert_eq!(read.is_err(), self.was_refused() || is_too_dear);
                if let Err(Refused) = read {
                    return;
                }
            }
            _ => self.guard.read(|views| copy = gather(memory, views, &bytes)),
        }
        assert_eq!(copy, self.contents[bytes]);
    }

    /// Asks the questions that change nothing.
    pub(crate) fn check_queries(&mut self) {
        let bytes = self.any_bytes();
        let after_send =
            self.rng.choice(&self.sends).map(|send| send.bytes.end..send.bytes.end + 1);
        for bytes in after_send.iter().chain([&bytes]) {
            let blocker = self.guard.send_in(bytes);
            assert_eq!(blocker.is_some(), self.is_held(bytes));
            blocker.inspect(|blocker| self.check_blocker(blocker, bytes));
        }
        if self.receives.iter().all(|receive| receive.closed.is_empty()) {
            // Such a copy holds up no other thread: the lock is free.
            self.guard.read(|_| _ = self.guard.send_in(&bytes));
        }

        let is_received = self.receives.iter().any(|receive| receive.meets(&bytes));
        let is_remapped = self.kernel().mappings > 0;
        assert_eq!(self.guard.is_plain(&bytes), !is_received && !is_remapped);

        let (at, intent, pages) = (bytes.start, self.rng.choice(INTENTS).unwrap(), self.pages());
        let is_clear = |at: usize| {
            let is_received = self.receives.iter().any(|receive| receive.meets(&(at..at + 1)));
            let is_held = writes(intent) && self.is_held(&(at..at + 1));
            !is_received && !is_held && !would_fault(pages[at / PAGE], intent)
        };
        let span = self.guard.clear_span(at, intent);
        if !is_clear(at) {
            return assert!(span.is_empty());
        }
        let span = span.start..span.end.min(self.contents.len());
        assert!(span.contains(&at) && span.clone().all(is_clear));
        // It may stop short only at the edge of a page, or for a writer, of a send.
        let is_edge = |at: usize| {
            let is_of_send = self.sends.iter().any(|it| it.bytes.start == at || it.bytes.end == at);
            at.is_multiple_of(PAGE) || writes(intent) && is_of_send
        };
        assert!(is_edge(span.start) || !is_clear(span.start - 1));
        assert!(is_edge(span.end) || !is_clear(span.end));
    }
}
