//! Starts the two helper threads, and installs the fault handler, when they are first needed.

use std::sync::OnceLock;
use std::thread::Builder;

use mpi::Threading;

use super::{bell, driver, faults};
use crate::report;
use crate::sys::signal;
use crate::wire::{Session, dismiss_helpers_at_finalize, library};

/// Whether the driver thread is running.
pub(super) fn start_driver(session: &'static Session) -> bool {
    static IS_RUNNING: OnceLock<bool> = OnceLock::new();
    *IS_RUNNING.get_or_init(|| {
        if session.threading() == Threading::Multiple && library().unlocks_at_finalize {
            dismiss_helpers_at_finalize();
        }
        let spawned =
            Builder::new().name("guard-driver".into()).spawn(move || driver::body(session));
        spawned.map(|driver| bell::connect(driver.thread().clone())).is_ok()
    })
}

/// Readies everything that serves a fault, the first time, and says whether that worked. It runs
/// after `MPI_Init`, during which UCX installs a handler of its own.
pub(super) fn arm(session: &'static Session) -> bool {
    static IS_ARMED: OnceLock<bool> = OnceLock::new();
    *IS_ARMED.get_or_init(|| {
        let warden = Builder::new().name("guard-warden".into()).spawn(faults::warden());
        let is_armed = warden.is_ok() && start_driver(session) && install_handler();
        if !is_armed {
            report::warn("cannot start the helper threads, so messages are copied.");
        }
        is_armed
    })
}

/// Only once the warden is running.
pub(super) fn install_handler() -> bool {
    signal::install(faults::on_fault).is_ok()
}
