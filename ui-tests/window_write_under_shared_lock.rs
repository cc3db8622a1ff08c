use guarded_mpi::window::{Locking, Window};

pub fn misuse(window: Window<u8, Locking>) {
    window.read().unwrap()[0] = 1;
}

fn main() {}
