use guarded_mpi::window::{Locking, Window};

pub fn misuse(window: Window<u8, Locking>) {
    let lock = window.read().unwrap();
    let own = &lock[..];
    drop(lock);
    println!("{own:?}");
}

fn main() {}
