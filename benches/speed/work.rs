//! The computation in a step. It is never inlined, so every contender runs the same code.

/// The bytes in an element. It is an integer, since a sum of floats is slow enough to hide MPI.
pub(crate) const WORD: usize = size_of::<u64>();

#[inline(never)]
pub(crate) fn fill(words: &mut [u64], value: u64) {
    words.fill(value);
}

#[inline(never)]
pub(crate) fn sum(words: &[u64]) -> u64 {
    words.iter().fold(0, |sum, word| sum.wrapping_add(*word))
}
