//! The report that a rank prints at finalize.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::panic::Location;
use std::sync::Mutex;
use std::time::Duration;

use crate::config::SETTINGS;
use crate::counters::counters;
use crate::report;
use crate::sys::{self, lock};
use crate::wire::{Session, library};

const SITES_SHOWN: usize = 5;

/// How often, and for how long, the operations started at each line made an access wait.
static BLOCKING_SITES: Mutex<BTreeMap<&Location<'static>, (u64, Duration)>> =
    Mutex::new(BTreeMap::new());

pub(super) fn record_block(site: &'static Location<'static>, time: Duration) {
    let mut sites = lock(&BLOCKING_SITES);
    let (count, total) = sites.entry(site).or_default();
    *count += 1;
    *total += time;
}

pub(super) fn print(session: &Session) {
    let (counters, name, threading) = (counters(), &library().name, session.threading());
    let mut text = format!("report\n  MPI: {name}, threading level {threading:?}\n  huge pages: ");
    let _ = match (counters.huge_bytes_granted >> 20, counters.huge_bytes_refused >> 20) {
        // Zeroes are counted only once a large operation covers them.
        (0, 0) if sys::huge_tmpfs_outcome().is_some() => write!(text, "none counted"),
        (0, 0) => write!(text, "not asked for"),
        (granted, refused) => write!(text, "{granted} MiB obtained, {refused} MiB refused"),
    };
    let _ = match sys::huge_tmpfs_outcome() {
        Some(Ok(())) => write!(text, "; huge tmpfs: mounted"),
        Some(Err(errno)) => write!(text, "; huge tmpfs: refused ({})", errno.desc()),
        None if !SETTINGS.huge_tmpfs() => write!(text, "; huge tmpfs: off"),
        None => Ok(()),
    };
    let _ = write!(text, "\n  {counters}");
    let slowdown = (counters.sends_protected > 0).then(sys::slowdown_into_vec).flatten();
    if let Some(slowdown) = slowdown.filter(|slowdown| *slowdown > 2.0) {
        let _ = write!(
            text,
            "\n  this processor copies a protected send into a plain Vec {slowdown:.0} times more slowly: receive into a GuardedVec"
        );
    }
    let mut sites: Vec<_> = lock(&BLOCKING_SITES).clone().into_iter().collect();
    sites.sort_by_key(|(_, (_, time))| std::cmp::Reverse(*time));
    for (site, (count, time)) in sites.into_iter().take(SITES_SHOWN) {
        let _ = write!(
            text,
            "\n  blocked {time:.1?} in {count} waits for operations started at {site}"
        );
    }
    report::warn(text);
}
