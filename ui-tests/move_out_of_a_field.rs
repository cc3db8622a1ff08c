use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::topology::Process;

pub struct Solver {
    inbox: GuardedVec<u8>,
}

impl Solver {
    pub fn begin(&mut self, peer: Process<'_>) {
        let _receiving = self.inbox.irecv(&peer, 0);
    }
}

fn main() {}
