use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(buffer: GuardedVec<u8>, peer: Process<'_>) {
    let _gathering = buffer.igather(buffer, &peer);
}

fn main() {}
