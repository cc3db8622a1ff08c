use guarded_mpi::window::{Reading, Window};

pub fn misuse(window: Window<u8, Reading>) {
    let own = &window[..];
    window.at(0).unwrap().put(&[own[0]], ..1).unwrap();
}

fn main() {}
