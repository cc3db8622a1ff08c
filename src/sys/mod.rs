//! Mappings, protection, futexes and the signal handler: the only caller of the kernel.

mod arena;
mod block;
mod context;
mod fork;
mod free_list;
mod futex;
mod landing;
mod pagemap;
mod pool;
pub(crate) mod signal;

pub(crate) use block::Block;
pub(crate) use fork::{is_forked_child, watch_for_fork};
pub(crate) use futex::Futex;
pub(crate) use landing::Landing;
pub(crate) use pool::usage;
pub(crate) use region::page::size as page_size;

/// The bytes that one page table maps, which is the size of a transparent huge page.
pub(crate) fn huge_page_size() -> usize {
    page_size() * (page_size() / size_of::<u64>())
}

/// How many mappings the kernel allows this process.
pub(crate) fn max_map_count() -> usize {
    const KERNEL_DEFAULT: usize = 65_530;
    std::fs::read_to_string("/proc/sys/vm/max_map_count")
        .ok()
        .and_then(|text| text.trim().parse().ok())
        .unwrap_or(KERNEL_DEFAULT)
}

/// The kernel's id of this thread. Signal-safe.
pub(crate) fn thread_id() -> usize {
    nix::unistd::gettid().as_raw() as usize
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
