//! Where the guard cannot keep a promise, it says so once, and the values are still right.

use nix::libc;

use super::*;
use crate::limits::deny;

/// Receives twice into a buffer whose pointer is out, or with `is_late`, is taken meanwhile.
fn receive_exposed(world: &SimpleCommunicator, is_late: bool) -> Outcome {
    let me = world.this_process();
    for _ in 0..2 {
        let buffer = &mut guarded_vec![0u8; 70_000];
        let _ = (!is_late).then(|| buffer.as_ptr());
        let receiving = buffer.irecv_range(.., &me, 0)?;
        assert!(!buffer.as_ptr().is_null());
        me.send(&vec![7u8; 70_000][..]);
        receiving.wait()?;
        assert_filled(buffer, 70_000, 7);
    }
    Ok(())
}

fn warns_once(text: &str) -> crate::job::Job {
    alone().prints_times("guarded-mpi:", 1).prints(text)
}

#[test]
fn a_receive_that_holds_no_raw_access() {
    for is_late in [false, true] {
        warns_once("could not be mapped twice").run(|world| {
            deny(libc::SYS_memfd_create, None);
            receive_exposed(world, is_late)
        });
    }
    let job = warns_once("could not be protected").set("MAPPING_BUDGET", "0");
    job.run(|world| receive_exposed(world, true));
    warns_once("could not be protected").run(|world| {
        deny(libc::SYS_mprotect, Some(libc::PROT_NONE as u32));
        receive_exposed(world, false)
    });
}

#[test]
fn a_receive_whose_pages_open_early() {
    // Started by rsmpi, so that the helper threads start later, and inherit the filter.
    let job = warns_once("/proc/self/mem").threading(Threading::Multiple);
    job.set("ON_CONFLICT", "snapshot").run(|world| {
        deny(libc::SYS_pwrite64, None);
        let (me, mut buffer) = (world.this_process(), guarded_vec![0u8; LARGE]);
        let sending = buffer.isend_detached(&me, 0)?;
        assert_filled(&plain_receive(&me), LARGE, 0);
        sending.wait()?;
        (0..2).try_for_each(|_| check_receive_holds(world, &mut buffer))
    });
}

#[test]
fn a_send_that_abort_cannot_watch() {
    let job = warns_once("the abort policy does not report").set("ON_CONFLICT", "abort");
    job.set("MAPPING_BUDGET", "0").run(|world| {
        let (me, buffer) = (world.this_process(), guarded_vec![1u8; SMALL]);
        for _ in 0..2 {
            let ticket = buffer.isend_detached(&me, 0)?;
            assert_filled(&plain_receive(&me), SMALL, 1);
            ticket.wait()?;
        }
        Ok(())
    });
}

#[test]
fn a_shared_view_whose_writers_cannot_be_held() {
    warns_once("not sent as of one moment").run(|world| {
        let (me, mut cells) = (world.this_process(), guarded_vec![1u8; 70_000]);
        deny(libc::SYS_mprotect, Some(libc::PROT_READ as u32));
        for _ in 0..2 {
            cells.shared().isend_detached(&me, 0)?;
            assert_filled(&plain_receive(&me), 70_000, 1);
        }
        Ok(())
    });
}

#[test]
fn a_writer_that_cannot_be_diverted_waits() {
    let job = ranks(2).prints_times("guarded-mpi:", 1).prints("instead of getting its own pages");
    job.set("ON_CONFLICT", "copy").run(|world| {
        if world.rank() == 1 {
            return expect_later(&[(64 * MIB, 1)]);
        }
        let mut buffer = guarded_vec![1u8; 64 * MIB];
        buffer.isend_detached(&world.process_at_rank(1), 0)?;
        limit_data(32 * MIB);
        assert_held(|| Alias::of(&mut buffer).write(0, 2));
        assert_eq!((buffer[0], buffer[1], counters().diverts), (2, 1, 0));
        Ok(())
    });
}
