//! Lengths as a collective takes them.

use std::ffi::c_int;

use crate::error::{Error, ErrorKind, Result, ensure};
use crate::lease::Part;

/// Some libraries add a collective's lengths up in an `int`, so totals go through here too.
#[inline]
pub(super) fn int(count: usize) -> Result<c_int> {
    c_int::try_from(count).map_err(|_| {
        Error::new(
            ErrorKind::InvalidLength,
            format_args!("a collective takes at most {} elements here, not {count}", c_int::MAX),
        )
    })
}

#[inline]
pub(super) fn check_len(side: &str, len: usize, expected: usize) -> Result<()> {
    ensure!(
        len == expected,
        InvalidLength,
        "the {side} buffer has {len} elements, but the collective needs {expected}"
    );
    Ok(())
}

/// How one side of a variable-count collective is divided among the peers. Each block lies within
/// the part, and no two of an output overlap.
#[derive(Debug, Default)]
pub(super) struct Blocks {
    counts: Vec<usize>,
    /// Where each starts if the part is lent as it lies in the buffer.
    starts_in_place: Vec<usize>,
}

impl Blocks {
    /// As the part says, or else in equal blocks.
    pub(super) fn of(side: &str, part: &Part<'_>, peers: usize) -> Result<Self> {
        int(part.count())?;
        let counts = match part.counts() {
            Some(counts) => counts,
            None => {
                let each = part.count().div_ceil(peers.max(1));
                check_len(side, part.count(), each * peers)?;
                vec![each; peers]
            }
        };
        ensure!(
            counts.len() == peers,
            InvalidLength,
            "there are {} counts for {peers} ranks",
            counts.len()
        );
        let (hull, ranges) = (part.selection().hull(), part.selection().range_for_each_peer());
        let start = |range: &std::ops::Range<usize>| {
            if range.is_empty() { 0 } else { range.start - hull.start }
        };
        Ok(Self { counts, starts_in_place: ranges.unwrap_or_default().iter().map(start).collect() })
    }

    /// Checks that the block of `rank` has `own` elements.
    pub(super) fn check_own(&self, rank: usize, own: usize) -> Result<()> {
        let counted = self.count(rank);
        ensure!(
            counted == own,
            InvalidLength,
            "this rank's share has {own} elements, but its count is {counted}"
        );
        Ok(())
    }

    pub(super) fn count(&self, rank: usize) -> usize {
        self.counts[rank]
    }

    pub(super) fn peers(&self) -> usize {
        self.counts.len()
    }

    /// The counts, and then the displacements, with each element as `units` of the datatype.
    /// The part must fit an `int` in those units.
    pub(super) fn arrays(&self, is_packed: bool, units: usize) -> impl Iterator<Item = c_int> {
        let packed =
            self.counts.iter().scan(0, |next, count| Some(std::mem::replace(next, *next + count)));
        let starts = packed
            .enumerate()
            .map(move |(peer, start)| if is_packed { start } else { self.starts_in_place[peer] });
        self.counts.iter().copied().chain(starts).map(move |value| (value * units) as c_int)
    }
}
