//! A sample sort of records, in which no rank knows how many it will get, with no `unsafe`.
//!
//! Each rank sorts its records, the ranks agree on splitters from a sample of them, and each record
//! goes to the rank between whose splitters it lies.

#![forbid(unsafe_code)]

use std::error::Error;
use std::time::Instant;

use guarded_mpi::mpi::topology::SimpleCommunicator;
use guarded_mpi::mpi::traits::*;
use guarded_mpi::{GuardedVec, Input, Operator, detached};

const USAGE: &str = "usage: sort [--records 1000000]
That many records start on each rank.";
/// The most records that a rank adds to the sample.
const SAMPLES: usize = 256;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

guarded_mpi::message_type! {
    #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
    pub(crate) struct Record {
        key: u64,
        /// Its place before the sort, which also keeps equal keys apart.
        origin: u64,
    }
}

/// This rank's records. Small keys are the more common, so even splitters would not do.
pub(crate) fn generate(world: &SimpleCommunicator, count: usize) -> impl Iterator<Item = Record> {
    let first = world.rank() as u64 * count as u64;
    let mut random = fastrand::Rng::with_seed(first);
    (first..first + count as u64)
        .map(move |origin| Record { key: u64::from(random.u32(..)).pow(2), origin })
}

/// Sorts `records`, and returns some at even distances.
#[inline(never)]
pub(crate) fn sort_and_sample(records: &mut [Record]) -> Vec<Record> {
    records.sort_unstable();
    records.iter().copied().step_by(records.len().div_ceil(SAMPLES).max(1)).collect()
}

/// How many of the `sorted` records go to each rank, given the samples of all.
#[inline(never)]
pub(crate) fn shares(sorted: &[Record], samples: &mut [Record], ranks: usize) -> Vec<usize> {
    samples.sort_unstable();
    let start = |rank: usize| match samples.get(rank * samples.len() / ranks) {
        Some(splitter) => sorted.partition_point(|record| record < splitter),
        None => sorted.len(),
    };
    (0..ranks).map(|rank| start(rank + 1) - start(rank)).collect()
}

/// The stable sort finds the sorted runs, and only merges them.
#[inline(never)]
pub(crate) fn merge(runs: &mut [Record]) {
    runs.sort();
}

/// Returns this rank's share of the sorted whole.
pub(crate) fn sort(
    world: &SimpleCommunicator,
    records: &mut GuardedVec<Record>,
) -> Result<GuardedVec<Record>> {
    let (mut samples, _) = GuardedVec::all_gather(&sort_and_sample(records), world)?;
    let counts = shares(records, &mut samples, world.size() as usize);
    let (mut share, _) = GuardedVec::all_to_all(Input::from(&*records).split(&counts)?, world)?;
    merge(&mut share);
    Ok(share)
}

/// The same for the same records on all ranks together, wherever they are.
fn checksum(world: &SimpleCommunicator, records: &[Record]) -> Result<u64> {
    let hash = |record: &Record| {
        (record.key ^ record.origin.rotate_left(32)).wrapping_mul(record.origin << 1 | 1)
    };
    let own = records.iter().map(hash).fold(records.len() as u64, u64::wrapping_add);
    let sum = Operator::commutative(u64::wrapping_add);
    Ok(detached::iall_reduce_value(own, world, sum)?.wait()?)
}

fn is_sorted(world: &SimpleCommunicator, share: &[Record]) -> Result<bool> {
    let ends: Vec<Record> = share.first().into_iter().chain(share.last()).copied().collect();
    let (ends, _) = GuardedVec::all_gather(&ends, world)?;
    Ok(share.is_sorted() && ends.is_sorted())
}

fn main() {
    let mut flags = pico_args::Arguments::from_env();
    if flags.contains(["-h", "--help"]) {
        return println!("{USAGE}");
    }
    guarded_mpi::run(|world| {
        let count: usize = flags.opt_value_from_str("--records")?.unwrap_or(1_000_000);
        if let Some(unknown) = flags.finish().first() {
            return Err(format!("unknown argument {unknown:?}\n{USAGE}").into());
        }
        let mut records = GuardedVec::try_with_capacity(count)?;
        records.extend(generate(&world, count));
        let before = checksum(&world, &records)?;

        let started = Instant::now();
        let share = sort(&world, &mut records)?;
        let elapsed = started.elapsed();

        if checksum(&world, &share)? != before {
            return Err("records were lost or changed".into());
        }
        if !is_sorted(&world, &share)? {
            return Err("the records are out of order".into());
        }
        // Every rank has passed its checks by the time this arrives.
        let (lens, _) = GuardedVec::gather(&[share.len()], &world.process_at_rank(0))?;
        if let Some(largest) = lens.iter().max() {
            let (total, ranks) = (lens.iter().sum::<usize>(), lens.len());
            println!("sorted {total} records on {ranks} rank(s) in {elapsed:.2?}");
            println!("the largest share has {largest}");
        }
        Ok(())
    });
}
