//! Times batches of steps, and checks every sum.

use std::time::{Duration, Instant};

use guarded_mpi::mpi::traits::*;

use super::{Pattern, Side, Step};
use crate::World;
use crate::measure::{Comparison, KIB, MIB, Samples, interleave, say, size, time, times};
use crate::work::WORD;

/// A cell's rounds are spread over the run, so that a slow spell does not take them all.
const PASSES: usize = 4;
const ROUNDS_IN_A_PASS: usize = 9;

pub(crate) struct Row {
    pub(crate) pattern: &'static Pattern,
    pub(crate) cells: Vec<Cell>,
}

/// The seconds that a step takes at one size.
#[derive(Default)]
pub(crate) struct Cell {
    pub(crate) bytes: usize,
    plain: Samples,
    guarded: Samples,
}

impl Row {
    pub(super) fn new(pattern: &'static Pattern, sizes: impl Iterator<Item = usize>) -> Self {
        Self { pattern, cells: sizes.map(|bytes| Cell { bytes, ..Cell::default() }).collect() }
    }
}

impl Cell {
    pub(super) fn comparison(&self) -> Comparison {
        Comparison::new(&self.guarded, &self.plain)
    }

    pub(crate) fn ratio(&self) -> Samples {
        self.comparison().ratio()
    }
}

struct Contender<'a> {
    world: &'a World,
    pattern: &'a Pattern,
    bytes: usize,
    step: Step<'a>,
    steps_done: u64,
}

impl<'a> Contender<'a> {
    fn new(world: &'a World, pattern: &'a Pattern, bytes: usize, side: Side) -> Self {
        let prepare = match side {
            Side::Plain => pattern.plain,
            Side::Guarded => pattern.guarded,
        };
        Self { world, pattern, bytes, step: prepare(world, bytes / WORD), steps_done: 0 }
    }

    /// Steps for a millisecond or more, and returns the seconds for each.
    fn batch(&mut self) -> f64 {
        let steps = times((8 * MIB / (self.bytes + 8 * KIB)).max(1));
        let len = (self.bytes / WORD) as u64;
        let rank = self.world.rank() as u64;
        self.world.barrier();
        let seconds = time(|| {
            for _ in 0..steps {
                self.steps_done += 1;
                // No value comes twice, so a stale or misdirected message shows.
                let ours = 2 * self.steps_done + rank;
                let expected = len * self.pattern.expected(ours, ours ^ 1);
                assert_eq!((self.step)(ours), expected, "{}: the sum is wrong", self.pattern.name);
            }
        });
        seconds / steps as f64
    }
}

pub(super) fn measure(world: &World, rows: &mut [Row]) {
    let passes = times(PASSES);
    for pass in 1..=passes {
        if rows.len() > 1 && world.rank() == 0 {
            eprintln!("pass {pass} of {passes}");
        }
        for Row { pattern, cells } in &mut *rows {
            for cell in cells {
                let mut contenders = [Side::Plain, Side::Guarded]
                    .map(|side| Contender::new(world, pattern, cell.bytes, side));
                let repeats = if cell.bytes > 4 * MIB { 1 } else { 3 };
                let [plain, guarded] =
                    interleave(ROUNDS_IN_A_PASS, repeats, |index| contenders[index].batch());
                cell.plain.0.extend(plain.0);
                cell.guarded.0.extend(guarded.0);
            }
        }
    }
}

/// Loops one side for long enough to profile it.
pub(crate) fn run_alone(world: &World, pattern: &Pattern, bytes: usize, side: Side) {
    let mut contender = Contender::new(world, pattern, bytes, side);
    let mut micros = Samples::default();
    let started = Instant::now();
    let mut is_over = false;
    while !is_over {
        micros.0.push(contender.batch() * 1e6);
        is_over = started.elapsed() > Duration::from_secs(2);
        world.process_at_rank(0).broadcast_into(&mut is_over);
    }
    say(format_args!(
        "{} {}: {micros} us a step, over {} steps",
        pattern.name,
        size(bytes),
        contender.steps_done
    ));
}

/// The seconds that a step of the pattern with this name takes with this crate.
pub(crate) fn guarded_step(world: &World, name: &str, bytes: usize) -> f64 {
    let pattern = super::ALL.iter().find(|pattern| pattern.name == name).unwrap();
    let mut contender = Contender::new(world, pattern, bytes, Side::Guarded);
    let [steps] = interleave(ROUNDS_IN_A_PASS, 3, |_| contender.batch());
    steps.median()
}
