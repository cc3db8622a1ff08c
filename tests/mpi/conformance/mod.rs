//! Every collective, against a serial model.
//!
//! On each number of ranks, every call meets every kind of element with every operator, and every
//! length with every root. A seed picks the rest. `CONFORMANCE_SEEDS=a..b` tries other seeds.
//! To find the case behind a crash or a hang, `CONFORMANCE_TRACE=1` names each and runs it alone.

mod elements;
mod model;
mod plain_peers;
mod running;

use std::time::Duration;

use elements::{Leading, Op, Packed, Ragged, Reordered, Sample, Trailing, mix};
use fastrand::Rng;
use guarded_mpi::mpi::environment::library_version;
use guarded_mpi::{ArrayOf, detached};
use model::{Call, Case, Movement};
use running::{Check, Communicators, Result, start_movement, start_reduction, start_value};

use crate::job::Job;
use crate::support::*;

/// The bytes at which this crate or a library changes its way. Libraries switch algorithms, leave
/// their eager limits and cut messages up; 4 KiB and 1 MiB are also our own thresholds.
const SWITCHES: [usize; 13] = [
    256,
    1 << 10,
    2 << 10,
    4 << 10,
    8 << 10,
    12 << 10,
    16 << 10,
    32 << 10,
    64 << 10,
    80 << 10,
    128 << 10,
    512 << 10,
    1 << 20,
];

/// How many cases are under way at once. Ranks that share a core then need fewer turns.
const BATCH: usize = 48;

type Start = fn(Case, &Communicators<'_>) -> Result<Check>;

/// An element type, without the type.
struct Kind {
    name: &'static str,
    size: usize,
    /// Its bytes in a message.
    packed: usize,
    is_struct: bool,
    ops: &'static [Op],
    reduction: Start,
    value: Option<Start>,
    movement: Option<Start>,
}

impl Kind {
    /// For a number that differs from another kind only in its arithmetic.
    fn reduced<T: Sample>() -> Self {
        let (datatype, mut packed) = (T::equivalent_datatype(), 0);
        unsafe { guarded_mpi::mpi::ffi::MPI_Type_size(datatype.as_raw(), &mut packed) };
        Self {
            name: std::any::type_name::<T>(),
            size: size_of::<T>(),
            packed: packed as usize,
            is_struct: !T::OPS.contains(&Op::Sum),
            ops: T::OPS,
            reduction: start_reduction::<T>,
            value: None,
            movement: None,
        }
    }

    fn of<T: Sample>() -> Self {
        let (value, movement): (Start, Start) = (start_value::<T>, start_movement::<T>);
        Self { value: Some(value), movement: Some(movement), ..Self::reduced::<T>() }
    }

    fn all() -> Vec<Self> {
        vec![
            Self::of::<u8>(),
            Self::reduced::<i8>(),
            Self::reduced::<u16>(),
            Self::reduced::<i16>(),
            Self::reduced::<u32>(),
            Self::reduced::<i32>(),
            Self::of::<u64>(),
            Self::reduced::<i64>(),
            Self::reduced::<f32>(),
            Self::reduced::<f64>(),
            #[cfg(feature = "complex")]
            Self::reduced::<num_complex::Complex32>(),
            #[cfg(feature = "complex")]
            Self::of::<num_complex::Complex64>(),
            Self::of::<ArrayOf<u16, 3>>(),
            Self::of::<Trailing>(),
            Self::of::<Ragged>(),
            Self::of::<Reordered>(),
            Self::of::<Packed>(),
            Self::of::<Leading>(),
            // Its message has more than 256 bytes.
            Self::of::<ArrayOf<Ragged, 25>>(),
        ]
    }

    fn start(&self, call: Call) -> Option<Start> {
        match call {
            Call::Move(_) => self.movement,
            Call::ReduceValue(_) => self.value,
            _ => Some(self.reduction),
        }
    }
}

/// The same on every rank.
fn cases(kinds: &[Kind], ranks: usize, seed: u64) -> Vec<(&Kind, Case)> {
    let (mut rng, mut cases) = (Rng::with_seed(mix(seed) ^ ranks as u64), Vec::new());
    let is_intel = library_version().is_ok_and(|name| name.contains("Intel"));
    let calls = Call::all().into_iter().map(|call| (call, false));
    for (call, is_in_place) in calls.chain(Call::in_place().into_iter().map(|call| (call, true))) {
        let kinds: Vec<&Kind> = kinds.iter().filter(|kind| kind.start(call).is_some()).collect();
        let (is_move, is_value) =
            (matches!(call, Call::Move(_)), matches!(call, Call::ReduceValue(_)));
        let ops = |kind: &Kind| if is_move { &[Op::Ordered] } else { kind.ops };
        // Intel MPI's ring passes on as much at a time as the shortest block has, or one element.
        // Plain C is as slow, and ranks that share a core would take minutes.
        let crawls_past_empty_blocks =
            is_intel && matches!(call, Call::Move(Movement::AllGather(_)));
        let mut add = |kind, op, len, root| {
            let salt = mix(seed << 32 | cases.len() as u64);
            let allows_empty_blocks = len < 64 || !crawls_past_empty_blocks;
            cases.push((
                kind,
                Case { call, is_in_place, op, len, allows_empty_blocks, root, ranks, salt },
            ));
        };
        for &kind in &kinds {
            for &op in ops(kind) {
                // Long enough for vector code and its remainder.
                add(kind, op, if is_value { 1 } else { rng.usize(65..200) }, rng.usize(..ranks));
            }
        }
        if is_value {
            continue;
        }
        let (structs, numbers): (Vec<&Kind>, _) = kinds.iter().partition(|kind| kind.is_struct);
        for root in 0..if call.has_root() { ranks } else { 1 } {
            for len in [0, 1, ranks - 1, ranks + 1] {
                for group in [&structs, &numbers] {
                    let kind = *rng.choice(group).unwrap();
                    add(kind, *rng.choice(ops(kind)).unwrap(), len, root);
                }
            }
            for bytes in SWITCHES {
                // Some switches count a block, and others all of them, as the largest do.
                let is_total = call.has_blocks() && (bytes >= 512 << 10 || rng.bool());
                let bytes = if is_total { bytes / ranks } else { bytes };
                let mut groups = [&structs, &numbers];
                rng.shuffle(&mut groups);
                let [below, above] = groups.map(|group| *rng.choice(group).unwrap());
                add(below, *rng.choice(ops(below)).unwrap(), (bytes - 1) / below.size, root);
                add(above, *rng.choice(ops(above)).unwrap(), bytes / above.packed + 1, root);
            }
        }
    }
    rng.shuffle(&mut cases);
    cases
}

fn seeds() -> std::ops::Range<u64> {
    let Ok(seeds) = std::env::var("CONFORMANCE_SEEDS") else { return 0..1 };
    let (first, end) = seeds.split_once("..").expect("CONFORMANCE_SEEDS is a range, such as 1..20");
    first.parse().unwrap()..end.parse().unwrap()
}

fn check_locations<T: Sample + PartialOrd>(world: &SimpleCommunicator, seed: u64) -> Outcome {
    // Few values, so that some are equal.
    let value = |rank: Rank| T::new(mix(seed ^ (mix(seed + rank as u64) % 3)), Op::Min);
    let located = |rank: Rank| (value(rank), usize::MAX - rank as usize);
    let (own, location) = located(world.rank());
    let least = detached::iall_min_location(own, location, world)?;
    let most = detached::iall_max_location(own, location, world)?;
    let by_location = || (0..world.size()).rev().map(located);
    assert_eq!(Some(least.wait()?), by_location().reduce(|a, b| if b.0 < a.0 { b } else { a }));
    assert_eq!(Some(most.wait()?), by_location().reduce(|a, b| if b.0 > a.0 { b } else { a }));
    Ok(())
}

/// Runs the cases that `adapt` keeps.
fn check_all(world: &SimpleCommunicator, adapt: impl Fn(&mut Case) -> bool) -> Outcome {
    let (kinds, comms, mut wrong) = (Kind::all(), Communicators::new(world)?, 0);
    let is_traced = std::env::var_os("CONFORMANCE_TRACE").is_some();
    for seed in seeds() {
        let mut cases = cases(&kinds, world.size() as usize, seed);
        cases.retain_mut(|(_, case)| adapt(case));
        for batch in cases.chunks(if is_traced { 1 } else { BATCH }) {
            if is_traced {
                guarded_mpi::ibarrier(world)?.wait()?;
                println!("rank {}: {}, {:?}", world.rank(), batch[0].0.name, batch[0].1);
            }
            let start =
                |&(kind, case): &(&Kind, Case)| kind.start(case.call).unwrap()(case, &comms);
            let checks: Vec<_> = batch.iter().map(start).collect();
            for (check, (kind, case)) in checks.into_iter().zip(batch) {
                let fault = check.and_then(|check| check());
                if let Some(fault) = fault.unwrap_or_else(|error| Some(error.to_string())) {
                    let (rank, name) = (world.rank(), kind.name);
                    println!("seed {seed}, rank {rank}, {name}, {case:?}: {fault}");
                    wrong += 1;
                }
            }
        }
        check_locations::<u8>(world, seed)?;
        check_locations::<u64>(world, seed)?;
        check_locations::<f32>(world, seed)?;
    }
    // Every rank gets to print all that it found.
    guarded_mpi::ibarrier(world)?.wait()?;
    assert_eq!(wrong, 0, "wrong outputs");
    Ok(())
}

fn job(count: usize) -> Job {
    ranks(count).limit(Duration::from_secs(120) * seeds().count() as u32).quiet()
}

#[test]
fn every_collective_agrees_with_a_serial_model() {
    for count in 1..=5 {
        job(count).run(|world| check_all(world, |_| true));
    }
}

#[test]
fn so_does_each_past_the_largest_count() {
    for count in [2, 5] {
        job(count).env("GUARDED_TEST_LARGEST_COUNT", "250").run(|world| {
            let is_open_mpi = library_version()?.contains("Open MPI");
            check_all(world, |case| {
                // Its root refuses most of those.
                let is_scatter = matches!(case.call, Call::Move(Movement::Scatter(_)));
                case.allows_empty_blocks &= !(is_open_mpi && is_scatter);
                (50..2000).contains(&case.len)
            })
        });
    }
}
