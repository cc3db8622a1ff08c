//! Keeps a forked child away from its parent's buffers, which are shared mappings.

use std::os::fd::AsRawFd;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::libc;

use super::arena::{self, Arena};
use super::page_size;

/// Written before the child has a second thread, so `Relaxed` is enough.
static FORKED: AtomicBool = AtomicBool::new(false);

/// A child has no helper threads and may have inherited held locks: it must use neither.
#[inline]
pub(crate) fn is_forked_child() -> bool {
    FORKED.load(Ordering::Relaxed)
}

pub(crate) fn watch_for_fork() {
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(|| {
        // SAFETY: `isolate_child` makes raw system calls only, as the child of a fork must.
        unsafe { libc::pthread_atfork(None, None, Some(isolate_child)) };
    });
}

extern "C" fn isolate_child() {
    if FORKED.swap(true, Ordering::Relaxed) {
        return; // A grandchild: the mappings are private already.
    }
    for arena in arena::all() {
        let mut start = 0;
        while start < arena.len {
            let diverted = arena.is_diverted(start);
            let end = (start..arena.len)
                .step_by(page_size())
                .find(|&offset| arena.is_diverted(offset) != diverted)
                .unwrap_or(arena.len);
            make_private(arena, start, end - start, diverted);
            start = end;
        }
    }
}

/// Bypasses libc, because the hooks that MPI puts on `mmap` take locks.
fn make_private(arena: &Arena, offset: usize, len: usize, diverted: bool) {
    let address = arena.user + offset;
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_FIXED | libc::MAP_NORESERVE;
    // SAFETY: the range is in the arena's user view and keeps its contents: pages that show the
    // file go on showing it, and private pages only become writable.
    let result = unsafe {
        match &arena.file {
            Some(file) if !diverted => libc::syscall(
                libc::SYS_mmap,
                address,
                len,
                protection,
                flags,
                file.as_raw_fd(),
                offset,
            ),
            _ => libc::syscall(libc::SYS_mprotect, address, len, protection),
        }
    };
    if result == -1 {
        super::write_stderr(
            "guarded-mpi: cannot separate a forked child from its parent's buffers\n",
        );
        std::process::abort();
    }
}
