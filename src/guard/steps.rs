//! A value for every offset, stored as the places where it changes.

use std::collections::BTreeMap;

use super::span::Span;

/// Offsets before the first step have the default value, and neighbouring steps differ.
#[derive(Debug, Default)]
pub(super) struct Steps<V> {
    starts: BTreeMap<usize, V>,
}

impl<V: Copy + Default + PartialEq> Steps<V> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.starts.len()
    }

    /// The smallest span outside which every value is the default.
    pub(super) fn extent(&self) -> Span {
        let offset = |entry: Option<(&usize, &V)>| entry.map_or(0, |(offset, _)| *offset);
        offset(self.starts.first_key_value())..offset(self.starts.last_key_value())
    }

    pub(super) fn at(&self, offset: usize) -> V {
        self.starts.range(..=offset).next_back().map_or_else(V::default, |(_, value)| *value)
    }

    /// The longest run of one value that holds `offset`.
    pub(super) fn run_around(&self, offset: usize) -> (Span, V) {
        let before = self.starts.range(..=offset).next_back();
        let (start, value) = before.map_or((0, V::default()), |(start, value)| (*start, *value));
        let end = self.starts.range(offset + 1..).next().map_or(usize::MAX, |(end, _)| *end);
        (start..end, value)
    }

    /// Cuts `span` into the longest runs of one value.
    pub(super) fn runs(&self, span: Span) -> impl Iterator<Item = (Span, V)> {
        let (mut start, mut value) = (span.start, self.at(span.start));
        let mut steps = self.starts.range(span.end.min(span.start + 1)..span.end);
        std::iter::from_fn(move || {
            let (end, next) = steps.next().map_or((span.end, value), |(end, next)| (*end, *next));
            let run = std::mem::replace(&mut start, end)..end;
            (!run.is_empty()).then(|| (run, std::mem::replace(&mut value, next)))
        })
    }

    pub(super) fn update(&mut self, span: Span, change: impl Fn(V) -> V) {
        if span.is_empty() {
            return;
        }
        self.starts.insert(span.end, self.at(span.end));
        self.starts.insert(span.start, self.at(span.start));
        for (_, value) in self.starts.range_mut(span.clone()) {
            *value = change(*value);
        }
        let mut previous =
            span.start.checked_sub(1).map_or_else(V::default, |before| self.at(before));
        let flat: Vec<usize> = self
            .starts
            .range(span.start..=span.end)
            .filter(|(_, value)| std::mem::replace(&mut previous, **value) == **value)
            .map(|(offset, _)| *offset)
            .collect();
        for offset in flat {
            self.starts.remove(&offset);
        }
    }
}
