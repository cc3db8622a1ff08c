use guarded_mpi::window::{Window, Writing};

pub fn misuse(window: Window<u8, Writing>) {
    let _own = window[0];
}

fn main() {}
