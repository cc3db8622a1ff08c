//! The pending operations of the process, and the ways to move them along.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use super::operation::{Operation, Remains};
use super::outcome::Ending;
use super::{faults, receive_order, unseen_failures};
use crate::counters::{BYTES_IN_FLIGHT, OPERATIONS_IN_FLIGHT};
use crate::guard::{Cancel, Lifecycle, Polled, Slot};
use crate::status::Status;
use crate::sys::thread_token;
use crate::wire::{Comm, Permit, communicators_seen};

pub(super) static LIFECYCLE: LazyLock<Lifecycle<Box<Operation>, Ending>> =
    LazyLock::new(Lifecycle::new);

/// Tests the operation up to `tests` times, if it is `chosen`, which is told whether it has a
/// handle. With `collect`, the caller is that handle.
#[inline(always)]
pub(super) fn poll_with(
    permit: &Permit,
    slot: Slot,
    collect: bool,
    tests: u32,
    chosen: impl FnOnce(&mut Operation, bool) -> bool,
) -> Polled<Ending> {
    let polled = poll_alone(permit, slot, collect, tests, chosen);
    if receive_order::is_any() {
        post_freed(permit);
    }
    polled
}

/// Gives MPI the receives that nothing holds back any more. The program's next call may be a plain
/// one, which neither posts them nor lets them have their messages first.
#[cold]
fn post_freed(permit: &Permit) {
    while let Some(slot) = receive_order::next_freed() {
        let polled = poll_alone(permit, slot, false, 1, |operation, _| operation.has_unposted());
        if let Polled::Over(Err(failure)) = polled {
            unseen_failures::discard(&failure);
        }
    }
}

#[inline(always)]
fn poll_alone(
    permit: &Permit,
    slot: Slot,
    collect: bool,
    tests: u32,
    chosen: impl FnOnce(&mut Operation, bool) -> bool,
) -> Polled<Ending> {
    let mut remains = Remains::default();
    let polled = LIFECYCLE.poll(slot, thread_token(), collect, |operation, cancel, has_handle| {
        if cancel != Cancel::No {
            operation.cancel(permit, cancel);
        }
        chosen(operation, has_handle)
            .then(|| operation.advance(permit, tests, slot, &mut remains))?
    });
    clear_away(permit, remains);
    polled
}

/// For the handle: tests a brief operation up to `tests` times, and collects it if it succeeds.
/// That gives the status of a receive.
#[inline(always)]
pub(super) fn collect_brief(permit: &Permit, slot: Slot, tests: u32) -> Option<Option<Status>> {
    let mut operation =
        LIFECYCLE.take_if(slot, thread_token(), |operation| operation.is_brief())?;
    let Some(ended) = operation.end_briefly(permit, tests) else {
        LIFECYCLE.put_back(slot, operation);
        return None;
    };
    LIFECYCLE.collect(slot, operation);
    let (status, has_waiting_faults) = (ended.status, ended.has_waiting_faults);
    if has_waiting_faults {
        faults::serve();
    }
    ended.free(permit);
    Some(status)
}

#[inline(always)]
pub(super) fn clear_away(permit: &Permit, mut remains: Remains) {
    #[inline(never)]
    fn clear(permit: &Permit, remains: &mut Remains) {
        if remains.has_waiting_faults {
            faults::serve();
        }
        remains.free(permit);
    }
    if !remains.is_empty() {
        clear(permit, &mut remains);
    }
}

/// As `poll_with`, for anyone but the handle. An outcome that has no handle left is discarded.
pub(super) fn poll_if(
    permit: &Permit,
    slot: Slot,
    tests: u32,
    chosen: impl FnOnce(&mut Operation, bool) -> bool,
) -> Polled<()> {
    match poll_with(permit, slot, false, tests, chosen) {
        Polled::Pending => Polled::Pending,
        Polled::Busy => Polled::Busy,
        Polled::Reentered => Polled::Reentered,
        Polled::Complete | Polled::Over(Ok(_)) => Polled::Complete,
        Polled::Over(Err(failure)) => {
            unseen_failures::discard(&failure);
            Polled::Complete
        }
    }
}

pub(super) fn poll(permit: &Permit, slot: Slot, tests: u32) -> Polled<()> {
    poll_if(permit, slot, tests, |_, _| true)
}

/// Looks for the message of one receive that MPI has not been given, each in turn. Every wait does
/// this, since the peer may be waiting for its send before it does what this rank waits for.
#[inline(always)]
pub(super) fn post_next(permit: &Permit) {
    #[cold]
    fn post(permit: &Permit) {
        if let Some(slot) = receive_order::next_turn() {
            poll_if(permit, slot, 1, |operation, _| operation.has_unposted());
        }
    }
    if receive_order::is_any() {
        post(permit);
    }
}

/// Tests every operation that is `chosen`, and returns how many are left for this thread to wait
/// for: not those that it is working on further up its stack.
pub(super) fn sweep(
    permit: &Permit,
    mut chosen: impl FnMut(&mut Operation, bool) -> bool,
) -> usize {
    let polls = LIFECYCLE.pending().into_iter().map(|slot| poll_if(permit, slot, 1, &mut chosen));
    polls.filter(|polled| matches!(polled, Polled::Pending | Polled::Busy)).count()
}

/// Whether an operation may be retired in passing, before the program asks about it.
pub(super) fn is_reapable(operation: &mut Operation, has_handle: bool) -> bool {
    !has_handle || !operation.is_watched()
}

/// Retires every finished operation that may be, for the memory that it holds.
pub(crate) fn reap_all(permit: &Permit) {
    sweep(permit, is_reapable);
}

/// Retires a few finished operations, so that dropped handles do not pile up. Its cost does not
/// grow with what is in flight.
#[inline]
pub(crate) fn tidy(permit: &Permit) {
    /// A test costs as much as a small message, so this little is left alone.
    const FEW: u64 = 8;
    const FEW_BYTES: u64 = 256 << 10;
    if OPERATIONS_IN_FLIGHT.get() > FEW || BYTES_IN_FLIGHT.get() > FEW_BYTES {
        reap(permit);
    }
}

pub(super) fn reap(permit: &Permit) {
    const BATCH: usize = 8;
    /// With this many pending, finding nothing is followed by a rest: MPI's tests get slower as
    /// its queues grow.
    const CROWD: u64 = 256;
    const SLACK: u64 = 64 << 20;
    // Both only steer a choice: `Relaxed`.
    static REST: AtomicUsize = AtomicUsize::new(0);
    static SWEEP_ABOVE: AtomicU64 = AtomicU64::new(SLACK);

    // A crowd of stuck operations must not keep large buffers from being freed, so all are tested
    // whenever the bytes in flight have doubled.
    let limit = || BYTES_IN_FLIGHT.get() + BYTES_IN_FLIGHT.get().max(SLACK);
    if BYTES_IN_FLIGHT.get() > SWEEP_ABOVE.load(Ordering::Relaxed) {
        sweep(permit, is_reapable);
        return SWEEP_ABOVE.store(limit(), Ordering::Relaxed);
    }
    SWEEP_ABOVE.fetch_min(limit(), Ordering::Relaxed);
    sweep_for_scarce_objects(permit);
    if let Some(rest) = REST.load(Ordering::Relaxed).checked_sub(1) {
        return REST.store(rest, Ordering::Relaxed);
    }
    for (index, slot) in std::iter::from_fn(|| LIFECYCLE.next_pending()).take(BATCH).enumerate() {
        if matches!(poll_if(permit, slot, 1, is_reapable), Polled::Pending) {
            let is_crowded = index == 0 && OPERATIONS_IN_FLIGHT.get() > CROWD;
            return REST.store(if is_crowded { BATCH } else { 0 }, Ordering::Relaxed);
        }
        if OPERATIONS_IN_FLIGHT.get() == 0 {
            return;
        }
    }
}

/// A library may have room for only 2,000 communicators and 260,000 requests, and a finished
/// operation holds its own until it is retired. Behind a crowd of stuck ones, that comes late.
fn sweep_for_scarce_objects(permit: &Permit) {
    const NEW_COMMUNICATORS: u64 = 16;
    const NEW_OPERATIONS: u64 = 32 << 10;
    // Both only steer a choice: `Relaxed`.
    static COMMUNICATORS_THEN: AtomicU64 = AtomicU64::new(0);
    static FEWEST_OPERATIONS: AtomicU64 = AtomicU64::new(0);

    if communicators_seen() >= COMMUNICATORS_THEN.load(Ordering::Relaxed) + NEW_COMMUNICATORS {
        COMMUNICATORS_THEN.store(communicators_seen(), Ordering::Relaxed);
        sweep(permit, |operation, has_handle| {
            operation.comm().is_some_and(|comm| !comm.is_world())
                && is_reapable(operation, has_handle)
        });
    }
    let fewest = FEWEST_OPERATIONS.load(Ordering::Relaxed);
    let has_grown = OPERATIONS_IN_FLIGHT.get() >= fewest + NEW_OPERATIONS;
    if has_grown {
        sweep(permit, is_reapable);
    }
    if has_grown || OPERATIONS_IN_FLIGHT.get() < fewest {
        FEWEST_OPERATIONS.store(OPERATIONS_IN_FLIGHT.get(), Ordering::Relaxed);
    }
}

/// Whether a message lies unreceived here, on the communicator of the operation or on the world's.
pub(super) fn has_unreceived_message(permit: &Permit, slot: Slot) -> bool {
    let mut found = Comm::WORLD.has_unreceived_message(permit);
    poll_if(permit, slot, 1, |operation, _| {
        let other = operation.comm().filter(|comm| !comm.is_world());
        found = found || other.is_some_and(|comm| comm.has_unreceived_message(permit));
        false
    });
    found
}
