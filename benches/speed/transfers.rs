//! Transfers other than a single send.

use guarded_mpi::mpi::datatype::{UserDatatype, View};
use guarded_mpi::mpi::request::scope;
use guarded_mpi::{GuardedVec, OnConflict, guarded_vec, mpi::traits::*, ndarray::s};

use crate::World;
use crate::measure::{MIB, Samples, Target, check, interleave, report, resident_bytes};
use crate::placement::{MALLOC_OFFSET, at_offset, room};
use crate::sends::{acknowledge, timed_exchange};

pub(crate) fn time_to_return(world: &World) {
    let peer = world.process_at_rank(1 - world.rank());
    let (mut plain, mut copy, mut buffer) =
        (vec![0u8; 64 * MIB], vec![0u8; 64 * MIB], guarded_vec![0u8; 64 * MIB]);
    let [copied, guarded] = interleave(15, 1, |contender| {
        let mut seconds = 0.0;
        match (world.rank(), contender) {
            (1, _) => return acknowledge(&peer, &mut plain, 1),
            (_, 0) => plain.fill(1),
            _ => buffer.fill(1),
        }
        timed_exchange(&peer, || {
            let started = std::time::Instant::now();
            if contender == 0 {
                copy.copy_from_slice(&plain);
                scope(|scope| {
                    let request = peer.immediate_send(scope, &copy);
                    seconds = started.elapsed().as_secs_f64();
                    request.wait();
                });
            } else {
                let sending = std::mem::take(&mut buffer).isend(&peer, 0).unwrap();
                seconds = started.elapsed().as_secs_f64();
                buffer = sending.wait().unwrap();
            }
        });
        seconds
    });
    report(
        "time until isend returns, 64 MiB: guarded / copy",
        &guarded.over(&copied),
        Target::AtMost(0.01),
    );
}

/// The paper's own test.
pub(crate) fn hundred_sends(world: &World) {
    let peer = world.process_at_rank(1 - world.rank());
    let (plain, buffer, mut inbox) = (vec![1u8; MIB], guarded_vec![1u8; MIB], room(MIB));
    let mut extra_memory = Samples(vec![0.0]);
    // The last contender only reads the memory in use, which takes long.
    let [copied, guarded, _] = interleave(15, 3, |contender| {
        if world.rank() == 1 {
            // Each contender is received at its own offset in the page.
            let inbox = at_offset(&mut inbox, if contender == 0 { MALLOC_OFFSET } else { 0 }, MIB);
            inbox.fill(0);
            peer.send(&0u8);
            (0..100).for_each(|_| _ = peer.receive_into(inbox));
            peer.send(&0u8);
            check(inbox, 1);
            return 1.0;
        }
        let before = resident_bytes();
        timed_exchange(&peer, || {
            if contender == 0 {
                let copies: Vec<_> = (0..100).map(|_| std::cell::OnceCell::new()).collect();
                return scope(|scope| {
                    let sends: Vec<_> = copies
                        .iter()
                        .map(|copy| peer.immediate_send(scope, copy.get_or_init(|| plain.clone())))
                        .collect();
                    sends.into_iter().for_each(|send| send.wait_without_status());
                });
            }
            (0..100).for_each(|_| _ = buffer.isend_detached(&peer, 0).unwrap());
            if contender == 2 {
                extra_memory.0[0] = extra_memory.0[0].max((resident_bytes() - before) / MIB as f64);
            }
            guarded_mpi::wait_all().unwrap();
        })
    });
    report(
        "100 sends of 1 MiB: fresh copies / guarded",
        &copied.over(&guarded),
        Target::AtLeast(5.0),
    );
    report("100 sends of 1 MiB: extra MiB", &extra_memory, Target::AtMost(2.0));
}

/// Packing, which `isend_part` does, against a derived datatype, while the program updates the
/// cells between the columns. To keep the promise, a datatype needs the whole span protected.
pub(crate) fn column(world: &World) {
    const SIDE: usize = 1024;
    const ONES: f64 = f64::from_bits(0x0101_0101_0101_0101);
    let (peer, me) = (world.process_at_rank(1 - world.rank()), world.this_process());
    let [mut plain, mut protected] = [(); 2].map(|()| GuardedVec::from_elem(ONES, SIDE * SIDE));
    protected.set_on_conflict(OnConflict::Copy);
    for width in [64, 1] {
        let mut inbox = guarded_vec![0.0; SIDE * width];
        let datatype = UserDatatype::vector(
            SIDE as i32,
            width as i32,
            SIDE as i32,
            &f64::equivalent_datatype(),
        );
        let update = |grid: &mut GuardedVec<f64>| {
            grid.view_part_mut((SIDE, SIDE), s![.., width..]).unwrap().fill(2.0)
        };
        let send_derived = |grid: &GuardedVec<f64>| {
            // SAFETY: the datatype stays inside the grid.
            peer.send(&unsafe { View::with_count_and_datatype(&grid[..], 1, &datatype) });
        };
        let [unguarded, guarded, packed] =
            interleave(21, 5, |contender| match (world.rank(), contender) {
                (1, _) => {
                    peer.send(&0u8);
                    peer.receive_into(&mut inbox);
                    peer.send(&0u8);
                    check(bytemuck::cast_slice(&inbox), 1);
                    1.0
                }
                (_, 0) => timed_exchange(&peer, || {
                    send_derived(&plain);
                    update(&mut plain);
                }),
                (_, 1) => {
                    let seconds = timed_exchange(&peer, || {
                        // A send to this rank stands in for the protection of the span.
                        protected.issend_range(.., &me, 0).unwrap();
                        send_derived(&protected);
                        update(&mut protected);
                    });
                    GuardedVec::<f64>::recv(&me, 0).unwrap();
                    guarded_mpi::wait_all().unwrap();
                    seconds
                }
                _ => timed_exchange(&peer, || {
                    let ticket = plain.isend_part((SIDE, SIDE), s![.., ..width], &peer, 0).unwrap();
                    update(&mut plain);
                    ticket.wait().unwrap();
                }),
            });
        for (name, rival) in [("protected", guarded), ("unguarded", unguarded)] {
            report(
                format_args!("{width} of {SIDE} columns: packed / {name} datatype"),
                &packed.over(&rival),
                Target::None,
            );
        }
    }
}
