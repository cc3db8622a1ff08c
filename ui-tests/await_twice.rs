use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(buffer: GuardedVec<u8>, peer: Process<'_>) {
    let sending = buffer.isend(&peer, 0).unwrap();
    let _task = async { (sending.await, sending.await) };
}

fn main() {}
