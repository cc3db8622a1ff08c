//! A send in one direction and its acknowledgement, with the buffer rewritten before each.

use guarded_mpi::mpi::request::scope;
use guarded_mpi::mpi::topology::Process;
use guarded_mpi::{GuardedVec, guarded_vec, mpi::traits::*};

use crate::World;
use crate::measure::{
    Comparison, MIB, Samples, Target, check, interleave, report, size, time, times,
};
use crate::placement::{at_offset, room};

fn plain_send(peer: &Process<'_>, bytes: &[u8]) {
    scope(|scope| peer.immediate_send(scope, bytes).wait_without_status());
}

/// The peer's side of one exchange, which starts when it says that it is ready.
pub(crate) fn acknowledge(peer: &Process<'_>, inbox: &mut [u8], value: u8) -> f64 {
    peer.send(&0u8);
    peer.receive_into(inbox);
    peer.send(&0u8);
    check(inbox, value);
    1.0
}

pub(crate) fn timed_exchange(peer: &Process<'_>, send: impl FnOnce()) -> f64 {
    peer.receive::<u8>();
    time(|| {
        send();
        peer.receive::<u8>();
    })
}

pub(crate) fn guarded_exchange(peer: &Process<'_>, buffer: &mut GuardedVec<u8>, value: u8) -> f64 {
    buffer.fill(value);
    timed_exchange(peer, || {
        *buffer = std::mem::take(buffer).isend(peer, 0).unwrap().wait().unwrap()
    })
}

/// Every contender starts on a page boundary, which keeps the slow copy out of these figures.
/// "Floor" is an unguarded send from this crate's memory.
pub(crate) fn large(world: &World, is_tcp: bool) {
    let peer = world.process_at_rank(1 - world.rank());
    for len in [4 * MIB, 16 * MIB, 64 * MIB] {
        let mut plain = room(len);
        let plain = at_offset(&mut plain, 0, len);
        let mut buffer = guarded_vec![0u8; len];
        let mut value = 0u8;
        let rounds = if len > 16 * MIB { 9 } else { 21 };
        let [unguarded, floor, guarded] = interleave(rounds, 3, |contender| {
            value = value.wrapping_add(1);
            let bytes: &mut [u8] = match (world.rank(), contender) {
                (1, _) => return acknowledge(&peer, plain, value),
                (_, 0) => plain,
                (_, 1) => &mut buffer,
                _ => return guarded_exchange(&peer, &mut buffer, value),
            };
            bytes.fill(value);
            timed_exchange(&peer, || plain_send(&peer, bytes))
        });
        Comparison::new(&guarded, &unguarded).report(
            format_args!("send {}: guarded / plain", size(len)),
            Target::AtMost(if is_tcp { 1.1 } else { 0.9 }),
        );
        Comparison::new(&guarded, &floor).report(
            format_args!("send {}: guarded / floor", size(len)),
            Target::AtMost(if len >= 16 * MIB && !is_tcp { 1.03 } else { 1.1 }),
        );
    }
}

pub(crate) fn allocations(world: &World) {
    let (peer, mut buffer) = (world.process_at_rank(1 - world.rank()), guarded_vec![0u8; 8]);
    let mut allocations_in = |sends: usize| {
        crate::allocator::count(|| {
            for _ in 0..times(sends) {
                match world.rank() {
                    0 => guarded_exchange(&peer, &mut buffer, 1),
                    _ => acknowledge(&peer, &mut [0; 8], 1),
                };
            }
        }) as f64
    };
    allocations_in(100);
    report(
        "send 8 B: allocations in 20,000 warm sends",
        &Samples(vec![allocations_in(20_000)]),
        Target::AtMost(0.0),
    );
}
