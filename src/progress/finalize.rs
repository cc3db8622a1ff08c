//! Drains pending operations at the start of `MPI_Finalize`, whoever calls it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use super::linger::{LATEST_PEER, Linger};
use super::operation::Operation;
use super::pace::Pacer;
use super::{checking, pending, serving, summary, unseen_failures};
use crate::check::{self, Awaited};
use crate::config::{Config, SETTINGS};
use crate::error::Error;
use crate::guard::Cancel;
use crate::report;
use crate::wire::{self, PANIC_EXIT_CODE, Permit, end_job, library};

const OPERATIONS_SHOWN: usize = 10;
/// How long MPI gets to confirm a cancelling before finalize gives up.
const CANCELLING: Duration = Duration::from_millis(100);

/// Whether a failure that no one has seen fails the job. It is set first of all: `Relaxed`.
pub(super) static IS_STRICT: AtomicBool = AtomicBool::new(false);

pub(super) fn finalize(permit: &Permit) {
    if thread::panicking() {
        report::warn(
            "ending the job after a panic, because the other ranks may be waiting for this one",
        );
        end_job(PANIC_EXIT_CODE);
    }
    // From here on, this thread moves every operation along.
    wire::dismiss_helpers();
    checking::take_over();
    serving::begin_to_finish(permit);
    let config = SETTINGS.get();
    print_errors_if_blocked(config.patience);
    drain(permit, &config);
    while !permit.close() {
        permit.set_aside(thread::yield_now);
    }
    // Another thread may have started one meanwhile.
    drain(permit, &config);
    if config.report {
        summary::print(permit.session());
    }
    if let Some(failure) =
        unseen_failures::first_unseen().filter(|_| IS_STRICT.load(Ordering::Relaxed))
    {
        report::warn(format_args!("error: no one saw that {failure}"));
        end_job(1);
    }
    if check::is_on() {
        check::finish(permit);
    }
    serving::finish(permit);
    wire::free_litter(permit);
    wire::free_fences(permit);
    // SAFETY: no operation is left, and no other permit will be given.
    unsafe { wire::free_layouts(permit) };
}

/// A `?` in `main` finalizes before it prints its error, and the other ranks may never get there.
fn print_errors_if_blocked(patience: Duration) {
    if Error::alive().is_empty() {
        return;
    }
    let _ = thread::Builder::new().name("guard-finalize".into()).spawn(move || {
        // Finalize takes a moment even where no rank is missing.
        thread::sleep(patience.max(Duration::from_millis(200)));
        for error in Error::alive().into_iter().filter(|_| !library().has_finalize_returned()) {
            report::warn(format_args!(
                "MPI_Finalize is waiting for the other ranks while this one holds an error: {error}\n\
                 guarded_mpi::run ends the job when a rank fails."
            ));
        }
    });
}

fn drain(permit: &Permit, config: &Config) {
    let timeout = config.finalize_timeout.unwrap_or(Duration::MAX);
    // Once its receive is cancelled, that peer may hang.
    let latest_peer = LATEST_PEER.max(config.patience).min(timeout);
    let (started, mut pacer, mut has_warned) = (Instant::now(), Pacer::new(), false);
    let mut is_pending = pending::sweep(permit, |_, _| true) > 0;
    let mut linger = Linger::new();
    while is_pending {
        thread::sleep(pacer.nap());
        linger.tick(&oldest_need);
        let waited = started.elapsed();
        if waited >= config.patience.min(latest_peer) && !std::mem::replace(&mut has_warned, true) {
            report::warn(format_args!(
                "MPI_Finalize is still waiting for {}\nA receive from another rank is cancelled after {latest_peer:.0?}. A send needs its peer to receive it. GUARDED_MPI_FINALIZE_TIMEOUT limits both waits.",
                describe(permit)
            ));
        }
        let cancel_if_late = |operation: &mut Operation, _| {
            let deadline = if operation.is_from_self(permit) {
                config.patience.min(latest_peer)
            } else {
                latest_peer
            };
            if waited >= deadline {
                operation.cancel(permit, Cancel::Imposed);
            }
            true
        };
        is_pending = pacer.slice(|| pending::sweep(permit, cancel_if_late) > 0);
        if is_pending && waited >= timeout.saturating_add(CANCELLING) {
            report::warn(format_args!("MPI_Finalize gives up on {}", describe(permit)));
            end_job(1);
        }
    }
}

/// For the check: what the oldest operation needs that finalize will not soon cancel.
fn oldest_need(permit: &Permit) -> Option<Vec<Awaited>> {
    let mut need = None;
    pending::sweep(permit, |operation, _| {
        if need.is_none() && !operation.is_receive_from_self(permit) {
            need = operation.awaited(permit, &"waits in finalize for");
        }
        false
    });
    Some(vec![need?])
}

fn describe(permit: &Permit) -> String {
    let mut lines = Vec::new();
    let count = pending::sweep(permit, |operation, _| {
        if lines.len() < OPERATIONS_SHOWN {
            lines.push(format!("\n  {}", operation.label()));
        }
        false
    });
    let more = if count > lines.len() { "\n  ..." } else { "" };
    format!("{count} pending operation(s):{}{more}", lines.concat())
}
