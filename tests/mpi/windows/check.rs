//! `GUARDED_MPI_CHECK=1` finds operations that race and waits that never end, and blames nothing else.

use super::*;
use crate::job::Job;

const CONFLICT: &str = "two one-sided operations conflict";
const WENT_ON: &str = "<the target went on>";

fn checked(count: usize) -> Job {
    // The test then runs on the main thread, and no thread of the harness waits with a timeout.
    ranks(count).env("RUST_TEST_THREADS", "1").set("CHECK", "1").set("PATIENCE", "500ms").promptly()
}

fn reported(count: usize, title: &str, lines: &[(&str, String)]) -> Job {
    let job = checked(count)
        .fails()
        .prints_times("guarded-mpi: check:", 1)
        .prints(title)
        .prints_times(WENT_ON, 0);
    lines.iter().fold(job, |job, (text, site)| job.prints(format!("{text} at {site}")))
}

#[test]
fn two_ranks_that_race_are_reported_with_both_lines() {
    let lines = [
        ("rank 0: touched elements 3..4 of rank 2 by put", site("put")),
        ("rank 1: touched elements 3..4 of rank 2 by get", site("get")),
    ];
    reported(3, CONFLICT, &lines).run(|world| {
        let (window, mut two) = (open::<u8, Writing>(guarded_vec![0; 8]), guarded_vec![1; 2]);
        match world.rank() {
            0 => window.at(2)?.put(&two, 2..4)?.wait()?, // put
            1 => window.at(2)?.get(&mut two, &[7, 3])?.wait()?, // get
            _ => {}
        }
        // It comes too late to order them.
        window.flush()?;
        world.barrier();
        window.into_inner()?;
        if world.rank() == 2 {
            println!("{WENT_ON}");
        }
        Ok(())
    });
    // No flush comes before the barrier, and no meeting ends the phase.
    let lines = [("by accumulate", site("accumulate")), ("by put", site("late put"))];
    reported(2, CONFLICT, &lines).set("MAP_WINDOWS", "0").run(|world| {
        let window = open::<u8, Writing>(guarded_vec![0]);
        if world.rank() == 0 {
            window.at(0)?.accumulate(&[1], .., SystemOperation::sum())?; // accumulate
        }
        world.barrier();
        if world.rank() == 1 {
            window.at(0)?.put(&[1], ..)?; // late put
        }
        Ok(())
    });
}

#[test]
fn a_rank_that_races_with_itself_is_reported_even_under_a_lock() {
    let lines = [("of rank 0 by put", site("first")), ("of rank 0 by get_owned", site("second"))];
    reported(1, CONFLICT, &lines).run(|_| {
        let window = open::<u8, Locking>(guarded_vec![0]);
        let lock = window.lock_exclusive(0)?;
        lock.put(&[1], ..)?.wait()?; // first
        lock.get_owned(guarded_vec![0], ..)?.wait()?; // second
        drop(lock);
        println!("{WENT_ON}");
        Ok(())
    });
}

#[test]
fn operations_that_something_orders_are_not_blamed() {
    checked(2).quiet().run(|world| {
        both_ways(|_| {
            let (me, peer) = (world.rank(), world.process_at_rank(1 - world.rank()));
            let flags = open::<u8, Atomic>(guarded_vec![0]);
            let orders: [&dyn Fn(); 5] = [
                &|| world.barrier(),
                &|| world.process_at_rank(0).broadcast_into(&mut 0u8),
                &|| meet(world),
                &|| match me {
                    0 => guarded_mpi::detached::isend(&[0u8], &peer, 0).unwrap().wait().unwrap(),
                    _ => drop(GuardedVec::<u8>::recv(&peer, 0).unwrap()),
                },
                &|| match me {
                    0 => assert_eq!(flags.at(1).unwrap().swap(0, 1).unwrap(), 0),
                    _ => until(|| flags.at(1).unwrap().swap(0, 0).unwrap() == 1),
                },
            ];
            let mut window = open::<u8, Writing>(guarded_vec![0; 3]);
            for (value, order) in (1..).zip(orders) {
                let target = window.at(1)?;
                target.accumulate(&[1], 2.., SystemOperation::sum())?;
                if me == 0 {
                    target.get_owned(guarded_vec![0], 1..2)?.wait()?;
                    target.put(&[value], ..1)?;
                    target.flush()?;
                }
                order();
                if me == 1 {
                    assert_eq!(target.get_owned(guarded_vec![0], ..1)?.wait()?, [value]);
                    target.put(&[value], 1..2)?;
                }
                window = window.begin()?;
            }
            // A long wait for a rank that is busy is no deadlock.
            let window = window.begin::<Locking>()?;
            let lock = (me == 0).then(|| window.write().unwrap());
            world.barrier();
            match lock {
                Some(_held) => std::thread::sleep(std::time::Duration::from_millis(700)),
                None => drop(window.lock_shared(0)?),
            }
            Ok(())
        })
    });
}

#[test]
fn a_deadlock_names_the_window_waits_in_it() {
    const DEADLOCK: &str = "deadlock: none of these ranks can go on";
    let lines = [
        ("rank 0: waits for the other ranks of a window in begin::<Reading>,", site("begin")),
        ("rank 1: waits in recv from rank 0, tag 4,", site("recv")),
    ];
    reported(2, DEADLOCK, &lines).run(|world| {
        let window = open::<u8, Local>(guarded_vec![0]);
        match world.rank() {
            0 => drop(window.begin::<Reading>()?), // begin
            _ => drop(GuardedVec::<u8>::recv(&world.process_at_rank(0), 4)?), // recv
        }
        Ok(())
    });
    let lines = [("by lock_shared", site("waits")), ("by write", site("holds"))];
    reported(2, DEADLOCK, &lines).set("MAP_WINDOWS", "0").prints("holds a lock on").run(|world| {
        let window = open::<u8, Locking>(guarded_vec![0]);
        let _own = window.write()?; // holds
        world.barrier();
        drop(window.lock_shared(1 - world.rank())?); // waits
        Ok(())
    });
}
