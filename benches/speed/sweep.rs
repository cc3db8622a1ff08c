//! A send and its acknowledgement, by size, with the buffer rewritten before each.

use guarded_mpi::mpi::request::scope;
use guarded_mpi::mpi::topology::Process;
use guarded_mpi::{GuardedVec, OnConflict, guarded_vec, mpi::traits::*};
use region::Protection;

use crate::World;
use crate::measure::{
    MIB, Samples, Target, check, interleave, report, say, size, time, with_config,
};

pub(crate) const CONTENDERS: [&str; 10] = [
    "plain",
    "copy",
    "paper",
    "floor",
    "guarded",
    "types-only",
    "no huge",
    "staged",
    "protected",
    "to a Vec",
];
pub(crate) const GUARDED: usize = 4;

pub(crate) type Row = (usize, [Samples; CONTENDERS.len()]);

/// Where glibc starts a large allocation in its page.
pub(crate) const MALLOC_OFFSET: usize = 16;

pub(crate) fn room(len: usize) -> Vec<u8> {
    vec![0; len + 2 * region::page::size()]
}

/// On some processors, a copy's speed depends on where its two ends lie in their pages. So every
/// contender's bytes start on a page boundary, and only "to a Vec" shows the difference.
pub(crate) fn at_offset(room: &mut [u8], offset: usize, len: usize) -> &mut [u8] {
    let boundary = room.as_ptr().align_offset(region::page::size());
    &mut room[boundary + offset..][..len]
}

pub(crate) fn plain_send(peer: &Process<'_>, bytes: &[u8]) {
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

fn guarded_exchange(peer: &Process<'_>, buffer: &mut GuardedVec<u8>, value: u8) -> f64 {
    buffer.fill(value);
    timed_exchange(peer, || {
        *buffer = std::mem::take(buffer).isend(peer, 0).unwrap().wait().unwrap()
    })
}

fn measure(world: &World, len: usize) -> [Samples; CONTENDERS.len()] {
    let peer = world.process_at_rank(1 - world.rank());
    let (mut plain, mut copy, mut buffer) = (room(len), room(len), guarded_vec![0u8; len]);
    let copy = at_offset(&mut copy, 0, len);
    let mut small_pages =
        with_config(|config| config.huge_pages = false, || guarded_vec![0u8; len]);
    let mut mapping = region::alloc(len, Protection::READ_WRITE).unwrap();
    // SAFETY: the mapping is ours and outlives the slice. The advice changes no contents.
    let paper = unsafe {
        nix::libc::madvise(mapping.as_mut_ptr(), mapping.len(), nix::libc::MADV_NOHUGEPAGE);
        std::slice::from_raw_parts_mut(mapping.as_mut_ptr::<u8>(), len)
    };
    let (rounds, repeats) =
        if len >= 16 * MIB { (15, 3) } else { (41, (8 * MIB / len).clamp(3, 101)) };
    let mut value = 0u8;
    interleave(rounds, repeats, |contender| {
        value = value.wrapping_add(1);
        let plain = at_offset(
            &mut plain,
            if CONTENDERS[contender] == "to a Vec" { MALLOC_OFFSET } else { 0 },
            len,
        );
        if world.rank() == 1 {
            return acknowledge(&peer, plain, value);
        }
        buffer.set_on_conflict(
            (CONTENDERS[contender] == "types-only").then_some(OnConflict::TypesOnly),
        );
        match CONTENDERS[contender] {
            "plain" => {
                plain.fill(value);
                timed_exchange(&peer, || plain_send(&peer, plain))
            }
            "copy" => {
                plain.fill(value);
                timed_exchange(&peer, || {
                    copy.copy_from_slice(plain);
                    plain_send(&peer, copy);
                })
            }
            "paper" => {
                paper.fill(value);
                // SAFETY: nothing writes to the mapping while it is read-only.
                timed_exchange(&peer, || unsafe {
                    region::protect(paper.as_ptr(), len, Protection::READ).unwrap();
                    plain_send(&peer, paper);
                    region::protect(paper.as_ptr(), len, Protection::READ_WRITE).unwrap();
                })
            }
            "floor" => {
                buffer.fill(value);
                timed_exchange(&peer, || plain_send(&peer, &buffer))
            }
            "no huge" => guarded_exchange(&peer, &mut small_pages, value),
            forced @ ("staged" | "protected") => {
                let threshold = if forced == "staged" { usize::MAX } else { 0 };
                with_config(
                    |config| config.copy_threshold = threshold,
                    || guarded_exchange(&peer, &mut buffer, value),
                )
            }
            _ => guarded_exchange(&peer, &mut buffer, value),
        }
    })
}

pub(crate) fn run(world: &World, is_tcp: bool) -> Vec<Row> {
    let powers: &[u32] = if is_tcp {
        &[22, 24, 26]
    } else {
        &[3, 6, 9, 12, 14, 15, 16, 17, 18, 19, 20, 21, 22, 24, 26]
    };
    say(format_args!("Send and acknowledgement: plain in microseconds, the others relative to it"));
    say(format_args!("{:>8}{}", "size", CONTENDERS.map(|name| format!("{name:>11}")).concat()));
    let measure_row = |power: &u32| {
        let samples = measure(world, 1 << power);
        let ratios: String = samples[1..]
            .iter()
            .map(|other| format!("{:>11.2}", other.over(&samples[0]).median()))
            .collect();
        say(format_args!("{:>8}{:>11.2}{ratios}", size(1 << power), samples[0].micros()));
        (1 << power, samples)
    };
    let rows: Vec<Row> = powers.iter().map(measure_row).collect();

    for (len, [plain, copy, paper, floor, guarded, types_only, ..]) in &rows {
        let line = |name: &str, ratio: Samples, target: Target| {
            report(format_args!("send {}: {name}", size(*len)), &ratio, target)
        };
        if is_tcp {
            line("guarded / plain", guarded.over(plain), Target::AtMost(1.10));
        } else if *len >= 4 * MIB {
            line("guarded / plain", guarded.over(plain), Target::AtMost(0.9));
            line("copy / guarded", copy.over(guarded), Target::AtLeast(1.5));
            line(
                "guarded / floor",
                guarded.over(floor),
                Target::AtMost(if *len >= 16 * MIB { 1.03 } else { 1.10 }),
            );
        } else if *len == 8 {
            line("guarded / plain", guarded.over(plain), Target::AtMost(1.25));
            line("types-only / plain", types_only.over(plain), Target::AtMost(1.10));
        } else {
            let better = if copy.median() < paper.median() { copy } else { paper };
            line(
                "guarded / the better of copy and paper",
                guarded.over(better),
                Target::AtMost(1.15),
            );
        }
    }
    rows
}

/// What MPI itself takes for a small message, to be compared between threading levels. It goes to
/// this rank, because the time between two cores varies more from run to run than the levels do.
pub(crate) fn threading_cost(world: &World) {
    const MESSAGES: usize = 1000;
    let me = world.this_process();
    let to_self = || {
        scope(|scope| {
            let send = me.immediate_send(scope, &[1u8; 8]);
            me.receive_into(&mut [0u8; 8]);
            send.wait();
        })
    };
    let [batches] = interleave(1001, 1, |_| time(|| (0..MESSAGES).for_each(|_| to_self())));
    // The best batch, since two runs cannot be interleaved.
    let best = batches.0.into_iter().fold(f64::MAX, f64::min);
    say(format_args!(
        "a plain 8 B message to this rank, at best: {:.3} us",
        best * 1e6 / MESSAGES as f64
    ));
}

pub(crate) fn allocations(world: &World) {
    let (peer, mut buffer) = (world.process_at_rank(1 - world.rank()), guarded_vec![0u8; 8]);
    let mut allocations_in = |sends: usize| {
        crate::allocator::count(|| {
            for _ in 0..sends {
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
