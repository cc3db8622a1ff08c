//! What the ranks of a window may do until they next meet.

/// What a rank wishes for in a meeting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Local,
    Reading,
    Writing,
    Atomic,
    Locking,
    /// The end of the window.
    Closed,
}

impl Phase {
    pub(super) fn from_code(code: u8) -> Self {
        let all = [Self::Local, Self::Reading, Self::Writing, Self::Atomic, Self::Locking];
        all.get(usize::from(code)).copied().unwrap_or(Self::Closed)
    }

    /// The call that asks for it.
    pub(crate) fn call(self) -> &'static str {
        match self {
            Self::Local => "begin::<Local>",
            Self::Reading => "begin::<Reading>",
            Self::Writing => "begin::<Writing>",
            Self::Atomic => "begin::<Atomic>",
            Self::Locking => "begin::<Locking>",
            Self::Closed => "into_inner",
        }
    }

    pub(super) fn name(self) -> &'static str {
        self.call().trim_start_matches("begin::<").trim_end_matches('>')
    }
}
