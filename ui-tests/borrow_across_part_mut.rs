use guarded_mpi::mpi::topology::Process;
use guarded_mpi::{Error, GuardedVec, detached};

pub fn misuse(mut buffer: GuardedVec<u8>, root: Process<'_>) -> Result<u8, Error> {
    let first = &buffer[0];
    detached::ibroadcast(buffer.part_mut(&[0, 2])?, &root)?;
    Ok(*first)
}

fn main() {}
