//! Copies private memory as it stood at one moment, while threads write it, without a signal.
//!
//! Cloning the process is the one way to have the kernel hold every writer for an instant.

use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::libc;
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::limits::is_under_valgrind;
use super::memory_file::{MemoryFile, Piece};

/// # Safety
/// `source` must be `len` readable bytes of a private mapping, and `target` as many writable ones.
pub(crate) unsafe fn copy_at_one_moment(
    source: *const u8,
    target: *mut u8,
    len: usize,
) -> nix::Result<()> {
    if is_under_valgrind() {
        return Err(Errno::ENOTSUP);
    }
    let file = MemoryFile::create(len, false)?;
    // No handler of the program may run in the twin.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    // It sends no SIGCHLD, so the program's own `wait` never sees it, and nor does a debugger.
    let flags = libc::c_long::from(libc::CLONE_FILES | libc::CLONE_UNTRACED);
    let none: libc::c_long = 0;
    // SAFETY: the twin only makes the system calls below, which read its own copy of `source`.
    let twin = Errno::result(unsafe {
        let twin = libc::syscall(libc::SYS_clone, flags, none, none, none, none);
        if twin == 0 {
            let written = file.transfer(0..len, |Piece { bytes, memfd, offset }| {
                libc::pwrite(memfd.as_raw_fd(), source.add(bytes.start).cast(), bytes.len(), offset)
            });
            libc::_exit(i32::from(written.is_err()));
        }
        twin
    });
    mask.thread_set_mask()?;

    let twin = Pid::from_raw(twin? as libc::pid_t);
    let mut endings = std::iter::repeat_with(|| waitpid(twin, Some(WaitPidFlag::__WCLONE)));
    if endings.find(|ending| *ending != Err(Errno::EINTR)) != Some(Ok(WaitStatus::Exited(twin, 0)))
    {
        return Err(Errno::EIO);
    }
    // SAFETY: the caller's promise.
    file.transfer(0..len, |Piece { bytes, memfd, offset }| unsafe {
        libc::pread(memfd.as_raw_fd(), target.add(bytes.start).cast(), bytes.len(), offset)
    })
}
