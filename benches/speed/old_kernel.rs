//! Has `madvise` refuse what Linux learnt in 5.14 and 6.1, as many clusters' kernels do.

use std::mem::offset_of;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::errno::Errno;
use nix::libc::{self, seccomp_data, sock_filter};

const MADV_COLLAPSE: libc::c_int = 25;
const UNKNOWN_ADVICE: [libc::c_int; 3] =
    [libc::MADV_POPULATE_READ, libc::MADV_POPULATE_WRITE, MADV_COLLAPSE];

static IS_IMITATED: AtomicBool = AtomicBool::new(false);

pub(crate) fn is_imitated() -> bool {
    IS_IMITATED.load(Ordering::Relaxed)
}

/// It applies to this thread, and to those that it starts afterwards.
pub(crate) fn imitate() -> nix::Result<()> {
    UNKNOWN_ADVICE.into_iter().try_for_each(refuse)?;
    IS_IMITATED.store(true, Ordering::Relaxed);
    Ok(())
}

fn refuse(advice: libc::c_int) -> nix::Result<()> {
    let step = |code: u32, k: u32, jf: u8| sock_filter { code: code as u16, jt: 0, jf, k };
    let load = |offset: usize| step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset as u32, 0);
    let skip_unless = |value: u32, count: u8| step(libc::BPF_JMP | libc::BPF_JEQ, value, count);
    let answer = |verdict: u32| step(libc::BPF_RET, verdict, 0);
    let mut steps = [
        load(offset_of!(seccomp_data, nr)),
        skip_unless(libc::SYS_madvise as u32, 3),
        load(offset_of!(seccomp_data, args) + 2 * size_of::<u64>()),
        skip_unless(advice as u32, 1),
        answer(libc::SECCOMP_RET_ERRNO | libc::EINVAL as u32),
        answer(libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    nix::sys::prctl::set_no_new_privs()?;
    // Without the flag, some kernels slow a filtered process down, against speculative execution.
    let (mode, flags) = (libc::SECCOMP_SET_MODE_FILTER, libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW);
    // SAFETY: the program is valid for the call, which copies it.
    Errno::result(unsafe { libc::syscall(libc::SYS_seccomp, mode, flags, &program) }).map(drop)
}
