//! Turns MPI's errors into `Err`s during our calls, and leaves them fatal during rsmpi's.
//!
//! rsmpi ignores return codes, so `MPI_ERRORS_RETURN` would make its calls fail silently.

use std::cell::Cell;
use std::ffi::{CStr, c_int};

use mpi::ffi::{self, MPI_Comm, MPI_Errhandler};

use super::report;
use crate::error::{Error, ErrorKind, Result};

thread_local! {
    static IN_OUR_CALL: Cell<bool> = const { Cell::new(false) };
}

/// Makes an MPI call whose failure comes back as an `Err`.
#[inline]
pub(super) fn checked(call: impl FnOnce() -> c_int) -> Result<()> {
    IN_OUR_CALL.set(true);
    let code = call();
    IN_OUR_CALL.set(false);
    if code == ffi::MPI_SUCCESS as c_int { Ok(()) } else { Err(describe(code)) }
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
    if !IN_OUR_CALL.get() {
        // SAFETY: MPI passes a pointer to the error code.
        let error = describe(unsafe { *code });
        report::warn(format_args!("an MPI call failed, and errors are fatal: {error}"));
        report::end_job(1);
    }
}

/// The error handler that stands in for `MPI_ERRORS_ARE_FATAL`.
#[derive(Clone, Copy)]
pub(super) struct ErrorHandler(MPI_Errhandler);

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
