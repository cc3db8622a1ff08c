#[derive(Clone, Copy)]
enum Undeclared {
    One,
    Two,
}

guarded_mpi::message_type! {
    #[derive(Clone, Copy)]
    struct Particle {
        mass: f64,
        kind: Undeclared,
        name: &'static str,
    }
}

fn main() {}
