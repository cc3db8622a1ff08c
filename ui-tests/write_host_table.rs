use guarded_mpi::window::HostTable;

pub fn misuse(table: &mut HostTable<u8>) {
    table[0] = 1;
}

fn main() {}
