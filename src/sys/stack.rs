//! Runs code on a stack of its own, if this thread's is smaller than it should have.

use std::mem::MaybeUninit;
use std::sync::{LazyLock, Mutex};

use nix::libc;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use region::{Allocation, Protection};

use super::process::lock;

/// Inaccessible, at the end that a stack grows towards.
const GUARD: usize = 64 << 10;
/// A smaller stack than this is no gain.
const SMALLEST: usize = 2 << 20;

/// One for each thread that has needed one at the same time.
static IDLE: Mutex<Vec<Stack>> = Mutex::new(Vec::new());

struct Stack {
    memory: Allocation,
    /// What it was meant to have, which a limit may have refused.
    wanted: usize,
}

// SAFETY: it owns its memory, which belongs to no thread.
unsafe impl Send for Stack {}

/// What stands in for an unlimited stack. Under a limit on memory, the program needs the rest.
fn largest() -> usize {
    let is_unlimited = |limit| getrlimit(limit).is_ok_and(|(soft, _)| soft == RLIM_INFINITY);
    let has_room = is_unlimited(Resource::RLIMIT_AS) && is_unlimited(Resource::RLIMIT_DATA);
    if has_room { 1 << 30 } else { 64 << 20 }
}

fn main_size() -> usize {
    static SIZE: LazyLock<usize> = LazyLock::new(|| match getrlimit(Resource::RLIMIT_STACK) {
        Ok((soft, _)) if soft != RLIM_INFINITY => soft as usize,
        _ => largest(),
    });
    *SIZE
}

fn own_size() -> usize {
    fn ask() -> usize {
        if nix::unistd::gettid() == nix::unistd::getpid() {
            return main_size();
        }
        let (mut attributes, mut size) = (MaybeUninit::uninit(), 0);
        // SAFETY: the attributes are used only once they have been filled in, and then freed.
        unsafe {
            if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) == 0 {
                libc::pthread_attr_getstacksize(attributes.as_ptr(), &mut size);
                libc::pthread_attr_destroy(attributes.as_mut_ptr());
            }
        }
        size
    }
    thread_local!(static SIZE: usize = ask());
    SIZE.with(|size| *size)
}

/// The size of this thread's stack, or of the main thread's if that is larger.
pub(crate) fn ample_stack() -> usize {
    own_size().max(main_size())
}

impl Stack {
    fn new(wanted: usize) -> Option<Self> {
        let sizes = std::iter::successors(Some(wanted), |size| Some(size / 2));
        let mut sizes =
            sizes.take_while(|size| *size > own_size().max(SMALLEST) || *size == wanted);
        let memory =
            sizes.find_map(|size| region::alloc(GUARD + size, Protection::READ_WRITE).ok())?;
        // SAFETY: the memory is new.
        unsafe { region::protect(memory.as_ptr::<u8>(), GUARD, Protection::NONE) }.ok()?;
        Some(Self { memory, wanted })
    }
}

/// Runs `code` on a stack of `size` bytes, or on as large a one as there is memory for.
///
/// # Safety
/// `code` must not unwind.
pub(crate) unsafe fn with_stack(size: usize, code: impl FnOnce()) {
    if own_size() >= size {
        return code();
    }
    let idle = lock(&IDLE).pop().filter(|stack| stack.wanted >= size);
    let Some(mut stack) = idle.or_else(|| Stack::new(size)) else { return code() };
    let (start, len) = (stack.memory.as_mut_ptr::<u8>(), stack.memory.len());
    // SAFETY: the memory is whole pages and no one else's, and the caller's promise.
    unsafe { psm::on_stack(start.add(GUARD), len - GUARD, code) };
    lock(&IDLE).push(stack);
}
