//! How an operation starts: lease its parts, make its MPI calls, park it.

use std::cell::Cell;

use mpi::Threading;

use super::admit::{admit, admit_all};
use super::call_context::Launch;
use super::handle::Handle;
use super::operation::{Family, Operation, Plan, Remains};
use super::pending::{self, LIFECYCLE};
use super::{bell, helpers};
use crate::error::{ErrorKind, Result};
use crate::guard::{Cancel, Intent, Slot};
use crate::lease::{BriefInput, BriefOutput, NO_INPUT, NO_OUTPUT, Part, Terms, limit_for};
use crate::sys;
use crate::wire::{Permit, least_quick_sub_block, library};

thread_local! {
    /// A finished operation for this thread's next brief send. One that is complete at once thus
    /// takes no lock at all.
    static SPARE: Cell<Option<Box<Operation>>> = const { Cell::new(None) };
}

/// Starts an operation that reads `input` and writes `output`, with the calls in `start`.
#[inline(always)]
pub(crate) fn launch(
    permit: &Permit,
    plan: &Plan,
    input: Option<&mut Part<'_>>,
    output: Option<&mut Part<'_>>,
    start: impl FnOnce(&mut Launch<'_>) -> Result<()>,
) -> Result<Handle> {
    input.iter().try_for_each(|part| wait_for_part(permit, plan, part, Intent::Send))?;
    output.iter().try_for_each(|part| wait_for_part(permit, plan, part, Intent::Receive))?;
    let (slot, spare) = LIFECYCLE.begin(sys::thread_token());
    let mut operation = Operation::new(permit, spare, plan);
    let lens = [input.as_ref().map_or(0, |it| it.len()), output.as_ref().map_or(0, |it| it.len())];
    let mut lend = |part: &mut Part<'_>| lease(permit, plan, lens, &mut operation, slot, part);
    let leased = input.map_or(Ok(()), &mut lend).and_then(|()| output.map_or(Ok(()), lend));
    let (input, output) = (operation.input().address(), operation.output().address());
    let (layout, output_len) = (plan.layout, operation.output().len());
    // SAFETY: the leases gave those addresses.
    let mut launch =
        unsafe { Launch::new(permit, &mut operation, layout, [input, output], output_len) };
    let started = leased.and_then(|()| start(&mut launch));
    conclude(permit, slot, operation, started)
}

/// As `launch`, for brief parts, of which there must be one, and a `start` that makes one request
/// and has nothing kept, unless it postpones that request.
///
/// # Safety
/// The elements must be those of the plan's layout, which must be dense.
#[inline(always)]
pub(crate) unsafe fn launch_brief(
    permit: &Permit,
    plan: &Plan,
    input: Option<BriefInput<'_>>,
    output: Option<BriefOutput<'_>>,
    start: impl FnOnce(&mut Launch<'_>) -> Result<()>,
) -> Result<Handle> {
    let (slot, spare) = match plan.family {
        Family::Send => (None, SPARE.try_with(Cell::take).ok().flatten()),
        _ => {
            let (slot, spare) = LIFECYCLE.begin(sys::thread_token());
            (Some(slot), spare)
        }
    };
    let mut operation = Operation::new(permit, spare, plan);
    let (layout, output_len) = (plan.layout, output.map_or(0, |output| output.len()));
    let input = input.map_or(NO_INPUT, |input| operation.lend_brief_input(input));
    let output =
        output.zip(slot).map_or(NO_OUTPUT, |(it, slot)| operation.lend_brief_output(it, slot));
    // Not afterwards, when an atomic update would wait for MPI's stores to land.
    operation.count_brief_paths();
    // SAFETY: the lease gave those addresses, and the caller's promise.
    let started = start(&mut unsafe {
        Launch::new(permit, &mut operation, layout, [input, output], output_len)
    });
    if started.is_err() {
        return conclude(permit, slot.unwrap_or_else(begin_late), operation, started);
    }
    pending::tidy(permit);
    if let Some(slot) = slot {
        return Ok(park(permit, slot, operation));
    }
    if let Some(ended) = operation.end_briefly(permit, 1) {
        let _ = SPARE.try_with(|cell| cell.set(Some(operation)));
        // It claimed nothing, so no fault waits for it.
        ended.free(permit);
        return Ok(Handle::complete());
    }
    match operation.is_complete() {
        true => give_up(permit, begin_late(), operation),
        false => Ok(park(permit, begin_late(), operation)),
    }
}

/// A slot for an operation that came from `SPARE`, which gets another.
#[inline(never)]
fn begin_late() -> Slot {
    let (slot, spare) = LIFECYCLE.begin(sys::thread_token());
    let _ = SPARE.try_with(|cell| cell.set(spare));
    slot
}

/// Returns once the guard admits `part`.
fn wait_for_part(permit: &Permit, plan: &Plan, part: &Part<'_>, intent: Intent) -> Result<()> {
    assert!(part.role().writes() == intent.writes() && part.size() == plan.layout.size());
    part.refuse_in_place()?;
    if intent.writes() {
        plan.layout.check_receivable()?;
    }
    if part.may_be_protected() {
        helpers::arm(permit.session());
    }
    let Some(loan) = part.loan().filter(|loan| !loan.region.is_clear_for(intent)) else {
        return Ok(());
    };
    if part.sub_block().is_some_and(|rows| loan.region.guard().is_free(&rows, intent)) {
        return Ok(());
    }
    let site = plan.label.call.site;
    permit.set_aside(|| match part.selection().is_range() {
        // That may be more than the part: a claim never overlaps another receive.
        true => admit(loan.region, &part.claimed_bytes(), intent, site),
        false => admit_all(loan.region, part.selection(), part.size(), intent, site),
    })
}

/// `lens` are the bytes of both parts.
pub(super) fn lease(
    permit: &Permit,
    plan: &Plan,
    lens: [usize; 2],
    operation: &mut Operation,
    slot: Slot,
    part: &mut Part<'_>,
) -> Result<()> {
    let side = usize::from(part.role().writes());
    let terms = Terms {
        registers_memory: library().registers_memory,
        takes_displacements: plan.takes_displacements[side],
        block: plan.blocks[side],
        least_quick_sub_block,
        operation_len: lens[0].saturating_add(lens[1]),
        copies_input: plan.is_reduction && library().reduces_from_a_copy,
        has_gaps: !plan.layout.gaps().is_empty(),
        limit: plan.is_limited.then(|| limit_for(lens)),
    };
    match operation.lease(part, terms, slot) {
        // Completed operations may be holding the staging memory that is needed.
        Err(error) if error.kind() == ErrorKind::StagingLimit => {
            pending::reap_all(permit);
            operation.lease(part, terms, slot)
        }
        // Under `snapshot`, the handler is installed only once nothing else can hold the writers.
        Err(error) if error.kind() == ErrorKind::Unsupported && helpers::arm(permit.session()) => {
            operation.lease(part, terms, slot)
        }
        leased => leased,
    }
}

/// Keeps the operation until it completes, unless it has already.
#[inline(never)]
fn conclude(
    permit: &Permit,
    slot: Slot,
    mut operation: Box<Operation>,
    started: Result<()>,
) -> Result<Handle> {
    if let Err(error) = started {
        // The requests that did start keep the buffers, so the handle reports the error.
        operation.fail(error);
        operation.cancel(permit, Cancel::Imposed);
    }
    operation.count_paths();
    pending::tidy(permit);
    match operation.is_over_at_once(permit) {
        true => give_up(permit, slot, operation),
        false => Ok(park(permit, slot, operation)),
    }
}

#[inline(always)]
fn park(permit: &Permit, slot: Slot, operation: Box<Operation>) -> Handle {
    let (holds_up_disconnect, is_brief) = (operation.holds_up_disconnect(), operation.is_brief());
    // Below `MPI_THREAD_MULTIPLE`, only the program's own calls look for the message.
    let needs_driver = operation.has_unposted()
        && operation.announce_unposted(slot)
        && permit.session().threading() == Threading::Multiple;
    LIFECYCLE.park(slot, operation);
    if (holds_up_disconnect || needs_driver) && helpers::start_driver(permit.session()) {
        bell::ring();
    }
    Handle::new(slot, is_brief)
}

#[inline(never)]
fn give_up(permit: &Permit, slot: Slot, mut operation: Box<Operation>) -> Result<Handle> {
    let mut remains = Remains::default();
    let ending = operation.finish(slot, &mut remains);
    LIFECYCLE.give_up(slot, operation);
    pending::clear_away(permit, remains);
    ending.map(|_| Handle::complete()).map_err(|failure| failure.give())
}
