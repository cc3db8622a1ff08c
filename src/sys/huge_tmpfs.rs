//! A tmpfs of our own, whose files get huge pages at the first touch. By default a memfd gets them
//! only from `MADV_COLLAPSE`, which needs Linux 6.1 and takes the memory at once.
//!
//! An ordinary user may mount one in a user namespace. A short-lived child does, and leaves us a
//! descriptor of its root. No path leads there, and it ends with the process.

use std::ffi::{CStr, c_int, c_void};
use std::os::fd::OwnedFd;
use std::ptr;
use std::sync::OnceLock;

use nix::errno::Errno;
use nix::fcntl::{OFlag, open, openat};
use nix::libc;
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::stat::Mode;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{Pid, UnlinkatFlags, unlinkat, write};

use super::limits::is_under_valgrind;
use super::mapping::Mapping;

static ROOT: OnceLock<nix::Result<OwnedFd>> = OnceLock::new();

/// Whether it was mounted, or why not. `None` if no buffer has wanted it.
pub(crate) fn huge_tmpfs_outcome() -> Option<nix::Result<()>> {
    ROOT.get().map(|root| root.as_ref().map(drop).map_err(|errno| *errno))
}

/// An empty file that no path leads to. The first call mounts the tmpfs.
pub(super) fn create_file() -> nix::Result<OwnedFd> {
    /// As `/proc` shows our memfds, so that one name finds the memory of every buffer.
    const NAME: &CStr = c"memfd:guarded-mpi";
    let root = ROOT.get_or_init(mount_in_child).as_ref().map_err(|errno| *errno)?;
    let flags = OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_RDWR | OFlag::O_CLOEXEC;
    let file = openat(root, NAME, flags, Mode::S_IRUSR | Mode::S_IWUSR)?;
    unlinkat(root, NAME, UnlinkatFlags::NoRemoveDir)?;
    Ok(file)
}

/// What the child needs, since it may not allocate, and what it leaves.
struct Errand {
    user_map: String,
    group_map: String,
    root: nix::Result<OwnedFd>,
}

fn mount_in_child() -> nix::Result<OwnedFd> {
    const STACK_BYTES: usize = 256 << 10;
    extern "C" fn child(errand: *mut c_void) -> c_int {
        // SAFETY: the thread that owns the errand is suspended until this process has ended.
        let errand = unsafe { &mut *errand.cast::<Errand>() };
        errand.root = mount(errand);
        0
    }

    if is_under_valgrind() || might_die_with_child() {
        return Err(Errno::ENOTSUP);
    }
    // SAFETY: the calls have no precondition.
    let ids = unsafe { [libc::geteuid(), libc::getegid()] };
    let [user_map, group_map] = ids.map(|id| format!("{id} {id} 1"));
    let mut errand = Errand { user_map, group_map, root: Err(Errno::ECHILD) };
    let stack = Mapping::writable(STACK_BYTES, false)?;
    // It shares our memory: a fork would make pages that a network card is using copy-on-write. It
    // sends no SIGCHLD, so the program's own `wait` never sees it.
    let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::CLONE_FILES | libc::CLONE_UNTRACED;
    // No handler of the program may run in the child.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    // SAFETY: the child has a stack of its own, and only makes system calls. This thread, whose
    // `errno` it uses, is suspended meanwhile.
    let child = Errno::result(unsafe {
        libc::clone(child, stack.address(STACK_BYTES).cast(), flags, (&raw mut errand).cast())
    });
    let reaped = child.map(|child| _ = waitpid(Pid::from_raw(child), Some(WaitPidFlag::__WCLONE)));
    mask.thread_set_mask()?;
    reaped.and(errand.root)
}

/// A seccomp filter may kill the child for its calls. Before Linux 5.16, that kills every process
/// that shares its memory.
fn might_die_with_child() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|it| it.parse::<u32>().ok());
    let is_old = (numbers.next().flatten(), numbers.next().flatten()) < (Some(5), Some(16));
    // SAFETY: the call only asks.
    is_old && unsafe { libc::prctl(libc::PR_GET_SECCOMP) } > 0
}

/// Moves this process into namespaces of its own, so only the child may call it.
fn mount(errand: &Errand) -> nix::Result<OwnedFd> {
    /// Any folder would do, and this one is known to exist. No other process sees it covered.
    const PLACE: &CStr = c"/proc";
    /// A size of 0 is no limit, as for a memfd.
    const OPTIONS: &CStr = c"huge=advise,size=0,mode=700";
    // SAFETY: the call touches no memory.
    Errno::result(unsafe { libc::unshare(libc::CLONE_NEWUSER | libc::CLONE_NEWNS) })?;
    // Only a user whom the namespace knows can own a file there.
    for (path, text) in [
        (c"/proc/self/setgroups", "deny"),
        (c"/proc/self/uid_map", &errand.user_map),
        (c"/proc/self/gid_map", &errand.group_map),
    ] {
        write(open(path, OFlag::O_WRONLY | OFlag::O_CLOEXEC, Mode::empty())?, text.as_bytes())?;
    }
    let (kind, options) = (c"tmpfs".as_ptr(), OPTIONS.as_ptr().cast());
    // SAFETY: the strings are C strings, and the source may be null.
    Errno::result(unsafe { libc::mount(ptr::null(), PLACE.as_ptr(), kind, 0, options) })?;
    open(PLACE, OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty())
}
