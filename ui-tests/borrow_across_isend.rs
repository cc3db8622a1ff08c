use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(mut buffer: GuardedVec<u8>, peer: Process<'_>) {
    let first = &mut buffer[0];
    let _sending = buffer.isend(&peer, 0);
    *first = 1;
}

fn main() {}
