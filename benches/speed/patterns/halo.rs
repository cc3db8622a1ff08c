//! The field of the halo pattern: a margin, the ghost, the interior, the edge and a margin.

use std::ops::Range;

/// In words. It keeps the ranges off page boundaries, and the interior on a page with both.
const MARGIN: usize = 5;

pub(super) struct Field {
    /// It is received.
    pub(super) ghost: Range<usize>,
    /// It is written while the other two are in flight.
    pub(super) interior: Range<usize>,
    /// It is sent.
    pub(super) edge: Range<usize>,
    pub(super) len: usize,
}

impl Field {
    pub(super) fn for_messages_of(len: usize) -> Self {
        let ghost = MARGIN..MARGIN + len;
        let interior = ghost.end..ghost.end + MARGIN;
        let edge = interior.end..interior.end + len;
        Self { len: edge.end + MARGIN, ghost, interior, edge }
    }
}
