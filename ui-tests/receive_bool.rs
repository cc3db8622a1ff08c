use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(buffer: GuardedVec<bool>, peer: Process<'_>) {
    let _receiving = buffer.irecv(&peer, 0);
}

fn main() {}
