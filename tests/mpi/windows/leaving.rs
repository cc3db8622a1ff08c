//! Ranks that disagree, drop, forget or panic: the others get an error and their elements, and no
//! memory is freed under a peer.

use std::time::Duration;

use guarded_mpi::BufferError;
use guarded_mpi::mpi::topology::Color;
use guarded_mpi::window::HostTable;

use super::*;

#[track_caller]
fn assert_ended<W>(result: Result<W, BufferError<GuardedVec<u8>>>, text: &str, elements: &[u8]) {
    let Err(failed) = result else { panic!("it did not fail with {text:?}") };
    let (error, buffer) = failed.into_parts();
    assert_refused(Err::<(), _>(error), ErrorKind::Disagreement, text);
    assert_eq!(buffer, elements);
}

fn element_types(world: &SimpleCommunicator) {
    let text = "disagree on the window's element type";
    if world.rank() == 1 {
        assert_eq!(Window::new(guarded_vec![1i8], world).unwrap_err().into_buffer(), [1]);
    } else {
        assert_ended(Window::new(guarded_vec![1u8], world), text, &[1]);
    }
}

fn failure_on_one_rank(world: &SimpleCommunicator) {
    let refused = match world.rank() {
        2 => HostTable::<bool>::new(1, world, |_| {}).map(drop),
        _ => HostTable::<u8>::new(1, world, |_| {}).map(drop),
    };
    assert!(refused.is_err());
    if world.rank() == 2 {
        let failed = Window::new(guarded_vec![true], world).unwrap_err();
        assert!(failed.kind() == ErrorKind::Unsupported && failed.into_buffer() == [true]);
    } else {
        assert_ended(Window::new(guarded_vec![1u8], world), "rank 2 could not create", &[1]);
    }
}

fn phases(world: &SimpleCommunicator) {
    for odd in 0..world.size() {
        let window = open::<u8, Atomic>(guarded_vec![1, 2]);
        let text = format!("rank {odd} called begin::<Local>");
        if world.rank() == odd {
            assert_ended(window.begin::<Local>(), &text, &[1, 2]);
        } else {
            assert_ended(window.begin::<Writing>(), &text, &[1, 2]);
        }
    }
    let window = open::<u8, Local>(guarded_vec![3]);
    match world.rank() {
        0 => assert_ended(window.into_inner(), "rank 0 called into_inner", &[3]),
        _ => assert_ended(window.begin::<Reading>(), "called begin::<Reading>", &[3]),
    }
}

fn order(world: &SimpleCommunicator) {
    let a = open::<u8, Local>(guarded_vec![4]);
    let b = Window::new(guarded_vec![5], &world.duplicate()).unwrap();
    // Rank 0, for which rank 1 waits, hears of it from another.
    let patience = Duration::from_millis(if world.rank() == 0 { 600_000 } else { 30 });
    reconfigure(|config| config.patience = patience);
    let (first, second) = if world.rank() == 1 { (b, a) } else { (a, b) };
    let elements = first.to_vec();
    assert_ended(first.begin::<Reading>(), "in the same order", &elements);
    reconfigure(|config| config.patience = Duration::from_secs(600));
    meet(world);
    drop(second);
}

/// Rank 0 leaves by `leave`, and then fills new buffers while the others go on writing to its window.
fn leaves(world: &SimpleCommunicator, leave: fn(Window<u8, Writing>)) -> Outcome {
    const LEN: usize = 100_000;
    let window = open::<u8, Writing>(guarded_vec![1; LEN]);
    if world.rank() == 0 {
        leave(window);
        let fresh = [(); 4].map(|()| guarded_vec![2u8; LEN]);
        (0..2).for_each(|_| meet(world));
        fresh.iter().for_each(|buffer| assert_filled(buffer, LEN, 2));
        return Ok(());
    }
    meet(world);
    if world.rank() == 1 {
        window.at(0)?.put(&guarded_vec![3; LEN], ..)?;
        window.flush()?;
        assert_filled(&window.at(0)?.get_owned(GuardedVec::zeroed(LEN), ..)?.wait()?, LEN, 3);
    }
    assert_ended(window.begin::<Local>(), "rank 0 has dropped the window", &[1; LEN]);
    meet(world);
    Ok(())
}

#[test]
fn ranks_that_differ_get_an_error_and_their_elements() {
    // The check would report the windows in different orders as a deadlock.
    ranks(4).unchecked().quiet().promptly().run(|world| {
        both_ways(|_| {
            element_types(world);
            failure_on_one_rank(world);
            phases(world);
            order(world);
            leaves(world, drop)?;
            leaves(world, |window| {
                let unwinds = std::panic::AssertUnwindSafe(move || {
                    let _window = window;
                    std::panic::resume_unwind(Box::new(()))
                });
                std::panic::catch_unwind(unwinds).unwrap_err();
            })
        })
    });
}

#[test]
fn a_window_that_is_forgotten_or_outlives_mpi_ends_at_finalize() {
    for way in ["1", "0"] {
        ranks(2).set("MAP_WINDOWS", way).quiet().promptly().run_bare(|| {
            let universe = guarded_mpi::initialize()?;
            let world = universe.world();
            let (forgotten, kept) =
                (open::<u8, Reading>(guarded_vec![1]), open::<u8, Locking>(guarded_vec![2]));
            let mut own = kept.write()?;
            meet(&world);
            if world.rank() == 0 {
                std::mem::forget(forgotten);
            } else {
                assert_ended(forgotten.begin::<Writing>(), "rank 0 has reached MPI_Finalize", &[1]);
                // Rank 0's slice is alive.
                assert_refused(kept.lock_exclusive(0), ErrorKind::Disagreement, "never released");
            }
            drop(universe);
            own[0] += 1;
            drop(own);
            assert_refused(kept.lock_shared(0), ErrorKind::Finalized, "finalized");
            let failed = kept.into_inner().unwrap_err();
            assert!(failed.kind() == ErrorKind::Finalized && failed.into_buffer() == [3]);
            Ok(())
        });
    }
}

#[test]
fn dropped_windows_are_freed_and_a_drop_on_another_thread_is_told_later() {
    ranks(2).threading(Threading::Funneled).quiet().run(|world| {
        both_ways(|_| {
            let held = counters().buffer_bytes;
            for round in 0..12 {
                let window = open::<u8, Reading>(GuardedVec::zeroed(LARGE));
                // Its ticket is dropped, and so its request outlives the window's handle.
                window.at(1 - world.rank())?.get(&mut guarded_vec![0; 9000], ..9000)?;
                if round % 2 == world.rank() {
                    std::thread::spawn(|| drop(window)).join().unwrap();
                }
                assert!(counters().buffer_bytes < held + 4 * LARGE as u64, "in round {round}");
            }
            Ok(())
        })
    });
}

/// MPI gives a new communicator the handle of one that has been dropped.
#[test]
fn windows_of_other_ranks_are_not_taken_for_another_order() {
    ranks(3).unchecked().set("PATIENCE", "10ms").promptly().run(|world| {
        let with = |partner: Rank| {
            let is_member = [0, partner].contains(&world.rank());
            let pair = world.split_by_color(Color::with_value(is_member.into())).unwrap();
            is_member.then(|| Window::new(guarded_vec![0u8], &pair).unwrap())
        };
        let windows = [with(1), with(2)];
        if world.rank() == 1 {
            std::thread::sleep(Duration::from_millis(300));
        }
        windows.into_iter().flatten().try_for_each(|window| window.into_inner().map(drop))?;
        Ok(())
    });
}

#[test]
fn threads_that_create_windows_at_once_get_whole_ones() {
    guarded_mpi::message_type! {
        #[derive(Debug, Clone, Copy, PartialEq)]
        struct Pair(u8, u64);
    }
    let create = |len: usize| {
        let buffer = guarded_vec![Pair(1, len as u64); len];
        Window::new(buffer, &SimpleCommunicator::world()).unwrap()
    };
    ranks(2).unchecked().quiet().promptly().run(|world| {
        both_ways(|_| {
            let windows = std::thread::scope(|scope| {
                [1, 100, 50_000].map(|len| scope.spawn(move || create(len))).map(|it| it.join())
            });
            // The threads may pair up in any way, so the windows go by the length of rank 0's part.
            let mut windows = windows.map(Result::unwrap);
            windows.sort_by_key(|window| window.lens()[0]);
            for window in windows {
                let (window, peer) = (window.begin::<Reading>()?, 1 - world.rank());
                let len = window.lens()[peer as usize];
                let last = window.at(peer)?.get_owned(GuardedVec::zeroed(1), len - 1..)?.wait()?;
                assert_eq!(last, [Pair(1, len as u64)]);
                window.into_inner()?;
            }
            Ok(())
        })
    });
}
