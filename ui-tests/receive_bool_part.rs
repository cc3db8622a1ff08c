use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(buffer: GuardedVec<bool>, peer: Process<'_>) {
    let _request = buffer.recv_init_part(.., &peer, 0);
}

fn main() {}
