//! Interleaved timing, and the lines that report it. Rank 0's clock counts.

use std::fmt::{self, Display};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use guarded_mpi::mpi::traits::*;

use crate::World;

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;

static IS_SMOKE_TEST: AtomicBool = AtomicBool::new(false);

/// From now on, everything runs just often enough to check its data.
pub(crate) fn start_smoke_test() {
    IS_SMOKE_TEST.store(true, Ordering::Relaxed);
    say("This is a smoke test: the figures mean nothing.");
}

/// How often to repeat something that is usually repeated `usual` times.
pub(crate) fn times(usual: usize) -> usize {
    if IS_SMOKE_TEST.load(Ordering::Relaxed) { 1 } else { usual }
}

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
    for _ in 0..times(rounds) {
        random.shuffle(&mut order);
        for index in order {
            contender(index);
            let times = Samples((0..times(repeats)).map(|_| contender(index)).collect());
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
    fn sorted(&self) -> Vec<f64> {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
    }

    fn quantile(&self, share: f64) -> f64 {
        let sorted = self.sorted();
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
        let digits = match self.median().abs() {
            ..0.1 => 4,
            ..100.0 => 2,
            _ => 0,
        };
        f.pad(&format!(
            "{:.digits$} ({:.digits$}-{:.digits$})",
            self.median(),
            self.quantile(0.25),
            self.quantile(0.75)
        ))
    }
}

/// A contender and its rival, in the rounds in which the rival is near its fastest.
///
/// A virtual machine's cores may share a cache in one second and not in the next. The slow rounds
/// hide fixed costs, and so would flatter this crate.
pub(crate) struct Comparison {
    pub(crate) ours: Samples,
    pub(crate) rival: Samples,
    all_rounds: usize,
}

impl Comparison {
    /// How much slower than its fastest the rival may be in a round that counts.
    pub(crate) const NEAR: f64 = 1.25;

    pub(crate) fn new(ours: &Samples, rival: &Samples) -> Self {
        // The third fastest, so that one lucky round cannot decide alone.
        let fastest = rival.sorted()[2.min(rival.0.len() - 1)];
        let rounds = ours.0.iter().copied().zip(rival.0.iter().copied());
        let kept = rounds.filter(|(_, seconds)| *seconds <= Self::NEAR * fastest);
        let (kept_ours, kept_rival) = kept.unzip();
        Self { ours: Samples(kept_ours), rival: Samples(kept_rival), all_rounds: rival.0.len() }
    }

    pub(crate) fn ratio(&self) -> Samples {
        self.ours.over(&self.rival)
    }

    pub(crate) fn report(&self, name: impl Display, target: Target) {
        self.report_figure(name, &self.ratio(), target);
    }

    /// Reports something other than the ratio, still with the rival's time beside it.
    pub(crate) fn report_figure(&self, name: impl Display, figure: &Samples, target: Target) {
        say(format_args!(
            "{} against {:>9.2} us, {}/{} rounds",
            line(name, figure, target),
            self.rival.micros(),
            self.rival.0.len(),
            self.all_rounds
        ));
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Target {
    AtMost(f64),
    Below(f64),
    AtLeast(f64),
    None,
}

impl Target {
    pub(crate) fn is_met_by(self, figure: &Samples) -> bool {
        match self {
            Self::AtMost(limit) => figure.median() <= limit,
            Self::Below(limit) => figure.median() < limit,
            Self::AtLeast(limit) => figure.median() >= limit,
            Self::None => true,
        }
    }
}

pub(crate) fn say(line: impl Display) {
    if World::world().rank() == 0 {
        println!("{line}");
    }
}

fn line(name: impl Display, figure: &Samples, target: Target) -> String {
    let verdict = if target.is_met_by(figure) { "met" } else { "MISSED" };
    let target = match target {
        Target::AtMost(limit) => format!("<= {limit:<5} {verdict}"),
        Target::Below(limit) => format!("<  {limit:<5} {verdict}"),
        Target::AtLeast(limit) => format!(">= {limit:<5} {verdict}"),
        Target::None => String::new(),
    };
    format!("{:<58}{figure:<26}{target:<15}", name.to_string())
}

pub(crate) fn report(name: impl Display, figure: &Samples, target: Target) {
    say(line(name, figure, target).trim_end());
}

pub(crate) fn size(bytes: usize) -> String {
    match bytes {
        MIB.. if bytes.is_multiple_of(MIB) => format!("{} MiB", bytes / MIB),
        KIB.. if bytes.is_multiple_of(KIB) => format!("{} KiB", bytes / KIB),
        _ => format!("{bytes} B"),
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
    rollup_kib("Pss:") * 1024.0
}

/// One of the kernel's totals over this process's mappings.
pub(crate) fn rollup_kib(field: &str) -> f64 {
    let rollup = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap();
    let kib = rollup
        .lines()
        .find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse::<f64>().ok());
    kib.unwrap()
}
