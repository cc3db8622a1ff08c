//! The bytes of a sub-block, as a rule and not a list: there may be many millions of rows.

use super::span::Span;

/// Runs of one length at regular distances, in ascending order.
#[derive(Debug)]
pub(crate) struct Rows {
    first: Span,
    /// How often what precedes is repeated, and how far apart. From the innermost out.
    repeats: Vec<(usize, usize)>,
    count: usize,
}

pub(crate) fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}

impl Rows {
    /// No repeat may reach into the next.
    pub(crate) fn new(first: Span, repeats: Vec<(usize, usize)>) -> Self {
        Self { count: repeats.iter().map(|(times, _)| times).product(), first, repeats }
    }

    pub(crate) fn first(&self) -> Span {
        self.first.clone()
    }

    pub(crate) fn repeats(&self) -> &[(usize, usize)] {
        &self.repeats
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    pub(crate) fn get(&self, index: usize) -> Option<Span> {
        let (mut start, mut rest) = (self.first.start, index);
        for (times, stride) in &self.repeats {
            start += rest % times * stride;
            rest /= times;
        }
        (index < self.count).then(|| start..start + self.first.len())
    }

    /// How many rows end at `offset` or before.
    pub(super) fn ended_by(&self, offset: usize) -> usize {
        let Some(mut rest) = offset.checked_sub(self.first.end) else { return 0 };
        let mut last = 0;
        for (times, stride) in self.repeats.iter().rev() {
            let steps = (rest / stride).min(times - 1);
            rest -= steps * stride;
            last = last * times + steps;
        }
        last + 1
    }

    /// Whether the two take different columns of one array, which shows without a look at each row.
    pub(super) fn is_beside(&self, other: &Self) -> bool {
        let strides = self.repeats.iter().chain(&other.repeats).map(|(_, stride)| *stride);
        let width = strides.fold(0, gcd).max(1);
        let ahead = (other.first.start % width + width - self.first.start % width) % width;
        self.first.len() <= ahead && ahead + other.first.len() <= width
    }
}
