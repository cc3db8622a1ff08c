use guarded_mpi::mpi::topology::SimpleCommunicator;
use guarded_mpi::{Error, GuardedVec, detached};

pub fn misuse(mut buffer: GuardedVec<u8>, world: SimpleCommunicator) -> Result<(), Error> {
    detached::iall_to_all(buffer.part(..4)?, buffer.part_mut(2..6)?, &world)?.wait()
}

fn main() {}
