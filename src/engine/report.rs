//! Everything that the crate prints, and the ways in which it ends a job.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::panic::Location;
use std::sync::Mutex;
use std::time::Duration;

use mpi::ffi;

use super::runtime::Runtime;
use crate::sync::lock;
use crate::sys;

const SITES_SHOWN: usize = 5;

/// How often, and for how long, the operations started at each line made an access wait.
static BLOCKING_SITES: Mutex<BTreeMap<&Location<'static>, (u64, Duration)>> =
    Mutex::new(BTreeMap::new());

/// One write for each message, so that ranks do not interleave.
pub(super) fn warn(message: impl fmt::Display) {
    let rank =
        Runtime::get().map(|runtime| format!(" rank {}:", runtime.world.rank)).unwrap_or_default();
    sys::write_stderr(&format!("guarded-mpi:{rank} {message}\n"));
}

/// Ends the process without MPI, from any thread. The launcher then ends the other ranks.
pub(super) fn die(message: impl fmt::Display) -> ! {
    warn(message);
    std::process::abort()
}

/// Ends every rank. Only for a thread that MPI has called back.
pub(super) fn end_job(code: i32) -> ! {
    // MPICH's launcher drops output that it has not forwarded when the abort reaches it.
    std::thread::sleep(Duration::from_millis(50));
    // SAFETY: this thread is inside an MPI call, so MPI is running and the thread may call it.
    unsafe { ffi::MPI_Abort(ffi::RSMPI_COMM_WORLD, code) };
    std::process::abort()
}

pub(super) fn record_block(site: &'static Location<'static>, time: Duration) {
    let mut sites = lock(&BLOCKING_SITES);
    let (count, total) = sites.entry(site).or_default();
    *count += 1;
    *total += time;
}

/// The name and version of the MPI library.
pub(super) fn library() -> String {
    let text = mpi::environment::library_version().unwrap_or_default();
    text.split(['\n', ',', '\0'])
        .next()
        .unwrap_or_default()
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
}

pub(super) fn print_summary(runtime: &Runtime) {
    let counters = crate::counters();
    let mut text = format!(
        "report\n  MPI: {}, threading level {:?}\n  huge pages: ",
        library(),
        runtime.threading
    );
    let _ = match (counters.huge_bytes_granted >> 20, counters.huge_bytes_refused >> 20) {
        (0, 0) => write!(text, "not asked for"),
        (granted, refused) => write!(text, "{granted} MiB obtained, {refused} MiB refused"),
    };
    let _ = write!(text, "\n  {counters}");
    let mut sites: Vec<_> = lock(&BLOCKING_SITES).clone().into_iter().collect();
    sites.sort_by_key(|(_, (_, time))| std::cmp::Reverse(*time));
    for (site, (count, time)) in sites.into_iter().take(SITES_SHOWN) {
        let _ = write!(
            text,
            "\n  blocked {time:.1?} in {count} waits for operations started at {site}"
        );
    }
    warn(text);
}
