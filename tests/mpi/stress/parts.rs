//! Random sizes and parts.

use std::ops::Range;

use fastrand::Rng;
use guarded_mpi::{Input, Output, Strided};

use crate::support::*;

/// The elements in 4000 bytes, which is about where the MPIs stop sending eagerly.
const EAGER: usize = 500;

/// A number of elements, often next to a limit. It is at most `threshold + threshold / 4`.
pub(super) fn count(random: &mut Rng, threshold: usize) -> usize {
    match random.u8(..8) {
        0..2 => random.usize(..40),
        2..4 => random.usize(EAGER - 3..EAGER + 20),
        4 => random.usize(..4 * EAGER),
        5 => random.usize(threshold - 2..threshold + 2),
        6 => random.usize(threshold..threshold + threshold / 4),
        _ => random.usize(..threshold),
    }
}

/// A range of `count` elements among `len`, often at an end.
pub(super) fn range(random: &mut Rng, count: usize, len: usize) -> Range<usize> {
    let start = match random.u8(..8) {
        0 => 0,
        1 => len - count,
        _ => random.usize(..=len - count),
    };
    start..start + count
}

pub(super) struct Part {
    shape: Shape,
    /// The elements, in the order of the message.
    pub(super) runs: Vec<Range<usize>>,
}

enum Shape {
    Range,
    Strided(Strided),
    Indices(Vec<usize>),
}

impl Part {
    /// `count` different elements among `len`, which is at least twice as many.
    pub(super) fn random(random: &mut Rng, count: usize, len: usize) -> Self {
        // Pieces cost more than the rest of a step, so fewer large parts have them.
        match random.u8(..if count > 4 * EAGER { 8 } else { 4 }) {
            0 if count > 0 => Self::strided(random, count, len),
            1 => Self::indices(random, count, len),
            _ => Self { shape: Shape::Range, runs: vec![range(random, count, len)] },
        }
    }

    fn strided(random: &mut Rng, count: usize, len: usize) -> Self {
        let width = (1..=random.usize(1..600)).rfind(|&it| count.is_multiple_of(it)).unwrap();
        let row_len = width + random.usize(1..=width);
        let rows = range(random, count / width, len / row_len);
        let columns = range(random, width, row_len);
        let run = |row: usize| row * row_len + columns.start..row * row_len + columns.end;
        let runs = rows.clone().map(run).collect();
        let strided = match random.bool() {
            true => Strided::row_major([len / row_len, row_len], [rows, columns]),
            false => Strided::column_major([row_len, len / row_len], [columns, rows]),
        };
        Self { shape: Shape::Strided(strided), runs }
    }

    fn indices(random: &mut Rng, count: usize, len: usize) -> Self {
        let step = random.usize(1..=len / count.max(1));
        let mut indices: Vec<_> = range(random, count * step, len).step_by(step).collect();
        random.shuffle(&mut indices[..count.min(EAGER)]);
        let runs = indices.iter().map(|&index| index..index + 1).collect();
        Self { shape: Shape::Indices(indices), runs }
    }

    pub(super) fn input<'a>(&'a self, buffer: &'a GuardedVec<u64>) -> Input<'a, u64> {
        let input = match &self.shape {
            Shape::Range => buffer.part(self.runs[0].clone()),
            Shape::Strided(strided) => buffer.part(strided),
            Shape::Indices(indices) => buffer.part(indices),
        };
        input.unwrap()
    }

    pub(super) fn output<'a>(&'a self, buffer: &'a mut GuardedVec<u64>) -> Output<'a, u64> {
        let output = match &self.shape {
            Shape::Range => buffer.part_mut(self.runs[0].clone()),
            Shape::Strided(strided) => buffer.part_mut(strided),
            Shape::Indices(indices) => buffer.part_mut(indices),
        };
        output.unwrap()
    }

    pub(super) fn gather(&self, values: &[u64]) -> Vec<u64> {
        let mut message = Vec::new();
        self.runs.iter().for_each(|run| message.extend_from_slice(&values[run.clone()]));
        message
    }

    /// A short message leaves the rest of the part as it was.
    pub(super) fn scatter(&self, mut message: &[u64], values: &mut [u64]) {
        for run in &self.runs {
            let (piece, rest) = message.split_at(run.len().min(message.len()));
            values[run.start..][..piece.len()].copy_from_slice(piece);
            message = rest;
        }
    }
}
