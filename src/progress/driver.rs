//! The helper thread that moves MPI along for faulting threads, awaiting tasks, and receives that
//! MPI has not been given. It is parked whenever there are none.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use mpi::Threading;

use super::operation::HOLDING_UP_DISCONNECTS;
use super::pace::Pacer;
use super::pending::{self, LIFECYCLE};
use super::{checking, faults, receive_order};
use crate::check;
use crate::guard::{Polled, Slot};
use crate::sys::lock;
use crate::wire::{Permit, Session, as_helper};

/// How often operations on inter-communicators are tested while no one waits for them.
const DISCONNECT_TICK: Duration = Duration::from_millis(20);

/// How often it looks for the messages of receives that MPI has not been given, and for how many.
const POSTING_TICK: Duration = Duration::from_millis(1);
const POSTS_IN_A_TICK: usize = 64;

/// Below `MPI_THREAD_MULTIPLE`, the pace at which tasks poll for themselves.
static TASK_PACER: LazyLock<Mutex<Option<Pacer>>> = LazyLock::new(Mutex::default);
/// There, whether the next task to poll does so for all. It only steers a choice: `Relaxed`.
static IS_SLICE_DUE: AtomicBool = AtomicBool::new(false);

pub(super) fn body(session: &'static Session) -> ! {
    loop {
        thread::park();
        match session.threading() {
            Threading::Multiple => drive(session),
            _ => remind(),
        }
    }
}

fn drive(session: &'static Session) {
    let mut driver = Driver { pacer: Pacer::new(), swept: Instant::now(), blockers: Vec::new() };
    while let Some(nap) = as_helper(|| driver.work(&session.try_enter()?)) {
        if rest(nap) {
            driver.pacer = Pacer::new();
        }
    }
}

struct Driver {
    pacer: Pacer,
    /// When the operations on inter-communicators were last tested.
    swept: Instant,
    blockers: Vec<Slot>,
}

impl Driver {
    /// Works for a moment, and returns how long to nap. `None` if no one needs it.
    fn work(&mut self, permit: &Permit) -> Option<Duration> {
        let blockers = &mut self.blockers;
        let is_needed = self.pacer.slice(|| {
            blockers.clear();
            faults::for_each_waiter(|waiter| blockers.extend(waiter.blocker()));
            blockers.dedup();
            blockers.iter().for_each(|slot| _ = pending::poll(permit, *slot, 1));
            poll_awaited(permit) || !blockers.is_empty()
        });
        look_for_circles(permit);
        // The program may be computing, or waiting in a plain MPI call.
        let unposted = receive_order::watch();
        (0..unposted.unwrap_or(0).min(POSTS_IN_A_TICK)).for_each(|_| pending::post_next(permit));
        // The thread that drops an inter-communicator stays inside MPI until they are retired.
        let may_disconnect = HOLDING_UP_DISCONNECTS.load(Ordering::Relaxed) > 0;
        if may_disconnect && self.swept.elapsed() >= DISCONNECT_TICK {
            pending::sweep(permit, |operation, _| operation.holds_up_disconnect());
            self.swept = Instant::now();
        }
        match (is_needed, unposted) {
            (true, _) => Some(self.pacer.nap()),
            (false, Some(_)) => Some(POSTING_TICK),
            (false, None) => may_disconnect.then_some(DISCONNECT_TICK),
        }
    }
}

/// Says whether a new waiter cut it short.
fn rest(nap: Duration) -> bool {
    if nap.is_zero() {
        thread::yield_now();
        return false;
    }
    let started = Instant::now();
    thread::park_timeout(nap);
    started.elapsed() < nap
}

/// Tests a few of the awaited operations, and says whether there were any.
fn poll_awaited(permit: &Permit) -> bool {
    let Some(slots) = LIFECYCLE.awaited() else { return false };
    for (index, slot) in slots.iter().enumerate() {
        if !slots[..index].contains(slot) {
            pending::poll(permit, *slot, 1);
        }
    }
    true
}

/// The warden may not call MPI, so the driver looks on behalf of the writers that it holds.
fn look_for_circles(permit: &Permit) {
    let mut unsure = Vec::new();
    faults::for_each_waiter(|waiter| {
        unsure.extend(waiter.blocker().filter(|_| waiter.wants_sign()))
    });
    unsure.retain(|slot| pending::has_unreceived_message(permit, *slot));
    let mut is_any_due = false;
    faults::for_each_waiter(|waiter| {
        if waiter.blocker().is_some_and(|slot| unsure.contains(&slot)) {
            waiter.note_unreceived_message();
        }
        is_any_due |= waiter.suspects_circle();
    });
    if is_any_due {
        faults::serve();
    }
}

/// Below `MPI_THREAD_MULTIPLE` this thread is only a timer. It wakes one task at a time, which
/// polls for all.
fn remind() {
    const SHORTEST_NAP: Duration = Duration::from_micros(20);
    loop {
        let nap = lock(&TASK_PACER).as_ref().map_or(Duration::ZERO, Pacer::nap);
        thread::sleep(nap.max(SHORTEST_NAP));
        IS_SLICE_DUE.store(true, Ordering::Relaxed);
        if !LIFECYCLE.wake_one() {
            return;
        }
    }
}

/// A task's part below `MPI_THREAD_MULTIPLE`, before it waits for `own`, which may be `is_new`.
pub(super) fn poll_for_tasks(permit: &Permit, own: Slot, is_new: bool) {
    /// The executor has other tasks to run.
    const LONGEST_TURN: Duration = Duration::from_millis(2);
    if is_new {
        *lock(&TASK_PACER) = Some(Pacer::new());
    }
    if !IS_SLICE_DUE.swap(false, Ordering::Relaxed) {
        return;
    }
    // Taken out, because polling runs wakers, and they may poll.
    let (mut pacer, started) =
        (lock(&TASK_PACER).take().unwrap_or_else(Pacer::new), Instant::now());
    let poll = || {
        poll_awaited(permit);
        matches!(pending::poll(permit, own, 1), Polled::Pending)
    };
    while pacer.slice(poll) && pacer.is_busy() && started.elapsed() < LONGEST_TURN {}
    *lock(&TASK_PACER) = Some(pacer);
    if check::is_on() {
        checking::attend(permit);
    }
}
