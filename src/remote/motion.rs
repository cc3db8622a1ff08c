//! What a transfer does at its target.

use super::arithmetic::Arithmetic;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Motion {
    Put,
    Get,
    Accumulate(Arithmetic),
}
