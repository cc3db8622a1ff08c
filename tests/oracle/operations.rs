//! The steps of operations: claims, closing, releases and moving to other memory.

use crate::accesses::gather;
use crate::buffer::{Buffer, Receive, Send, meet};
use crate::guard::{Closing, Intent, Refresh, Runs, Span, View, Views, pages_around, pages_within};
use crate::memory::{PAGE, Simulated, numbers, seam_after};

/// Writes `contents[bytes]` through the views that the guard names.
fn scatter(memory: &Simulated, views: &Views<'_>, bytes: Span, contents: &[u8]) {
    views.for_each_piece(bytes, |view, piece| {
        piece.for_each(|at| memory.kernel().write(view, at, contents[at]));
    });
}

impl Buffer {
    pub(crate) fn can_afford(&self, bytes: &Span) -> bool {
        self.kernel().has_mappings_to_spare || self.sends.iter().any(|send| send.bytes == *bytes)
    }

    fn diverted(&self) -> Vec<bool> {
        self.pages().iter().map(|page| page.is_diverted()).collect()
    }

    /// The pages of `bytes`. The last ones may take the unused rest of a huge page with them.
    fn pages_for(&mut self, bytes: &Span) -> Span {
        let pages = pages_around(bytes, PAGE);
        let is_huge = pages.end >= self.in_use && self.rng.bool();
        if is_huge { pages.start..self.contents.len() } else { pages }
    }

    fn any_refresh(&mut self, bytes: &Span) -> Refresh {
        let choices = [None, Some(pages_within(bytes, PAGE)), Some(pages_around(bytes, PAGE))];
        Refresh { rejoin: self.rng.choice(choices).unwrap(), may_copy: self.rng.bool() }
    }

    /// Whether a send reads one of `bytes` that has been written since.
    fn is_needed_as_it_was(&self, bytes: &Span) -> bool {
        let kernel = self.kernel();
        let mut sent = self.sends.iter().flat_map(|send| send.bytes.clone());
        sent.any(|at| bytes.contains(&at) && kernel.peek(at) != kernel.wire[at])
    }

    fn can_rejoin(&self, bytes: &Span) -> bool {
        numbers(bytes).all(|number| self.users(number).1 == 0)
            && !self.receives.iter().any(|receive| receive.is_direct && receive.meets(bytes))
            && !self.sends.iter().any(|send| send.is_overtaken && meet(&send.bytes, bytes))
            && !self.is_needed_as_it_was(bytes)
            && self.kernel().serves_faults
    }

    /// Whether the wire view of `bytes` can be brought up to date, if the memory refuses nothing.
    /// It clears the pages that then rejoin in `diverted`.
    fn foresee_refresh(&mut self, bytes: &Span, terms: &Refresh, diverted: &mut [bool]) -> bool {
        let has_mappings = self.kernel().mappings > 0;
        if let Some(pages) = terms.rejoin.as_ref().filter(|_| has_mappings) {
            let diverts = self.kernel().diverts - self.tidied_at;
            let is_short = !self.kernel().has_mappings_to_spare;
            let tidies = diverts >= self.distinct_sends().max(64) || diverts > 0 && is_short;
            self.tidied_at += if tidies { diverts } else { 0 };
            let candidates = if tidies { 0..diverted.len() } else { numbers(pages) };
            let candidates: Vec<usize> = candidates.filter(|number| diverted[*number]).collect();
            for run in candidates.chunk_by(|a, b| a + 1 == *b) {
                if self.can_rejoin(&(run[0] * PAGE..(run[0] + run.len()) * PAGE)) {
                    run.iter().for_each(|number| diverted[*number] = false);
                }
            }
        }
        !diverted[numbers(bytes)].contains(&true)
            || terms.may_copy && !self.is_needed_as_it_was(bytes)
    }

    pub(crate) fn start_send(&mut self) {
        let repeated = self.rng.choice(&self.sends).map(|send| send.bytes.clone());
        let repeated = repeated.filter(|bytes| bytes.end <= self.in_use && self.rng.u8(..4) == 0);
        let bytes = repeated.unwrap_or_else(|| self.any_bytes());
        if !self.admit(&bytes, Intent::Send) {
            return;
        }
        match self.rng.u8(..5) {
            0 => self.snapshot(bytes),
            _ => self.protected_send(bytes),
        }
    }

    pub(crate) fn protected_send(&mut self, bytes: Span) {
        let (label, pages, terms) =
            (self.new_label(), self.pages_for(&bytes), self.any_refresh(&bytes));
        let mut diverted = self.diverted();
        let is_fresh = self.foresee_refresh(&bytes, &terms, &mut diverted);
        let protects = numbers(&pages).any(|n| !diverted[n] && self.users(n) == (0, 0));
        let can_protect = !protects || self.kernel().serves_faults;
        let is_possible = is_fresh && can_protect && self.can_afford(&bytes);

        let claim = self.guard.claim_send(bytes.clone(), pages.clone(), &terms, label);
        if !self.was_refused() {
            assert_eq!((claim.is_ok(), self.diverted()), (is_possible, diverted));
        }
        if let Ok(claim) = claim {
            let message = self.contents[bytes.clone()].to_vec();
            self.sends.push(Send { claim, label, bytes, pages, message, is_overtaken: false });
        }
    }

    fn snapshot(&mut self, bytes: Span) {
        let (label, may_copy, mut diverted) = (self.new_label(), self.rng.bool(), self.diverted());
        let is_fresh =
            self.foresee_refresh(&bytes, &Refresh { rejoin: None, may_copy }, &mut diverted);
        let is_affordable = !diverted[numbers(&bytes)].contains(&false) || self.can_afford(&bytes);
        let is_of_one_moment = may_copy || bytes.end <= seam_after(bytes.start);
        let is_possible = is_fresh && is_affordable && is_of_one_moment;

        let claim = self.guard.claim_diverted(bytes.clone(), may_copy, label);
        assert_eq!(claim.is_ok(), is_possible && !self.was_refused());
        if let Ok(claim) = claim {
            let (pages, message) =
                (pages_around(&bytes, PAGE), self.contents[bytes.clone()].to_vec());
            assert!(self.pages()[numbers(&pages)].iter().all(|page| page.allows(true)));
            self.sends.push(Send { claim, label, bytes, pages, message, is_overtaken: false });
            self.overtake_sends();
        }
    }

    pub(crate) fn finish_send(&mut self) {
        let Some(index) = self.rng.choice(0..self.sends.len()) else { return };
        let (send, compare) = (self.sends.swap_remove(index), self.rng.bool());
        let was_written = !send.is_overtaken && self.contents[send.bytes] != send.message;
        let released = self.guard.release_send(send.claim, compare);
        assert_eq!(released.was_written, compare && was_written);
        assert_eq!(released.had_waiters, std::mem::take(&mut self.has_waiters));
    }

    fn any_runs(&mut self) -> Vec<Span> {
        let (mut runs, most) = (vec![self.any_bytes()], self.rng.choice([1, 1, 3, 12]).unwrap());
        while runs.len() < most {
            let start = runs[runs.len() - 1].end + self.rng.usize(1..8);
            if start >= self.in_use {
                break;
            }
            runs.push(start..self.in_use.min(start + self.rng.usize(1..=self.longest)));
        }
        runs
    }

    pub(crate) fn start_receive(&mut self) {
        let runs = self.any_runs();
        if !runs.iter().all(|run| self.admit(run, Intent::Receive)) {
            return;
        }
        let hull = runs[0].start..runs[runs.len() - 1].end;
        let terms = Some(self.any_refresh(&hull)).filter(|_| self.rng.u8(..3) > 0);
        let (label, mut diverted) = (self.new_label(), self.diverted());
        let can_be_direct = terms.as_ref().is_some_and(|terms| {
            // Only the first run's refresh rejoins.
            let copying = Refresh { rejoin: None, ..*terms };
            !runs.iter().any(|run| self.sends.iter().any(|send| meet(&send.bytes, run)))
                && self.foresee_refresh(&runs[0], terms, &mut diverted)
                && runs.iter().all(|run| self.foresee_refresh(run, &copying, &mut diverted))
        });

        let claimed =
            if runs.len() == 1 { Runs::One(hull.clone()) } else { Runs::Many(runs.clone().into()) };
        let (claim, is_direct) = self.guard.claim_receive(claimed, terms.as_ref(), label);
        if !self.was_refused() {
            assert_eq!((is_direct, self.diverted()), (can_be_direct, diverted));
        }
        self.receives.push(Receive {
            claim: Some(claim),
            label,
            runs,
            is_direct,
            closed: Vec::new(),
        });
        if self.rng.bool() {
            let margin = if self.rng.bool() { self.pages_for(&hull) } else { 0..0 };
            self.close_newest(margin);
        }
    }

    /// The pages that hold nothing of anyone else's, and those of `margin` that are not diverted.
    fn pages_to_close(&self, receive: &Receive, margin: &Span) -> Vec<usize> {
        let is_own = |page: Span| {
            receive.runs.iter().filter(|run| run.contains(&page.start)).any(|run| {
                let rest = run.end..page.end;
                let is_used = run.end < self.in_use
                    || self.sends.iter().any(|it| meet(&it.bytes, &rest))
                    || self.receives.iter().any(|it| it.meets(&rest));
                rest.is_empty() || !is_used
            })
        };
        let diverted = self.diverted();
        let is_margin = |number: usize| numbers(margin).contains(&number) && !diverted[number];
        (0..diverted.len()).filter(|&n| is_margin(n) || is_own(n * PAGE..(n + 1) * PAGE)).collect()
    }

    fn close_newest(&mut self, margin: Span) {
        let (receive, before) = (self.receives.last().unwrap(), self.pages());
        let pages = self.pages_to_close(receive, &margin);
        let can_protect =
            self.kernel().serves_faults || pages.iter().all(|n| !before[*n].allows(false));
        let is_possible = !pages.is_empty() && can_protect && self.kernel().has_mappings_to_spare;

        let closing = Closing { in_use: self.in_use, margin };
        let is_closed = self.guard.close_receive(receive.claim.as_ref().unwrap(), &closing);
        assert_eq!(is_closed, is_possible && !self.was_refused());
        if is_closed {
            assert!(pages.iter().all(|number| !self.pages()[*number].allows(false)));
            self.receives.last_mut().unwrap().closed = pages;
        }
    }

    /// The guard does not say which receives it has closed, so here the memory refuses nothing.
    pub(crate) fn close_late(&mut self) {
        let mut kernel = self.kernel();
        (kernel.refusal_rate, kernel.serves_faults, kernel.has_mappings_to_spare) = (0, true, true);
        drop(kernel);
        self.guard.close_receives(self.in_use);
        for index in 0..self.receives.len() {
            let receive = &self.receives[index];
            if receive.is_pending() && receive.closed.is_empty() {
                let pages = self.pages_to_close(receive, &(0..0));
                assert!(pages.iter().all(|number| !self.pages()[*number].allows(false)));
                self.receives[index].closed = pages;
            }
        }
    }

    /// MPI writes a part of a message.
    pub(crate) fn let_bytes_arrive(&mut self) {
        let direct = self.receives.iter().filter(|receive| receive.is_direct);
        for at in direct.flat_map(Receive::bytes) {
            if self.rng.bool() {
                self.contents[at] = self.rng.u8(..);
                self.kernel().wire[at] = self.contents[at];
            }
        }
    }

    /// The bytes that the message does not reach must keep their values.
    pub(crate) fn finish_receive(&mut self) {
        let pending: Vec<_> =
            (0..self.receives.len()).filter(|it| self.receives[*it].is_pending()).collect();
        let Some(index) = self.rng.choice(pending) else { return };
        self.let_bytes_arrive();
        let mut receive = self.receives.swap_remove(index);
        let staged = if receive.is_direct { 0 } else { self.rng.usize(..=receive.runs.len()) };
        let staged = &receive.runs[..staged];
        staged.iter().for_each(|run| self.rng.fill(&mut self.contents[run.clone()]));

        let before = self.pages();
        let failure = Some(self.new_label()).filter(|_| self.rng.u8(..6) == 0);
        let released =
            self.guard.release_receive(receive.claim.take().unwrap(), failure, |views| {
                staged.iter().for_each(|run| {
                    scatter(self.guard.memory(), views, run.clone(), &self.contents)
                });
            });
        assert_eq!(released.had_waiters, std::mem::take(&mut self.has_waiters));
        assert!(released.successor.is_none() && !released.was_written);
        for (number, page) in self.pages().into_iter().enumerate() {
            let is_own = page.is_diverted() && receive.meets(&(number * PAGE..(number + 1) * PAGE));
            let is_kept = page.protection == before[number].protection;
            assert!(is_kept || is_own || self.users(number).1 == 0, "page {number} was opened");
        }
        if let Some(label) = failure {
            self.receives.push(Receive { label, is_direct: false, closed: Vec::new(), ..receive });
        }
    }

    /// Moves to larger memory, where the pending receives must arrive.
    pub(crate) fn reallocate(&mut self) -> Self {
        let mut new = Self::new(self.contents.len() + PAGE, self.rng.fork());
        new.in_use = self.in_use;
        new.last_label = self.last_label;
        let mut copied = Vec::new();
        self.guard.hand_over(&new.guard, self.in_use, |view, piece| {
            for at in piece {
                new.contents[at] = self.contents[at];
                new.guard.memory().kernel().write(View::User, at, self.kernel().read(view, at));
                copied.push(at);
            }
        });
        assert!(copied.into_iter().eq((0..self.in_use).filter(|at| !self.is_arriving(*at))));

        self.let_bytes_arrive();
        for mut receive in std::mem::take(&mut self.receives) {
            if let Some(claim) = receive.claim {
                let released = self.guard.release_receive(claim, None, |_| {});
                let (claim, runs) = released.successor.expect("the buffer has moved");
                assert_eq!(runs.as_slice(), receive.runs);
                for run in &receive.runs {
                    let mut arrived = Vec::new();
                    self.guard.read(|views| arrived = gather(self.guard.memory(), views, run));
                    assert_eq!(arrived, self.contents[run.clone()]);
                }
                self.has_waiters = false;
                receive.claim = Some(claim);
            } else {
                let runs = receive.runs.clone();
                self.receives.push(Receive { claim: None, runs, closed: Vec::new(), ..receive });
            }
            new.receives.push(Receive { is_direct: false, closed: Vec::new(), ..receive });
        }
        new.check();
        new
    }
}
