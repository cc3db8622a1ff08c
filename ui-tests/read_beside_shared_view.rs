use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(mut buffer: GuardedVec<u8>, peer: Process<'_>) {
    let shared = buffer.shared();
    let plain = &buffer[..];
    let _ticket = shared.isend_detached(&peer, 0);
    println!("{plain:?}");
}

fn main() {}
