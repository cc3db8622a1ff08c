use guarded_mpi::{GuardedVec, PersistentPart, Receiving};

pub fn misuse(mut buffer: GuardedVec<u8>, request: PersistentPart<u8, Receiving>) -> u8 {
    let first = &buffer[0];
    request.start(&mut buffer).unwrap();
    *first
}

fn main() {}
