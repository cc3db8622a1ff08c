use guarded_mpi::window::{Reading, Window};

pub fn misuse(window: Window<u8, Reading>) {
    let mut window = window;
    window[0] = 1;
}

fn main() {}
