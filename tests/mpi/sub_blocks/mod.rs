//! Large strided parts go in place, and keep the promise as ranges do.

mod collectives;
mod guarding;
mod lists;
mod messages;
mod sizes;

use std::ops::Range;

use guarded_mpi::Strided;

use crate::job::Job;
use crate::support::*;

const MIB: usize = 1 << 20;
/// The value of each element that no message has reached.
const OLD: u64 = u64::MAX;
/// It just goes in place. Its rows start and end anywhere on their pages.
const BLOCK: Block = Block { rows: 512, len: 4099, start: 1001, width: 9001 };

/// Some columns of a matrix.
#[derive(Clone, Copy)]
struct Block {
    rows: usize,
    len: usize,
    start: usize,
    width: usize,
}

impl Block {
    fn strided(self) -> Strided {
        Strided::row_major([self.rows, self.width], [0..self.rows, self.row(0)])
    }

    fn count(self) -> usize {
        self.rows * self.len
    }

    fn row(self, row: usize) -> Range<usize> {
        let start = row * self.width + self.start;
        start..start + self.len
    }

    /// What lies between a row and the next.
    fn gap(self, row: usize) -> Range<usize> {
        self.row(row).end..self.row(row + 1).start
    }

    fn blank(self) -> GuardedVec<u64> {
        GuardedVec::from_elem(OLD, self.rows * self.width)
    }

    /// The matrix whose block starts with `message`.
    fn holding(self, message: &[u64]) -> GuardedVec<u64> {
        let mut matrix = self.blank();
        for (row, elements) in message.chunks(self.len).enumerate() {
            matrix.slice_mut(self.row(row)).unwrap()[..elements.len()].copy_from_slice(elements);
        }
        matrix
    }

    /// Elements that all differ, also from rank to rank.
    fn message(self, rank: Rank) -> Vec<u64> {
        numbers(rank, self.count())
    }
}

/// With this threshold, a sub-block goes in place from 16 MiB on every library.
fn job(count: usize) -> Job {
    if count == 1 { alone() } else { ranks(count) }.set("COPY_THRESHOLD", "256K")
}

fn is_open_mpi() -> bool {
    guarded_mpi::mpi::environment::library_version().unwrap().contains("Open MPI")
}

fn numbers(rank: Rank, count: usize) -> Vec<u64> {
    (0..count as u64).map(|index| (rank as u64) << 40 | index).collect()
}

#[track_caller]
fn assert_same(found: &[u64], expected: &[u64]) {
    if found != expected {
        let at = found.iter().zip(expected).position(|(found, expected)| found != expected);
        panic!("of {} and {} elements, number {at:?} differs", found.len(), expected.len());
    }
}

/// How many inputs and how many outputs have gone in place.
fn in_place() -> [u64; 2] {
    let counters = counters();
    [counters.sends_protected, counters.receives_protected + counters.receives_unprotected]
}

/// Runs `start`, and checks how many of its inputs and its outputs go in place.
#[track_caller]
fn with_in_place<R>(expected: [bool; 2], start: impl FnOnce() -> R) -> R {
    let before = in_place();
    let started = start();
    assert_eq!([0, 1].map(|side| in_place()[side] - before[side]), expected.map(u64::from));
    started
}
