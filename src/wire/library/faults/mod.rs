//! The wrong results that libraries give, and the ways round them.
//!
//! No way round changes the algorithm that the library picks or the bytes of a message, so a peer
//! may make the ordinary call.

mod arithmetic;
mod mixed_datatypes;
mod padding;

pub(in crate::wire) use arithmetic::Integers;
pub(in crate::wire) use mixed_datatypes::{can_mix_datatypes, copy_in_full, may_cut_by_extent};
pub(in crate::wire) use padding::{
    aborts_at_a_split_number, as_bytes, ignores_leading_gap, loses_split_numbers, shifted,
    spaces_by_true_extent, stretched,
};
