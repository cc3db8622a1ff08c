use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;
use guarded_mpi::mpi::traits::Equivalence;

#[derive(Clone, Copy, Equivalence)]
pub struct Cell {
    is_wall: bool,
}

pub fn misuse(buffer: GuardedVec<Cell>, peer: Process<'_>) {
    let _receiving = buffer.irecv(&peer, 0);
}

pub fn misuse_in_a_collective(buffer: GuardedVec<Cell>, root: Process<'_>) {
    let _broadcasting = buffer.ibroadcast(&root);
}

fn main() {}
