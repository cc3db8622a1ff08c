//! Whether two element types match, by MPI's rule: as sequences of numbers.
//!
//! Messages of equal length match if both types repeat the same shortest sequence. A sequence is
//! hashed as a polynomial, and that divided by `x^len - 1` is the same for all of its repetitions.

use super::codec::record;
use super::digest;

const PRIME: u64 = (1 << 61) - 1;
const X: u64 = 0x0b50_4f33_3f9d_e648;

/// The numbers in a datatype, in the order of the message.
#[derive(Debug, Clone, Copy)]
pub(in crate::check) struct Sequence {
    hash: u64,
    /// `X` to the power of the length.
    power: u64,
}

record! {
    /// What all types that match have in common.
    #[derive(Copy, PartialEq, Eq)]
    struct Signature {
        root: u64,
    }
}

fn multiply(a: u64, b: u64) -> u64 {
    (u128::from(a) * u128::from(b) % u128::from(PRIME)) as u64
}

impl Sequence {
    pub(in crate::check) const EMPTY: Self = Self { hash: 0, power: 1 };

    /// One number. `class` tells signed from unsigned, real and complex.
    pub(in crate::check) fn number(class: u8, bytes: usize) -> Self {
        Self { hash: digest([class.into(), bytes as u64]) % PRIME, power: X }
    }

    pub(in crate::check) fn then(self, next: Self) -> Self {
        let hash = (multiply(self.hash, next.power) + next.hash) % PRIME;
        Self { hash, power: multiply(self.power, next.power) }
    }

    pub(in crate::check) fn repeated(self, times: u64) -> Self {
        (0..u64::BITS - times.leading_zeros()).rev().fold(Self::EMPTY, |so_far, bit| {
            let doubled = so_far.then(so_far);
            if times >> bit & 1 == 1 { doubled.then(self) } else { doubled }
        })
    }

    pub(in crate::check) fn signature(self) -> Signature {
        // By Fermat, a number to the power of `PRIME - 2` is its inverse.
        let divisor = Self { hash: 0, power: (self.power + PRIME - 1) % PRIME };
        Signature { root: multiply(self.hash, divisor.repeated(PRIME - 2).power) }
    }
}

impl Signature {
    /// That of bytes with no type, which match anything.
    pub(in crate::check) const ANY: Self = Self { root: 0 };

    pub(in crate::check) fn matches(self, other: Self) -> bool {
        self == other || self == Self::ANY || other == Self::ANY
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(classes: &[u8]) -> Sequence {
        classes.iter().fold(Sequence::EMPTY, |all, &class| all.then(Sequence::number(class, 4)))
    }

    #[test]
    fn types_match_exactly_if_some_numbers_of_each_are_the_same_sequence() {
        let words = (1..=6).flat_map(|len| {
            (0..1u8 << len).map(move |bits| (0..len).map(|at| bits >> at & 1).collect::<Vec<u8>>())
        });
        let words: Vec<_> = words.map(|word| (of(&word).signature(), word)).collect();
        for (signature, word) in &words {
            for (other_signature, other) in &words {
                let is_same = word.repeat(other.len()) == other.repeat(word.len());
                assert_eq!(signature.matches(*other_signature), is_same, "{word:?} {other:?}");
            }
        }
    }

    #[test]
    fn a_long_array_matches_its_item() {
        let item = of(&[0, 1, 1]);
        assert_eq!(item.repeated(5_000_000_003).signature(), item.signature());
        assert_ne!(Sequence::number(0, 8).signature(), Sequence::number(0, 4).signature());
    }
}
