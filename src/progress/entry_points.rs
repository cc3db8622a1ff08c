//! The calls that concern the whole process: starting MPI, and moving every operation along.

use std::panic::{self, PanicHookInfo};
use std::sync::atomic::{AtomicBool, Ordering};

use mpi::environment::Universe;
use mpi::topology::SimpleCommunicator;
use mpi::{Tag, Threading};

use super::attach::{attach, prepare_check};
use super::finalize::IS_STRICT;
use super::handle::issue_owed_cancels;
use super::pace::{BURST, wait_in_bursts};
use super::{checking, helpers, pending, unseen_failures};
use crate::config::config;
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::guard::{Polled, Slot};
use crate::wire::{PANIC_EXIT_CODE, Permit, Session, end_job, learn_repeats_early};
use crate::{report, sys};

/// A permit for a call that the program has asked for. The first attaches to MPI.
#[inline(always)]
pub(crate) fn enter() -> Result<Permit> {
    let permit = Session::get().map_or_else(attach, Ok)?.enter()?;
    issue_owed_cancels(&permit);
    pending::post_next(&permit);
    Ok(permit)
}

/// Runs `body` as this rank's program: initializes MPI as [`initialize`] does, passes the world
/// communicator, and finalizes.
///
/// If `body` returns an error, or any thread panics, that is printed with the rank and its causes,
/// and the whole job ends with a non-zero code. That goes for a panic that would be caught too.
/// So does an operation that failed without the program being given its error.
///
/// # Examples
/// ```
/// use guarded_mpi::{GuardedVec, guarded_vec, mpi::traits::*};
///
/// guarded_mpi::run(|world| {
///     let me = world.this_process();
///     guarded_vec!["7".parse::<u8>()?].isend_detached(&me, 0)?;
///     assert_eq!(GuardedVec::<u8>::recv(&me, 0)?.0, [7]);
///     Ok(())
/// });
/// ```
pub fn run(body: impl FnOnce(SimpleCommunicator) -> Result<(), Box<dyn std::error::Error>>) {
    /// Only tells the hook whether there is a job to end: `Relaxed`.
    static IS_RUNNING: AtomicBool = AtomicBool::new(false);
    let universe = initialize().unwrap_or_else(|error| {
        print_error(&error);
        std::process::exit(1)
    });
    IS_STRICT.store(true, Ordering::Relaxed);
    IS_RUNNING.store(true, Ordering::Relaxed);
    let print_panic = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        print_panic(panic);
        if IS_RUNNING.load(Ordering::Relaxed) && !sys::is_forked_child() {
            end_job_after(panic);
        }
    }));
    if let Err(error) = body(universe.world()) {
        print_error(&*error);
        end_job(1);
    }
    drop(universe);
    IS_RUNNING.store(false, Ordering::Relaxed);
}

fn print_error(error: &dyn std::error::Error) {
    let causes = std::iter::successors(error.source(), |cause| cause.source());
    let causes: String = causes.map(|cause| format!("\n  caused by: {cause}")).collect();
    report::warn(format_args!("error: {error}{causes}"));
}

fn end_job_after(panic: &PanicHookInfo<'_>) -> ! {
    let message = panic.payload_as_str().unwrap_or("no message");
    report::warn(format_args!("ending the job after a panic: {message}"));
    end_job(PANIC_EXIT_CODE)
}

/// Initializes MPI, asking for `MPI_THREAD_MULTIPLE`. Dropping the result finalizes it, once the
/// pending operations have completed.
///
/// An error or a panic on one rank can then leave the others waiting, which [`run`] prevents.
///
/// The crate also works after rsmpi's own `initialize`, at any threading level. Below
/// `MPI_THREAD_MULTIPLE`, a raw writer is diverted instead of held.
///
/// # Errors
/// If MPI was initialized before, or an environment variable has a bad value.
///
/// # Examples
/// ```
/// use guarded_mpi::mpi::traits::*;
///
/// let universe = guarded_mpi::initialize()?;
/// assert!(universe.world().size() >= 1);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn initialize() -> Result<Universe> {
    config()?;
    ensure!(!mpi::is_finalized(), Finalized, "MPI has been finalized, and cannot start again");
    // The program may have set the variable itself.
    prepare_check();
    let (universe, _) = mpi::initialize_with_threading(Threading::Multiple)
        .ok_or_else(|| Error::new(ErrorKind::AlreadyInitialized, "MPI is already initialized"))?;
    let permit = enter()?;
    learn_repeats_early(&permit);
    // Now, so that a handler which the program installs later can chain to ours.
    helpers::arm(permit.session());
    Ok(universe)
}

/// The largest tag that this MPI allows, which is at least 32,767. The smallest is 0.
///
/// # Errors
/// If MPI cannot be called.
///
/// # Examples
/// ```
/// let _universe = guarded_mpi::initialize()?;
/// assert!(guarded_mpi::max_tag()? >= 32_767);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn max_tag() -> Result<Tag> {
    Ok(enter()?.session().max_tag())
}

/// Puts the fault handler back in front, after another library has replaced it.
///
/// Until then, messages are staged instead of protected, with one warning. The other library's
/// handler goes on getting the faults that are not ours. If ours is in front, nothing happens.
///
/// # Errors
/// If MPI cannot be called, or the handler has been put back 15 times already.
///
/// # Examples
/// ```
/// let _universe = guarded_mpi::initialize()?;
/// // ... load the library that installs a SIGSEGV handler ...
/// guarded_mpi::reinstall_fault_handler()?;
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn reinstall_fault_handler() -> Result<()> {
    ensure!(
        helpers::arm(enter()?.session()) && helpers::install_handler(),
        Unsupported,
        "cannot install the fault handler: it was replaced too often, or no thread could be started"
    );
    Ok(())
}

/// Tests every pending operation once, and returns how many are left.
///
/// No program needs this for correctness: starting an operation, or waiting for one, also retires
/// a few finished ones. It helps transports that move data only while MPI is being called.
///
/// # Errors
/// If MPI cannot be called, or an operation failed after its handle was dropped. Each such
/// failure is also printed.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// guarded_vec![1.5; 100_000].isend_detached(&me, 0)?;
/// me.receive_vec::<f64>();
/// while guarded_mpi::progress()? > 0 {}
/// assert_eq!(guarded_mpi::counters().bytes_in_flight, 0);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn progress() -> Result<usize> {
    let left = pending::sweep(&enter()?, |_, _| true);
    unseen_failures::take_unreported().map(|()| left)
}

/// Waits until this process has no pending operation, on any thread.
///
/// [`set::wait_all`](crate::set::wait_all) waits for chosen ones.
///
/// # Errors
/// As for [`progress`]. A failed operation does not cut the wait short.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let mut inbox = guarded_vec![0; 3];
/// inbox.irecv_range(.., &me, 0)?;
/// guarded_vec![1, 2, 3].isend_detached(&me, 0)?;
/// guarded_mpi::wait_all()?;
/// assert_eq!(guarded_mpi::counters().operations_in_flight, 0);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn wait_all() -> Result<()> {
    enter()?;
    // The oldest first, so that a long wait tests one operation, and not all again and again.
    while let slots @ [_, ..] = pending::LIFECYCLE.pending().as_slice() {
        let mut is_any_ours = false;
        for &slot in slots {
            is_any_ours |= wait_in_passing(slot)?;
        }
        if !is_any_ours {
            break;
        }
    }
    unseen_failures::take_unreported()
}

/// `false` for an operation that this thread is working on further up its stack.
fn wait_in_passing(slot: Slot) -> Result<bool> {
    let describe =
        |permit: &Permit| Some(vec![checking::awaited(permit, slot, &"waits in wait_all for")?]);
    wait_in_bursts(describe, || {
        let polled = enter().map(|permit| {
            // Others may hold what this one needs, such as a thread in a fault.
            pending::reap(&permit);
            pending::poll(&permit, slot, BURST)
        });
        match polled {
            Ok(Polled::Pending | Polled::Busy) => None,
            polled => Some(polled.map(|polled| !matches!(polled, Polled::Reentered))),
        }
    })
}
