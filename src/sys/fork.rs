//! Gives a forked child its own buffers. The parent's are shared mappings, which a fork does not copy.
//!
//! The kernel cannot make a file's pages copy-on-write for both processes. So the child copies them
//! while the forking thread waits, and if they are too many, it maps them privately instead.

use std::cell::Cell;
use std::io::{PipeReader, PipeWriter, Read, Write};
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Once;

use nix::errno::Errno;
use nix::libc;

use super::arena::Arena;
use super::mapping::pointer;
use super::memory_file::{MemoryFile, Piece};
use super::page_size::page_size;
use super::pool::Census;
use super::process::{is_forked_child, mark_forked, write_stderr};
use super::warning::Caveat;

const READ_WRITE: libc::c_int = libc::PROT_READ | libc::PROT_WRITE;
/// Most children only call `exec`, and a copy of more could take seconds, or the job's last memory.
const MAX_COPIED: usize = 256 << 20;

static NO_COPY: Caveat = Caveat::new(
    "a forked child gets no copy of the buffers, because they hold more than 256 MiB or no descriptor is left. \
     Until it calls exec, it sees this process's later writes to the pages that it has not written.",
);

/// What a thread holds from just before its fork until just after.
struct Fork {
    census: Census,
    /// Tells the parent that the child has made its copy, if it is to make one.
    pipe: Option<(PipeReader, PipeWriter)>,
}

// Without a destructor, so that a thread can fork as it ends.
thread_local!(static FORK: Cell<Option<ManuallyDrop<Fork>>> = const { Cell::new(None) });

#[inline]
pub(crate) fn watch_for_fork() {
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(|| {
        // SAFETY: `in_child` allocates nothing and waits for no lock, as the child of a fork must.
        unsafe { libc::pthread_atfork(Some(prepare), Some(in_parent), Some(in_child)) };
    });
}

extern "C" fn prepare() {
    if is_forked_child() {
        return; // Its mappings are private already.
    }
    let census = Census::take();
    let pipe = (1..=MAX_COPIED).contains(&census.held).then(|| std::io::pipe().ok()).flatten();
    if census.held > 0 && pipe.is_none() {
        NO_COPY.print();
    }
    FORK.set(Some(ManuallyDrop::new(Fork { census, pipe })));
}

extern "C" fn in_parent() {
    let Some(fork) = FORK.take().map(ManuallyDrop::into_inner) else { return };
    let errno = Errno::last_raw();
    if let Some((mut reader, writer)) = fork.pipe {
        // If the fork failed or the child dies, the pipe is at its end.
        drop(writer);
        let _ = reader.read_exact(&mut [0]);
    }
    drop(fork.census);
    Errno::set_raw(errno);
}

extern "C" fn in_child() {
    mark_forked();
    let Some(Fork { census, pipe }) = FORK.take().map(ManuallyDrop::into_inner) else { return };
    for (arena, pages) in &census.runs {
        if isolate(arena, pages.clone(), pipe.is_some()).is_err() {
            write_stderr("guarded-mpi: no memory for a forked child's own buffers\n");
            std::process::abort();
        }
    }
    if let Some((_reader, mut writer)) = pipe {
        let _ = writer.write_all(&[0]);
    }
    census.unlock_in_child();
}

fn isolate(arena: &Arena, pages: Range<usize>, copies: bool) -> nix::Result<()> {
    let Some(file) = arena.file() else {
        open(arena, pages, false);
        return Ok(());
    };
    let mut start = pages.start;
    while start < pages.end {
        let is_diverted = arena.is_diverted(start);
        let end = (start..pages.end)
            .step_by(page_size())
            .find(|&offset| arena.is_diverted(offset) != is_diverted)
            .unwrap_or(pages.end);
        match (is_diverted, copies) {
            (true, _) => open(arena, start..end, copies),
            (false, true) => copy(arena, file, start..end)?,
            (false, false) => make_private(arena, file, start..end)?,
        }
        start = end;
    }
    Ok(())
}

// All of these bypass libc, because the hooks that MPI puts on `mmap` take locks.

/// Makes private `pages` writable. With `copies`, those that still show the file are copied too.
///
/// Pages that a network card has registered may be missing from the child, as those of a `Vec`
/// would be. The kernel stops at such a hole, so the pages around it are opened one by one.
fn open(arena: &Arena, pages: Range<usize>, copies: bool) {
    let open = |offset: usize, len: usize| {
        let start = arena.user() + offset;
        // SAFETY: the range is in the arena's user view, and only becomes writable.
        let is_open = unsafe { libc::syscall(libc::SYS_mprotect, start, len, READ_WRITE) } == 0;
        if is_open && copies {
            for page in (start..start + len).step_by(region::page::size()) {
                let byte = pointer(page).cast::<std::mem::MaybeUninit<u8>>();
                // SAFETY: the page is mapped and writable, and the child has no other thread.
                unsafe { byte.write_volatile(byte.read_volatile()) };
            }
        }
        is_open
    };
    if !open(pages.start, pages.len()) {
        pages.step_by(page_size()).for_each(|page| _ = open(page, page_size()));
    }
}

fn copy(arena: &Arena, file: &MemoryFile, pages: Range<usize>) -> nix::Result<()> {
    // SAFETY: the pages show the file, whose bytes are read back into them.
    unsafe {
        replace(arena, pages.clone(), None)?;
        file.transfer(pages, |Piece { bytes, memfd, offset }| {
            let target = pointer(arena.user() + bytes.start).as_ptr();
            libc::pread(memfd.as_raw_fd(), target, bytes.len(), offset)
        })
    }
}

fn make_private(arena: &Arena, file: &MemoryFile, pages: Range<usize>) -> nix::Result<()> {
    // SAFETY: the pages go on showing the file.
    file.pieces(pages).try_for_each(|it| unsafe { replace(arena, it.bytes.clone(), Some(it)) })
}

/// Maps `source`, or zeroes, privately at `pages` of the user view.
///
/// # Safety
/// What the pages hold must be in `source`, or be put back.
unsafe fn replace(
    arena: &Arena,
    pages: Range<usize>,
    source: Option<Piece<'_>>,
) -> nix::Result<()> {
    let (kind, descriptor, offset) = match source {
        Some(piece) => (libc::MAP_FILE, piece.memfd.as_raw_fd(), piece.offset),
        None => (libc::MAP_ANONYMOUS, -1, 0),
    };
    let flags = kind | libc::MAP_PRIVATE | libc::MAP_FIXED | libc::MAP_NORESERVE;
    let (address, len) = (arena.user() + pages.start, pages.len());
    // SAFETY: the range is in the arena's user view, and the caller's promise.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_mmap, address, len, READ_WRITE, flags, descriptor, offset)
    })
    .map(drop)
}
