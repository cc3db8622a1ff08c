//! Keeps a forked child away from its parent's buffers, which are shared mappings.

use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Once;

use nix::libc;

use super::arena::{self, Arena};
use super::process::{mark_forked, page_size, write_stderr};

const READ_WRITE: libc::c_int = libc::PROT_READ | libc::PROT_WRITE;

pub(crate) fn watch_for_fork() {
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(|| {
        // SAFETY: `isolate_child` makes raw system calls only, as the child of a fork must.
        unsafe { libc::pthread_atfork(None, None, Some(isolate_child)) };
    });
}

extern "C" fn isolate_child() {
    if mark_forked() {
        return; // A grandchild: the mappings are private already.
    }
    // SAFETY: a child starts with one thread.
    unsafe { arena::for_each(isolate) };
}

fn isolate(arena: &Arena) {
    let mut start = 0;
    while start < arena.len() {
        let diverted = arena.is_diverted(start);
        let end = (start..arena.len())
            .step_by(page_size())
            .find(|&offset| arena.is_diverted(offset) != diverted)
            .unwrap_or(arena.len());
        if diverted {
            open(arena, start..end);
        } else {
            make_private(arena, start..end);
        }
        start = end;
    }
}

// Both bypass libc, because the hooks that MPI puts on `mmap` take locks.

/// Pages that a network card has registered may be missing from the child, as those of a `Vec`
/// would be. The kernel stops at such a hole, so the pages around it are opened one by one.
fn open(arena: &Arena, pages: Range<usize>) {
    // SAFETY: the range is in the arena's user view, and only becomes writable.
    let open = |offset: usize, len: usize| unsafe {
        libc::syscall(libc::SYS_mprotect, arena.user() + offset, len, READ_WRITE)
    };
    if open(pages.start, pages.len()) == -1 {
        pages.step_by(page_size()).for_each(|page| _ = open(page, page_size()));
    }
}

fn make_private(arena: &Arena, pages: Range<usize>) {
    let Some(file) = arena.file() else { return };
    let (address, len) = (arena.user() + pages.start, pages.len());
    let flags = libc::MAP_PRIVATE | libc::MAP_FIXED | libc::MAP_NORESERVE;
    // SAFETY: the range is in the arena's user view, and goes on showing the file.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mmap,
            address,
            len,
            READ_WRITE,
            flags,
            file.as_raw_fd(),
            pages.start,
        )
    };
    if result == -1 {
        write_stderr("guarded-mpi: cannot separate a forked child from its parent's buffers\n");
        std::process::abort();
    }
}
