//! A histogram whose bins are spread over the ranks. Each rank takes batches of samples from an atomic
//! counter, looks their bins up in a table that its host shares, and adds to the owners' counts.

#![forbid(unsafe_code)]

use std::error::Error;
use std::ops::Range;

use guarded_mpi::mpi::topology::SimpleCommunicator;
use guarded_mpi::mpi::{collective::SystemOperation, traits::*};
use guarded_mpi::window::{Atomic, HostTable, Window};
use guarded_mpi::{GuardedVec, guarded_vec};

const USAGE: &str = "usage: histogram [--samples 50000000] [--bins 1000]";

/// A sample is one of this many levels, as from a sensor.
const LEVELS: usize = 1 << 20;
const BATCHES: usize = 64;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Which bin each level belongs to. The bins are equally wide on a scale of square roots.
fn calibrate(table: &mut [u32], bins: usize) {
    for (level, bin) in table.iter_mut().enumerate() {
        *bin = ((level as f64 / LEVELS as f64).sqrt() * bins as f64) as u32;
    }
}

/// Adds the samples of `batch` to `counts`. Any rank would draw the same ones.
fn count(batch: usize, samples: usize, table: &[u32], counts: &mut [u64]) {
    let mut random = fastrand::Rng::with_seed(batch as u64);
    for _ in share(samples, batch, BATCHES) {
        counts[table[random.usize(..LEVELS)] as usize] += 1;
    }
}

/// Piece `index` of `0..len`, in `pieces` nearly equal ones.
fn share(len: usize, index: usize, pieces: usize) -> Range<usize> {
    len * index / pieces..len * (index + 1) / pieces
}

fn run(world: SimpleCommunicator) -> Result<()> {
    let mut flags = pico_args::Arguments::from_env();
    if flags.contains(["-h", "--help"]) {
        println!("{USAGE}");
        return Ok(());
    }
    let samples: usize = flags.opt_value_from_str("--samples")?.unwrap_or(50_000_000);
    let bins: usize = flags.opt_value_from_str("--bins")?.unwrap_or(1000);
    if !flags.finish().is_empty() || !(1..=LEVELS).contains(&bins) {
        return Err(format!("{USAGE}\nThere are 1 to {LEVELS} bins.").into());
    }
    let (rank, size) = (world.rank(), world.size());
    let bins_of = |rank: i32| share(bins, rank as usize, size as usize);

    let table = HostTable::new(LEVELS, &world, |table| calibrate(table, bins))?;
    let counter = guarded_vec![0usize; usize::from(rank == 0)];
    let counter = Window::new(counter, &world)?.begin::<Atomic>()?;
    let histogram = GuardedVec::<u64>::zeroed(bins_of(rank).len());
    let histogram = Window::new(histogram, &world)?.begin::<Atomic>()?;

    let (mut counts, mut taken) = (GuardedVec::<u64>::zeroed(bins), 0);
    while let batch @ ..BATCHES = counter.at(0)?.fetch_add(0, 1)? {
        // The accumulates of the last batch still get the counts as they were.
        counts.fill(0);
        count(batch, samples, &table, &mut counts);
        for owner in 0..size {
            let part = counts.part(bins_of(owner))?;
            histogram.at(owner)?.accumulate(part, .., SystemOperation::sum())?;
        }
        taken += 1;
    }
    let histogram = histogram.into_inner()?;
    println!("rank {rank}: took {taken} of {BATCHES} batches");

    counts.fill(0);
    (0..BATCHES).for_each(|batch| count(batch, samples, &table, &mut counts));
    if histogram != counts[bins_of(rank)] {
        return Err("the counts differ from those of one rank".into());
    }
    // It waits for every rank, so all of them have checked their bins.
    counter.into_inner()?;
    if rank == 0 {
        let total: u64 = counts.iter().sum();
        println!("{total} samples in {bins} bins on {size} rank(s), as one rank counts them");
    }
    Ok(())
}

fn main() {
    guarded_mpi::run(run);
}
