use guarded_mpi::window::{Locking, Target, Window, Writing};

pub fn misuse(window: Window<u8, Locking>) {
    let lock = window.lock_exclusive(0).unwrap();
    let target: &Target<u8, Writing> = &lock;
    drop(lock);
    target.put(&[1], ..1).unwrap();
}

fn main() {}
