//! What the guard needs from the pages of a buffer.

use super::span::Span;

/// What the user view allows. The wire view always allows everything.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Protection {
    Open,
    ReadOnly,
    Closed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum View {
    User,
    Wire,
    /// The user view's own page, which is closed, and must stay so while it is written.
    Closed,
}

/// The kernel or the mapping budget said no. The guard falls back to copying or to waiting.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Refused;

/// A refusal that no fallback makes up for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lapse {
    /// Raw accesses to a receive are not held.
    ReceiveNotClosed,
    /// A copy may not be of one moment.
    WritersNotFrozen,
    /// An access waits that should not.
    AccessNotDiverted,
}

/// The guard calls these under its lock, and only as each of them says.
pub(crate) trait Memory {
    fn page_size(&self) -> usize;

    /// Whether a fault would be served. If not, no page may lose an access.
    fn serves_faults(&self) -> bool;

    fn protect(&self, pages: Span, protection: Protection) -> Result<(), Refused>;

    /// As `protect`, where there is no way back: a writer would be held for ever.
    fn restore(&self, pages: Span, protection: Protection);

    /// The first offset past `offset` that one `divert` or one `rejoin` must not cross.
    fn seam_after(&self, _offset: usize) -> usize {
        usize::MAX
    }

    /// Opens `pages`, none of them diverted, so that writes no longer reach the wire view.
    fn divert(&self, pages: Span) -> Result<(), Refused>;

    /// Makes diverted, read-only `pages` show the wire view again. They stay read-only.
    fn rejoin(&self, pages: Span) -> Result<(), Refused>;

    /// Those of the diverted `pages` that may differ from the wire view.
    fn written(&self, pages: Span) -> Vec<Span>;

    /// Copies `bytes` of diverted pages, which no one else is writing, from the other view.
    fn copy_to(&self, view: View, bytes: Span);

    /// Compares `bytes` of diverted pages.
    fn views_agree(&self, bytes: Span) -> bool;

    /// Whether the process can afford to split its mappings further.
    fn has_mappings_to_spare(&self) -> bool;

    /// Tells the user.
    fn report(&self, _lapse: Lapse) {}

    /// Records a change in how many extra mappings this buffer may need.
    fn account_mappings(&self, before: usize, after: usize);
}
