//! Maps the memory of another process on this host, through the descriptor that `/proc` shows.

use std::fs::{self, File, Metadata};
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::sys::mman::{self, MapFlags, MmapAdvise, ProtFlags};

use super::block::Block;
use super::limits::is_overcommit_strict;
use super::mapping::{Mapping, READ_WRITE, collapse, pointer};
use super::memory_file::{MemoryFile, Piece};
use super::page_size::{are_huge_pages_modest, huge_page_size, page_size};
use super::paging::Paging;
use super::process::machine_memory;

const SMALL: u64 = 0;
const HUGE_WHEN_TOUCHED: u64 = 1;
const HUGE: u64 = 2;

/// Text that two processes share only if they are on one host, and see the same process ids.
pub(crate) fn host_identity() -> String {
    let read = |path| fs::read_to_string(path).ok();
    let identity = || {
        let ids = fs::metadata("/proc/self/ns/pid").ok()?.ino();
        let (boot, name) = ("/proc/sys/kernel/random/boot_id", "/proc/sys/kernel/hostname");
        Some(format!("{} {} {ids}", read(boot)?, read(name)?))
    };
    // Then no two are alike, and nothing is tried.
    identity().unwrap_or_else(|| format!("{} {:?}", std::process::id(), std::time::Instant::now()))
}

/// Where another process finds some pages: the process, its descriptor, the file's device and
/// inode, the offset, the length, and the kind of pages.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Whereabouts(pub(crate) [u64; 7]);

impl Whereabouts {
    fn of(piece: &Piece<'_>, pages: u64) -> Option<Self> {
        let (file, descriptor) =
            (nix::sys::stat::fstat(piece.memfd).ok()?, piece.memfd.as_raw_fd());
        let (offset, len) = (piece.offset as u64, piece.bytes.len() as u64);
        let process = std::process::id().into();
        Some(Self([process, descriptor as u64, file.st_dev, file.st_ino, offset, len, pages]))
    }

    /// `None` unless all of the block lies in one memfd.
    pub(crate) fn of_block(block: &Block) -> Option<Self> {
        let extent = block.extent()?;
        let bytes = extent.locate(0..block.len());
        let piece = extent.arena().file()?.pieces(bytes.clone()).next()?;
        let is_huge = (0..block.len()).step_by(huge_page_size()).all(|at| block.is_huge(at));
        let pages = match extent.arena().paging() {
            Paging::HugeWhenTouched => HUGE_WHEN_TOUCHED,
            Paging::HugeWhenFilled if is_huge => HUGE,
            _ => SMALL,
        };
        Self::of(&piece, pages).filter(|_| piece.bytes == bytes)
    }
}

/// A mapping of its own, which keeps its pages whatever becomes of the process that made them.
#[derive(Debug)]
pub(crate) struct View {
    mapping: Mapping,
    len: usize,
}

impl View {
    /// `None` if the kernel refuses, the descriptor is not that file, or there are fewer than `least` bytes.
    pub(crate) fn open(whereabouts: Whereabouts, least: usize, is_writable: bool) -> Option<Self> {
        let Whereabouts([process, descriptor, device, inode, offset, len, _]) = whereabouts;
        let end = offset.checked_add(len).filter(|_| len >= least as u64)?;
        let is_it = |file: Metadata| {
            file.is_file() && (file.dev(), file.ino()) == (device, inode) && file.len() >= end
        };
        let path = format!("/proc/{process}/fd/{descriptor}");
        // Before it is opened too, since merely opening a device can do harm.
        fs::metadata(&path).is_ok_and(is_it).then_some(())?;
        let file = File::options().read(true).write(is_writable).open(path).ok()?;
        file.metadata().is_ok_and(is_it).then_some(())?;
        let protection = if is_writable { READ_WRITE } else { ProtFlags::PROT_READ };
        Self::map(file.as_fd(), whereabouts, protection).ok()
    }

    fn map(file: BorrowedFd<'_>, at: Whereabouts, protection: ProtFlags) -> nix::Result<Self> {
        let Whereabouts([.., offset, len, pages]) = at;
        let len = NonZeroUsize::new(len as usize).ok_or(Errno::EINVAL)?;
        let alignment = if pages == SMALL { page_size() } else { huge_page_size() };
        let mapping = Mapping::reserve(len.get(), alignment, offset as usize % alignment)?;
        let (start, flags) = (mapping.start(), MapFlags::MAP_SHARED | MapFlags::MAP_FIXED);
        // SAFETY: the range is the fresh reservation's, and the advice changes no contents.
        unsafe {
            mman::mmap(NonZeroUsize::new(start), len, protection, flags, file, offset as _)?;
            let _ = mman::madvise(pointer(start), len.get(), MmapAdvise::MADV_DONTDUMP);
            if pages == HUGE_WHEN_TOUCHED {
                let _ = mman::madvise(pointer(start), len.get(), MmapAdvise::MADV_HUGEPAGE);
            }
        }
        if pages == HUGE {
            collapse(start..start + len.get());
        }
        Ok(Self { mapping, len: len.get() })
    }

    /// At least `len` writable zeroes, which only this process has.
    pub(crate) fn private(len: usize, allow_huge: bool) -> nix::Result<Self> {
        let len = whole_pages(len, page_size())?;
        Ok(Self { mapping: Mapping::writable(len, allow_huge)?, len })
    }

    #[inline]
    pub(crate) fn address(&self) -> *mut u8 {
        self.mapping.address(0)
    }

    /// Makes it read-only, if the kernel agrees.
    ///
    /// # Safety
    /// Nothing may write through it again.
    pub(crate) unsafe fn freeze(&self) {
        // SAFETY: the pages are this mapping's, and the caller's promise.
        let _ = unsafe {
            mman::mprotect(pointer(self.mapping.start()), self.len, ProtFlags::PROT_READ)
        };
    }
}

/// A file in memory that other processes can map, for as long as this value lives.
#[derive(Debug)]
pub(crate) struct OpenFile {
    _file: MemoryFile,
    pub(crate) whereabouts: Whereabouts,
}

impl OpenFile {
    /// At least `len` zeroes, and a writable view of them.
    pub(crate) fn create(len: usize, allow_huge_tmpfs: bool) -> nix::Result<(Self, View)> {
        let is_huge = allow_huge_tmpfs && are_huge_pages_modest() && len >= 4 * huge_page_size();
        let len = whole_pages(len, if is_huge { huge_page_size() } else { page_size() })?;
        let file = MemoryFile::create(len, is_huge)?;
        if is_overcommit_strict() {
            file.commit(0..len)?;
        }
        let piece = file.pieces(0..len).next().filter(|piece| piece.bytes.len() == len);
        let piece = piece.ok_or(Errno::EFBIG)?;
        let pages = if is_huge { HUGE_WHEN_TOUCHED } else { SMALL };
        let whereabouts = Whereabouts::of(&piece, pages).ok_or(Errno::EIO)?;
        let view = View::map(piece.memfd, whereabouts, READ_WRITE)?;
        Ok((Self { _file: file, whereabouts }, view))
    }
}

/// A memfd is not checked against the overcommit limit, so too much would be an OOM kill.
fn whole_pages(len: usize, page: usize) -> nix::Result<usize> {
    if len > machine_memory() { Err(Errno::ENOMEM) } else { Ok(len.max(1).next_multiple_of(page)) }
}

/// Copies bytes that MPI or a network card may be writing. Each arrives as it was at some moment.
///
/// # Safety
/// `source` must be `len` readable bytes, and `target` as many writable ones.
pub(crate) unsafe fn copy_racing(source: *const u8, target: *mut u8, len: usize) {
    // The compiler must not know the function, or it would assume that nothing races.
    let copy = std::hint::black_box(nix::libc::memcpy as unsafe extern "C" fn(_, _, _) -> _);
    // SAFETY: the caller's promise.
    unsafe { copy(target.cast(), source.cast(), len) };
}
