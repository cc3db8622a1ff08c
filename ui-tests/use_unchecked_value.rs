use guarded_mpi::{GuardedVec, Unchecked};

pub fn misuse(flags: GuardedVec<Unchecked<bool>>) -> bool {
    flags[0]
}

fn main() {}
