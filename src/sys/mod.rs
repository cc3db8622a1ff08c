//! Mappings, protection, futexes and the signal handler: the only caller of the kernel.

mod acquire;
mod arena;
mod block;
mod context;
mod copy_speed;
mod fork;
mod free_list;
mod futex;
mod mapping;
mod pagemap;
mod pool;
mod process;
pub(crate) mod signal;
mod twin;
mod window;

pub(crate) use acquire::acquire_in_loop;
pub(crate) use block::Block;
pub(crate) use copy_speed::slowdown_into_vec;
pub(crate) use fork::watch_for_fork;
pub(crate) use futex::Futex;
pub(crate) use mapping::Mapping;
pub(crate) use pool::usage;
pub(crate) use process::{
    exit_at_once, has_rdma_device, huge_page_size, is_forked_child, lock, max_map_count, page_size,
    symbol, thread_id, thread_token, write_stderr,
};
pub(crate) use twin::copy_at_one_moment;
pub(crate) use window::{RunOff, Window, window_mappings};
