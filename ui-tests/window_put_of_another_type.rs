use guarded_mpi::window::{Window, Writing};

pub fn misuse(window: Window<u8, Writing>) {
    let input = guarded_mpi::guarded_vec![1i8];
    window.at(0).unwrap().put_owned(input, ..1).unwrap().wait().unwrap();
}

fn main() {}
