//! What the other threads of this process are doing.

use std::fs;

use nix::libc;

/// The kernel's ids of the threads. `None` if it does not say.
pub(crate) fn thread_ids() -> Option<Vec<usize>> {
    let id = |entry: std::io::Result<fs::DirEntry>| entry.ok()?.file_name().to_str()?.parse().ok();
    fs::read_dir("/proc/self/task").ok()?.map(id).collect()
}

fn read(thread: usize, file: &str) -> Option<String> {
    fs::read_to_string(format!("/proc/self/task/{thread}/{file}")).ok()
}

pub(crate) fn thread_name(thread: usize) -> Option<String> {
    read(thread, "comm")
}

/// If only another thread can wake this one, as in a `join`, a lock or a channel: how often it has
/// gone to sleep.
pub(crate) fn sleeps_without_timeout(thread: usize) -> Option<u64> {
    let call = read(thread, "syscall")?;
    let [number, _, operation, _, timeout] = *call.split(' ').collect::<Vec<_>>().first_chunk()?;
    let operation = u64::from_str_radix(operation.strip_prefix("0x")?, 16).ok()? as libc::c_int;
    let is_wait =
        matches!(operation & libc::FUTEX_CMD_MASK, libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET);
    (number.parse() == Ok(libc::SYS_futex) && is_wait && timeout == "0x0").then_some(())?;
    let status = read(thread, "status")?;
    let sleeps = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"))?;
    sleeps.trim().parse().ok()
}
