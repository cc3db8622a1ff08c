//! Mappings, protection, futexes and the signal handler: the only caller of the kernel.

mod acquire;
mod arena;
mod block;
mod context;
mod copy_speed;
mod enclosure;
mod foreign;
mod fork;
mod free_list;
mod futex;
mod huge_tmpfs;
mod imports;
mod limits;
mod mapping;
mod memory_file;
mod page_size;
mod pagemap;
mod paging;
mod pool;
mod process;
pub(crate) mod signal;
mod stack;
mod threads;
mod twin;
mod warning;
mod zeroes;

pub(crate) use acquire::acquire_in_loop;
pub(crate) use block::Block;
pub(crate) use copy_speed::slowdown_into_vec;
pub(crate) use enclosure::{Enclosure, RunOff, enclosure_mappings};
pub(crate) use foreign::{OpenFile, View, Whereabouts, copy_racing, host_identity};
pub(crate) use fork::watch_for_fork;
pub(crate) use futex::Futex;
pub(crate) use huge_tmpfs::huge_tmpfs_outcome;
pub(crate) use imports::{Redirection, redirect, symbol_at};
pub(crate) use limits::{Limits, affordable, can_afford_view};
pub(crate) use mapping::Mapping;
pub(crate) use page_size::{huge_page_size, page_size};
pub(crate) use paging::{Contents, Request};
pub(crate) use pool::{release_idle, usage};
pub(crate) use process::{
    exit_at_once, has_rdma_device, is_forked_child, lock, max_map_count, symbol, thread_id,
    thread_token, write_stderr,
};
pub(crate) use stack::{ample_stack, with_stack};
pub(crate) use threads::{sleeps_without_timeout, thread_ids, thread_name};
pub(crate) use twin::copy_at_one_moment;
pub(crate) use warning::{Caveat, set_rank, warn};
pub(crate) use zeroes::is_all_zeroes;
