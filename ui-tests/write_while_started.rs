#![allow(unused_mut)]

use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(buffer: GuardedVec<u8>, peer: Process<'_>) {
    let mut started = buffer.send_init(&peer, 0).unwrap().start().unwrap();
    started[0] = 1;
}

fn main() {}
