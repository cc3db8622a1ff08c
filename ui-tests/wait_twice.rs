use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(buffer: GuardedVec<u8>, peer: Process<'_>) {
    let sending = buffer.isend(&peer, 0).unwrap();
    let _first = sending.wait();
    let _second = sending.wait();
}

fn main() {}
