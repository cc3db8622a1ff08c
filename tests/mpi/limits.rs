//! Scale, spent budgets, missing kernel features and `fork`.

use nix::libc;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

use crate::conflicts::WRITERS;
use crate::support::*;

fn count(path: &str) -> usize {
    std::fs::read_to_string(path)
        .map_or_else(|_| std::fs::read_dir(path).unwrap().count(), |text| text.lines().count())
}

/// The memory that the crate's memfds hold, mapped or not.
fn memfd_bytes() -> u64 {
    use std::os::unix::fs::MetadataExt;
    let files = std::fs::read_dir("/proc/self/fd").unwrap().map(|entry| entry.unwrap().path());
    let ours = files.filter(|path| {
        path.read_link().is_ok_and(|target| target.to_string_lossy().contains("memfd:guarded-mpi"))
    });
    ours.map(|path| path.metadata().unwrap().blocks() * 512).sum()
}

#[test]
fn a_million_small_buffers_need_few_mappings_and_give_their_memory_back() {
    alone().run_bare(|| {
        let (mappings, files) = (count("/proc/self/maps"), count("/proc/self/fd"));
        let buffers: Vec<_> = (0..1_000_000u32).map(|index| guarded_vec![index]).collect();
        assert!(count("/proc/self/maps") < mappings + 100 && count("/proc/self/fd") < files + 20);
        assert!(
            buffers.iter().zip(0..).all(|(buffer, index)| buffer[0] == index)
                && memfd_bytes() > 3 << 30
        );
        drop(buffers);
        assert!(memfd_bytes() <= 64 << 20 && counters().buffer_bytes == 0);
        Ok(())
    });
}

#[test]
fn large_buffers_get_huge_pages_where_the_kernel_has_them_and_give_them_back() {
    alone().run_bare(|| {
        let buffer = guarded_vec![1u8; 200 << 20];
        let mapped = crate::usage::huge_bytes_mapped() as u64;
        let (granted, refused) = (counters().huge_bytes_granted, counters().huge_bytes_refused);
        assert_eq!(granted + refused, 200 << 20);
        assert!(refused > 0 || mapped == 2 * granted, "{mapped} bytes are mapped by huge pages");
        drop(buffer);
        assert_eq!(memfd_bytes(), 0);
        Ok(())
    });
}

#[test]
fn a_hundred_thousand_sends_can_be_in_flight() {
    const SENDS: usize = 100_000;
    if is_on_cm() {
        return; // Plain C stalls there too, at 2,048 synchronous sends that nothing has matched.
    }
    // Staged, and then protected until the mapping budget is spent.
    for threshold in ["1K", "0"] {
        alone().set("COPY_THRESHOLD", threshold).run(|world| {
            let me = world.this_process();
            let mut buffers: Vec<_> = (0..SENDS).map(|index| guarded_vec![index]).collect();
            for (index, buffer) in buffers
                .iter()
                .enumerate()
                .step_by(2)
                .chain(buffers.iter().enumerate().skip(1).step_by(2))
            {
                buffer.issend_range(.., &me, (index % 2) as Tag)?;
            }
            assert_eq!(counters().operations_in_flight, SENDS as u64);
            assert_eq!(counters().sends_protected > 0, threshold == "0");
            reconfigure(|config| config.on_conflict = OnConflict::Copy);
            buffers.iter_mut().for_each(|buffer| Alias::of(buffer).write(0, usize::MAX));
            for index in (0..SENDS).step_by(2).chain((1..SENDS).step_by(2)) {
                assert_eq!(me.receive::<usize>().0, index);
            }
            Ok(guarded_mpi::wait_all()?)
        });
    }
}

#[test]
fn stuck_sends_do_not_keep_finished_ones_alive() {
    alone().run(|world| {
        let me = world.this_process();
        let _stuck: Vec<_> = (0..1000).map(|_| guarded_vec![0u8].issend(&me, 1).unwrap()).collect();
        for _ in 0..200 {
            guarded_vec![1u8; LARGE].isend_detached(&me, 0)?;
            me.receive_vec_with_tag::<u8>(0);
            assert!(counters().buffer_bytes < 100 << 20);
        }
        (0..1000).for_each(|_| _ = me.receive_with_tag::<u8>(1));
        Ok(())
    });
}

#[test]
fn a_spent_mapping_budget_means_copying_until_it_comes_back() {
    alone().set("MAPPING_BUDGET", "8").run(|world| {
        let (mut buffer, me) = (guarded_vec![1u8; 8 * LARGE], world.this_process());
        for round in 1..=2 {
            for start in (0..8).step_by(2).map(|chunk| chunk * LARGE) {
                buffer.isend_range(start..start + LARGE, &me, 0)?;
            }
            // The same range again needs no new mapping.
            buffer.isend_range(..LARGE, &me, 0)?;
            assert_eq!(
                (counters().sends_protected, counters().sends_copied),
                (3 * round, 2 * round)
            );
            Alias::of(&mut buffer).write(6 * LARGE, 2);
            (0..5).for_each(|_| assert_filled(&me.receive_vec().0, LARGE, 1));
            buffer.fill(1);
        }
        Ok(())
    });
}

const LOAD: u32 = libc::BPF_LD | libc::BPF_W | libc::BPF_ABS;
const SKIP_UNLESS: u32 = libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K;

fn step(code: u32, operand: u32, skip: u8) -> libc::sock_filter {
    libc::sock_filter { code: code as u16, jt: 0, jf: skip, k: operand }
}

/// Filters this thread's system calls.
fn install_filter(steps: &mut [libc::sock_filter]) {
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    assert_eq!(unsafe { libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) }, 0);
    assert_eq!(
        unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) },
        0
    );
}

/// Makes `call` fail, as a container or an old kernel would.
pub(crate) fn deny(call: libc::c_long, third_argument: Option<u32>) {
    const THIRD_ARGUMENT: u32 = 32;
    install_filter(&mut [
        step(LOAD, 0, 0),
        step(SKIP_UNLESS, call as u32, 3),
        step(LOAD, THIRD_ARGUMENT, 0),
        step(SKIP_UNLESS, third_argument.unwrap_or(0), u8::from(third_argument.is_some())),
        step(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EINVAL as u32, 0),
        step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ]);
}

fn check_the_promise(world: &SimpleCommunicator) -> Outcome {
    let (mut buffer, me) = (guarded_vec![1u8; LARGE], world.this_process());
    buffer.set_on_conflict(OnConflict::Copy);
    for (write, value) in WRITERS.into_iter().zip(1..) {
        let ticket = buffer.isend_detached(&me, 0)?;
        write(&mut buffer, value + 1);
        assert_filled(&GuardedVec::recv(&me, 0)?.0, LARGE, value);
        ticket.wait()?;
    }
    Ok(())
}

#[test]
fn without_huge_pages_small_ones_are_protected() {
    const MADV_COLLAPSE: u32 = 25;
    alone().set("HUGE_TMPFS", "0").quiet().run(|world| {
        deny(libc::SYS_madvise, Some(MADV_COLLAPSE));
        check_the_promise(world)?;
        assert!(counters().huge_bytes_refused > 0);
        assert_eq!((counters().huge_bytes_granted, counters().sends_protected), (0, 2));
        Ok(())
    });
}

#[test]
fn without_memfd_messages_are_copied() {
    alone().unchecked().quiet().run(|world| {
        deny(libc::SYS_memfd_create, None);
        check_the_promise(world)?;
        assert_eq!((counters().sends_copied, counters().faults), (2, 0));
        // On `cm`, `recv` cannot go straight into its buffer.
        let expected = if is_on_cm() { (2, 0) } else { (0, 2) };
        assert_eq!((counters().receives_copied, counters().receives_unprotected), expected);
        Ok(())
    });
}

#[test]
fn without_memfd_a_pending_receive_survives_a_request_for_the_pointer() {
    alone().promptly().run(|world| {
        deny(libc::SYS_memfd_create, None);
        let (me, mut buffer) = (world.this_process(), guarded_vec![0u8; LARGE]);
        let receiving = buffer.irecv_range(.., &me, 0)?;
        assert!(!buffer.as_ptr().is_null());
        me.send(&vec![7u8; LARGE][..]);
        receiving.wait()?;
        assert_filled(&buffer, LARGE, 7);
        Ok(())
    });
}

#[test]
fn a_warm_small_send_makes_no_system_call() {
    // Sent to no one, so that MPI makes none either.
    alone().run(|_| {
        let nobody = crate::bad_input::rank(guarded_mpi::mpi::ffi::MPI_PROC_NULL);
        let send = |buffer: GuardedVec<u8>, _| buffer.isend(&nobody, 0).unwrap().wait().unwrap();
        let buffer = send(guarded_vec![1; 8], 0);
        println!("{}", crate::job::FINISHED);
        // From here on, any call but `exit_group` ends the process with SIGSYS.
        install_filter(&mut [
            step(LOAD, 0, 0),
            step(SKIP_UNLESS, libc::SYS_exit_group as u32, 1),
            step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
            step(libc::BPF_RET, libc::SECCOMP_RET_KILL_PROCESS, 0),
        ]);
        let _buffer = (0..1000).fold(buffer, send);
        unsafe { libc::_exit(0) }
    });
}

#[test]
fn staging_past_the_limit_is_an_error_that_loses_nothing() {
    alone().set("STAGING_LIMIT", "4K").run(|world| {
        let me = world.this_process();
        let _first = guarded_vec![1u8; 3000].issend(&me, 0)?;
        let failed = guarded_vec![2u8; 3000].issend(&me, 0).unwrap_err();
        assert!(
            failed.kind() == ErrorKind::StagingLimit
                && failed.to_string().contains("GUARDED_MPI_STAGING_LIMIT")
        );
        assert_filled(&plain_receive(&me), 3000, 1);
        let _second = failed.into_buffer().issend(&me, 0)?;
        let refused = guarded_vec![0u8; 3000].irecv(&me, 0).unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::StagingLimit);
        assert_filled(&plain_receive(&me), 3000, 2);
        Ok(())
    });
}

#[test]
fn no_memory_is_an_error_that_keeps_the_buffer() {
    alone().run_bare(|| {
        let mut buffer = guarded_vec![1u8; 10];
        let limit = (memory("VmSize") + (256 << 20)) as u64;
        setrlimit(Resource::RLIMIT_AS, limit, limit)?;
        for additional in [1 << 30, 1 << 50, usize::MAX] {
            assert_eq!(buffer.try_reserve(additional).unwrap_err().kind(), ErrorKind::OutOfMemory);
        }
        assert_filled(&buffer, 10, 1);
        Ok(())
    });
}

#[test]
fn memory_stays_flat_over_a_million_sends() {
    // Over TCP they take a minute on an idle machine.
    ranks(2).limit(std::time::Duration::from_secs(600)).run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        let mut warm = 0;
        for index in 0..1_000_000u32 {
            if index == 100_000 {
                warm = memory("VmRSS");
                reconfigure(|config| config.copy_threshold = 8);
            }
            // Synchronous, so that each one is parked, and now and then protected.
            let len = 1 + usize::from(index % 16 == 0);
            guarded_vec![index; len].issend_range(.., &peer, 0)?;
            assert_eq!(GuardedVec::<u32>::recv(&peer, 0)?.0[0], index);
        }
        assert!(memory("VmRSS") < warm + (4 << 20), "from {warm} to {}", memory("VmRSS"));
        Ok(())
    });
}

#[test]
fn a_buffer_that_grew_under_a_receive_shows_a_child_no_freed_memory() {
    alone().run(|world| {
        let (me, mut buffer) = (world.this_process(), guarded_vec![0u8; 10_000]);
        let receiving = buffer.irecv_range(.., &me, 0)?;
        drop(guarded_vec![9u8; 50_000]);
        buffer.reserve(40_000);
        match unsafe { fork() }? {
            ForkResult::Child => unsafe { libc::_exit(i32::from(buffer.contains(&9))) },
            ForkResult::Parent { child } => {
                assert_eq!(waitpid(child, None)?, WaitStatus::Exited(child, 0))
            }
        }
        assert!(receiving.cancel()?.is_none());
        Ok(())
    });
}

#[test]
fn a_forked_child_has_its_own_buffers() {
    alone().run(|world| {
        let me = world.this_process();
        let [mut idle, mut in_flight, mut diverted] =
            [1u8, 2, 3].map(|value| guarded_vec![value; 20 * LARGE]);
        diverted.set_on_conflict(OnConflict::Copy);
        in_flight.isend_detached(&me, 0)?;
        diverted.isend_detached(&me, 0)?;
        diverted[0] = 4;
        match unsafe { fork() }? {
            ForkResult::Child => {
                let saw_the_data =
                    (idle[0], in_flight[0], diverted[0], diverted[1]) == (1, 2, 4, 3);
                WRITERS[0](&mut idle, 9);
                WRITERS[1](&mut in_flight, 9);
                WRITERS[0](&mut diverted, 9);
                let cannot_send = idle.isend_detached(&me, 0).is_err();
                drop((idle, in_flight, diverted));
                let can_allocate = guarded_vec![9u8; LARGE][LARGE - 1] == 9;
                unsafe { libc::_exit(i32::from(!(saw_the_data && cannot_send && can_allocate))) }
            }
            ForkResult::Parent { child } => {
                assert_eq!(waitpid(child, None)?, WaitStatus::Exited(child, 0))
            }
        }
        assert_eq!(
            std::process::Command::new("echo").arg("spawned").output()?.stdout,
            b"spawned\n"
        );
        assert_filled(&idle, 20 * LARGE, 1);
        assert_filled(&me.receive_vec().0, 20 * LARGE, 2);
        assert_filled(&me.receive_vec().0, 20 * LARGE, 3);
        Ok(())
    });
}
