use guarded_mpi::window::{Locking, Window};

pub fn misuse(window: Window<u8, Locking>) {
    let sum = guarded_mpi::mpi::collective::SystemOperation::sum();
    window.lock_shared(0).unwrap().accumulate(&[1], ..1, sum).unwrap();
}

fn main() {}
