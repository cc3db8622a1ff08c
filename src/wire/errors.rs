//! Turns MPI's errors into `Err`s during our calls, and leaves them fatal during rsmpi's.
//!
//! rsmpi ignores return codes, so `MPI_ERRORS_RETURN` would make its calls fail silently.

use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::thread;
use std::time::Duration;

use mpi::ffi::{self, MPI_Comm, MPI_Errhandler};

use super::library::{launcher, library};
use crate::counters::{OPERATIONS_IN_FLIGHT, SENDS_PROTECTED};
use crate::error::{Error, ErrorKind, Result};
use crate::{report, sys};

const SUCCESS: c_int = ffi::MPI_SUCCESS as c_int;

/// No error has this code.
const NOT_OURS: c_int = -1;

thread_local! {
    /// During one of our calls, the code that the handler was last given. It is one word, because
    /// reading two narrow stores as one would wait for MPI's stores to shared memory.
    static OUR_CALL: Cell<c_int> = const { Cell::new(NOT_OURS) };
}

/// Makes an MPI call whose failure comes back as an `Err`.
#[inline(always)]
pub(crate) fn checked(call: impl FnOnce() -> c_int) -> Result<()> {
    // There is an outer one if MPI has called the program back.
    let outer = OUR_CALL.replace(SUCCESS);
    match (call(), OUR_CALL.replace(outer)) {
        (SUCCESS, SUCCESS) => Ok(()),
        // MPICH 5 returns success once a handler has returned.
        (SUCCESS, code) | (code, _) => Err(describe(code)),
    }
}

/// Whether this thread is in a call that `checked` has made.
pub(crate) fn is_our_call() -> bool {
    OUR_CALL.get() != NOT_OURS
}

#[cold]
pub(super) fn describe(code: c_int) -> Error {
    let mut text = [0u8; ffi::MPI_MAX_ERROR_STRING as usize + 1];
    let (mut len, mut class) = (0, 0);
    // SAFETY: MPI has just returned `code`, and `text` has room for the longest message.
    unsafe {
        ffi::MPI_Error_string(code, text.as_mut_ptr().cast(), &mut len);
        ffi::MPI_Error_class(code, &mut class);
    }
    let kind =
        if class == ffi::MPI_ERR_TRUNCATE as c_int { ErrorKind::Truncated } else { ErrorKind::Mpi };
    Error::new(kind, CStr::from_bytes_until_nul(&text).unwrap_or_default().to_string_lossy())
}

extern "C" fn on_error(_: *mut MPI_Comm, code: *mut c_int) {
    // SAFETY: MPI passes a pointer to the error code.
    let code = unsafe { *code };
    if !is_our_call() {
        let (error, hint) = (describe(code), likely_cause());
        report::warn(format_args!("an MPI call failed, and errors are fatal: {error}{hint}"));
        end_job(1);
    }
    OUR_CALL.set(code);
}

/// A library that cannot register memory says little more than that it failed.
fn likely_cause() -> &'static str {
    let may_be_protecting = SENDS_PROTECTED.get() > 0 && OPERATIONS_IN_FLIGHT.get() > 0;
    if may_be_protecting && library().registers_memory {
        return "\n  If it was given elements of a GuardedVec that a guarded send is still reading: those \
                pages are read-only, and cannot be registered with the network. Send them with \
                isend_range, wait for that send first, or set GUARDED_MPI_ON_CONFLICT=snapshot.";
    }
    ""
}

/// Ends every rank, from any thread, while MPI is running.
pub(crate) fn end_job(code: i32) -> ! {
    // MPICH's launcher drops output that it has not forwarded when the abort reaches it.
    const FORWARDING: Duration = Duration::from_millis(50);
    // Another thread may hold MPI's lock for good. The launcher ends a job that has lost a rank.
    const LONGEST_ABORT: Duration = Duration::from_secs(3);
    launcher::stay_connected();
    thread::sleep(FORWARDING);
    if launcher::mishandles_abort() {
        sys::exit_at_once(code);
    }
    let _ = thread::Builder::new().spawn(move || {
        thread::sleep(LONGEST_ABORT);
        sys::exit_at_once(code)
    });
    // SAFETY: MPI is running, and at worst the call ends the process in another way.
    unsafe { ffi::MPI_Abort(ffi::RSMPI_COMM_WORLD, code) };
    sys::exit_at_once(code)
}

/// The error handler that stands in for `MPI_ERRORS_ARE_FATAL`.
#[derive(Clone, Copy)]
pub(super) struct ErrorHandler(MPI_Errhandler);

// SAFETY: MPI's handles name objects of the process, not of a thread.
unsafe impl Send for ErrorHandler {}
// SAFETY: as above.
unsafe impl Sync for ErrorHandler {}

impl ErrorHandler {
    /// # Safety
    /// This thread must be allowed to call MPI.
    pub(super) unsafe fn create() -> Result<Self> {
        type Ours = extern "C" fn(*mut MPI_Comm, *mut c_int);
        type Variadic = unsafe extern "C" fn(*mut MPI_Comm, *mut c_int, ...);
        // SAFETY: stable Rust cannot define a variadic function, but Linux's ABIs pass the two
        // named arguments in the same registers either way. The caller allows the MPI call.
        unsafe {
            let function = std::mem::transmute::<Ours, Variadic>(on_error);
            let mut handler = ffi::RSMPI_ERRORS_RETURN;
            checked(|| ffi::MPI_Comm_create_errhandler(Some(function), &mut handler))?;
            Ok(Self(handler))
        }
    }

    /// Replaces the default handler of `comm`. One that the program chose stays.
    ///
    /// # Safety
    /// As for `create`, and `comm` must be live.
    pub(super) unsafe fn adopt(self, comm: MPI_Comm) -> Result<()> {
        // SAFETY: the caller's promise. The handle from `get` is freed once, as MPI requires.
        unsafe {
            let mut current = self.0;
            checked(|| ffi::MPI_Comm_get_errhandler(comm, &mut current))?;
            if current == ffi::RSMPI_ERRORS_ARE_FATAL {
                checked(|| ffi::MPI_Comm_set_errhandler(comm, self.0))?;
            }
            checked(|| ffi::MPI_Errhandler_free(&mut current))
        }
    }
}
