//! A change of phase: complete this rank's operations, and wait until every rank wishes the same.

use std::cell::Cell;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::departure::{Departure, Reason};
use super::member::{Member, Standing};
use super::phase::Phase;
use super::pulse::{Beat, Pulse};
use super::registry;
use crate::config::SETTINGS;
use crate::error::{Error, Result};
use crate::guard::{Access, Attendance, Boards, Meeting, word};
use crate::label::Call;
use crate::progress::{enter, spin_until, wait_until};
use crate::sys::{lock, thread_token};
use crate::wire::Permit;

/// What the program is told, and what the other ranks are.
pub(super) type Failure = (Error, Departure);

impl Member {
    /// After a failure, the rank must leave the window.
    pub(super) fn meet(&self, wish: Phase, call: Call) -> Result<(), Failure> {
        match self.attend(wish, call) {
            Ok(None) => Ok(()),
            Ok(Some(departure)) => Err((departure.error(call.name), departure)),
            Err(error) => Err((error, Departure::of(self.rank, Reason::Failed))),
        }
    }

    /// `Some` if the ranks will never all come.
    fn attend(&self, wish: Phase, call: Call) -> Result<Option<Departure>> {
        drop(enter()?);
        if !lock(&self.places).is_empty() {
            return Ok(Some(Departure::of(self.rank, Reason::ForgotLock)));
        }
        let number = self.meetings.load(Ordering::Relaxed) + 1;
        self.meetings.store(number, Ordering::Relaxed);
        self.thread.store(thread_token(), Ordering::Relaxed);
        if let Some(watch) = &self.watch {
            let told = watch.post(&enter()?, number);
            told.into_iter().try_for_each(|rank| {
                self.link.access(rank, word::LETTERS + number % 2, Access::Add(1)).map(drop)
            })?;
        }
        self.complete(None)?;
        self.link.sync()?;

        let mut meeting = Meeting::new(self.rank, self.lens.len(), number, wish as u8);
        let (mut pulse, awaited) = (Pulse::new(&self.link), Cell::new(self.rank));
        let describe =
            |_: &Permit| Some(vec![self.watch.as_ref()?.awaits_rank(awaited.get(), call)]);
        let mut poll = || -> Result<Option<Option<Departure>>> {
            let waited = match pulse.beat() {
                Beat::Rest => return Ok(None),
                Beat::Poll => None,
                Beat::Ask(waited) => Some(waited),
            };
            let attendance = if waited.is_some() {
                meeting.inquire(&self.link)
            } else {
                meeting.poll(&self.link)
            }?;
            Ok(match attendance {
                Attendance::Complete => Some(None),
                Attendance::Departed(_, word) => Some(Some(Departure::from_word(word))),
                Attendance::Differs(rank, its_wish) => {
                    let parties = [(self.rank, wish), (rank, Phase::from_code(its_wish))];
                    Some(Some(Departure::between(Reason::OtherPhase, parties)))
                }
                Attendance::WaitsFor(rank) => {
                    awaited.set(rank);
                    let is_elsewhere =
                        waited.map_or(Ok(false), |it| self.is_elsewhere(rank, number, it))?;
                    // It may have come here first.
                    let is_lost = is_elsewhere && meeting.poll(&self.link)? == attendance;
                    is_lost.then(|| {
                        Some(Departure::between(
                            Reason::OtherWindow,
                            [(self.rank, wish), (rank, wish)],
                        ))
                    })
                }
            })
        };
        let departure = wait_until(describe, || poll().transpose())?;
        if departure.is_none() {
            self.link.sync()?;
            self.judge(number)?;
        } else if departure.is_some_and(|it| it.reason == Reason::OtherWindow) {
            // This rank may have heard of it early, and one in the other window may wait for just this one.
            self.link.access(self.rank, word::WAITING, Access::Store(number))?;
        }
        Ok(departure)
    }

    /// Whether `rank` waits for this one in another window, which is also this thread's.
    ///
    /// A window that has just been handed to another thread looks the same for a moment, so this is
    /// asked only past the patience.
    #[cold]
    fn is_elsewhere(&self, rank: usize, number: usize, waited: Duration) -> Result<bool> {
        registry::settle_debts(&enter()?);
        if waited < SETTINGS.get().patience {
            return Ok(false);
        }
        let mut siblings = registry::all();
        siblings
            .retain(|it| it.id != self.id && it.thread.load(Ordering::Relaxed) == thread_token());
        // A thread that has only this window keeps no rank waiting in another.
        if !siblings.is_empty() {
            self.link.access(self.rank, word::WAITING, Access::Store(number))?;
        }
        for sibling in siblings {
            if let Some(rank) = sibling.processes.iter().position(|it| *it == self.processes[rank])
                && let Ok(standing) = sibling.standing.try_lock()
                && *standing == Standing::Present
                && sibling.link.access(rank, word::WAITING, Access::Load)?
                    > sibling.meetings.load(Ordering::Relaxed)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Has the check look at what the others did to this rank's elements, before the program does.
    fn judge(&self, number: usize) -> Result<()> {
        let Some(watch) = &self.watch else { return Ok(()) };
        let letters = self.link.access(self.rank, word::LETTERS + number % 2, Access::Load)?;
        spin_until(|| {
            enter().map(|permit| watch.judge(&permit, number, letters).then_some(())).transpose()
        })
    }
}
