use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(buffer: GuardedVec<u8>, peer: Process<'_>) {
    let receiving = buffer.irecv(&peer, 0).unwrap();
    println!("{}", receiving[0]);
}

fn main() {}
