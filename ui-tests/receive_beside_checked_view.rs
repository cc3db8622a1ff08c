use guarded_mpi::mpi::topology::Process;
use guarded_mpi::{GuardedVec, Unchecked};

pub fn misuse(mut flags: GuardedVec<Unchecked<bool>>, peer: Process<'_>) -> bool {
    let checked = Unchecked::check(&flags).unwrap();
    flags.irecv_range(.., &peer, 0).unwrap();
    checked[0]
}

fn main() {}
