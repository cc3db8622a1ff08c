use guarded_mpi::window::{Window, Writing};

pub fn misuse(window: Window<u8>) {
    let own = &window[..];
    let _window = window.begin::<Writing>();
    println!("{own:?}");
}

fn main() {}
