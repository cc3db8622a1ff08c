use guarded_mpi::mpi::topology::Process;
use guarded_mpi::{Error, GuardedVec, detached};

pub fn misuse(
    buffer: GuardedVec<u8>,
    mut indices: Vec<usize>,
    peer: Process<'_>,
) -> Result<(), Error> {
    let input = buffer.part(&indices)?;
    indices[0] = usize::MAX;
    detached::isend(input, &peer, 0)?.wait()
}

fn main() {}
