//! Interleaved timing, and the lines that report it. Rank 0's clock counts.

use std::fmt::{self, Display};
use std::time::Instant;

use guarded_mpi::mpi::traits::*;

use crate::World;

pub(crate) const MIB: usize = 1 << 20;

/// A contender's seconds in each round.
#[derive(Clone, Default)]
pub(crate) struct Samples(pub(crate) Vec<f64>);

/// Runs each contender `repeats` times in each round, after once more to warm its caches, and
/// keeps the median. The order is shuffled, alike on both ranks.
pub(crate) fn interleave<const N: usize>(
    rounds: usize,
    repeats: usize,
    mut contender: impl FnMut(usize) -> f64,
) -> [Samples; N] {
    let mut samples = [(); N].map(|()| Samples::default());
    let (mut order, mut random) =
        (std::array::from_fn::<_, N, _>(|index| index), fastrand::Rng::with_seed(1));
    for _ in 0..rounds {
        random.shuffle(&mut order);
        for index in order {
            contender(index);
            let times = Samples((0..repeats).map(|_| contender(index)).collect());
            samples[index].0.push(times.median());
        }
    }
    samples
}

pub(crate) fn time(action: impl FnOnce()) -> f64 {
    let started = Instant::now();
    action();
    started.elapsed().as_secs_f64()
}

impl Samples {
    fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    pub(crate) fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    pub(crate) fn micros(&self) -> f64 {
        self.median() * 1e6
    }

    pub(crate) fn combine(&self, other: &Self, with: impl Fn(f64, f64) -> f64) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(a, b)| with(*a, *b)).collect())
    }

    /// Round by round, so that drift cancels.
    pub(crate) fn over(&self, other: &Self) -> Self {
        self.combine(other, |a, b| a / b)
    }
}

/// The median, and the quartiles.
impl Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = if self.median().abs() < 0.1 { 4 } else { 2 };
        f.pad(&format!(
            "{:.digits$} ({:.digits$}-{:.digits$})",
            self.median(),
            self.quantile(0.25),
            self.quantile(0.75)
        ))
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Target {
    AtMost(f64),
    AtLeast(f64),
    None,
}

pub(crate) fn say(line: impl Display) {
    if World::world().rank() == 0 {
        println!("{line}");
    }
}

pub(crate) fn report(name: impl Display, ratio: &Samples, target: Target) {
    let verdict = |is_met: bool| if is_met { "met" } else { "MISSED" };
    let target = match target {
        Target::AtMost(limit) => format!("<= {limit:<5} {}", verdict(ratio.median() <= limit)),
        Target::AtLeast(limit) => format!(">= {limit:<5} {}", verdict(ratio.median() >= limit)),
        Target::None => String::new(),
    };
    say(format!("{:<58}{ratio:<26}{target}", name.to_string()).trim_end());
}

pub(crate) fn size(bytes: usize) -> String {
    match bytes {
        ..1024 => format!("{bytes} B"),
        1024..MIB => format!("{} KiB", bytes >> 10),
        _ => format!("{} MiB", bytes >> 20),
    }
}

pub(crate) fn check(bytes: &[u8], value: u8) {
    assert!(bytes[0] == value && bytes[1..] == bytes[..bytes.len() - 1], "the data is wrong");
}

/// Runs `action` with changed settings.
pub(crate) fn with_config<R>(
    change: impl FnOnce(&mut guarded_mpi::Config),
    action: impl FnOnce() -> R,
) -> R {
    let usual = guarded_mpi::config().unwrap();
    let mut changed = usual.clone();
    change(&mut changed);
    guarded_mpi::configure(changed);
    let result = action();
    guarded_mpi::configure(usual);
    result
}

/// Bytes of memory that this process holds, with each shared page counted once.
pub(crate) fn resident_bytes() -> f64 {
    let rollup = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap();
    let kib = rollup
        .lines()
        .find_map(|line| line.strip_prefix("Pss:")?.split_whitespace().next()?.parse::<f64>().ok());
    kib.unwrap() * 1024.0
}
