//! Huge pages where `MADV_COLLAPSE` cannot give them: on an old kernel, and at the first touch.

use std::process::Command;

use nix::errno::Errno;
use nix::libc;
use nix::sys::wait::{WaitPidFlag, waitpid};

use super::*;
use crate::limits::deny;
use crate::usage::{committed_bytes, huge_bytes_mapped, mappings};

fn imitate_old_kernel() {
    const MADV_COLLAPSE: libc::c_int = 25;
    for advice in [libc::MADV_POPULATE_WRITE, MADV_COLLAPSE] {
        deny(libc::SYS_madvise, Some(advice as u32));
    }
}

/// Whether this machine lets util-linux do what the crate does.
fn may_mount() -> bool {
    let arguments = ["-Urm", "mount", "-t", "tmpfs", "-o", "huge=advise", "none", "/proc"];
    Command::new("unshare").args(arguments).output().unwrap().status.success()
}

#[test]
fn an_old_kernel_gives_huge_pages_that_are_guarded() {
    let may_mount = may_mount();
    let outcome = if may_mount { "huge tmpfs: mounted" } else { "huge tmpfs: refused" };
    alone().set("REPORT", "1").prints(outcome).prints_times("guarded-mpi:", 1).run(|world| {
        imitate_old_kernel();
        let mut buffer = guarded_vec![1u8; 4 * LARGE];
        let (granted, refused) = (counters().huge_bytes_granted, counters().huge_bytes_refused);
        assert_eq!(granted + refused, 4 * LARGE as u64);
        assert!(granted > 0 || !may_mount);
        // Once in each view.
        assert_eq!(huge_bytes_mapped(), 2 * granted as usize);

        check_sends_in_place(world, &mut buffer)?;
        check_receive_holds(world, &mut buffer)?;
        let before = mappings();
        check_sends_in_place(world, &mut buffer)?;
        check_receive_holds(world, &mut buffer)?;
        assert!(mappings() <= before + 2);
        fork::in_child(|| is_filled(&buffer, 7));
        Ok(())
    });
}

#[test]
fn zeroes_get_huge_pages_as_they_are_touched_and_the_process_is_as_it_was() {
    let may_mount = may_mount();
    alone().quiet().run_bare(|| {
        let surroundings = || {
            let namespaces =
                ["user", "mnt"].map(|it| std::fs::read_link(format!("/proc/self/ns/{it}")));
            // MPI's single-copy transfer needs a process that can be traced.
            let is_dumpable = nix::sys::prctl::get_dumpable();
            let mask = nix::sys::signal::SigSet::thread_get_mask();
            (namespaces.map(Result::unwrap), is_dumpable, mask)
        };
        let (before, committed) = (surroundings(), committed_bytes());
        let mut buffer = guarded_vec![0u8; 100 * MIB];
        assert_eq!((surroundings(), huge_bytes_mapped()), (before, 0));
        let any_child = WaitPidFlag::__WALL | WaitPidFlag::WNOHANG;
        assert_eq!(waitpid(None, Some(any_child)), Err(Errno::ECHILD));

        buffer[..20 * MIB].fill(1);
        assert!(huge_bytes_mapped() > 0 || !may_mount);
        assert!((18..24).contains(&((committed_bytes() - committed) / MIB)));
        drop(buffer);
        assert!(committed_bytes() < committed + 4 * MIB);
        Ok(())
    });
}

#[test]
fn without_it_an_old_kernel_quietly_guards_small_pages() {
    let cases = [
        (None, "huge tmpfs: off"),
        (Some(libc::SYS_unshare), "huge tmpfs: refused"),
        (Some(libc::SYS_mount), "huge tmpfs: refused"),
    ];
    for (denied, outcome) in cases {
        let job = alone().set("HUGE_TMPFS", if denied.is_some() { "1" } else { "0" });
        job.set("REPORT", "1").prints(outcome).prints_times("guarded-mpi:", 1).run(|world| {
            imitate_old_kernel();
            denied.inspect(|call| deny(*call, None));
            let mut buffer = guarded_vec![1u8; LARGE];
            let (granted, refused) = (counters().huge_bytes_granted, counters().huge_bytes_refused);
            // An administrator can give memfds huge pages too.
            assert_eq!(huge_bytes_mapped() > 0, granted > 0);
            assert_eq!(granted + refused, LARGE as u64);
            check_sends_in_place(world, &mut buffer)?;
            check_receive_holds(world, &mut buffer)
        });
    }
}
