use guarded_mpi::detached;
use guarded_mpi::mpi::topology::Process;

pub fn misuse(unguarded: &mut [u8], peer: Process<'_>) {
    let _receiving = detached::irecv::<u8>(unguarded, &peer, 0);
}

fn main() {}
