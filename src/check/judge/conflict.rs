//! Which two one-sided operations touch the same elements, with nothing to order them.
//!
//! An operation can come before one of another rank only if it was completed, its rank then told
//! someone something, and the other rank had heard something since the phase began. What was said,
//! and to whom, is not looked at, so no correct program is blamed.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Rank;
use super::codec::record;

record! {
    #[derive(Copy, PartialEq, Eq, PartialOrd, Ord)]
    enum Kind {
        Read {},
        Write {},
        /// It is atomic against its like.
        Update {},
    }
}

record! {
    /// One run of the elements of an operation.
    #[derive(Copy, PartialEq, Eq)]
    struct Touch {
        start: u64,
        end: u64,
        kind: Kind,
        rank: Rank,
        /// Which of its rank's calls it is.
        call: u32,
        /// Its rank has communicated since it was completed.
        is_published: bool,
        /// Its rank had communicated since the phase began.
        is_informed: bool,
    }
}

impl Touch {
    fn clashes_with(&self, other: &Self) -> bool {
        self.kind != other.kind || self.kind == Kind::Write {}
    }

    fn may_precede(&self, other: &Self) -> bool {
        self.is_published && other.is_informed
    }

    pub(in crate::check) fn shared_with(&self, other: &Self) -> Range<u64> {
        self.start.max(other.start)..self.end.min(other.end)
    }
}

/// Two touches of different ranks that race.
pub(in crate::check) fn among_ranks(touches: &[Touch]) -> Option<[Touch; 2]> {
    first_pair(touches, |(_, a), (_, b)| a.rank != b.rank && !a.may_precede(b) && !b.may_precede(a))
}

/// Two of one rank's touches that race. They are in the order of their calls, with no flush between.
/// A get may have been waited for, so it is in no later one's way.
pub(in crate::check) fn within_rank(touches: &[Touch]) -> Option<[Touch; 2]> {
    first_pair(touches, |a, b| std::cmp::min_by_key(a, b, |it| it.0).1.kind != Kind::Read {})
}

type Numbered<'t> = (usize, &'t Touch);

/// Goes up the elements, and keeps only the touch of each sort that reaches furthest.
fn first_pair(
    touches: &[Touch],
    is_unordered: impl Fn(Numbered<'_>, Numbered<'_>) -> bool,
) -> Option<[Touch; 2]> {
    let mut sorted: Vec<Numbered<'_>> = touches.iter().enumerate().collect();
    sorted.sort_by_key(|(_, touch)| touch.start);
    let mut furthest = BTreeMap::<_, Numbered<'_>>::new();
    for next @ (_, touch) in sorted {
        furthest.retain(|_, (_, open)| open.end > touch.start);
        let races = |open: &&Numbered<'_>| open.1.clashes_with(touch) && is_unordered(**open, next);
        if let Some((_, open)) = furthest.values().find(races) {
            return Some([**open, *touch]);
        }
        let kept = furthest
            .entry((touch.rank, touch.kind, touch.is_published, touch.is_informed))
            .or_insert(next);
        if touch.end > kept.1.end {
            *kept = next;
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    const KINDS: [Kind; 3] = [Kind::Read {}, Kind::Write {}, Kind::Update {}];

    #[test]
    fn the_sweep_finds_a_race_just_when_some_pair_has_one() {
        let (mut random, mut races) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..5000 {
            let touch = |call| {
                let (start, kind) = (random.u64(..40), KINDS[random.usize(..3)]);
                let (end, rank) = (start + random.u64(1..8), random.i32(..3).rem_euclid(3));
                Touch {
                    start,
                    end,
                    kind,
                    rank,
                    call,
                    is_published: random.bool(),
                    is_informed: random.bool(),
                }
            };
            let touches: Vec<Touch> = (0..6).map(touch).collect();
            let race = |a: &Touch, b: &Touch| {
                let is_harmless = a.kind == b.kind && a.kind != Kind::Write {};
                let is_ordered = a.rank == b.rank || a.may_precede(b) || b.may_precede(a);
                !a.shared_with(b).is_empty() && !is_harmless && !is_ordered
            };
            let has_race = touches.iter().any(|a| touches.iter().any(|b| race(a, b)));
            assert_eq!(among_ranks(&touches).map(|[a, b]| race(&a, &b)), has_race.then_some(true));
            races += usize::from(has_race);
        }
        assert!((1000..4000).contains(&races), "{races}");
    }
}
