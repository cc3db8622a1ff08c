use guarded_mpi::OptionalPeer;
use guarded_mpi::mpi::topology::SimpleCommunicator;

pub fn misuse(comm: SimpleCommunicator) -> Option<i32> {
    let peer = OptionalPeer::new(&comm, None).unwrap();
    drop(comm);
    peer.rank()
}

fn main() {}
