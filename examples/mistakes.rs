//! Common mistakes, for `GUARDED_MPI_CHECK=1` to find. It takes one's name, and two ranks or more.
#![forbid(unsafe_code)]

use guarded_mpi::mpi::{collective::SystemOperation, traits::*};
use guarded_mpi::{GuardedVec, detached, guarded_vec};

fn main() {
    let mistake = std::env::args().nth(1).unwrap_or_default();
    guarded_mpi::run(|world| {
        let (rank, size) = (world.rank(), world.size());
        let next = world.process_at_rank((rank + 1) % size);
        let previous = world.process_at_rank((rank + size - 1) % size);
        match mistake.as_str() {
            "length" => {
                let own = guarded_vec![1.0; if rank == 1 { 300_000 } else { 1000 }];
                own.iall_reduce_in_place(&world, SystemOperation::sum())?.wait()?;
            }
            "type" => {
                detached::isend(&[1, 2, 3, 4], &next, 0)?;
                GuardedVec::<f64>::recv(&previous, 0)?;
            }
            "tag" => {
                detached::isend(&[1.5], &next, 7)?;
                GuardedVec::<f64>::recv(&previous, if rank == 1 { 8 } else { 7 })?;
            }
            "send-first" => {
                guarded_vec![1.5; 1_000_000].isend(&next, 0)?.wait()?;
                GuardedVec::<f64>::recv(&previous, 0)?;
            }
            "skipped" if rank == 1 => {}
            "skipped" => guarded_mpi::ibarrier(&world)?.wait()?,
            "unreceived" => detached::isend(&[1.5], &next, 3)?.wait()?,
            "conflict" => {
                use guarded_mpi::window::{Window, Writing};
                let window = Window::new(guarded_vec![0; 4], &world)?.begin::<Writing>()?;
                window.at(0)?.put(&[rank], 2..3)?;
                window.into_inner()?;
            }
            _ => Err("name one of: length type tag send-first skipped unreceived conflict")?,
        }
        Ok(())
    })
}
