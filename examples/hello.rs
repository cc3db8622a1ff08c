//! Each rank sends 8 MB to the next without copying it, and then overwrites its buffer.

use guarded_mpi::{GuardedVec, detached, mpi::traits::*};

fn main() {
    guarded_mpi::run(|world| {
        let (rank, size) = (world.rank(), world.size());
        let next = world.process_at_rank((rank + 1) % size);

        // A method takes the buffer, and `wait` gives it back.
        let receiving =
            GuardedVec::<f64>::with_capacity(1_000_000).irecv(&world.any_process(), 0)?;

        // A `detached` function leaves the buffer with you.
        let mut grid = GuardedVec::from_elem(f64::from(rank), 1_000_000);
        detached::isend(&grid, &next, 0)?; // returns at once
        grid.fill(-1.0); // waits for the send, so the message is intact

        let (inbox, status) = receiving.wait()?;
        assert!(inbox.iter().all(|&value| value == f64::from(status.source_rank())));
        println!("rank {rank} got {} values from rank {}", inbox.len(), status.source_rank());
        Ok(())
    })
}
