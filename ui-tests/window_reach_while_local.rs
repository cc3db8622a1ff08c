use guarded_mpi::window::Window;

pub fn misuse(window: Window<u8>) {
    window.at(1).unwrap();
}

fn main() {}
