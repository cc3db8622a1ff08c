//! What the guard is asked about an access, and what it answers. `L` describes an operation.

use super::span::Span;

/// What someone wants to do with some bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    /// Through the user view, which must then allow it without a fault.
    Read,
    Write,
    /// By an operation, which does not need the user view.
    Send,
    Receive,
}

impl Intent {
    #[inline]
    pub(crate) fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Receive)
    }
}

/// What to do with a writer that meets an operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stance {
    Wait,
    Divert,
    Report,
}

/// The operation that stands in the way of an access.
#[derive(Debug, Clone)]
pub(crate) struct Blocker<L> {
    pub(crate) label: L,
    pub(crate) bytes: Span,
    pub(crate) is_receive: bool,
}

#[derive(Debug)]
pub(crate) enum Decision<L> {
    Proceed,
    /// Proceed: pages that the bytes only share with an operation were diverted.
    Beside,
    /// Proceed: the buffer's sends were overtaken, this one among them.
    Diverted(Blocker<L>),
    Wait(Blocker<L>),
    Report(Blocker<L>),
    /// Ask again: a receive into the bytes has failed, which the guard says once.
    Failed(L),
    /// A fault that the guard did not cause.
    Foreign,
}
