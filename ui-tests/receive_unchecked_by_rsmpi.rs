use guarded_mpi::mpi::topology::Process;
use guarded_mpi::mpi::traits::Source;
use guarded_mpi::{GuardedVec, Receivable};

pub fn plain_receive<T: Receivable>(buffer: &mut GuardedVec<T>, peer: Process<'_>) {
    peer.receive_into(buffer);
}

pub fn misuse(buffer: &mut GuardedVec<bool>, peer: Process<'_>) {
    plain_receive(buffer, peer);
}

fn main() {}
