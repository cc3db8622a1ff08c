//! Lets an access by safe code, or a new operation, at bytes that may be in flight.

use std::cell::Cell;
use std::panic::Location;
use std::sync::Arc;

use super::linger::Describe;
use super::pace::{BURST, wait_in_bursts};
use super::waiter::{Origin, Waiter};
use super::{checking, helpers, pending, user_line};
use crate::check::Awaited;
use crate::config::OnConflict;
use crate::error::{Error, ErrorKind, Result};
use crate::guard::{Blocker, Decision, Intent, Polled, Slot, Span, Stance};
use crate::lease::{Claimant, Region, Selection, SliceRecord};
use crate::sys;
use crate::wire::{Permit, Session, library};

type Site = &'static Location<'static>;

/// Returns once `intent` is allowed on `bytes`, by waiting or by diverting as the policy says.
///
/// # Errors
/// If a receive into the bytes has failed unseen, or for [`Intent::Receive`], if another receive
/// holds them past the patience.
#[inline]
pub(crate) fn admit(region: &Region, bytes: &Span, intent: Intent, site: Site) -> Result<()> {
    if bytes.is_empty() || region.is_clear_for(intent) || region.guard().is_plain(bytes) {
        return Ok(());
    }
    contend(region, bytes, intent, site)
}

/// As `admit`, for each run of a selection of elements of `size`.
#[inline(always)]
pub(crate) fn admit_all(
    region: &Region,
    selection: &Selection<'_>,
    size: usize,
    intent: Intent,
    site: Site,
) -> Result<()> {
    if region.is_clear_for(intent) {
        Ok(())
    } else {
        admit_runs(region, selection, size, intent, site)
    }
}

fn admit_runs(
    region: &Region,
    selection: &Selection<'_>,
    size: usize,
    intent: Intent,
    site: Site,
) -> Result<()> {
    let hull = selection.hull();
    let hull = hull.start * size..hull.end * size;
    if selection.is_contiguous() {
        return admit(region, &hull, intent, site);
    }
    let holds = |outer: &Span, inner: &Span| outer.start <= inner.start && inner.end <= outer.end;
    let mut clear = region.guard().clear_span(hull.start, intent);
    if holds(&clear, &hull) {
        return Ok(());
    }
    selection.try_for_each_run(|run| {
        let bytes = run.start * size..run.end * size;
        if !holds(&clear, &bytes) {
            clear = region.guard().clear_span(bytes.start, intent);
        }
        if holds(&clear, &bytes) { Ok(()) } else { admit(region, &bytes, intent, site) }
    })
}

/// An access that is waiting, as the check sees it.
struct Access {
    site: Site,
    intent: Intent,
    may_poll: bool,
    /// The operation that it waits for, if that writes the bytes.
    receive: Cell<Option<Slot>>,
}

impl Describe for &Access {
    fn awaited(&self, permit: &Permit) -> Option<Vec<Awaited>> {
        // Any other wait ends after the patience.
        let slot = self.receive.get().filter(|_| self.intent != Intent::Receive)?;
        let place = user_line::describe(self.site);
        let how = format_args!("has an access {place} that waits for");
        Some(vec![checking::awaited(permit, slot, &how)?])
    }

    fn may_call(&self) -> bool {
        self.may_poll || self.receive.get().is_some()
    }
}

fn contend(region: &Region, bytes: &Span, intent: Intent, site: Site) -> Result<()> {
    let session = Session::get().expect("an operation has claimed this buffer");
    // Starting an operation is an MPI call that the program asked for.
    let may_poll = matches!(intent, Intent::Send | Intent::Receive) || session.may_call_unasked();
    let (mut waiter, mut polled) = (Waiter::default(), None);
    let access = Access { site, intent, may_poll, receive: Cell::new(None) };
    wait_in_bursts(&access, || {
        let stance = match waiter.stance(region.policy(), may_poll, polled.is_some()) {
            // A receive has no need of the pages that a send reads: it can be staged.
            Stance::Wait if intent == Intent::Receive && polled.is_some() => Stance::Divert,
            stance => stance,
        };
        let decision = region.guard().access(bytes, intent, stance);
        let blocker = match &decision {
            Decision::Proceed => return Some(Ok(())),
            Decision::Failed(Claimant { failure, .. }) => {
                return failure.as_ref()?.give_once().map(Err);
            }
            Decision::Wait(blocker) => Some(blocker),
            _ => None,
        };
        // Only an operation that is still pending after a poll makes this a wait.
        if blocker.is_none_or(|blocker| polled == Some(blocker.label.slot)) {
            waiter.observe(&decision, bytes.start, Origin::Safe(site));
        }
        let Some(Blocker { label: Claimant { label, slot, .. }, is_receive, .. }) = blocker else {
            return Some(Ok(()));
        };
        if intent == Intent::Receive && *is_receive && waiter.is_overdue() {
            let message = format_args!("the receive overlaps a pending {label}");
            return Some(Err(Error::new(ErrorKind::Overlap, message)));
        }
        if *is_receive && let Err(error) = session.check_not_under_lock() {
            return Some(Err(error));
        }
        polled = Some(*slot);
        access.receive.set(polled.filter(|_| *is_receive));
        // There is no way round a receive, so waiting for one counts as asking for MPI.
        let permit = (may_poll || *is_receive)
            .then(|| session.may_call().then(|| session.enter().ok()))???;
        pending::post_next(&permit);
        match pending::poll(&permit, *slot, BURST) {
            Polled::Reentered if *is_receive => return Some(Err(reentered(label))),
            Polled::Pending
                if waiter.wants_sign() && pending::has_unreceived_message(&permit, *slot) =>
            {
                waiter.note_unreceived_message();
            }
            _ => {}
        }
        None
    })
}

#[cold]
pub(super) fn reentered(operation: impl std::fmt::Display) -> Error {
    let message = format_args!(
        "code that MPI calls back while it works on {operation} cannot wait for that operation"
    );
    Error::new(ErrorKind::Unsupported, message)
}

/// Readies `bytes`, which can be read, for a slice that the program may give to plain rsmpi.
pub(crate) fn ready_for_slice(region: &Region, record: &SliceRecord, bytes: &Span) {
    let session = Session::get();
    if sys::is_forked_child() || session.is_some_and(|_| !library().registers_memory) {
        return record.note_slice(true);
    }
    let is_idle = region.is_clear_for(Intent::Write);
    let held = region.hold_mappings();
    record.note_slice(is_idle);
    drop(held);
    if is_idle || bytes.is_empty() || region.policy() == OnConflict::Abort {
        return;
    }
    // A send that has been received must not keep the pages read-only, which cannot be registered.
    let Some(permit) = session.and_then(Session::enter_unasked) else { return };
    while let Some(send) = region.guard().send_in(bytes)
        && matches!(pending::poll(&permit, send.label.slot, 2), Polled::Complete)
    {}
}

/// Has the receives of a buffer whose pointer is being handed out hold raw accesses.
#[cold]
pub(crate) fn expose(region: &Arc<Region>, in_use: usize) {
    if !sys::is_forked_child() {
        region.expose(in_use, || _ = Session::get().map(helpers::arm));
    }
}
