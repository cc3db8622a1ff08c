//! Wakers and operators are the program's code, and run in the middle of our calls.

use std::panic::{self, AssertUnwindSafe};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Wake, Waker};
use std::thread;

use guarded_mpi::{ArrayOf, Operator, detached};

use crate::support::*;

/// Each of its drops panics with another.
struct Payload;

impl Drop for Payload {
    fn drop(&mut self) {
        panic::panic_any(Payload);
    }
}

static BROKEN_CALLS: AtomicUsize = AtomicUsize::new(0);

struct Broken {
    panics_when_woken: bool,
}

impl Wake for Broken {
    fn wake(self: Arc<Self>) {
        if self.panics_when_woken {
            std::mem::forget(self);
            BROKEN_CALLS.fetch_add(1, Ordering::SeqCst);
            panic::panic_any(Payload);
        }
    }
}

impl Drop for Broken {
    fn drop(&mut self) {
        BROKEN_CALLS.fetch_add(1, Ordering::SeqCst);
        panic::panic_any(Payload);
    }
}

#[test]
fn nothing_that_a_waker_does_unwinds_out_of_another_call() {
    // At the first level no helper polls, so the `irecv` below is what completes the awaited one.
    for level in [Threading::Single, Threading::Multiple] {
        alone().threading(level).quiet().promptly().run(|world| {
            let me = world.this_process();
            let print = panic::take_hook();
            panic::set_hook(Box::new(move |it| _ = it.payload_as_str().map(|_| print(it))));
            for round in 1..=10 {
                let mut awaited = pin!(guarded_vec![0u8; 300_000].irecv(&me, 0)?.into_future());
                let [replaced, last] = [false, round % 2 == 0]
                    .map(|panics_when_woken| Waker::from(Arc::new(Broken { panics_when_woken })));
                // The crate holds each waker's last reference.
                for waker in [replaced, last] {
                    assert!(awaited.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
                    let _ = panic::catch_unwind(AssertUnwindSafe(|| drop(waker)))
                        .map_err(std::mem::forget);
                }
                me.send(&1u8);
                let receiving = guarded_vec![0u8; 3000].irecv(&me, 1)?;
                me.send_with_tag(&[7u8; 3000], 1);
                assert_filled(&receiving.wait()?.0, 3000, 7);
                guarded_mpi::wait_all()?;
                until(|| BROKEN_CALLS.load(Ordering::SeqCst) == 2 * round);
            }
            Ok(())
        });
    }
}

#[test]
fn an_operator_that_needs_a_pending_collective_ends_the_job_and_says_why() {
    for is_raw in [false, true] {
        let job = ranks(2).set("PATIENCE", "200ms").promptly().fails();
        job.prints("a reduction's operator has waited").prints("ibroadcast").run(|world| {
            let (other, mut modulus) = (world.duplicate(), guarded_vec![7u64; 512]);
            let alias = is_raw.then(|| Alias::of(&mut modulus));
            if world.rank() == 0 {
                detached::ibroadcast(&mut modulus, &other.process_at_rank(1))?;
            }
            let read = move || alias.map_or_else(|| modulus[0], |alias| alias.read(0));
            let add = Operator::commutative(move |a: u64, b| (a + b) % read());
            let sum = detached::iall_reduce_value(5u64, world, add)?;
            if world.rank() == 1 {
                // It starts the broadcast too late, if at all.
                until(|| counters().waits > 0);
            }
            Ok(sum.wait().map(drop)?)
        });
    }
}

#[test]
fn an_operator_may_wait_for_a_message_that_is_on_its_way() {
    ranks(2).quiet().promptly().run(|world| {
        let mut modulus = guarded_vec![0u64];
        modulus.irecv_range(.., &world.this_process(), 0)?;
        detached::isend(&[7u64], &world.this_process(), 0)?;
        let add = Operator::commutative(move |a: u64, b| (a + b) % modulus[0]);
        assert_eq!(detached::iall_reduce_value(5u64, world, add)?.wait()?, 3);
        Ok(())
    });
}

/// Adds 1 from each rank, by an operator that takes `BYTES` of stack.
fn start_deep_sum<const BYTES: usize>() -> guarded_mpi::Ticket<ArrayOf<u64, 1>> {
    let add = Operator::commutative(|a: ArrayOf<u64, 1>, b| {
        let mut scratch = [0u8; BYTES];
        std::hint::black_box(&mut scratch);
        ArrayOf([a[0] + b[0] + u64::from(scratch[BYTES / 2])])
    });
    detached::iall_reduce_value(ArrayOf([1]), &SimpleCommunicator::world(), add).unwrap()
}

#[test]
fn an_operator_has_the_stack_of_the_thread_that_started_it_wherever_it_runs() {
    ranks(2).quiet().run(|world| {
        let (rank, with_stack) = (world.rank(), |bytes| thread::Builder::new().stack_size(bytes));
        // Either rank may be the one that combines. The other starts late, so no start does that.
        for early in 0..2 {
            let awaited = with_stack(64 << 20).spawn(move || {
                if rank != early {
                    await_go(early);
                }
                let mut sum = pin!(start_deep_sum::<{ 40 << 20 }>().into_future());
                if rank == early {
                    assert!(
                        sum.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending()
                    );
                    go(1 - early);
                    until(|| counters().operations_in_flight == 0);
                }
                pollster::block_on(sum).unwrap()
            })?;
            assert_eq!(awaited.join().unwrap()[0], 2);

            if rank != early {
                await_go(early);
            }
            let sum = start_deep_sum::<{ 1 << 20 }>();
            let waited = with_stack(256 << 10).spawn(move || {
                if rank == early {
                    go(1 - early);
                }
                sum.wait().unwrap()
            })?;
            assert_eq!(waited.join().unwrap()[0], 2);
        }
        Ok(())
    });
}
