//! Threads write a buffer with no lock and no `unsafe`, while another thread sends it.
//!
//! Each worker sweeps its share from left to right, raising every cell by one. In a true snapshot,
//! a share therefore never rises to the right, and falls by one at most.

#![forbid(unsafe_code)]

use std::sync::atomic::{AtomicBool, Ordering};

use guarded_mpi::{GuardedVec, guarded_vec, mpi::traits::*};

const WORKERS: usize = 3;
const SHARE: usize = 20_000;
const SNAPSHOTS: usize = 100;

fn main() {
    guarded_mpi::run(|world| {
        let next = world.process_at_rank((world.rank() + 1) % world.size());

        let mut cells = guarded_vec![0u64; WORKERS * SHARE];
        let shared = cells.shared();
        let stop = AtomicBool::new(false);
        let exchange = || -> Result<(), Box<dyn std::error::Error>> {
            for _ in 0..SNAPSHOTS {
                // The buffer must stay with the workers, so the send is a detached one.
                shared.isend_detached(&next, 0)?;
                let (snapshot, _) = GuardedVec::<u64>::recv(&world.any_process(), 0)?;
                let is_whole = |share: &[u64]| {
                    share.is_sorted_by(|a, b| a >= b) && share[0] - share[SHARE - 1] <= 1
                };
                if !snapshot.chunks(SHARE).all(is_whole) {
                    return Err("a snapshot was torn".into());
                }
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            for share in shared.chunks(SHARE) {
                scope.spawn(|| {
                    while !stop.load(Ordering::Relaxed) {
                        share.iter().for_each(|cell| _ = cell.fetch_add(1, Ordering::Release));
                    }
                });
            }
            let exchanged = exchange();
            stop.store(true, Ordering::Relaxed);
            exchanged
        })?;
        println!("rank {}: {SNAPSHOTS} whole snapshots; {}", world.rank(), guarded_mpi::counters());
        Ok(())
    })
}
