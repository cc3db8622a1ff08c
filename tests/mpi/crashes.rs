//! Faults that are not ours, and handlers that are not ours.

use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::libc;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};

use crate::support::*;

fn install(handler: SigHandler) -> SigAction {
    unsafe {
        sigaction(Signal::SIGSEGV, &SigAction::new(handler, SaFlags::SA_ONSTACK, SigSet::empty()))
    }
    .unwrap()
}

/// Shows that our handler is in front, and serves faults.
fn take_a_guarded_fault(world: &SimpleCommunicator) -> Outcome {
    let (mut buffer, faults) = (guarded_vec![1u8; LARGE], counters().faults);
    buffer.set_on_conflict(OnConflict::Copy);
    buffer.isend_detached(&world.this_process(), 0)?;
    Alias::of(&mut buffer).write(0, 2);
    assert_filled(&world.this_process().receive_vec().0, LARGE, 1);
    assert_eq!(counters().faults, faults + 1);
    Ok(guarded_mpi::wait_all()?)
}

fn write_to_null() {
    unsafe { libc::memset(black_box(std::ptr::null_mut()), 0, black_box(1)) };
}

/// Installs `handler` after MPI's own, and ours after that.
fn start_under(
    handler: SigHandler,
) -> Result<guarded_mpi::mpi::environment::Universe, Box<dyn std::error::Error>> {
    let universe = guarded_mpi::mpi::initialize().ok_or("MPI is running")?;
    install(handler);
    take_a_guarded_fault(&universe.world())?;
    Ok(universe)
}

#[test]
fn a_null_dereference_still_crashes() {
    alone()
        .dies_of(Signal::SIGSEGV)
        .run(|world| take_a_guarded_fault(world).map(|()| write_to_null()));
    for handler in [SigHandler::SigDfl, SigHandler::SigIgn] {
        alone()
            .dies_of(Signal::SIGSEGV)
            .run_bare(|| start_under(handler).map(|_universe| write_to_null()));
    }
}

#[test]
fn a_sent_sigsegv_still_kills() {
    alone().dies_of(Signal::SIGSEGV).run_bare(|| {
        start_under(SigHandler::SigDfl).map(|_universe| raise(Signal::SIGSEGV).unwrap())
    });
}

#[test]
fn a_stack_overflow_is_still_reported_by_rust() {
    fn recurse(depth: u64) -> u64 {
        if black_box(true) { recurse(depth + 1) + black_box([depth; 64])[0] } else { 0 }
    }
    // With or without us, the handlers of UCX and Open MPI would change the ending.
    alone()
        .env("OMPI_MCA_opal_signal", "")
        .env("UCX_ERROR_SIGNALS", "")
        .env("UCX_HANDLE_ERRORS", "none")
        .dies_of(Signal::SIGABRT)
        .prints("has overflowed its stack")
        .run(|world| take_a_guarded_fault(world).map(|()| _ = recurse(0)));
}

#[test]
fn a_foreign_fault_inside_a_buffer_is_not_retried_for_ever() {
    alone().dies_of(Signal::SIGSEGV).prints("about to crash").run(|world| {
        let mut buffer = guarded_vec![1u8; LARGE];
        let ticket = buffer.isend_detached(&world.this_process(), 0)?;
        world.this_process().receive_vec::<u8>();
        ticket.wait()?;
        unsafe { region::protect(buffer.as_ptr(), 1, region::Protection::READ)? };
        println!("about to crash");
        Alias::of(&mut buffer).write(0, 2);
        Ok(())
    });
}

static OWN_PAGE: AtomicUsize = AtomicUsize::new(0);
static OWN_FAULTS: AtomicUsize = AtomicUsize::new(0);

extern "C" fn open_own_page(_: c_int) {
    OWN_FAULTS.fetch_add(1, Ordering::SeqCst);
    unsafe {
        libc::mprotect(
            OWN_PAGE.load(Ordering::SeqCst) as *mut c_void,
            1,
            libc::PROT_READ | libc::PROT_WRITE,
        )
    };
}

extern "C" fn open_own_page_with_info(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    assert_eq!(unsafe { (*info).si_addr() } as usize, OWN_PAGE.load(Ordering::SeqCst));
    open_own_page(signal);
}

fn take_an_own_fault() {
    let mut page = region::alloc(1, region::Protection::NONE).unwrap();
    OWN_PAGE.store(page.as_mut_ptr::<u8>() as usize, Ordering::SeqCst);
    unsafe { page.as_mut_ptr::<u8>().write_volatile(1) };
    assert_eq!(OWN_FAULTS.swap(0, Ordering::SeqCst), 1);
}

#[test]
fn an_earlier_handler_gets_its_own_faults_and_none_of_ours() {
    for handler in
        [SigHandler::Handler(open_own_page), SigHandler::SigAction(open_own_page_with_info)]
    {
        alone().run_bare(|| {
            let universe = start_under(handler)?;
            take_an_own_fault();
            take_a_guarded_fault(&universe.world())?;
            take_an_own_fault();
            Ok(())
        });
    }
}

#[test]
fn a_replaced_handler_is_noticed_and_can_be_put_back() {
    alone().prints_times("another library has replaced the SIGSEGV handler", 1).run(|world| {
        install(SigHandler::SigAction(open_own_page_with_info));
        for _ in 0..2 {
            let mut buffer = guarded_vec![1u8; LARGE];
            buffer.isend_detached(&world.this_process(), 0)?;
            Alias::of(&mut buffer).write(0, 2);
            assert_filled(&world.this_process().receive_vec().0, LARGE, 1);
        }
        assert_eq!((counters().sends_copied, counters().sends_protected), (2, 0));
        guarded_mpi::reinstall_fault_handler()?;
        take_a_guarded_fault(world)?;
        take_an_own_fault();
        Ok(())
    });
}

#[test]
fn a_crash_does_not_circle_between_us_and_a_handler_that_chains() {
    static CHAINS_TO: std::sync::OnceLock<SigAction> = std::sync::OnceLock::new();
    extern "C" fn chain(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
        let _ = nix::unistd::write(std::io::stderr(), b"chained\n");
        if let Some(SigHandler::SigAction(previous)) = CHAINS_TO.get().map(SigAction::handler) {
            previous(signal, info, context);
        }
    }
    alone().dies_of(Signal::SIGSEGV).prints_times("chained", 1).run_bare(|| {
        let _universe = start_under(SigHandler::SigDfl)?;
        CHAINS_TO.get_or_init(|| install(SigHandler::SigAction(chain)));
        guarded_mpi::reinstall_fault_handler()?;
        write_to_null();
        Ok(())
    });
}
