//! A buffer beside its oracle.

use std::ops::Range;

use crate::support::*;

/// Something for each of the two ranks.
pub(super) type Both<T> = [T; 2];

pub(super) struct Mirror {
    pub(super) buffer: GuardedVec<u64>,
    /// What each rank's buffer must hold, once its pending operations have completed.
    pub(super) oracles: Both<Vec<u64>>,
    /// Only then is its pointer taken.
    pub(super) is_exposed: bool,
    /// The elements that a receive may write without holding raw accesses to them.
    is_loose: Vec<bool>,
    rank: usize,
}

impl Mirror {
    pub(super) fn new(oracles: Both<Vec<u64>>, rank: usize) -> Self {
        let buffer = GuardedVec::from(&oracles[rank][..]);
        Self { is_loose: vec![false; buffer.len()], buffer, oracles, is_exposed: false, rank }
    }

    pub(super) fn len(&self) -> usize {
        self.oracles[self.rank].len()
    }

    pub(super) fn expose(&mut self) -> Alias<u64> {
        self.is_exposed = true;
        Alias::of(&mut self.buffer)
    }

    /// A receive is sure to hold raw accesses only on the pages that it fills.
    pub(super) fn note_receive(&mut self, runs: &[Range<usize>]) {
        let page = region::page::size() / size_of::<u64>();
        for run in runs {
            self.is_loose[run.clone()].fill(true);
            let filled = run.start.next_multiple_of(page)..run.end / page * page;
            if !filled.is_empty() {
                self.is_loose[filled].fill(false);
            }
        }
    }

    /// Calls `access` for each index: the loose ones last, once their receives are complete.
    fn access_raw(&mut self, range: Range<usize>, mut access: impl FnMut(Alias<u64>, usize)) {
        let (alias, mut loose) = (self.expose(), Vec::new());
        for index in range.clone() {
            if self.is_loose[index] { loose.push(index) } else { access(alias, index) }
        }
        if !loose.is_empty() {
            self.buffer.slice(range.clone()).unwrap();
            self.is_loose[range].fill(false);
            loose.into_iter().for_each(|index| access(alias, index));
        }
    }

    pub(super) fn write(&mut self, start: usize, values: Both<&[u64]>, is_raw: bool) {
        let own = values[self.rank];
        if is_raw {
            let range = start..start + own.len();
            self.access_raw(range, |alias, index| alias.write(index, own[index - start]));
        } else if let [value] = own {
            self.buffer[start] = *value;
        } else {
            self.buffer[start..start + own.len()].copy_from_slice(own);
        }
        for (oracle, values) in self.oracles.iter_mut().zip(values) {
            oracle[start..start + values.len()].copy_from_slice(values);
        }
    }

    pub(super) fn check(&mut self, range: Range<usize>, is_raw: bool) {
        let seen = if is_raw {
            let mut seen = vec![0; range.len()];
            self.access_raw(range.clone(), |alias, at| seen[at - range.start] = alias.read(at));
            seen
        } else if range.len() == 1 {
            vec![self.buffer[range.start]]
        } else {
            self.buffer[range.clone()].to_vec()
        };
        assert_same(&seen, &self.oracles[self.rank][range]);
    }

    /// With `moves`, to memory that just fits.
    pub(super) fn resize(&mut self, len: usize, value: u64, moves: bool) {
        self.oracles.iter_mut().for_each(|oracle| oracle.resize(len, value));
        self.is_loose.resize(len, false);
        self.buffer.resize(len, value);
        if moves {
            self.buffer.shrink_to_fit();
        }
    }
}

#[track_caller]
pub(super) fn assert_same(seen: &[u64], expected: &[u64]) {
    assert_eq!(seen.len(), expected.len());
    if seen != expected {
        let at = (0..seen.len()).find(|&at| seen[at] != expected[at]).unwrap();
        panic!("element {at} of {} is {:x}, not {:x}", seen.len(), seen[at], expected[at]);
    }
}
