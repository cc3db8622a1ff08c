//! The SIGSEGV handler. What it reaches allocates nothing, takes no lock and calls no MPI.

use std::ffi::{c_int, c_void};
use std::sync::{Mutex, OnceLock};
use std::{mem, ptr};

use nix::errno::Errno;
use nix::libc::{self, siginfo_t, ucontext_t};
use nix::sys::signal::{self, SaFlags, SigAction, SigHandler, SigSet, Signal};

use super::process::{is_forked_child, lock};
use super::{arena, context};

/// `si_code` of an access that the page's protection forbids.
const SEGV_ACCERR: c_int = 2;

/// What to do with a fault in a user view.
pub(crate) enum Response {
    /// Run the instruction again.
    Retry,
    /// The guard did not cause it.
    Foreign,
    /// Leave the handler for this function, on the thread's own stack.
    EndIn(extern "C" fn() -> !),
}

/// Takes the address and whether the access was a write. It must be signal-safe.
pub(crate) type Hook = fn(usize, Option<bool>) -> Response;
type Entry = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

/// Each installation has its own entry point and its own predecessor. With only one, a library
/// that replaced us and chains back to us would pass a real crash round in a circle.
const ENTRIES: [Entry; 16] = [
    entry::<0>,
    entry::<1>,
    entry::<2>,
    entry::<3>,
    entry::<4>,
    entry::<5>,
    entry::<6>,
    entry::<7>,
    entry::<8>,
    entry::<9>,
    entry::<10>,
    entry::<11>,
    entry::<12>,
    entry::<13>,
    entry::<14>,
    entry::<15>,
];
static INSTALLED: [OnceLock<Installation>; ENTRIES.len()] =
    [const { OnceLock::new() }; ENTRIES.len()];

struct Installation {
    entry: usize,
    hook: Hook,
    previous: libc::sigaction,
}

/// Puts our handler in front of the current one, unless it is there already.
pub(crate) fn install(hook: Hook) -> nix::Result<()> {
    static INSTALLING: Mutex<()> = Mutex::new(());
    let _one_at_a_time = lock(&INSTALLING);
    if is_installed() {
        return Ok(());
    }
    let index = INSTALLED.iter().position(|slot| slot.get().is_none()).ok_or(Errno::EMLINK)?;
    let entry = ENTRIES[index];
    let previous = current();
    INSTALLED[index].get_or_init(|| Installation { entry: entry as usize, hook, previous });
    // The previous handler runs on our stack, so we take the one that it asked for: the alternate
    // stack to see an overflow, as Rust's does, or the thread's own for its room.
    let has_handler = ![libc::SIG_DFL, libc::SIG_IGN].contains(&previous.sa_sigaction);
    let mut flags = SaFlags::SA_SIGINFO;
    flags.set(SaFlags::SA_ONSTACK, !has_handler || previous.sa_flags & libc::SA_ONSTACK != 0);
    // Every signal is masked, because the small alternate stack has no room for a second frame.
    let action = SigAction::new(SigHandler::SigAction(entry), flags, SigSet::all());
    // SAFETY: `handle` and the hook are signal-safe.
    unsafe { signal::sigaction(Signal::SIGSEGV, &action) }.map(drop)
}

/// Whether our handler was ever in front.
pub(crate) fn was_installed() -> bool {
    INSTALLED[0].get().is_some()
}

/// Whether a fault would reach our handler first. One system call.
pub(crate) fn is_installed() -> bool {
    let handler = current().sa_sigaction;
    INSTALLED.iter().map_while(OnceLock::get).any(|installation| installation.entry == handler)
}

fn current() -> libc::sigaction {
    // SAFETY: all zeroes is a valid `sigaction`, and a null new action only queries.
    unsafe {
        let mut action = mem::zeroed();
        libc::sigaction(libc::SIGSEGV, ptr::null(), &mut action);
        action
    }
}

extern "C" fn entry<const INDEX: usize>(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    if let Some(installation) = INSTALLED[INDEX].get() {
        let errno = Errno::last_raw();
        // SAFETY: the kernel, or a handler that chains to us, passes this signal's records.
        unsafe { handle(installation, signal, info, context.cast()) };
        Errno::set_raw(errno);
    }
}

/// # Safety
/// `info` and `context` must describe the signal that is being handled.
unsafe fn handle(
    installation: &Installation,
    signal: c_int,
    info: *mut siginfo_t,
    context: *mut ucontext_t,
) {
    // SAFETY: the caller's promise. `si_addr` is only used when the code says that it is set.
    unsafe {
        let address = (*info).si_addr().addr();
        let response = match (*info).si_code == SEGV_ACCERR && arena::is_in_a_user_view(address) {
            true if !is_forked_child() => {
                (installation.hook)(address, context::is_write(&*context))
            }
            _ => Response::Foreign,
        };
        match response {
            Response::Retry => {}
            Response::Foreign => forward(&installation.previous, signal, info, context),
            Response::EndIn(function) if context::continue_in(&mut *context, function) => {}
            Response::EndIn(_) => libc::abort(),
        }
    }
}

/// Does what the kernel would have done if `previous` were still installed.
///
/// # Safety
/// As for [`handle`].
unsafe fn forward(
    previous: &libc::sigaction,
    signal: c_int,
    info: *mut siginfo_t,
    context: *mut ucontext_t,
) {
    // SAFETY: the records are valid, the libc calls are signal-safe, and the handler is called
    // with the signature that its flags declare.
    unsafe {
        let was_sent = (*info).si_code <= 0;
        match previous.sa_sigaction {
            libc::SIG_IGN if was_sent => {}
            libc::SIG_IGN | libc::SIG_DFL => {
                // A fault recurs on return, now with the default action; a sent signal does not.
                libc::signal(signal, libc::SIG_DFL);
                if was_sent {
                    libc::raise(signal);
                }
            }
            handler => {
                if previous.sa_flags & libc::SA_RESETHAND != 0 {
                    libc::signal(signal, libc::SIG_DFL);
                }
                let mut mask = previous.sa_mask;
                if previous.sa_flags & libc::SA_NODEFER == 0 {
                    libc::sigaddset(&mut mask, signal);
                }
                libc::pthread_sigmask(libc::SIG_SETMASK, &(*context).uc_sigmask, ptr::null_mut());
                libc::pthread_sigmask(libc::SIG_BLOCK, &mask, ptr::null_mut());
                if previous.sa_flags & libc::SA_SIGINFO != 0 {
                    mem::transmute::<usize, Entry>(handler)(signal, info, context.cast());
                } else {
                    mem::transmute::<usize, extern "C" fn(c_int)>(handler)(signal);
                }
            }
        }
    }
}
