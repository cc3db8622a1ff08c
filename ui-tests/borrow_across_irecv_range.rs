use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(mut buffer: GuardedVec<u8>, peer: Process<'_>) {
    let first = &buffer[0];
    let _ticket = buffer.irecv_range(.., &peer, 0);
    println!("{first}");
}

fn main() {}
