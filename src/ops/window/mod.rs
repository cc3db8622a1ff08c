#![doc = include_str!("../../../docs/one-sided.md")]

mod handle;
mod host_table;
mod lock;
mod phase;
mod target;

pub use handle::Window;
pub use host_table::HostTable;
pub use lock::{Lock, OwnLock};
pub use phase::{Atomic, Local, Locking, Phase, Reading, Writing};
pub use target::Target;
