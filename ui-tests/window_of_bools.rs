use guarded_mpi::mpi::topology::SimpleCommunicator;
use guarded_mpi::{GuardedVec, window::Window};

pub fn misuse(flags: GuardedVec<bool>, world: SimpleCommunicator) {
    let _ = Window::new(flags, &world);
}

fn main() {}
