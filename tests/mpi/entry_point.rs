//! Under `run`, a failure on one rank is printed and ends every rank.

use std::fmt;

use crate::support::*;

/// Blocks in MPI, as a rank does whose peer has failed.
fn wait_for_ever(world: &SimpleCommunicator) {
    world.any_process().receive_with_tag::<u8>(99);
}

#[test]
fn a_program_that_succeeds_is_finalized_and_prints_nothing() {
    ranks(2).promptly().quiet().run_bare(|| {
        guarded_mpi::run(|world| {
            let peer = world.process_at_rank(1 - world.rank());
            guarded_vec![1u8; LARGE].isend_detached(&peer, 0)?;
            assert_filled(&GuardedVec::recv(&peer, 0)?.0, LARGE, "1".parse()?);
            Ok(())
        });
        assert_eq!(guarded_mpi::progress().unwrap_err().kind(), ErrorKind::Finalized);
        Ok(())
    });
}

#[test]
fn an_error_is_printed_with_its_rank_and_causes() {
    #[derive(Debug)]
    struct Layer(&'static str, Option<Box<Layer>>);

    impl fmt::Display for Layer {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str(self.0)
        }
    }

    impl std::error::Error for Layer {
        fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
            Some(self.1.as_deref()?)
        }
    }

    for failing in [0, 1] {
        let job = ranks(2).promptly().fails();
        job.prints_times(&format!("guarded-mpi: rank {failing}: error: no mesh"), 1)
            .prints_times("caused by: no header", 1)
            .prints_times("caused by: no file", 1)
            .run_bare(|| {
                guarded_mpi::run(|world| {
                    if world.rank() != failing {
                        wait_for_ever(&world);
                    }
                    let cause = Layer("no header", Some(Box::new(Layer("no file", None))));
                    Err(Layer("no mesh", Some(Box::new(cause))))?
                });
                Ok(())
            });
    }
}

#[test]
fn an_error_ends_the_job_although_operations_are_pending() {
    ranks(2).promptly().fails().prints("guarded-mpi: rank 0: error: ").prints("-5").run_bare(
        || {
            guarded_mpi::run(|world| {
                if world.rank() == 1 {
                    wait_for_ever(&world);
                }
                let peer = world.process_at_rank(1);
                let _sending = guarded_vec![1u8; LARGE].isend(&peer, 0)?;
                let mut field = guarded_vec![0u8; LARGE];
                field.irecv_range(.., &peer, 0)?;
                guarded_vec![1u8].isend(&peer, -5)?.wait()?;
                Ok(())
            });
            Ok(())
        },
    );
}

#[test]
fn a_bad_setting_is_printed_and_fails_the_job() {
    let job = alone().set("ON_CONFLICT", "sometimes").promptly().fails();
    job.prints("GUARDED_MPI_ON_CONFLICT").prints_times("carried on", 0).run_bare(|| {
        guarded_mpi::run(|_| {
            println!("carried on");
            Ok(())
        });
        Ok(())
    });
}

#[test]
fn a_panic_on_any_thread_ends_the_job() {
    let panics: [fn(&SimpleCommunicator); 3] = [
        |_| panic!("deliberate"),
        |world| {
            std::thread::spawn(|| panic!("deliberate"));
            wait_for_ever(world);
        },
        |world| {
            let receiving = guarded_vec![0u8; LARGE].irecv(&world.any_process(), 0).unwrap();
            std::thread::scope(|scope| {
                scope.spawn(|| panic!("deliberate"));
                receiving.wait().unwrap();
            });
        },
    ];
    for panic in panics {
        let job = ranks(2).promptly().fails().prints("panicked at").prints("deliberate");
        job.prints("guarded-mpi: rank 1:").run_bare(|| {
            guarded_mpi::run(|world| {
                match world.rank() {
                    0 => wait_for_ever(&world),
                    _ => panic(&world),
                }
                Ok(())
            });
            Ok(())
        });
    }
}

/// On rank 0, a field whose detached receive fails.
fn receive_too_much(world: &SimpleCommunicator, len: usize) -> GuardedVec<u8> {
    let mut field = guarded_vec![0u8; len];
    if world.rank() == 0 {
        field.irecv_range(.., &world.process_at_rank(1), 0).unwrap();
    } else {
        world.process_at_rank(0).send(&vec![1u8; len + 1]);
    }
    field
}

#[test]
fn a_failure_that_no_one_saw_fails_the_job() {
    for len in [SMALL, LARGE] {
        ranks(2).promptly().fails().prints("guarded-mpi: rank 0:").prints("truncated").run_bare(
            || {
                guarded_mpi::run(|world| {
                    receive_too_much(&world, len);
                    Ok(())
                });
                Ok(())
            },
        );
    }
}

#[test]
fn a_failure_that_the_program_handled_does_not_fail_the_job() {
    ranks(2).promptly().run_bare(|| {
        guarded_mpi::run(|world| {
            for len in [SMALL, LARGE] {
                assert_eq!(receive_too_much(&world, len).slice(..).is_err(), world.rank() == 0);
                let _field = receive_too_much(&world, len);
                assert_eq!(guarded_mpi::wait_all().is_err(), world.rank() == 0);
            }
            Ok(())
        });
        Ok(())
    });
}

#[test]
fn an_error_ends_the_job_while_another_rank_finalizes() {
    let mut job = ranks(2).promptly().fails().prints("rank 0: error: too late");
    // Open MPI 5's launcher deadlocks on a few such aborts in a hundred, so there must be none.
    if guarded_mpi::mpi::environment::library_version().unwrap().contains("Open MPI v5") {
        job = job.prints_times("MPI_ABORT", 0);
    }
    job.run_bare(|| {
        guarded_mpi::run(|world| {
            world.barrier();
            if world.rank() == 0 { Err("too late".into()) } else { Ok(()) }
        });
        Ok(())
    });
}

/// For plain C, Open MPI 4's launcher crashes or hangs in about one such job of four.
#[test]
fn the_code_is_the_error_s_while_one_rank_finalizes_and_another_waits() {
    for _ in 0..3 {
        let job = ranks(3).promptly().exits_with(1).prints("rank 0: error: too late");
        job.run_bare(|| {
            guarded_mpi::run(|world| {
                world.barrier();
                match world.rank() {
                    0 => Err("too late")?,
                    1 => {}
                    _ => wait_for_ever(&world),
                }
                Ok(())
            });
            Ok(())
        });
    }
}
