use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(buffer: GuardedVec<u8>, peer: Process<'_>) {
    let request = buffer.send_init(&peer, 0).unwrap();
    let _first = request.start();
    let _second = request.start();
}

fn main() {}
