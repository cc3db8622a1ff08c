//! Copies private memory as it stood at one moment, while threads write it, without a signal.
//!
//! Cloning the process is the one way to have the kernel hold every writer for an instant.

use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::libc;
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::arena::memory_file;

/// # Safety
/// `source` must be `len` readable bytes of a private mapping, and `target` as many writable ones.
pub(crate) unsafe fn copy_at_one_moment(
    source: *const u8,
    target: *mut u8,
    len: usize,
) -> nix::Result<()> {
    let file = memory_file(len)?;
    let descriptor = file.as_raw_fd();
    // No handler of the program may run in the twin.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    // It sends no SIGCHLD, so the program's own `wait` never sees it, and nor does a debugger.
    let flags = libc::c_long::from(libc::CLONE_FILES | libc::CLONE_UNTRACED);
    let none: libc::c_long = 0;
    // SAFETY: the twin only makes the system calls below, which read its own copy of `source`.
    let twin = Errno::result(unsafe {
        let twin = libc::syscall(libc::SYS_clone, flags, none, none, none, none);
        if twin == 0 {
            let written = until_done(len, |done| {
                libc::pwrite(descriptor, source.add(done).cast(), len - done, done as libc::off_t)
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
    until_done(len, |done| unsafe {
        libc::pread(descriptor, target.add(done).cast(), len - done, done as libc::off_t)
    })
}

/// Repeats a read or a write, which is given the bytes so far, until it has moved `len`.
fn until_done(len: usize, transfer: impl Fn(usize) -> isize) -> nix::Result<()> {
    let mut done = 0;
    while done < len {
        match transfer(done) {
            moved @ 1.. => done += moved as usize,
            _ => return Err(Errno::EIO),
        }
    }
    Ok(())
}
