//! The guard leaves alone what others do in the same process.

use std::ffi::{c_int, c_void};
use std::hint::black_box;

use guarded_mpi::mpi::request;
use nix::libc;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

use crate::support::*;

#[test]
fn a_rejoin_spares_rsmpi_s_transfer_of_the_same_slice() {
    let mut jobs = vec![ranks(2)];
    if open_mpi_has("btl", "ofi") && !is_on_cm() {
        // This transport registers memory, and Open MPI watches for that memory being replaced.
        let job = ranks(2).env("OMPI_MCA_btl", "self,ofi").env("OMPI_MCA_btl_ofi_mode", "2");
        let job = job.env("OMPI_MCA_opal_common_ofi_provider_exclude", "none");
        jobs.push(job.env("FI_PROVIDER", "shm"));
    }
    for job in jobs {
        job.set("ON_CONFLICT", "copy").promptly().run(|world| {
            if world.rank() == 1 {
                expect_later(&[(LARGE, 1)])?;
                return expect_later(&[(LARGE, 2); 2]);
            }
            let (mut buffer, peer) = (guarded_vec![1u8; LARGE], world.process_at_rank(1));
            let diverted = buffer.isend_detached(&peer, 0)?;
            buffer.fill(2);
            go(1);
            diverted.wait()?;
            request::scope(|scope| {
                let plain = peer.immediate_send(scope, &buffer[..]);
                let rejoined = buffer.isend_detached(&peer, 0);
                go(1);
                plain.wait();
                Ok(rejoined?.wait()?)
            })
        });
    }
}

#[test]
fn an_earlier_handler_keeps_the_stack_that_it_asked_for() {
    /// Needs far more stack than Rust's alternate one has.
    extern "C" fn open_page_greedily(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
        black_box(&mut [0u8; 256 << 10]);
        unsafe { libc::mprotect((*info).si_addr(), 1, libc::PROT_READ | libc::PROT_WRITE) };
    }

    fn take_both_kinds_of_fault() {
        let mut page = region::alloc(1, region::Protection::NONE).unwrap();
        unsafe { page.as_mut_ptr::<u8>().write_volatile(1) };
        let world = SimpleCommunicator::world();
        let mut buffer = guarded_vec![1u8; LARGE];
        buffer.isend_detached(&world.this_process(), 0).unwrap();
        Alias::of(&mut buffer).write(0, 2);
        assert_filled(&world.this_process().receive_vec().0, LARGE, 1);
    }

    alone().set("ON_CONFLICT", "copy").promptly().run(|_| {
        let handler = SigHandler::SigAction(open_page_greedily);
        let on_the_thread_s_stack = SigAction::new(handler, SaFlags::empty(), SigSet::empty());
        unsafe { sigaction(Signal::SIGSEGV, &on_the_thread_s_stack) }?;
        guarded_mpi::reinstall_fault_handler()?;
        take_both_kinds_of_fault();
        std::thread::spawn(take_both_kinds_of_fault).join().unwrap();
        assert_eq!(counters().faults, 2);
        Ok(())
    });
}
