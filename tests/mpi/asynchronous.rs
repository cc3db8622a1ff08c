//! Awaiting handles and tickets.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use crate::support::*;

#[derive(Default)]
struct CountingWaker(AtomicUsize);

impl Wake for CountingWaker {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Ordering::SeqCst);
    }
}

#[test]
fn a_task_is_woken_once_and_only_when_its_operation_completes() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            return send_later(&[(LARGE, 7)]);
        }
        let [stale, current] = [(); 2].map(|()| Arc::new(CountingWaker::default()));
        let mut future =
            pin!(guarded_vec![0u8; LARGE].irecv(&world.process_at_rank(1), 0)?.into_future());
        let mut poll = |waker: &Arc<CountingWaker>| {
            future.as_mut().poll(&mut Context::from_waker(&Waker::from(Arc::clone(waker))))
        };
        assert!(poll(&stale).is_pending() && poll(&current).is_pending());
        std::thread::sleep(Duration::from_millis(100));
        assert_eq!(current.0.load(Ordering::SeqCst), 0);
        go(1);
        until(|| current.0.load(Ordering::SeqCst) == 1);
        assert!(poll(&current).map_ok(|(buffer, _)| assert_filled(&buffer, LARGE, 7))?.is_ready());
        assert_eq!(stale.0.load(Ordering::SeqCst), 0);
        Ok(())
    });
}

#[test]
fn a_waker_that_panics_strands_no_other_task() {
    struct Broken;
    impl Wake for Broken {
        fn wake(self: Arc<Self>) {
            panic!("a broken waker");
        }
    }
    ranks(2).prints("a broken waker").run(|world| {
        if world.rank() == 1 {
            return send_later(&[(1, 1)]).and_then(|()| send_later(&[(1, 2)]));
        }
        let counter = Arc::new(CountingWaker::default());
        for waker in [Waker::from(Arc::new(Broken)), Waker::from(Arc::clone(&counter))] {
            let mut future =
                pin!(guarded_vec![0u8].irecv(&world.process_at_rank(1), 0)?.into_future());
            assert!(future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
            go(1);
            until(|| counters().operations_in_flight == 0);
        }
        until(|| counter.0.load(Ordering::SeqCst) == 1);
        Ok(())
    });
}

#[test]
fn block_on_works_at_every_threading_level() {
    for level in [Threading::Single, Threading::Serialized, Threading::Multiple] {
        ranks(2).threading(level).run(|world| {
            pollster::block_on(async {
                let peer = world.process_at_rank(1 - world.rank());
                if world.rank() == 1 {
                    await_go(0);
                    std::thread::sleep(Duration::from_millis(20));
                }
                let ticket = guarded_vec![3u8; LARGE].isend_detached(&peer, 0)?;
                let receiving = GuardedVec::<u8>::with_capacity(LARGE).irecv(&peer, 0)?;
                if world.rank() == 0 {
                    go(1);
                }
                assert_filled(&receiving.await?.0, LARGE, 3);
                Ok(ticket.await?)
            })
        });
    }
}

#[test]
fn tokio_runs_many_tasks_and_a_timeout_cancels_a_receive() {
    ranks(2).quiet().run(|world| {
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_time().build()?;
        runtime.block_on(async {
            let peer = world.process_at_rank(1 - world.rank());
            let doomed = guarded_vec![0u8; LARGE].irecv(&peer, 0)?;
            assert!(tokio::time::timeout(Duration::from_millis(10), doomed).await.is_err());
            guarded_mpi::ibarrier(world)?.await?;
            let mut tasks = tokio::task::JoinSet::new();
            for tag in 0..20 {
                let receiving = GuardedVec::<u8>::with_capacity(LARGE).irecv(&peer, tag)?;
                let sending = guarded_vec![tag as u8; LARGE].isend(&peer, tag)?;
                tasks.spawn(async move {
                    let (sent, received) = tokio::join!(sending, receiving);
                    assert!(sent.unwrap() == received.unwrap().0);
                });
            }
            assert_eq!(tasks.join_all().await.len(), 20);
            Ok(())
        })
    });
}
