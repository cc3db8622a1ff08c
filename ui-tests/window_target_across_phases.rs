use guarded_mpi::window::{Local, Window, Writing};

pub fn misuse(window: Window<u8, Writing>) {
    let target = window.at(0).unwrap();
    let _window = window.begin::<Local>();
    target.put(&[1], ..1).unwrap();
}

fn main() {}
