//! Locks keep writers apart, let readers share, and never leave a rank waiting for a guard that is gone.

use super::*;

/// Every rank adds one to all of every rank's elements, by a get and a put or through its slice.
fn exclusion(world: &SimpleCommunicator, rounds: u64) -> Outcome {
    const LEN: usize = 3000;
    let (window, mut copy) = (open::<u64, Locking>(guarded_vec![0; LEN]), guarded_vec![0; LEN]);
    let is_whole = |values: &[u64]| values.iter().all(|value| *value == values[0]);
    for (round, rank) in
        (0..rounds).flat_map(|round| (0..world.size()).map(move |rank| (round, rank)))
    {
        if rank == world.rank() && round % 2 == 0 {
            window.write()?.iter_mut().for_each(|value| *value += 1);
            assert!(is_whole(&window.read()?));
            continue;
        }
        let lock = window.lock_exclusive(rank)?;
        lock.get(&mut copy, ..)?;
        copy.iter_mut().for_each(|value| *value += 1);
        lock.put(copy.part(..7)?, ..7)?;
        lock.put(copy.part(7..)?, 7..)?;
        drop(lock);
        window.lock_shared(rank)?.get(&mut copy, ..)?;
        assert!(is_whole(&copy), "a reader saw half of a write");
    }
    assert!(window.into_inner()? == [rounds * world.size() as u64; LEN]);
    Ok(())
}

fn sharing(world: &SimpleCommunicator) -> Outcome {
    let window = open::<u8, Locking>(guarded_vec![1]);
    let (lock, own) = (window.lock_shared(0)?, window.read()?);
    // Every rank holds it at once.
    meet(world);
    assert_refused(window.lock_exclusive(0), ErrorKind::Overlap, "already holds a lock on rank 0");
    assert_refused(window.write(), ErrorKind::Overlap, "would wait for ever");
    assert_refused(window.lock_shared(9), ErrorKind::InvalidRank, "rank 9");
    drop((lock, own));

    // A panic releases the lock, after its put.
    if world.rank() == 1 {
        let panics = std::panic::AssertUnwindSafe(|| {
            let lock = window.lock_exclusive(0).unwrap();
            lock.put(&[2], ..).unwrap();
            go(0);
            std::panic::resume_unwind(Box::new(()));
        });
        std::panic::catch_unwind(panics).unwrap_err();
    } else if world.rank() == 0 {
        await_go(1);
        assert_eq!(*window.read()?, [2]);
    }
    window.into_inner()?;
    Ok(())
}

fn forgetting(world: &SimpleCommunicator) -> Outcome {
    let window = open::<u8, Locking>(guarded_vec![3]);
    if world.rank() == 0 {
        std::mem::forget(window.lock_exclusive(1)?);
    }
    meet(world);
    let text = "rank 0 has left the window with a lock that it never released";
    if world.rank() != 0 {
        assert_refused(window.lock_shared(1), ErrorKind::Disagreement, text);
        drop(window.lock_exclusive(0)?);
    }
    let (error, buffer) = window.begin::<Local>().unwrap_err().into_parts();
    assert_refused(Err::<(), _>(error), ErrorKind::Disagreement, text);
    assert_eq!(buffer, [3]);
    Ok(())
}

#[test]
fn locks_exclude_share_and_end() {
    ranks(3).quiet().run(|world| {
        both_ways(|is_mapped| {
            exclusion(world, if is_mapped { 300 } else { 6 })?;
            sharing(world)?;
            forgetting(world)
        })
    });
}

#[test]
fn a_reader_can_lock_again_while_a_writer_waits() {
    ranks(2).quiet().promptly().run(|world| {
        both_ways(|_| {
            let window = open::<u8, Locking>(guarded_vec![1]);
            if world.rank() == 0 {
                let mut held = window.read()?;
                go(1);
                await_go(1);
                // The writer joins the queue at some point of this.
                for _ in 0..50 {
                    std::thread::sleep(std::time::Duration::from_millis(1));
                    held = window.read()?;
                    assert_eq!(*held, [1]);
                }
                drop(held);
            } else {
                await_go(0);
                go(0);
                window.lock_exclusive(0)?.put(&[2], ..)?;
            }
            assert_eq!(window.into_inner()?, [2 - world.rank() as u8]);
            Ok(())
        })
    });
}

#[test]
fn threads_of_one_rank_take_turns() {
    alone().quiet().run(|_| {
        let window = open::<u64, Locking>(guarded_vec![0; 2]);
        let work = || {
            for _ in 0..300 {
                let mut own = window.write().unwrap();
                own[0] += 1;
                std::thread::yield_now();
                own[1] = own[0];
                drop(own);
                let own = window.read().unwrap();
                assert_eq!(own[0], own[1]);
            }
        };
        std::thread::scope(|scope| _ = [scope.spawn(work), scope.spawn(work)]);
        assert_eq!(window.into_inner()?, [600; 2]);
        Ok(())
    });
}
