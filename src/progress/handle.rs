//! The untyped handle on an operation.

use std::cmp::Reverse;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::task::Waker;

use mpi::Threading;

use super::admit::reentered;
use super::operation::Operation;
use super::outcome::Outcome;
use super::pace::{BURST, spin_until, wait_in_bursts};
use super::pending::{self, LIFECYCLE};
use super::{bell, checking, driver, helpers, unseen_failures};
use crate::check::Awaited;
use crate::error::{Result, ensure};
use crate::guard::{Cancel, Decision, Intent, Polled, Slot, Stance};
use crate::lease::Region;
use crate::status::Status;
use crate::sys;
use crate::wire::{Permit, Session, are_helpers_dismissed};

/// A receive was dropped on a thread that could not cancel it. The lifecycle orders it: `Relaxed`.
static OWES_CANCELS: AtomicBool = AtomicBool::new(false);

/// Cancels the receives that were dropped where MPI could not be called.
#[inline]
pub(super) fn issue_owed_cancels(permit: &Permit) {
    if OWES_CANCELS.load(Ordering::Relaxed) {
        issue_cancels(permit);
    }
}

#[cold]
fn issue_cancels(permit: &Permit) {
    OWES_CANCELS.store(false, Ordering::Relaxed);
    for slot in LIFECYCLE.pending() {
        // Whoever is working on it may have looked before the cancel was asked for.
        if let Polled::Busy | Polled::Reentered =
            pending::poll_if(permit, slot, 1, |_, has_handle| !has_handle)
        {
            OWES_CANCELS.store(true, Ordering::Relaxed);
        }
    }
}

/// Cancels the receive into `region`, which no one will read, unless it still has a handle.
pub(crate) fn cancel_orphan(region: &Region) {
    let receiver = || match region.guard().access(&(0..1), Intent::Read, Stance::Wait) {
        Decision::Wait(blocker) => Some(blocker.label.slot),
        _ => None,
    };
    let Some(slot) = receiver() else { return };
    let Some(permit) = session().ok().and_then(Session::enter_unasked) else { return };
    spin_until(|| {
        let polled = pending::poll_if(&permit, slot, 1, |operation, has_handle| {
            // It may have ended since, and another operation taken its slot.
            let is_orphan = !has_handle && receiver() == Some(slot);
            if is_orphan {
                operation.cancel(&permit, Cancel::Requested);
            }
            is_orphan
        });
        (!matches!(polled, Polled::Busy)).then_some(())
    });
}

fn collect_brief(slot: Slot) -> Option<Option<Status>> {
    /// A few round trips' worth. Other threads find the operation busy meanwhile.
    const TESTS: u32 = 256;
    let permit = Session::get()?.enter().ok()?;
    issue_owed_cancels(&permit);
    let status = pending::collect_brief(&permit, slot, TESTS)?;
    // Its end may have run code of the program that dropped a receive.
    issue_owed_cancels(&permit);
    pending::tidy(&permit);
    Some(status)
}

const WAITS_FOR: &str = "waits for";

/// Dropping it parks the operation.
#[derive(Debug)]
pub(crate) struct Handle {
    /// `None` for an operation that succeeded as it started, or has been collected.
    slot: Option<Slot>,
    /// One word, because a handle is moved just after it is made, in wide words.
    flags: u32,
}

const IS_BRIEF: u32 = 1;
const CANCELS_ON_DROP: u32 = 2;
const WAS_AWAITED: u32 = 4;
/// The other bits say when the operation started: `CHOICES` as it was then.
const ONE_CHOICE: u32 = 8;

/// Grows, and wraps, each time that one operation is chosen among several. It only steers that
/// choice: `Relaxed`.
static CHOICES: AtomicU32 = AtomicU32::new(0);

impl Handle {
    /// For an operation that succeeded as it started.
    #[inline]
    pub(crate) fn complete() -> Self {
        Self { slot: None, flags: CHOICES.load(Ordering::Relaxed) }
    }

    /// Stands for no operation, which is complete.
    pub(crate) fn none() -> &'static Self {
        static NONE: Handle = Handle { slot: None, flags: 0 };
        &NONE
    }

    #[inline]
    pub(super) fn new(slot: Slot, is_brief: bool) -> Self {
        let brief = if is_brief { IS_BRIEF } else { 0 };
        Self { slot: Some(slot), flags: CHOICES.load(Ordering::Relaxed) | brief }
    }

    /// Has dropping the handle cancel the operation's receives.
    #[inline]
    pub(crate) fn cancelling_on_drop(mut self) -> Self {
        self.flags |= CANCELS_ON_DROP;
        self
    }

    #[inline]
    fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    /// Whether the outcome has yet to be collected.
    pub(crate) fn is_pending(&self) -> bool {
        self.slot.is_some()
    }

    /// Whether the operation is complete. A thread that may not call MPI can only learn that it is.
    fn is_complete(&self, permit: &Result<Permit>) -> Result<bool> {
        let Some(slot) = self.slot else { return Ok(true) };
        let polled = match permit {
            Ok(permit) => pending::poll(permit, slot, 1),
            Err(_) if LIFECYCLE.is_complete(slot) => Polled::Complete,
            Err(error) => return Err(error.clone()),
        };
        Ok(matches!(polled, Polled::Complete))
    }

    /// The outcome, once there is one. The handle must not be used again after that.
    pub(crate) fn try_finish(&mut self) -> Option<Result<Outcome>> {
        self.slot.map_or(Some(Ok(Outcome::Nothing)), |slot| self.collect(slot, 1))
    }

    #[inline]
    pub(crate) fn wait(&mut self) -> Result<Outcome> {
        self.wait_briefly().map_or_else(|| self.wait_long(), |status| Ok(status.into()))
    }

    /// As `wait`, if the operation is over already, or is brief and succeeds within a moment. That
    /// gives the status of a receive.
    #[inline(always)]
    pub(crate) fn wait_briefly(&mut self) -> Option<Option<Status>> {
        let Some(slot) = self.slot else { return Some(None) };
        let status = if self.has(IS_BRIEF) { collect_brief(slot) } else { None }?;
        self.slot = None;
        Some(status)
    }

    /// As `wait`, once `wait_briefly` has been tried.
    pub(crate) fn wait_long(&mut self) -> Result<Outcome> {
        let Some(slot) = self.slot else { return Ok(Outcome::Nothing) };
        let describe = |permit: &Permit| Some(vec![checking::awaited(permit, slot, &WAITS_FOR)?]);
        wait_in_bursts(describe, || self.collect(slot, BURST))
    }

    #[inline(always)]
    fn collect(&mut self, slot: Slot, tests: u32) -> Option<Result<Outcome>> {
        let ending = match session().and_then(Session::enter) {
            Ok(permit) => {
                issue_owed_cancels(&permit);
                pending::post_next(&permit);
                let ending = match pending::poll_with(&permit, slot, true, tests, |_, _| true) {
                    Polled::Over(ending) => ending,
                    Polled::Reentered if tests > 1 => return Some(Err(reentered("an operation"))),
                    _ => return None,
                };
                self.slot = None;
                // Its end may have run code of the program that dropped a receive.
                issue_owed_cancels(&permit);
                pending::tidy(&permit);
                ending
            }
            Err(_) if !sys::is_forked_child() && LIFECYCLE.is_complete(slot) => {
                self.slot = None;
                LIFECYCLE.abandon(slot)?
            }
            Err(error) => return Some(Err(error)),
        };
        Some(ending.map_err(|failure| failure.give()))
    }

    /// Has the guard look after an output that only this handle's ownership did. That fails in
    /// code that MPI has called back while it works on this very operation.
    #[cold]
    pub(crate) fn guard_output(&self) {
        let Some(slot) = self.slot.filter(|_| !sys::is_forked_child()) else { return };
        let claim = |operation: &mut Box<Operation>, _, _| {
            operation.claim_late(slot);
            None
        };
        while matches!(LIFECYCLE.poll(slot, sys::thread_token(), false, claim), Polled::Busy) {
            std::thread::yield_now();
        }
    }

    /// Has `waker` woken when it is worth calling `try_finish` again.
    pub(crate) fn watch(&mut self, waker: &Waker) {
        let session =
            session().ok().filter(|it| !are_helpers_dismissed() && helpers::start_driver(it));
        let (Some(slot), Some(session)) = (self.slot, session) else { return waker.wake_by_ref() };
        let is_new = !self.has(WAS_AWAITED);
        self.flags |= WAS_AWAITED;
        if session.threading() != Threading::Multiple
            && let Ok(permit) = session.enter()
        {
            driver::poll_for_tasks(&permit, slot, is_new);
        }
        LIFECYCLE.watch(slot, waker.clone());
        bell::ring();
    }

    /// Cancels the receives. Those that it stops are left out of the statuses.
    pub(crate) fn cancel(&self) {
        if let (Some(slot), Ok(_)) = (self.slot, session()) {
            LIFECYCLE.cancel(slot, Cancel::Requested);
        }
    }

    fn abandon(&self, slot: Slot) {
        let Ok(session) = session() else { return };
        if self.has(CANCELS_ON_DROP) {
            self.cancel();
            // Now if possible, before it takes a message that is meant for a later receive.
            let polled = session.enter_unasked().map(|permit| {
                spin_until(|| {
                    Some(pending::poll(&permit, slot, 1)).filter(|it| !matches!(it, Polled::Busy))
                })
            });
            if matches!(polled, None | Some(Polled::Reentered)) {
                OWES_CANCELS.store(true, Ordering::Relaxed);
            }
        }
        if let Some(Err(failure)) = LIFECYCLE.abandon(slot) {
            unseen_failures::discard(&failure);
        }
    }
}

impl Drop for Handle {
    #[inline]
    fn drop(&mut self) {
        if let Some(slot) = self.slot {
            self.abandon(slot);
        }
    }
}

/// The session that a handle came from, even after finalize.
#[inline]
fn session() -> Result<&'static Session> {
    ensure!(!sys::is_forked_child(), WrongThread, "a forked child cannot call MPI");
    Ok(Session::get().expect("an operation has been started"))
}

/// For the check: what would complete any of `handles`.
pub(crate) fn awaited(permit: &Permit, handles: &[&Handle]) -> Option<Vec<Awaited>> {
    handles.iter().map(|handle| checking::awaited(permit, handle.slot?, &WAITS_FOR)).collect()
}

/// The positions of `handles`, from the one that was started first. Choosing in that order starves
/// none, however quickly the program replaces the ones that it is given.
pub(crate) fn oldest_first(handles: &[&Handle]) -> Vec<usize> {
    let now = CHOICES.fetch_add(ONE_CHOICE, Ordering::Relaxed);
    let age = |handle: &Handle| now.wrapping_sub(handle.flags & !(ONE_CHOICE - 1));
    let mut positions: Vec<usize> = (0..handles.len()).collect();
    positions.sort_by_key(|&position| Reverse(age(handles[position])));
    positions
}

/// The positions of up to `limit` complete operations among `handles`.
pub(crate) fn completed(handles: &[&Handle], limit: usize) -> Result<Vec<usize>> {
    // MPI may not have been started then.
    if Session::get().is_none() || handles.is_empty() {
        return Ok((0..handles.len()).take(limit).collect());
    }
    let permit = session()?.enter();
    permit.iter().for_each(issue_owed_cancels);
    permit.iter().for_each(pending::post_next);
    let position_if_complete = |(position, handle): (usize, &&Handle)| {
        handle.is_complete(&permit).map(|done| done.then_some(position)).transpose()
    };
    handles.iter().enumerate().filter_map(position_if_complete).take(limit).collect()
}
