//! Ranges of bytes, and the pages that they lie on.

/// Byte offsets into one buffer.
pub(crate) type Span = std::ops::Range<usize>;

pub(super) fn intersection(a: &Span, b: &Span) -> Span {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

/// The pages that hold any of `bytes`.
#[inline]
pub(crate) fn pages_around(bytes: &Span, page: usize) -> Span {
    bytes.start / page * page..bytes.end.next_multiple_of(page)
}

/// The pages that hold nothing but `bytes`.
#[inline]
pub(crate) fn pages_within(bytes: &Span, page: usize) -> Span {
    let start = bytes.start.next_multiple_of(page);
    start..(bytes.end / page * page).max(start)
}

/// The same offsets as `spans`, as runs.
pub(crate) fn merged(mut spans: Vec<Span>) -> Vec<Span> {
    spans.retain(|span| !span.is_empty());
    spans.sort_unstable_by_key(|span| span.start);
    spans.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        if touches {
            last.end = last.end.max(next.end);
        }
        touches
    });
    spans
}
