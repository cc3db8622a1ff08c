#![deny(unused_must_use)]

use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(buffer: GuardedVec<u8>, peer: Process<'_>) {
    buffer.isend(&peer, 0).unwrap();
}

fn main() {}
