//! Sets of ranks, which are short to send and to print if they are regular.

use std::fmt;

use super::Rank;
use super::codec::record;

const RUNS_SHOWN: usize = 6;

record! {
    #[derive(Copy, PartialEq, Eq, PartialOrd, Ord)]
    struct Run {
        first: Rank,
        last: Rank,
        step: Rank,
    }
}

record! {
    #[derive(PartialEq, Eq, PartialOrd, Ord)]
    struct Ranks {
        runs: Vec<Run>,
    }
}

impl Ranks {
    pub(in crate::check) fn contains(&self, rank: Rank) -> bool {
        self.runs
            .iter()
            .any(|run| (run.first..=run.last).contains(&rank) && (rank - run.first) % run.step == 0)
    }

    pub(in crate::check) fn iter(&self) -> impl Iterator<Item = Rank> {
        self.runs.iter().flat_map(|run| (run.first..=run.last).step_by(run.step as usize))
    }
}

impl FromIterator<Rank> for Ranks {
    fn from_iter<I: IntoIterator<Item = Rank>>(ranks: I) -> Self {
        let mut ranks: Vec<Rank> = ranks.into_iter().collect();
        ranks.sort_unstable();
        ranks.dedup();
        let (mut rest, mut runs) = (ranks.as_slice(), Vec::new());
        while let [first, ..] = *rest {
            let step = rest.get(1).map_or(1, |second| second - first);
            let len = 1 + rest.windows(2).take_while(|pair| pair[1] - pair[0] == step).count();
            // Two ranks are no pattern, and the second may begin one.
            let len = if len == 2 { 1 } else { len };
            runs.push(Run { first, last: rest[len - 1], step });
            rest = &rest[len..];
        }
        Self { runs }
    }
}

impl fmt::Display for Ranks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = self.iter().count();
        f.write_str(if count == 1 { "rank " } else { "ranks " })?;
        for (index, Run { first, last, step }) in self.runs.iter().take(RUNS_SHOWN).enumerate() {
            f.write_str(if index == 0 { "" } else { ", " })?;
            match (last - first) / step {
                0 => write!(f, "{first}"),
                _ if *step == 1 => write!(f, "{first}-{last}"),
                2 => write!(f, "{first}, {}, {last}", first + step),
                _ => write!(f, "{first}, {} .. {last}", first + step),
            }?;
        }
        if self.runs.len() > RUNS_SHOWN {
            write!(f, " and others, {count} in all")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_keeps_its_ranks_and_prints_its_patterns() {
        let text = |ranks: &[Rank]| ranks.iter().copied().collect::<Ranks>().to_string();
        assert_eq!(text(&[7]), "rank 7");
        assert_eq!(text(&[9, 0, 5, 6, 7, 8]), "ranks 0, 5-9");
        assert_eq!(text(&[1, 3, 5, 7, 8]), "ranks 1, 3 .. 7, 8");
        let mut random = fastrand::Rng::with_seed(1);
        let ranks: Vec<Rank> = (0..5000).filter(|_| random.bool()).collect();
        assert!(ranks.iter().copied().collect::<Ranks>().iter().eq(ranks.iter().copied()));
        assert!(text(&ranks).len() < 120);
    }
}
