//! Attaches to MPI at the first call, or if the check is wanted, as soon as MPI has started.

use super::checking;
use super::finalize::finalize;
use crate::config::is_check_wanted;
use crate::error::Result;
use crate::wire::{Session, end_job};
use crate::{check, report};

/// Before `main`, since the program may start MPI through rsmpi, and the check must start with it.
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = prepare_check;

/// It does nothing the second time.
pub(super) extern "C" fn prepare_check() {
    if matches!(is_check_wanted(), Ok(true)) {
        check::see_plain_calls(start_check);
    }
}

fn start_check(library_threads: Vec<usize>) {
    // The program's first call gets the same error.
    let Ok(permit) = Session::attach(finalize).and_then(Session::enter) else { return };
    if let Err(error) = checking::start(&permit, library_threads) {
        report::warn(format_args!("the check cannot start: {error}"));
        end_job(1);
    }
}

#[cold]
pub(super) fn attach() -> Result<&'static Session> {
    let session = Session::attach(finalize)?;
    if matches!(is_check_wanted(), Ok(true)) && !check::is_on() {
        report::warn(
            "GUARDED_MPI_CHECK has no effect: the check did not see MPI start. It needs MPI as a shared library, started by this program.",
        );
    }
    Ok(session)
}
