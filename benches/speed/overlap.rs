//! How long a receiver waits while the sender, which is plain rsmpi, computes outside MPI.

use std::ops::Range;
use std::time::{Duration, Instant};

use guarded_mpi::mpi::request::scope;
use guarded_mpi::mpi::topology::Process;
use guarded_mpi::{GuardedVec, guarded_vec, mpi::traits::*, ndarray::s};

use crate::World;
use crate::measure::{Comparison, KIB, MIB, Samples, Target, interleave, say, size};
use crate::placement::Words;
use crate::work::{WORD, fill, sum};

/// The neighbours of a block in three dimensions.
const PENDING: usize = 26;

/// Posts the receives, and returns the seconds from letting the sender go until all are complete.
/// Afterwards it checks that they brought the value.
type Round<'a> = Box<dyn FnMut(u64) -> f64 + 'a>;

/// Makes the buffers for messages of so many words, and the round that uses them.
type Prepare = fn(&World, usize) -> Round<'_>;

/// Each kind of receive, with its rival first.
const KINDS: [(&str, Prepare, Prepare); 7] = [
    ("irecv", plain, |world, len| whole(world, sender(world), len)),
    ("irecv from any source", plain, |world, len| whole(world, world.any_process(), len)),
    ("irecv_range", plain, ranges),
    ("irecv_part, strided", plain_strided, strided),
    ("recv", plain_probed, probed),
    ("persistent", plain, persistent),
    ("irecv_from_each", plain, from_each),
];

pub(crate) fn run(world: &World, only_size: Option<usize>) {
    let sizes = only_size.map_or(vec![16 * KIB, 64 * KIB, 512 * KIB, 4 * MIB], |bytes| vec![bytes]);
    say(format_args!(
        "The wait for {PENDING} messages, in us. The target is twice plain's plus 50."
    ));
    for bytes in sizes {
        // Several times what the transfers take, so that a receive that needs the sender misses.
        let computation = Duration::from_millis(2) + Duration::from_nanos((PENDING * bytes) as u64);
        say(format_args!("The sender computes for {} us:", computation.as_micros()));
        for (name, plain, guarded) in KINDS {
            let waits = compare(world, [plain, guarded], bytes, computation);
            let micros = Samples(waits.ours.0.iter().map(|seconds| seconds * 1e6).collect());
            let limit = (2.0 * waits.rival.micros() + 50.0).floor();
            let target = if bytes >= 16 * KIB { Target::AtMost(limit) } else { Target::None };
            waits.report_figure(format_args!("overlap {}: {name}", size(bytes)), &micros, target);
            if waits.rival.median() > computation.as_secs_f64() {
                say("  Plain took longer than the computation too, so that line shows no overlap.");
            }
        }
    }
}

fn compare(world: &World, sides: [Prepare; 2], bytes: usize, computation: Duration) -> Comparison {
    let len = bytes / WORD;
    let mut rounds = sides.map(|prepare| match world.rank() {
        0 => prepare(world, len),
        _ => send_and_compute(world, len, computation),
    });
    let mut value = 0;
    let [plain, guarded] = interleave(if bytes < MIB { 15 } else { 5 }, 1, |side| {
        value += 1;
        let seconds = rounds[side](value);
        // The next round's clock must not start while the sender still computes.
        world.barrier();
        seconds
    });
    Comparison::new(&guarded, &plain)
}

fn send_and_compute(world: &World, len: usize, computation: Duration) -> Round<'_> {
    let receiver = world.process_at_rank(0);
    let mut outbox = Vec::zeros(len);
    Box::new(move |value| {
        fill(&mut outbox, value);
        world.barrier();
        receiver.receive::<u8>();
        scope(|scope| {
            let sends = [(); PENDING].map(|()| receiver.immediate_send(scope, &outbox[..]));
            let started = Instant::now();
            while started.elapsed() < computation {
                std::hint::spin_loop();
            }
            sends.into_iter().for_each(|send| send.wait_without_status());
        });
        1.0
    })
}

fn sender(world: &World) -> Process<'_> {
    world.process_at_rank(1)
}

/// Lets the sender go, and times `wait`.
fn timed<R>(world: &World, wait: impl FnOnce() -> R) -> (R, f64) {
    world.barrier();
    let started = Instant::now();
    sender(world).send(&0u8);
    let result = wait();
    (result, started.elapsed().as_secs_f64())
}

fn check(words: &[u64], len: usize, value: u64) {
    assert_eq!(sum(words), len as u64 * value, "the sum is wrong");
}

/// For a check that is timed, where a whole sum would hide the wait.
fn check_ends(words: &[u64], len: usize, value: u64) {
    assert_eq!((words.len(), words[0], words[len - 1]), (len, value, value), "the data is wrong");
}

/// Times the receives into equal parts of `inbox`, with `unpack` after each.
fn plain_round(world: &World, inbox: &mut [u64], mut unpack: impl FnMut(usize, &[u64])) -> f64 {
    let peer = sender(world);
    let parts = inbox.chunks_mut(inbox.len() / PENDING);
    scope(|scope| {
        let receives: Vec<_> = parts.map(|part| peer.immediate_receive_into(scope, part)).collect();
        let wait = || {
            for (index, receive) in receives.into_iter().enumerate() {
                unpack(index, receive.wait_for_data());
            }
        };
        timed(world, wait).1
    })
}

fn plain(world: &World, len: usize) -> Round<'_> {
    let mut inbox = Vec::zeros(PENDING * len);
    Box::new(move |value| {
        let seconds = plain_round(world, &mut inbox, |_, _| ());
        check(&inbox, PENDING * len, value);
        seconds
    })
}

fn whole<'a>(world: &'a World, source: impl Source + 'a, len: usize) -> Round<'a> {
    let mut inboxes = vec![guarded_vec![0u64; len]; PENDING];
    Box::new(move |value| {
        let receives: Vec<_> =
            inboxes.drain(..).map(|inbox| inbox.irecv(&source, 0).unwrap()).collect();
        let arrivals = receives.into_iter().map(|receive| receive.wait().unwrap().0);
        let ((), seconds) = timed(world, || inboxes.extend(arrivals));
        inboxes.iter().for_each(|inbox| check(inbox, len, value));
        seconds
    })
}

fn persistent(world: &World, len: usize) -> Round<'_> {
    let bind = |_| guarded_vec![0u64; len].recv_init(&sender(world), 0).unwrap();
    let mut requests: Vec<_> = (0..PENDING).map(bind).collect();
    Box::new(move |value| {
        let receives: Vec<_> = requests.drain(..).map(|request| request.start().unwrap()).collect();
        let arrivals = receives.into_iter().map(|receive| receive.wait().unwrap().0);
        let ((), seconds) = timed(world, || requests.extend(arrivals));
        requests.iter().for_each(|inbox| check(inbox, len, value));
        seconds
    })
}

fn ranges(world: &World, len: usize) -> Round<'_> {
    // In words. It keeps the ranges off page boundaries.
    const GAP: usize = 3;
    let range = move |index: usize| index * (GAP + len) + GAP..(index + 1) * (GAP + len);
    let mut field = guarded_vec![0u64; PENDING * (GAP + len) + GAP];
    Box::new(move |value| {
        let tickets: Vec<_> = (0..PENDING)
            .map(|index| field.irecv_range(range(index), &sender(world), 0).unwrap())
            .collect();
        let wait = || tickets.into_iter().for_each(|ticket| _ = ticket.wait().unwrap());
        let ((), seconds) = timed(world, wait);
        check(&field, PENDING * len, value);
        seconds
    })
}

fn from_each(world: &World, len: usize) -> Round<'_> {
    let peers = [(); PENDING].map(|()| sender(world));
    let mut inbox = guarded_vec![0u64; PENDING * len];
    Box::new(move |value| {
        let receiving = std::mem::take(&mut inbox).irecv_from_each(&peers, 0).unwrap();
        let seconds;
        (inbox, seconds) = timed(world, || receiving.wait().unwrap().0);
        check(&inbox, PENDING * len, value);
        seconds
    })
}

/// The rows and columns of a grid in which each message of `len` words fills a band of columns.
fn grid_shape(len: usize) -> (usize, usize) {
    let rows = 1 << len.trailing_zeros().min(6);
    (rows, PENDING * len / rows)
}

fn band(index: usize, columns: usize) -> Range<usize> {
    index * columns / PENDING..(index + 1) * columns / PENDING
}

/// It unpacks by hand, since a derived datatype would wait for the sender and be an easy rival.
fn plain_strided(world: &World, len: usize) -> Round<'_> {
    let (_, columns) = grid_shape(len);
    let mut inbox = Vec::zeros(PENDING * len);
    let mut grid = Vec::zeros(PENDING * len);
    Box::new(move |value| {
        let seconds = plain_round(world, &mut inbox, |index, message| {
            for (row, run) in grid.chunks_mut(columns).zip(message.chunks(columns / PENDING)) {
                row[band(index, columns)].copy_from_slice(run);
            }
        });
        check(&grid, PENDING * len, value);
        seconds
    })
}

fn strided(world: &World, len: usize) -> Round<'_> {
    let shape = grid_shape(len);
    let mut grid = guarded_vec![0u64; PENDING * len];
    Box::new(move |value| {
        let parts = (0..PENDING).map(|index| s![.., band(index, shape.1)]);
        let tickets: Vec<_> =
            parts.map(|part| grid.irecv_part(shape, part, &sender(world), 0).unwrap()).collect();
        let wait = || tickets.into_iter().for_each(|ticket| _ = ticket.wait().unwrap());
        let ((), seconds) = timed(world, wait);
        check(&grid, PENDING * len, value);
        seconds
    })
}

fn plain_probed(world: &World, len: usize) -> Round<'_> {
    Box::new(move |value| {
        let receive = |_| check_ends(&sender(world).receive_vec_with_tag(0).0, len, value);
        timed(world, || (0..PENDING).for_each(receive)).1
    })
}

fn probed(world: &World, len: usize) -> Round<'_> {
    Box::new(move |value| {
        let receive = |_| check_ends(&GuardedVec::recv(&sender(world), 0).unwrap().0, len, value);
        timed(world, || (0..PENDING).for_each(receive)).1
    })
}
