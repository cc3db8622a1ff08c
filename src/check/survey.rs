//! A rank that has long been waiting asks the others what they wait for. If that looks like a
//! deadlock, it asks again, and believes only those that have not moved.
//!
//! A rank that is asked holds its own questions back, so that there is about one survey at a time.

use std::collections::BTreeSet;
use std::time::Instant;

use mpi::Rank;

use super::alarm;
use super::judge::deadlock::{self, Blocked, Survey};
use super::letters::{Finding, Letter};
use super::post::post;
use super::waits::{self, patience};
use crate::wire::Permit;

const CERTAIN: &str = "deadlock: none of these ranks can go on";
const UNCERTAIN: &str = "warning: these ranks wait for each other, and only another thread or task of theirs can end that";

pub(super) struct Surveyor {
    not_before: Option<Instant>,
    /// Those that have yet to answer some round. They are not asked again until they have.
    silent: BTreeSet<Rank>,
    rounds: u64,
    round: Option<Round>,
    /// The first round's answers, once they look like a deadlock.
    first: Option<Survey>,
}

struct Round {
    ends: Instant,
    missing: usize,
    answers: Survey,
}

/// Low ranks go first.
fn turn() -> std::time::Duration {
    patience().mul_f64(0.25 * f64::from(post().rank) / f64::from(post().size))
}

impl Surveyor {
    pub(super) const fn new() -> Self {
        Self { not_before: None, silent: BTreeSet::new(), rounds: 0, round: None, first: None }
    }

    pub(super) fn answer(&mut self, permit: &Permit, asker: Rank, round: u64) {
        if asker != post().rank && self.first.is_none() {
            self.not_before = Some(Instant::now() + patience() / 2 + turn());
        }
        let blocked = if alarm::is_raised() { None } else { waits::blocked(permit) };
        post().send_letter(permit, asker, &Letter::Answer { round, blocked });
    }

    pub(super) fn note_answer(&mut self, sender: Rank, round: u64, blocked: Option<Blocked>) {
        self.silent.remove(&sender);
        if let Some(current) = self.round.as_mut().filter(|_| round == self.rounds) {
            current.missing -= 1;
            current.answers.extend(blocked.map(|blocked| (sender, blocked)));
        }
    }

    pub(super) fn advance(&mut self, permit: &Permit) {
        let now = Instant::now();
        if let Some(round) = self.round.take_if(|it| it.missing == 0 || now >= it.ends) {
            return self.conclude(permit, round.answers);
        }
        if self.round.is_some() || self.not_before.is_some_and(|time| now < time) {
            return;
        }
        let ranks: Vec<Rank> = match &self.first {
            Some(first) => first.keys().copied().collect(),
            None if waits::waited().is_some_and(|waited| waited >= patience() / 2 + turn()) => {
                (0..post().size).collect()
            }
            None => return,
        };
        self.rounds += 1;
        let asked: Vec<Rank> = ranks.into_iter().filter(|rank| self.silent.insert(*rank)).collect();
        for rank in &asked {
            post().send_letter(permit, *rank, &Letter::Question { round: self.rounds });
        }
        self.round = Some(Round {
            ends: now + patience() / 4,
            missing: asked.len(),
            answers: Survey::new(),
        });
    }

    fn conclude(&mut self, permit: &Permit, answers: Survey) {
        let Some(first) = self.first.take() else {
            let is_suspect = !deadlock::stuck(&answers, |_| true).is_empty();
            self.not_before = Some(Instant::now() + patience() / if is_suspect { 8 } else { 4 });
            self.first = is_suspect.then_some(answers);
            return;
        };
        self.not_before = Some(Instant::now() + patience() / 4);
        let survey = deadlock::unchanged(&first, answers);
        let certain = deadlock::stuck(&survey, |blocked| blocked.calm.is_some());
        let possible = deadlock::stuck(&survey, |_| true);
        let finding = match (certain.is_empty(), possible.is_empty()) {
            (false, _) => Finding::Deadlock { text: deadlock::explain(CERTAIN, &survey, &certain) },
            (_, false) => {
                Finding::Warning { text: deadlock::explain(UNCERTAIN, &survey, &possible) }
            }
            _ => return,
        };
        // It has just answered, so it is listening. Another survey would choose the same.
        let editor = *possible.first().expect("the certain ones are among them");
        post().send_letter(permit, editor, &Letter::Alarm { finding });
    }
}
