use guarded_mpi::Operator;

pub fn misuse(modulus: u32) -> Operator<u32> {
    Operator::commutative(|a, b| (a + b) % modulus)
}

fn main() {}
