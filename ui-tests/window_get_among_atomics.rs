use guarded_mpi::window::{Atomic, Window};

pub fn misuse(window: Window<u8, Atomic>) {
    window.at(0).unwrap().get_owned(guarded_mpi::guarded_vec![0], ..1).unwrap().wait().unwrap();
}

fn main() {}
