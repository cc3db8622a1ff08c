//! Keeps MPI moving for the sake of windows. Some libraries serve other ranks' puts and gets only
//! while this rank is inside MPI, so a helper thread goes there while the program computes.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock};
use std::thread::{self, Builder, Thread};
use std::time::{Duration, Instant};

use mpi::Threading;

use super::{helpers, pending};
use crate::sys::lock;
use crate::wire::{Crank, Permit, Session, as_helper, dismiss_helpers_at_finalize, library};

/// Between two looks while other ranks may use a window, and while they only ask after this rank.
const URGENT_TICK: Duration = Duration::from_micros(200);
const IDLE_TICK: Duration = Duration::from_millis(10);

static CRANK: Mutex<Option<Crank>> = Mutex::new(None);
static SERVER: OnceLock<Option<Thread>> = OnceLock::new();
/// How many services there are, and how many are urgent. The park token orders them: `Relaxed`.
static SERVICES: AtomicUsize = AtomicUsize::new(0);
static URGENT: AtomicUsize = AtomicUsize::new(0);

/// What finalize does for windows, once there has been one.
#[derive(Clone, Copy)]
pub(crate) struct Farewell {
    /// At its start.
    pub(crate) leave: fn(&Permit),
    /// Once no operation is left, and no other thread can call MPI.
    pub(crate) free: fn(&Permit),
}

static FAREWELL: OnceLock<Farewell> = OnceLock::new();

pub(crate) fn at_finalize(farewell: Farewell) {
    FAREWELL.get_or_init(|| farewell);
}

/// Readies the fault handler, for a window whose pages are to be protected.
pub(crate) fn expect_faults(permit: &Permit) {
    helpers::arm(permit.session());
}

/// Lets MPI move every transfer along, unless another thread is doing that. It says whether it did.
pub(crate) fn move_along(permit: &Permit) -> bool {
    let Ok(mut crank) = CRANK.try_lock() else { return false };
    if crank.is_none() {
        *crank = Crank::new(permit).ok();
    }
    crank.as_mut().map(|crank| crank.turn(permit)).is_some()
}

/// Tests every pending operation, even one that its policy would leave to the program.
pub(crate) fn test_all(permit: &Permit) {
    pending::sweep(permit, |_, _| true);
}

/// The same for the one-sided ones alone.
pub(crate) fn test_one_sided(permit: &Permit) {
    pending::sweep(permit, |operation, _| operation.is_one_sided());
}

/// The first step of finalize that concerns windows.
pub(super) fn begin_to_finish(permit: &Permit) {
    FAREWELL.get().inspect(|farewell| (farewell.leave)(permit));
}

/// The last step of finalize that concerns windows.
pub(super) fn finish(permit: &Permit) {
    FAREWELL.get().inspect(|farewell| (farewell.free)(permit));
    let crank = lock(&CRANK).take();
    crank.into_iter().for_each(|crank| crank.end(permit));
}

/// Has the helper serve other ranks for as long as it lives. That takes `MPI_THREAD_MULTIPLE`.
#[derive(Debug)]
pub(crate) struct Service {
    is_urgent: bool,
}

impl Service {
    pub(crate) fn new(permit: &Permit) -> Self {
        let session = permit.session();
        SERVER.get_or_init(|| {
            (session.threading() == Threading::Multiple).then_some(())?;
            if library().unlocks_at_finalize {
                dismiss_helpers_at_finalize();
            }
            let server = Builder::new().name("guard-server".into()).spawn(move || serve(session));
            Some(server.ok()?.thread().clone())
        });
        SERVICES.fetch_add(1, Ordering::Relaxed);
        wake();
        Self { is_urgent: false }
    }

    pub(crate) fn set_urgent(&mut self, is_urgent: bool) {
        match (std::mem::replace(&mut self.is_urgent, is_urgent), is_urgent) {
            (false, true) if URGENT.fetch_add(1, Ordering::Relaxed) == 0 => wake(),
            (true, false) => _ = URGENT.fetch_sub(1, Ordering::Relaxed),
            _ => {}
        }
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.set_urgent(false);
        SERVICES.fetch_sub(1, Ordering::Relaxed);
    }
}

fn wake() {
    SERVER.get().into_iter().flatten().for_each(Thread::unpark);
}

fn serve(session: &'static Session) {
    let mut quickest = IDLE_TICK;
    loop {
        match [&SERVICES, &URGENT].map(|count| count.load(Ordering::Relaxed) > 0) {
            [false, _] => thread::park(),
            [_, false] => thread::park_timeout(IDLE_TICK),
            [_, true] => thread::park_timeout(URGENT_TICK),
        }
        if as_helper(|| session.try_enter().map(|permit| look(&permit, &mut quickest))).is_none() {
            return;
        }
    }
}

/// Turns MPI until it has nothing to do. It does not say so, but a turn that does something takes
/// longer than the `quickest`.
fn look(permit: &Permit, quickest: &mut Duration) {
    const QUICK_TURNS: u32 = 4;
    /// Finalize waits for a look to end.
    const LONGEST_LOOK: Duration = Duration::from_millis(2);
    let (started, mut quick_turns) = (Instant::now(), 0);
    // What an idle turn costs can grow, as when MPI opens a connection.
    *quickest = IDLE_TICK.min(*quickest + *quickest / 16);
    let mut now = started;
    while quick_turns < QUICK_TURNS && now - started < LONGEST_LOOK && move_along(permit) {
        let before = std::mem::replace(&mut now, Instant::now());
        *quickest = (*quickest).min(now - before);
        let is_quick = now - before < 2 * *quickest + Duration::from_micros(1);
        quick_turns = if is_quick { quick_turns + 1 } else { 0 };
    }
}
