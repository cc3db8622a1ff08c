//! A file in memory, of any length. Under `ulimit -f` it is made of several memfds, end to end.

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::libc::off_t;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::Resource;

use super::huge_tmpfs;
use super::limits::limit_on;
use super::page_size::{huge_page_size, page_size};

/// Each memfd takes two mappings, which are outside the mapping budget.
const MAX_DESCRIPTORS: usize = 4096;

/// How many memfds are open. It only steers a choice: `Relaxed`.
static DESCRIPTORS: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug)]
pub(super) struct MemoryFile {
    memfds: Vec<OwnedFd>,
    /// The length of each.
    stride: usize,
}

/// Bytes of the file that lie in one memfd.
pub(super) struct Piece<'a> {
    pub(super) bytes: Range<usize>,
    pub(super) memfd: BorrowedFd<'a>,
    /// Where they start in the memfd.
    pub(super) offset: off_t,
}

/// The longest memfd of whole pages. Growing one past `ulimit -f` would raise SIGXFSZ.
pub(super) fn longest_memfd() -> usize {
    let limit = limit_on(Resource::RLIMIT_FSIZE).unwrap_or(usize::MAX);
    let unit = if limit >= huge_page_size() { huge_page_size() } else { page_size() };
    limit / unit * unit
}

impl MemoryFile {
    /// `len` bytes of zeroes, which take no memory yet. With `prefers_huge_tmpfs`, files of that
    /// take the place of the memfds, if it can be had.
    pub(super) fn create(len: usize, prefers_huge_tmpfs: bool) -> nix::Result<Self> {
        let stride = longest_memfd().min(len);
        if stride == 0 {
            return Err(Errno::EFBIG);
        }
        // The program needs descriptors too.
        let most = limit_on(Resource::RLIMIT_NOFILE).map_or(usize::MAX, |limit| limit / 2);
        let count = len.div_ceil(stride);
        if DESCRIPTORS.load(Ordering::Relaxed) + count > most.min(MAX_DESCRIPTORS) {
            return Err(Errno::EMFILE);
        }
        let mut file = Self { memfds: Vec::with_capacity(count), stride };
        for _ in 0..count {
            // This comes first: a sandbox that forbids files in memory is not to be worked around.
            let mut memfd = memfd_create(c"guarded-mpi", MFdFlags::MFD_CLOEXEC)?;
            if prefers_huge_tmpfs {
                memfd = huge_tmpfs::create_file().unwrap_or(memfd);
            }
            nix::unistd::ftruncate(&memfd, stride as off_t)?;
            file.memfds.push(memfd);
            DESCRIPTORS.fetch_add(1, Ordering::Relaxed);
        }
        Ok(file)
    }

    /// Where the memfd that holds the byte at `offset` ends.
    pub(super) fn seam_after(&self, offset: usize) -> usize {
        (offset / self.stride + 1) * self.stride
    }

    /// Cuts `bytes` at the seams. It allocates nothing.
    pub(super) fn pieces(&self, mut bytes: Range<usize>) -> impl Iterator<Item = Piece<'_>> {
        std::iter::from_fn(move || {
            let start = bytes.start;
            bytes.start = self.seam_after(start).min(bytes.end);
            (start < bytes.end).then(|| Piece {
                bytes: start..bytes.start,
                memfd: self.memfds[start / self.stride].as_fd(),
                offset: (start % self.stride) as off_t,
            })
        })
    }

    /// Gives `pages` their memory now, so that touching them cannot fail. After an error, some may
    /// have it.
    pub(super) fn commit(&self, pages: Range<usize>) -> nix::Result<()> {
        /// A signal undoes the whole call, so a long one might never get through.
        const STEP: usize = 2 << 20;
        let steps = pages.clone().step_by(STEP).map(|start| start..pages.end.min(start + STEP));
        for Piece { bytes, memfd, offset } in steps.flat_map(|step| self.pieces(step)) {
            let len = bytes.len() as off_t;
            while let Err(errno) = fallocate(memfd, FallocateFlags::empty(), offset, len) {
                if errno != Errno::EINTR {
                    return Err(Errno::ENOMEM);
                }
            }
        }
        Ok(())
    }

    /// Repeats a read or a write until it has moved `bytes`. `call` gets the next piece of what is
    /// left, and returns what the system call does. It allocates nothing.
    pub(super) fn transfer(
        &self,
        mut bytes: Range<usize>,
        call: impl Fn(Piece<'_>) -> isize,
    ) -> nix::Result<()> {
        while let Some(piece) = self.pieces(bytes.clone()).next() {
            match call(piece) {
                moved @ 1.. => bytes.start += moved as usize,
                -1 if Errno::last() == Errno::EINTR => {}
                _ => return Err(Errno::EIO),
            }
        }
        Ok(())
    }
}

impl Drop for MemoryFile {
    fn drop(&mut self) {
        DESCRIPTORS.fetch_sub(self.memfds.len(), Ordering::Relaxed);
    }
}
