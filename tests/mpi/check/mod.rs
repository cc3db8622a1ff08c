//! `GUARDED_MPI_CHECK=1` finds each kind of mistake, and blames no correct program.

mod collectives;
mod deadlocks;
mod innocent;
mod messages;

use crate::job::Job;
use crate::support::*;

const REPORT: &str = "guarded-mpi: check:";
/// For a rank to print if it is given the result of a mismatched operation.
const WENT_ON: &str = "<a rank went on>";

fn checked(count: usize) -> Job {
    // The test then runs on the main thread, and no thread of the harness waits with a timeout.
    let job = ranks(count).env("RUST_TEST_THREADS", "1");
    job.set("CHECK", "1").set("PATIENCE", "500ms").promptly()
}

/// The job ends with one report, which has each of `texts`.
fn reported(count: usize, texts: &[&str]) -> Job {
    let job = checked(count).fails().prints_times(REPORT, 1).prints_times(WENT_ON, 0);
    texts.iter().fold(job, |job, text| job.prints(*text))
}

fn went_on<T, E>(_: Result<T, E>) -> Outcome {
    println!("{WENT_ON}");
    Ok(())
}

#[test]
fn a_setting_that_reached_only_some_ranks_is_pointed_out() {
    let job = ranks(2).unchecked().set("PATIENCE", "200ms").promptly().fails();
    job.prints("some rank has not joined the check").run_bare(|| {
        let rank = ["OMPI_COMM_WORLD_RANK", "PMI_RANK"].into_iter().find_map(std::env::var_os);
        if rank.unwrap() == "1" {
            unsafe { std::env::set_var("GUARDED_MPI_CHECK", "1") };
        }
        let universe = guarded_mpi::initialize()?;
        Ok(guarded_mpi::ibarrier(&universe.world())?.wait()?)
    });
}

#[test]
fn a_bad_value_is_an_error() {
    alone().set("CHECK", "maybe").run_bare(|| {
        assert_refused(guarded_mpi::initialize(), ErrorKind::InvalidConfig, "GUARDED_MPI_CHECK");
        Ok(())
    });
}
