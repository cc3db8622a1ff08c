//! One-sided operations, against MPI's own calls on a created and on an allocated window.
//!
//! Rank 0 works on rank 1's elements, while rank 1 waits inside MPI, which is the best case for MPI.

use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::time::{Duration, Instant};

use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::{ffi, traits::*};
use guarded_mpi::window::{Atomic, Local, Locking, Phase, Window, Writing};

use crate::World;
use crate::measure::{
    KIB, MIB, Samples, Target, interleave, report, say, size, time, times, with_config,
};
use crate::placement::{HugeVec, Words};
use crate::work::WORD;

const LEN: usize = 16 * MIB / WORD;
const TARGET: c_int = 1;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Verb {
    Put,
    Get,
    Accumulate,
    FetchAdd,
}

/// One of MPI's windows of `LEN` words, which is open to every rank.
struct Plain {
    window: ffi::MPI_Win,
    _memory: Option<HugeVec>,
}

impl Plain {
    fn new(world: &World, is_allocated: bool) -> Self {
        let (bytes, unit) = ((LEN * WORD) as ffi::MPI_Aint, WORD as c_int);
        let mut memory = (!is_allocated).then(|| HugeVec::zeros(LEN));
        let mut base = memory.as_mut().map_or(std::ptr::null_mut(), |it| it.as_mut_ptr());
        // SAFETY: the memory outlives the window, and no rank uses it before the barrier.
        unsafe {
            let (mut window, info, comm) =
                (ffi::RSMPI_WIN_NULL, ffi::RSMPI_INFO_NULL, world.as_raw());
            match is_allocated {
                true => ffi::MPI_Win_allocate(
                    bytes,
                    unit,
                    info,
                    comm,
                    (&raw mut base).cast(),
                    &mut window,
                ),
                false => ffi::MPI_Win_create(base.cast(), bytes, unit, info, comm, &mut window),
            };
            std::slice::from_raw_parts_mut(base, LEN).fill(1);
            ffi::MPI_Win_lock_all(ffi::MPI_MODE_NOCHECK as c_int, window);
            world.barrier();
            Self { window, _memory: memory }
        }
    }

    fn run(&self, verb: Verb, words: &mut [u64]) {
        let (local, count, window) =
            (words.as_mut_ptr().cast::<c_void>(), words.len() as c_int, self.window);
        let mut old = 0u64;
        // SAFETY: the window has that many words, and the flush completes the operation.
        unsafe {
            let (word, sum) = (ffi::RSMPI_UINT64_T, ffi::RSMPI_SUM);
            match verb {
                Verb::Put => ffi::MPI_Put(local, count, word, TARGET, 0, count, word, window),
                Verb::Get => ffi::MPI_Get(local, count, word, TARGET, 0, count, word, window),
                Verb::Accumulate => {
                    ffi::MPI_Accumulate(local, count, word, TARGET, 0, count, word, sum, window)
                }
                Verb::FetchAdd => ffi::MPI_Fetch_and_op(
                    local,
                    (&raw mut old).cast(),
                    word,
                    TARGET,
                    0,
                    sum,
                    window,
                ),
            };
            ffi::MPI_Win_flush(TARGET, window);
        }
    }
}

impl Drop for Plain {
    fn drop(&mut self) {
        // SAFETY: both ranks drop it, and nothing is pending.
        unsafe {
            ffi::MPI_Win_unlock_all(self.window);
            ffi::MPI_Win_free(&mut self.window);
        }
    }
}

fn ours<P: Phase>(world: &World, is_mapped: bool, len: usize) -> Window<u64, P> {
    let create = || Window::new(GuardedVec::from_elem(1, len), world).unwrap();
    with_config(|config| config.map_windows = is_mapped, create).begin().unwrap()
}

/// The seconds that one step takes on rank 0.
fn steps(world: &World, count: usize, mut step: impl FnMut()) -> f64 {
    let seconds = time(|| (0..count).filter(|_| world.rank() == 0).for_each(|_| step()));
    world.barrier();
    seconds / count as f64
}

fn transfers(world: &World) {
    let plain = [false, true].map(|is_allocated| Plain::new(world, is_allocated));
    let cases = [Verb::Put, Verb::Get, Verb::Accumulate]
        .into_iter()
        .flat_map(|verb| [WORD, 64 * KIB, MIB, 16 * MIB].map(|bytes| (verb, bytes)));
    let writing = [true, false].map(|is_mapped| ours::<Writing>(world, is_mapped, LEN));
    let atomic = [true, false].map(|is_mapped| ours::<Atomic>(world, is_mapped, 1));
    for (verb, bytes) in cases.chain([(Verb::FetchAdd, WORD)]) {
        let (len, count) = (bytes / WORD, times((MIB / bytes).clamp(1, 200)));
        let (mut words, mut buffer) = (HugeVec::zeros(len), GuardedVec::from_elem(1u64, len));
        words.fill(1);
        let [created, allocated, mapped, by_mpi] = interleave(9, 3, |contender| {
            let Some(link) = contender.checked_sub(2) else {
                return steps(world, count, || plain[contender].run(verb, &mut words));
            };
            let (target, counter) =
                (writing[link].at(TARGET).unwrap(), atomic[link].at(TARGET).unwrap());
            steps(world, count, || {
                let ticket = match verb {
                    Verb::Put => target.put(&buffer, ..len),
                    Verb::Get => target.get(&mut buffer, ..len),
                    Verb::Accumulate => target.accumulate(&buffer, ..len, SystemOperation::sum()),
                    Verb::FetchAdd => {
                        return counter.fetch_add(0, 1).map(black_box).map(drop).unwrap();
                    }
                };
                target.flush().unwrap();
                ticket.unwrap().wait().unwrap();
            })
        });
        assert!(buffer.iter().chain(words.iter()).all(|word| *word == 1), "the data is wrong");

        let (name, quicker) =
            (format!("{verb:?} of {}", size(bytes)), created.combine(&allocated, f64::min));
        let excess =
            |ours: &Samples, rival| ours.combine(rival, |ours, rival| (ours - rival) * 1e6);
        if bytes == WORD {
            report(
                format_args!("{name}: us more than the quicker"),
                &excess(&mapped, &quicker),
                Target::AtMost(0.2),
            );
        } else {
            report(
                format_args!("{name}: ours / the quicker"),
                &mapped.over(&quicker),
                Target::AtMost(1.1),
            );
        }
        let [created, allocated, mapped, by_mpi] =
            [created, allocated, mapped, by_mpi].map(|it| it.micros());
        say(format_args!(
            "    us: ours {mapped:.2}, created {created:.2}, allocated {allocated:.2}; ours through MPI {by_mpi:.2}"
        ));
    }
    // Their helper thread would disturb what follows.
    writing.into_iter().for_each(|window| drop(window.into_inner().unwrap()));
    atomic.into_iter().for_each(|window| drop(window.into_inner().unwrap()));
}

fn turns(world: &World) {
    for (is_mapped, link) in [(true, "mapped"), (false, "through MPI")] {
        let micros = |samples: Samples| samples.combine(&samples, |seconds, _| seconds * 1e6);
        let mut window = Some(ours::<Writing>(world, is_mapped, MIB / WORD));
        let [phases] = interleave(9, 20, |_| {
            let there_and_back =
                |it: Window<u64, Writing>| it.begin::<Local>().unwrap().begin().unwrap();
            time(|| window = window.take().map(there_and_back)) / 2.0
        });
        report(format_args!("change of phase, {link}: us"), &micros(phases), Target::None);

        let window = window.unwrap().begin::<Locking>().unwrap();
        let mut word = GuardedVec::from([0]);
        let [locks] = interleave(9, 3, |_| {
            steps(world, times(50), || {
                window.lock_shared(TARGET).unwrap().get(&mut word, ..1).unwrap().wait().unwrap()
            })
        });
        report(
            format_args!("lock, get of 8 B and unlock, {link}: us"),
            &micros(locks),
            Target::None,
        );

        // Rank 1 makes no MPI call for longer than rank 0 should take.
        let (window, pause) = (window.begin::<Writing>().unwrap(), Duration::from_micros(1700));
        let compute = |duration| {
            let started = Instant::now();
            while started.elapsed() < duration {}
        };
        let mut waits = Samples::default();
        for _ in 0..times(40) {
            world.barrier();
            compute(if world.rank() == 0 { pause } else { 4 * pause });
            let get = || window.at(TARGET).unwrap().get(&mut word, ..1).unwrap().wait().unwrap();
            waits.0.push(if world.rank() == 0 { time(get) * 1e3 } else { 0.0 });
        }
        report(
            format_args!("get from a rank that computes, {link}: ms"),
            &waits,
            Target::AtMost(1.0),
        );
        window.into_inner().unwrap();
    }
}

pub(crate) fn run(world: &World) {
    transfers(world);
    turns(world);
}
