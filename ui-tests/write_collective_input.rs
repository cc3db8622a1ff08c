use guarded_mpi::InFlight;
use guarded_mpi::kind::Exchanging;

pub fn misuse(handle: InFlight<u8, Exchanging>) {
    handle.input()[0] = 1;
}

fn main() {}
