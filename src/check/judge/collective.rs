//! Whether the ranks of a collective agree, and if not, in what.
//!
//! Each rank adds one number to a sum: a hash of what all must have in common, plus one for each
//! block that it sends, minus one for each that it receives. The blocks cancel if both ends agree.

use std::collections::BTreeMap;

use super::codec::record;
use super::report::{self, Line, PEER};
use super::signature::Signature;
use super::{CommId, Rank, digest};

/// In the order of `Terms::common`.
const ASPECTS: [&str; 5] = ["which one it is", "its root", "its operator", TYPE, LENGTH];
const TYPE: &str = "its element type";
const LENGTH: &str = "its length";

record! {
    /// What a rank sends to one peer, or receives from it. It is never empty.
    #[derive(Copy)]
    struct Block {
        peer: Rank,
        /// Tells apart the blocks of a peer that is a neighbour more than once.
        edge: u32,
        bytes: u64,
    }
}

record! {
    /// What one rank takes a collective to be.
    struct Terms {
        rank: Rank,
        /// A hash of each aspect that is the same on all ranks.
        common: Vec<u64>,
        signature: Signature,
        sent: Vec<Block>,
        received: Vec<Block>,
    }
}

record! {
    /// A rank's account of a collective on which there is no agreement.
    struct Account {
        comm: CommId,
        /// The collective is the communicator's `number`th, from 1.
        number: u64,
        comm_name: String,
        size: u64,
        terms: Terms,
        /// What it called, with what, and where.
        call: String,
        element: String,
        element_bytes: u64,
    }
}

type Edge = (Rank, Rank, u32);

impl Terms {
    /// What this rank adds to the sum.
    pub(in crate::check) fn share(&self) -> u64 {
        let hash = |((from, to, edge), block): (Edge, &Block)| {
            digest([from as u64, to as u64, edge.into(), block.bytes, self.signature.root])
        };
        let sent = self.sent().map(hash);
        let received = self.received().map(hash).map(u64::wrapping_neg);
        sent.chain(received).fold(digest(self.common.iter().copied()), u64::wrapping_add)
    }

    /// Whether all `size` ranks agree, given the sum of their shares.
    pub(in crate::check) fn are_agreed(&self, sum: u64, size: usize) -> bool {
        sum == digest(self.common.iter().copied()).wrapping_mul(size as u64)
    }

    fn sent(&self) -> impl Iterator<Item = (Edge, &Block)> {
        self.sent.iter().map(|block| ((self.rank, block.peer, block.edge), block))
    }

    fn received(&self) -> impl Iterator<Item = (Edge, &Block)> {
        self.received.iter().map(|block| ((block.peer, self.rank, block.edge), block))
    }
}

/// The report on one collective. There must be an account, and some ranks' may be missing.
pub(in crate::check) fn explain(accounts: &[&Account]) -> String {
    let first = accounts[0];
    let differs = |aspect: &usize| {
        let hashes = accounts.iter().map(|it| it.terms.common[*aspect]);
        // No elements have no type.
        let mut hashes = hashes.filter(|hash| *hash != 0 || ASPECTS[*aspect] != TYPE);
        hashes.next().is_some_and(|first| hashes.any(|other| other != first))
    };
    let (aspect, lines) = match (0..ASPECTS.len()).find(differs) {
        Some(aspect) => (ASPECTS[aspect], Vec::new()),
        None => unequal_pairs(accounts),
    };
    let call = |it: &&Account| Line { rank: it.terms.rank, text: it.call.clone(), peer: None };
    let lines = if lines.is_empty() { accounts.iter().map(call).collect() } else { lines };
    let Account { number, comm_name, size, .. } = first;
    let title = format!("the ranks disagree on collective {number} of {comm_name}: on {aspect}");
    let text = report::block(&title, &[&lines]);
    match size.saturating_sub(accounts.len() as u64) {
        0 => text,
        silent => format!("{text}\n  {silent} of its {size} ranks have not said what they called"),
    }
}

/// Both ends of each block on which they differ.
fn unequal_pairs(accounts: &[&Account]) -> (&'static str, Vec<Line>) {
    let by_rank: BTreeMap<Rank, &Account> =
        accounts.iter().map(|it| (it.terms.rank, *it)).collect();
    let mut edges = BTreeMap::<Edge, [u64; 2]>::new();
    for Account { terms, .. } in accounts {
        terms.sent().for_each(|(edge, block)| edges.entry(edge).or_default()[0] = block.bytes);
        terms.received().for_each(|(edge, block)| edges.entry(edge).or_default()[1] = block.bytes);
    }
    let (mut aspect, mut lines) = (LENGTH, Vec::new());
    for ((from, to, _), [sent, expected]) in edges {
        let (Some(sender), Some(receiver)) = (by_rank.get(&from), by_rank.get(&to)) else {
            continue;
        };
        if sent > 0 && expected > 0 && sender.terms.signature != receiver.terms.signature {
            aspect = TYPE;
        } else if sent == expected {
            continue;
        }
        let line = |account: &Account, verb: &str, bytes: u64, direction: &str, peer: Rank| {
            let Account { call, element, element_bytes, terms, .. } = account;
            let count = bytes / element_bytes;
            let text = format!("{verb} {count} x {element} {direction} {PEER}, in {call}");
            Line { rank: terms.rank, text, peer: Some(peer) }
        };
        lines.push(line(sender, "sends", sent, "to", to));
        lines.push(line(receiver, "expects", expected, "from", from));
    }
    (aspect, lines)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: Rank = 4096;

    /// Each rank sends a block of its own length to each of three others.
    fn stencil() -> Vec<Account> {
        let account = |rank: Rank| {
            let block =
                |peer: Rank, sender: Rank| Block { peer, edge: 0, bytes: 8 + 8 * sender as u64 };
            let sent = [1, 64, 700].map(|step| block((rank + step) % SIZE, rank));
            let sources = [1, 64, 700].map(|step| (rank + SIZE - step) % SIZE);
            let terms = Terms {
                rank,
                common: vec![1, 2, 3, 4, 5],
                signature: Signature { root: 9 },
                sent: sent.into(),
                received: sources.map(|source| block(source, source)).into(),
            };
            Account {
                comm: 0,
                number: 3,
                comm_name: "the world".into(),
                size: SIZE as u64,
                terms,
                call: "a call".into(),
                element: "f64".into(),
                element_bytes: 8,
            }
        };
        (0..SIZE).map(account).collect()
    }

    /// How many ranks go on.
    fn agreeing(accounts: &[Account]) -> usize {
        let sum = accounts.iter().map(|it| it.terms.share()).fold(0, u64::wrapping_add);
        accounts.iter().filter(|it| it.terms.are_agreed(sum, accounts.len())).count()
    }

    fn report(accounts: &[Account]) -> String {
        explain(&accounts.iter().collect::<Vec<_>>())
    }

    #[test]
    fn one_rank_that_differs_in_any_aspect_stops_all_and_is_named() {
        assert_eq!(agreeing(&stencil()), SIZE as usize);
        for (aspect, words) in ASPECTS.iter().enumerate() {
            let mut accounts = stencil();
            accounts[1234].terms.common[aspect] += 1;
            accounts[1234].call = "another".into();
            assert_eq!(agreeing(&accounts), 0);
            let expected = format!(
                "on {words}\n  each of ranks 0-1233, 1235-4095: a call\n  rank 1234: another"
            );
            assert!(report(&accounts).ends_with(&expected), "{}", report(&accounts));
        }
    }

    #[test]
    fn one_pair_that_differs_stops_all_and_both_are_named() {
        let mut accounts = stencil();
        accounts[100].terms.received[1].bytes += 8;
        assert_eq!(agreeing(&accounts), 0);
        assert!(report(&accounts).ends_with(
            "its length\n  rank 36: sends 37 x f64 to rank 100, in a call\n  \
             rank 100: expects 38 x f64 from rank 36, in a call"
        ));
        let mut accounts = stencil();
        accounts[7].terms.signature.root += 1;
        assert!(agreeing(&accounts) == 0 && report(&accounts).contains(TYPE));
    }

    #[test]
    fn lengths_that_are_swapped_do_not_cancel() {
        let mut accounts = stencil();
        let [first, second, _] = &mut accounts[9].terms.received[..] else { unreachable!() };
        std::mem::swap(&mut first.bytes, &mut second.bytes);
        assert_eq!(agreeing(&accounts), 0);
    }
}
