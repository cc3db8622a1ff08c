use guarded_mpi::Input;

pub fn misuse() {
    let _outer = Input::<u8>::packed(1, |small| {
        let _inner = Input::packed(100, |large| std::mem::swap(small, large));
    });
}

fn main() {}
