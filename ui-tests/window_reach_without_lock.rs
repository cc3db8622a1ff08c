use guarded_mpi::window::{Locking, Window};

pub fn misuse(window: Window<u8, Locking>) {
    window.at(1).unwrap();
}

fn main() {}
