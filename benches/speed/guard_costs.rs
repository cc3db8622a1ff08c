//! What faults, diverts and many pending operations cost.

use std::sync::atomic::{AtomicBool, Ordering};

use guarded_mpi::mpi::request::scope;
use guarded_mpi::{OnConflict, guarded_vec, mpi::traits::*};

use crate::World;
use crate::measure::{MIB, Samples, Target, interleave, report, say, size, time, with_config};
use crate::sweep::{acknowledge, at_offset, room, timed_exchange};

pub(crate) fn blocked_write(world: &World) {
    let peer = world.process_at_rank(1 - world.rank());
    let (mut buffer, mut inbox) = (guarded_vec![0u8; 4 * MIB], room(4 * MIB));
    let [explicit, faulting] = interleave(41, 5, |contender| {
        if world.rank() == 1 {
            return acknowledge(&peer, at_offset(&mut inbox, 0, 4 * MIB), 1);
        }
        buffer.fill(1);
        let alias = buffer.as_mut_ptr();
        timed_exchange(&peer, || {
            let ticket = buffer.isend_detached(&peer, 0).unwrap();
            if contender == 0 {
                ticket.wait().unwrap();
            }
            // SAFETY: the buffer is alive, and no slice of it is.
            unsafe { alias.add(4 * MIB - 1).write_volatile(2) };
        })
    });
    report(
        "raw write to a 4 MiB send: blocked / after a wait",
        &faulting.over(&explicit),
        Target::AtMost(1.15),
    );
}

pub(crate) fn divert(world: &World) {
    let peer = world.process_at_rank(1 - world.rank());
    for len in [4 * MIB, 64 * MIB] {
        let (mut buffer, mut inbox) = (guarded_vec![1u8; len], vec![0u8; len]);
        buffer.set_on_conflict(OnConflict::Copy);
        let mut next_send = [(); 4].map(|()| Samples::default());
        let [safe, raw, whole, undisturbed] = interleave(9, 1, |contender| {
            if world.rank() == 1 {
                (0..2).for_each(|_| {
                    world.barrier();
                    acknowledge(&peer, &mut inbox, 1);
                });
                return 1.0;
            }
            let alias = buffer.as_mut_ptr();
            let ticket = buffer.isend_detached(&peer, 1).unwrap();
            let seconds = time(|| match contender {
                0 => buffer[len / 2] = 1,
                // SAFETY: the buffer is alive, and no slice of it is.
                1 => unsafe { alias.add(len / 2).write_volatile(1) },
                2 => buffer.fill(1),
                _ => inbox.copy_from_slice(&buffer),
            });
            world.barrier();
            timed_exchange(&peer, || ticket.wait().unwrap());
            let mut ticket = None;
            next_send[contender].0.push(time(|| ticket = buffer.isend_detached(&peer, 1).ok()));
            world.barrier();
            timed_exchange(&peer, || ticket.unwrap().wait().unwrap());
            seconds
        });
        if world.rank() == 0 {
            let [after_one, _, after_all, _] = next_send.map(|samples| samples.micros());
            say(format_args!(
                "divert {}, us: one safe write {:.0}, one raw write {:.0}, then rejoin {after_one:.0}; every byte {:.0}, then rejoin {after_all:.0}; memcpy {:.0}",
                size(len),
                safe.micros(),
                raw.micros(),
                whole.micros(),
                undisturbed.micros()
            ));
        }
    }
}

/// Each change of protection interrupts the other cores that run this process.
pub(crate) fn protect_beside_busy_threads(world: &World) {
    if world.rank() == 1 {
        // Asleep, so that its core is free for the busy thread.
        while world.any_process().immediate_probe().is_none() {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        world.any_process().receive::<u8>();
        return;
    }
    let me = world.this_process();
    for (pages, huge_pages) in [("huge", true), ("small", false)] {
        let mut buffer =
            with_config(|config| config.huge_pages = huge_pages, || guarded_vec![1u8; 4 * MIB]);
        let [idle, busy] = interleave(9, 1, |contender| {
            let (running, stop) =
                (AtomicBool::new(contender == 0), AtomicBool::new(contender == 0));
            std::thread::scope(|threads| {
                threads.spawn(|| {
                    move_to_another_core();
                    running.store(true, Ordering::Relaxed);
                    while !stop.load(Ordering::Relaxed) {
                        std::hint::spin_loop();
                    }
                });
                while !running.load(Ordering::Relaxed) {
                    std::thread::yield_now();
                }
                // A receive that is cancelled protects and unprotects, and moves no data.
                let cycle =
                    |_| time(|| _ = buffer.irecv_range(.., &me, 0).unwrap().cancel().unwrap());
                let seconds = Samples((0..500).map(cycle).collect()).median();
                stop.store(true, Ordering::Relaxed);
                seconds
            })
        });
        say(format_args!(
            "protect and unprotect 4 MiB of {pages} pages: {:.1} us, or {:.1} us beside a busy thread",
            idle.micros(),
            busy.micros()
        ));
    }
    world.process_at_rank(1).send(&0u8);
}

/// The launcher binds a rank, and so its threads, to one core.
fn move_to_another_core() {
    use nix::libc;
    // SAFETY: a `cpu_set_t` is plain bits, and the call only reads it.
    unsafe {
        let mut others: libc::cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&others), &mut others);
        let own: Vec<usize> = (0..libc::CPU_SETSIZE as usize)
            .filter(|&core| libc::CPU_ISSET(core, &others))
            .collect();
        libc::CPU_ZERO(&mut others);
        (0..libc::CPU_SETSIZE as usize)
            .filter(|core| !own.contains(core))
            .for_each(|core| libc::CPU_SET(core, &mut others));
        libc::sched_setaffinity(0, size_of_val(&others), &others);
    }
}

/// Our own cost is what starting and collecting an operation takes beyond plain rsmpi.
pub(crate) fn many_in_flight(world: &World) {
    let peer = world.process_at_rank(1 - world.rank());
    let buffers: Vec<_> = (0..10_000).map(|_| guarded_vec![1u8; 8]).collect();
    for (name, copy_threshold) in [("staged", usize::MAX), ("protected", 0)] {
        const COUNTS: [usize; 3] = [100, 1_000, 10_000];
        let round = |contender: usize| {
            let buffers = &buffers[..COUNTS[contender / 2]];
            if world.rank() == 1 {
                peer.receive_with_tag::<u8>(1);
                buffers
                    .iter()
                    .for_each(|_| assert_eq!(peer.receive_vec_with_tag::<u8>(0).0, [1; 8]));
                world.barrier();
                return 1.0;
            }
            let let_them_go = || {
                peer.send_with_tag(&0u8, 1);
                world.barrier();
            };
            let seconds = scope(|scope| {
                let (mut requests, mut tickets) =
                    (Vec::with_capacity(buffers.len()), Vec::with_capacity(buffers.len()));
                let starting = time(|| match contender % 2 {
                    0 => requests.extend(
                        buffers
                            .iter()
                            .map(|buffer| peer.immediate_synchronous_send(scope, &buffer[..])),
                    ),
                    _ => tickets.extend(
                        buffers.iter().map(|buffer| buffer.issend_range(.., &peer, 0).unwrap()),
                    ),
                });
                let_them_go();
                starting
                    + time(|| {
                        requests.drain(..).for_each(|request| request.wait_without_status());
                        tickets.drain(..).for_each(|ticket| ticket.wait().unwrap());
                    })
            });
            seconds / buffers.len() as f64
        };
        let samples: [Samples; 6] = with_config(
            |config| (config.copy_threshold, config.mapping_budget) = (copy_threshold, 50_000),
            || interleave(15, 3, round),
        );
        let own = [0, 2, 4].map(|plain| {
            samples[plain + 1].combine(&samples[plain], |guarded, plain| guarded - plain)
        });
        say(format_args!(
            "own cost of a {name} send with {COUNTS:?} in flight: {:.2?} us",
            own.each_ref().map(Samples::micros)
        ));
        for index in [1, 2] {
            report(
                format_args!("own cost, {name}: {} in flight / 100", COUNTS[index]),
                &own[index].over(&own[0]),
                Target::AtMost(2.0),
            );
        }
    }
}
