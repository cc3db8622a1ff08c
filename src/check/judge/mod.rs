//! The check's decisions, and their words. Nothing here calls MPI, so it is tested on thousands of
//! simulated ranks.
//!
//! Ranks are those of the world, and a communicator is a number that all of its ranks agree on.

pub(super) mod codec;
pub(super) mod collective;
pub(super) mod conflict;
pub(super) mod deadlock;
pub(super) mod ledger;
pub(super) mod ranks;
pub(super) mod report;
pub(super) mod signature;

pub(super) type Rank = i32;
pub(super) type Tag = i32;
pub(super) type CommId = u64;

/// A hash that is the same on every rank, whichever compiler built it.
#[inline]
pub(super) fn digest(words: impl IntoIterator<Item = u64>) -> u64 {
    words.into_iter().fold(0, |hash, word| {
        let mixed = (hash ^ word).wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
        let mixed = (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
        mixed ^ mixed >> 32
    })
}

#[inline]
pub(crate) fn digest_bytes(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let last = rest.iter().fold(1, |word, &byte| word << 8 | u64::from(byte));
    digest(words.iter().copied().map(u64::from_le_bytes).chain([last]))
}
