fn main() {
    let _names = guarded_mpi::GuardedVec::from_elem("a pointer", 3);
}
