//! Facts about this process and its machine.

use std::ffi::{CStr, c_void};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use nix::libc;

/// Written before the child has a second thread, so `Relaxed` is enough.
static FORKED: AtomicBool = AtomicBool::new(false);

/// A child has no helper threads and may have inherited held locks: it must use neither.
#[inline]
pub(crate) fn is_forked_child() -> bool {
    FORKED.load(Ordering::Relaxed)
}

pub(super) fn mark_forked() {
    FORKED.store(true, Ordering::Relaxed);
}

/// Locks without regard to poison: no user code runs under our locks, and `Drop` must not panic.
#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// RAM and swap.
pub(super) fn machine_memory() -> usize {
    static BYTES: LazyLock<u64> = LazyLock::new(|| {
        nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |info| info.ram_total() + info.swap_total())
    });
    *BYTES as usize
}

/// How many mappings the kernel allows this process.
pub(crate) fn max_map_count() -> usize {
    const KERNEL_DEFAULT: usize = 65_530;
    std::fs::read_to_string("/proc/sys/vm/max_map_count")
        .ok()
        .and_then(|text| text.trim().parse().ok())
        .unwrap_or(KERNEL_DEFAULT)
}

/// Whether the machine has a network card that memory is registered with.
pub(crate) fn has_rdma_device() -> bool {
    let has_entries =
        |folder: &&str| std::fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_some());
    ["/sys/class/infiniband", "/sys/class/cxi", "/sys/class/gni"].iter().any(has_entries)
}

/// The address of a symbol in one of the loaded libraries.
pub(crate) fn symbol(name: &CStr) -> Option<NonNull<c_void>> {
    // SAFETY: the name is a C string, and nothing is done with the address.
    NonNull::new(unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) })
}

/// The kernel's id of this thread. Signal-safe.
pub(crate) fn thread_id() -> usize {
    nix::unistd::gettid().as_raw() as usize
}

/// Tells the live threads apart without a system call. It is never 0.
#[inline]
pub(crate) fn thread_token() -> usize {
    thread_local!(static BYTE: u8 = const { 0 });
    BYTE.with(|byte| std::ptr::from_ref(byte).addr())
}

/// Writes to standard error without std's lock, which a thread held in a fault may own.
pub(crate) fn write_stderr(text: &str) {
    let mut rest = text.as_bytes();
    while !rest.is_empty() {
        match nix::unistd::write(std::io::stderr(), rest) {
            Ok(written) => rest = &rest[written..],
            Err(nix::errno::Errno::EINTR) => {}
            Err(_) => return,
        }
    }
}

/// Ends the process without its exit handlers, which may wait for MPI.
pub(crate) fn exit_at_once(code: i32) -> ! {
    // SAFETY: the call has no precondition.
    unsafe { libc::_exit(code) }
}
