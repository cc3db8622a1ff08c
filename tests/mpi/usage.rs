//! Counts of what the process holds, and of the work that a thread does.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::os::unix::fs::MetadataExt;

use guarded_mpi::mpi::ffi::{self, MPI_Request, MPI_Status};
use nix::libc;

use crate::support::memory;

pub(crate) fn mappings() -> usize {
    std::fs::read_to_string("/proc/self/maps").unwrap().lines().count()
}

pub(crate) fn descriptors() -> usize {
    std::fs::read_dir("/proc/self/fd").unwrap().count()
}

/// Private memory, and what memfds hold, mapped or not.
pub(crate) fn committed_bytes() -> usize {
    let files = std::fs::read_dir("/proc/self/fd").unwrap().map(|entry| entry.unwrap().path());
    let memfds = files.filter(|path| {
        path.read_link().is_ok_and(|target| target.to_string_lossy().contains("memfd:"))
    });
    let blocks: u64 = memfds.filter_map(|path| Some(path.metadata().ok()?.blocks())).sum();
    memory("RssAnon") + blocks as usize * 512
}

/// Shared memory that is mapped by huge pages, counted in each view.
pub(crate) fn huge_bytes_mapped() -> usize {
    let rollup = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap();
    let field = rollup.lines().find_map(|line| line.strip_prefix("ShmemPmdMapped:"));
    field.map_or(0, |text| text.split_whitespace().next().unwrap().parse::<usize>().unwrap() << 10)
}

/// What one thread has done. Helper threads poll for as long as they wait, so theirs would vary.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Work {
    pub(crate) bytes_allocated: usize,
    pub(crate) requests_tested: usize,
    pub(crate) mprotect_calls: usize,
    /// Those of them that take access away. Mapping memory for MPI only grants it.
    pub(crate) protections: usize,
}

impl Work {
    const NONE: Self =
        Self { bytes_allocated: 0, requests_tested: 0, mprotect_calls: 0, protections: 0 };

    pub(crate) fn of(task: impl FnOnce()) -> Self {
        WORK.set(Self::NONE);
        task();
        WORK.get()
    }
}

thread_local!(static WORK: Cell<Work> = const { Cell::new(Work::NONE) });

fn record(change: impl FnOnce(&mut Work)) {
    let mut work = WORK.get();
    change(&mut work);
    WORK.set(work);
}

struct CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        record(|work| work.bytes_allocated += layout.size());
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        record(|work| work.bytes_allocated += layout.size());
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        record(|work| work.bytes_allocated += size);
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mprotect(address: *mut c_void, len: usize, protection: c_int) -> c_int {
    record(|work| work.mprotect_calls += 1);
    record(|work| work.protections += usize::from(protection & libc::PROT_WRITE == 0));
    unsafe { libc::syscall(libc::SYS_mprotect, address, len, protection) as c_int }
}

macro_rules! count_tests {
    ($($name:ident => $real:ident($($argument:ident: $type:ty),*) tests $requests:expr;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type,)* status: *mut MPI_Status) -> c_int {
            record(|work| work.requests_tested += $requests as usize);
            unsafe { ffi::$real($($argument,)* status) }
        }
    )*};
}

count_tests! {
    MPI_Test => PMPI_Test(request: *mut MPI_Request, flag: *mut c_int) tests 1;
    MPI_Request_get_status => PMPI_Request_get_status(request: MPI_Request, flag: *mut c_int) tests 1;
    MPI_Testall => PMPI_Testall(count: c_int, requests: *mut MPI_Request, flag: *mut c_int) tests count;
    MPI_Testany => PMPI_Testany(count: c_int, requests: *mut MPI_Request, index: *mut c_int, flag: *mut c_int) tests count;
    MPI_Testsome => PMPI_Testsome(count: c_int, requests: *mut MPI_Request, done: *mut c_int, indices: *mut c_int) tests count;
}
