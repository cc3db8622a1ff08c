//! What diverts, snapshots and many pending operations cost.

use guarded_mpi::mpi::request::scope;
use guarded_mpi::{OnConflict, guarded_vec, mpi::traits::*};

use crate::World;
use crate::measure::{
    Comparison, MIB, Samples, Target, interleave, report, say, size, time, with_config,
};
use crate::sends::{acknowledge, timed_exchange};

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

/// A step writes the buffer and sends it. Each page that it writes costs a copy out and a copy back.
pub(crate) fn snapshot(world: &World) {
    const LEN: usize = 4 * MIB;
    let peer = world.process_at_rank(1 - world.rank());
    for (name, written) in [("one byte", 1), ("every byte", LEN)] {
        let mut buffers = [(); 2].map(|()| guarded_vec![1u8; LEN]);
        buffers[1].set_on_conflict(OnConflict::Snapshot);
        let [waiting, snapshots] = interleave(21, 3, |contender| {
            let buffer = &mut buffers[contender];
            if world.rank() == 1 {
                return acknowledge(&peer, &mut buffers[0], 1);
            }
            timed_exchange(&peer, || {
                buffer[..written].fill(1);
                buffer.isend_detached(&peer, 1).unwrap().wait().unwrap();
            })
        });
        Comparison::new(&snapshots, &waiting)
            .report(format_args!("write {name} of 4 MiB and send: snapshot / wait"), Target::None);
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
