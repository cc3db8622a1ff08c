//! One-sided operations. Most jobs do everything twice: on mapped memory, and through MPI's calls.

mod check;
mod guarding;
mod host_table;
mod leaving;
mod locks;
mod model;
mod operations;
mod transports;

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::window::{Atomic, Local, Locking, Phase, Reading, Window, Writing};
use guarded_mpi::{MessageType, Receivable};

use crate::support::*;

type Combine<T> = fn(T, T) -> T;

/// Runs `body` with mapped windows, and then with MPI's. It is told which.
fn both_ways(mut body: impl FnMut(bool) -> Outcome) -> Outcome {
    [true, false].into_iter().try_for_each(|is_mapped| {
        reconfigure(|config| config.map_windows = is_mapped);
        body(is_mapped)
    })
}

/// A window on the world in the phase `P`, which reaches its ranks as the setting says.
#[track_caller]
fn open<T: MessageType, P: Phase>(buffer: GuardedVec<T>) -> Window<T, P> {
    let window = Window::new(buffer, &SimpleCommunicator::world()).unwrap();
    let is_mapped = guarded_mpi::config().unwrap().map_windows || window.size() == 1;
    assert!(format!("{window:?}").contains(&format!("is_mapped: {is_mapped}")), "{window:?}");
    window.begin().unwrap()
}

/// A barrier that lets another rank on this core run.
fn meet(world: &SimpleCommunicator) {
    guarded_mpi::ibarrier(world).unwrap().wait().unwrap();
}
