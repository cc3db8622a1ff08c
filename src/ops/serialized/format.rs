//! What the writer and the reader agree on, beyond CBOR itself.

/// `Some(x)` is written as `x`, and both `None` and `()` as null. So that `Some(None)` stays apart
/// from `None`, a null within `n` `Some`s is the simple value `SOMES_BASE + n`. CBOR leaves 32 to
/// 255 unassigned.
pub(super) const SOMES_BASE: u8 = 31;

/// The first byte of a 32-bit float. A signalling NaN is written and read as those bits, because
/// a conversion to 64 would change it.
pub(super) const FLOAT_32: u8 = 0xfa;

/// The enum by which ciborium's types ask for a CBOR tag, and its two variants.
pub(super) const TAG_ENUM: &str = "@@TAG@@";
pub(super) const TAGGED: &str = "@@TAGGED@@";
pub(super) const UNTAGGED: &str = "@@UNTAGGED@@";

pub(super) fn is_signalling(value: f32) -> bool {
    const QUIET: u32 = 1 << 22;
    value.is_nan() && value.to_bits() & QUIET == 0
}
