//! A C library writes through a pointer that it kept, from its own pthread, during a send.
//!
//! The guard holds that thread until the send completes. With `GUARDED_MPI_ON_CONFLICT=abort`, it
//! reports the write instead. `solver.c` is compiled when the example runs, so that the crate
//! needs no build script; your own program would link its C as usual.

use std::error::Error;
use std::ffi::c_int;
use std::path::Path;
use std::process::Command;

use guarded_mpi::{GuardedVec, OnConflict, counters, guarded_vec, mpi::traits::*};
use libloading::Library;

const LEN: usize = 8 << 20;

fn compile(folder: &Path) -> Result<Library, Box<dyn Error>> {
    let (source, library) = (folder.join("solver.c"), folder.join("libsolver.so"));
    std::fs::write(&source, include_str!("solver.c"))?;
    let mut compiler = Command::new(std::env::var_os("CC").unwrap_or("cc".into()));
    if !compiler
        .args(["-g", "-shared", "-fPIC", "-pthread", "-o"])
        .args([&library, &source])
        .status()?
        .success()
    {
        return Err("cannot compile solver.c".into());
    }
    // SAFETY: the library runs no code when it loads.
    Ok(unsafe { Library::new(library) }?)
}

fn main() {
    guarded_mpi::run(|world| {
        let folder = tempfile::tempdir()?;
        let solver = compile(folder.path())?;
        // SAFETY: these are the signatures in solver.c.
        let (attach, start, join) = unsafe {
            (
                solver.get::<unsafe extern "C" fn(*mut u8, usize)>(b"solver_attach")?,
                solver.get::<unsafe extern "C" fn(u8) -> c_int>(b"solver_start")?,
                solver.get::<unsafe extern "C" fn() -> c_int>(b"solver_join")?,
            )
        };
        let (rank, next) = (world.rank(), world.process_at_rank((world.rank() + 1) % world.size()));

        let mut field = guarded_vec![1u8; LEN];
        // SAFETY: the buffer outlives the C thread, and no slice of it exists while that thread runs.
        unsafe { attach(field.as_mut_ptr(), LEN) };
        // The method takes the buffer, which stops Rust from writing to it. The guard stops C.
        let sending = field.isend(&next, 0)?;
        // SAFETY: as above.
        assert_eq!(unsafe { start(2) }, 0, "cannot start the C thread");

        // No rank receives until every C thread has run into its send.
        let is_guarded = guarded_mpi::config()?.on_conflict != OnConflict::Snapshot;
        while is_guarded
            && counters().sends_protected > 0
            && counters().waits + counters().diverts == 0
        {
            std::thread::yield_now();
        }
        world.barrier();
        let (message, _) = GuardedVec::<u8>::recv(&world.any_process(), 0)?;
        let field = sending.wait()?;
        // SAFETY: the thread was started above.
        assert_eq!(unsafe { join() }, 0);

        assert!(message.iter().all(|&byte| byte == 1), "the message was torn");
        assert!(field.iter().all(|&byte| byte == 2), "a write was lost");
        println!(
            "rank {rank}: the C thread waited {:.0?}; the message is intact and its write landed",
            counters().time_blocked
        );
        Ok(())
    })
}
