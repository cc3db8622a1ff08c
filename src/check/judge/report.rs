//! One short block for the whole job, in which ranks that did the same share a line.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::Rank;
use super::codec::record;
use super::ranks::Ranks;

/// Stands in a line's text for its peer.
pub(in crate::check) const PEER: &str = "\u{1}";
const GROUPS_SHOWN: usize = 8;
const PEERS_SHOWN: usize = 2;

record! {
    /// What one rank did.
    #[derive(PartialEq, Eq)]
    struct Line {
        rank: Rank,
        text: String,
        peer: Option<Rank>,
    }
}

/// The title, and then the lines of each section in groups.
pub(in crate::check) fn block(title: &str, sections: &[&[Line]]) -> String {
    let mut text = title.to_owned();
    for lines in sections {
        let mut by_text = BTreeMap::<&str, Vec<&Line>>::new();
        lines.iter().for_each(|line| by_text.entry(&line.text).or_default().push(line));
        let mut groups: Vec<Vec<&Line>> = by_text.into_values().collect();
        groups.iter_mut().for_each(|group| group.sort_by_key(|line| (line.rank, line.peer)));
        // The common cases and the odd ones out say the most.
        groups.sort_by_key(|group| (group.len(), group[0].rank));
        let middle = GROUPS_SHOWN / 2..groups.len().saturating_sub(GROUPS_SHOWN / 2);
        let left_out: Vec<_> =
            if middle.is_empty() { Vec::new() } else { groups.drain(middle).collect() };
        groups.sort_by_key(|group| group[0].rank);
        for group in groups {
            let ranks = ranks_of(&group);
            let each = if ranks.iter().count() > 1 { "each of " } else { "" };
            let _ = write!(text, "\n  {each}{ranks}: {}", with_peers(&group));
        }
        if !left_out.is_empty() {
            let ranks = ranks_of(&left_out.concat());
            let _ = write!(text, "\n  and {} other lines, of {ranks}", left_out.len());
        }
    }
    text
}

fn ranks_of(group: &[&Line]) -> Ranks {
    group.iter().map(|line| line.rank).collect()
}

fn with_peers(group: &[&Line]) -> String {
    let Line { text, peer: Some(first), .. } = group[0] else { return group[0].text.clone() };
    let mut pairs: Vec<_> = group.iter().filter_map(|it| Some((it.rank, it.peer?))).collect();
    pairs.dedup();
    let peers: Ranks = pairs.iter().map(|(_, peer)| *peer).collect();
    if pairs.iter().all(|(_, peer)| peer == first) || ranks_of(group).iter().count() == 1 {
        return text.replace(PEER, &peers.to_string());
    }
    let shown =
        pairs.iter().take(PEERS_SHOWN).map(|(rank, peer)| format!("rank {rank}'s is {peer}"));
    let more = if pairs.len() > PEERS_SHOWN { ", ..." } else { "" };
    text.replace(PEER, &format!("its peer ({}{more})", shown.collect::<Vec<_>>().join(", ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thousand_ranks_that_all_differ_take_a_few_lines_and_the_odd_one_is_named() {
        let line = |rank, text: String| Line { rank, text, peer: Some(rank + 1) };
        let same = (0..1000).map(|rank| line(rank, format!("waits for {PEER}")));
        let mut lines: Vec<_> = same.collect();
        lines[500].text = format!("sends to {PEER}");
        assert_eq!(
            block("title", &[&lines]),
            "title\n  each of ranks 0-499, 501-999: waits for its peer (rank 0's is 1, rank 1's is 2, ...)\n  \
             rank 500: sends to rank 501"
        );
        let lines: Vec<_> = (0..1000).map(|rank| line(rank, format!("has {rank}"))).collect();
        let text = block("title", &[&lines]);
        assert!(text.lines().count() == 10 && text.ends_with("992 other lines, of ranks 4-995"));
    }
}
