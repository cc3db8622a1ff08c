use guarded_mpi::mpi::topology::Process;
use guarded_mpi::{ArrayOf, GuardedVec};

pub fn misuse(buffer: GuardedVec<ArrayOf<bool, 3>>, peer: Process<'_>) {
    let _receiving = buffer.irecv(&peer, 0);
}

fn main() {}
