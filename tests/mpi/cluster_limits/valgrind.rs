//! valgrind's memcheck, with the options that `docs/running.md` gives.

use std::os::unix::process::CommandExt;

use super::*;

/// Starts this rank again under valgrind, unless it is there already.
fn enter_valgrind() {
    if std::env::var("LD_PRELOAD").is_ok_and(|libraries| libraries.contains("vgpreload")) {
        return;
    }
    // `make test` names another where memcheck cannot start.
    let tool = std::env::var("GUARDED_TEST_VALGRIND_TOOL").unwrap_or("memcheck".into());
    let error = std::process::Command::new("valgrind")
        .arg(format!("--tool={tool}"))
        .args(["-q", "--px-default=allregs-at-mem-access", "--fair-sched=yes"])
        // These only shorten its start.
        .args(["--memcheck:undef-value-errors=no", "--read-inline-info=no"])
        .arg(std::env::current_exe().unwrap())
        .args(std::env::args_os().skip(1))
        .exec();
    panic!("cannot run valgrind ({error}): install it");
}

#[test]
fn a_rank_receives_from_any_source_sends_snapshots_and_exits() {
    ranks(2).quiet().run_bare(|| {
        const LEN: usize = 64 << 10;
        let is_first = |name| std::env::var(name).is_ok_and(|rank| rank == "0");
        let is_checked = ["PMIX_RANK", "PMI_RANK"].into_iter().any(is_first);
        if is_checked {
            enter_valgrind();
        }
        let universe = guarded_mpi::initialize()?;
        let world = universe.world();
        if world.rank() == 1 {
            return send_later(&[(LEN, 7)]);
        }
        assert!(is_checked, "the launcher does not name the rank in the environment");
        let mapped = memory("VmSize");
        let receiving = GuardedVec::<u8>::with_capacity(LEN).irecv(&world.any_process(), 0)?;
        go(1);
        assert_filled(&receiving.wait()?.0, LEN, 7);
        assert!(memory("VmSize") < mapped + 1024 * MIB);
        check_shared_snapshots(&world, 20_000, 3)?;
        check_sends_in_place(&world, &mut guarded_vec![0; MIB])
    });
}
