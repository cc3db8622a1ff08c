use guarded_mpi::window::{Window, Writing};

pub fn misuse(window: Window<u8, Writing>) {
    window.at(0).unwrap().fetch_add(0, 1).unwrap();
}

fn main() {}
