use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(buffer: GuardedVec<u8>, peer: Process<'_>) {
    let broadcasting = buffer.ibroadcast(&peer).unwrap();
    println!("{}", broadcasting[0]);
}

fn main() {}
