//! Drains pending operations at the start of `MPI_Finalize`, whoever calls it.

use std::ffi::{c_int, c_void};
use std::ptr;
use std::time::Instant;

use mpi::ffi::{self, MPI_Comm};

use super::errors::checked;
use super::report;
use super::runtime::Runtime;
use super::transport::Mpi;
use crate::config::SETTINGS;
use crate::error::Result;
use crate::guard::Table;

const OPERATIONS_SHOWN: usize = 10;
/// What a Rust program exits with after a panic.
const PANIC_EXIT_CODE: i32 = 101;

/// MPI deletes the attributes of `MPI_COMM_SELF` first of all, while it still works.
///
/// # Safety
/// This thread must be allowed to call MPI.
pub(super) unsafe fn register() -> Result<()> {
    extern "C" fn never_copy(
        _: MPI_Comm,
        _: c_int,
        _: *mut c_void,
        _: *mut c_void,
        _: *mut c_void,
        copied: *mut c_int,
    ) -> c_int {
        // SAFETY: MPI passes a pointer to its flag.
        unsafe { *copied = 0 };
        ffi::MPI_SUCCESS as c_int
    }
    extern "C" fn on_delete(_: MPI_Comm, _: c_int, _: *mut c_void, _: *mut c_void) -> c_int {
        if let Some(runtime) = Runtime::get().filter(|_| !crate::sys::is_forked_child()) {
            finalize(runtime);
        }
        ffi::MPI_SUCCESS as c_int
    }
    let mut key = 0;
    // SAFETY: the caller's promise.
    unsafe {
        checked(|| {
            ffi::MPI_Comm_create_keyval(
                Some(never_copy),
                Some(on_delete),
                &mut key,
                ptr::null_mut(),
            )
        })?;
        checked(|| ffi::MPI_Comm_set_attr(ffi::RSMPI_COMM_SELF, key, ptr::null_mut()))?;
        checked(|| ffi::MPI_Comm_free_keyval(&mut key))
    }
}

fn finalize(runtime: &Runtime) {
    if std::thread::panicking() {
        report::warn(
            "ending the job after a panic, because the other ranks may be waiting for this one",
        );
        report::end_job(PANIC_EXIT_CODE);
    }
    let config = SETTINGS.get();
    let started = Instant::now();
    let mut warned = false;
    super::spin_until(|| {
        runtime.lifecycle.with(|table| {
            table.sweep(|_| true);
            if table.pending_count() == 0 {
                runtime.mark_finalized(table);
                table.transport.free_resources();
                return Some(());
            }
            if config.finalize_timeout.is_some_and(|timeout| started.elapsed() >= timeout) {
                report::warn(format_args!("MPI_Finalize gives up on {}", list(table)));
                report::end_job(1);
            }
            if started.elapsed() >= config.patience {
                if !std::mem::replace(&mut warned, true) {
                    report::warn(format_args!("MPI_Finalize is still waiting for {}\nReceives are cancelled now. A send needs its peer to receive it; GUARDED_MPI_FINALIZE_TIMEOUT limits the wait.", list(table)));
                }
                // Not sooner: a peer may be about to send, and would then wait for ever.
                table.operations().for_each(|operation| operation.cancel());
            }
            None
        })
    });
    if config.report {
        report::print_summary(runtime);
    }
}

fn list(table: &mut Table<Mpi>) -> String {
    let count = table.pending_count();
    let lines: String = table
        .operations()
        .take(OPERATIONS_SHOWN)
        .map(|operation| format!("\n  {}", operation.label))
        .collect();
    format!(
        "{count} pending operation(s):{lines}{}",
        if count > OPERATIONS_SHOWN { "\n  ..." } else { "" }
    )
}
