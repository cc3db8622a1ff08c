//! Which bytes of a buffer each pending send reads through the wire view.

use std::collections::BTreeMap;

use super::decision::Blocker;
use super::span::Span;
use super::steps::Steps;

/// How many sends read a byte.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Readers {
    /// Sends that writers wait for.
    pub(super) holding: u32,
    /// Sends whose pages were all diverted, so that writers pass them.
    pub(super) overtaken: u32,
}

/// A start, an end and an id.
type Key = (usize, usize, u64);

#[derive(Debug)]
pub(super) struct Sends<L> {
    holding: BTreeMap<Key, L>,
    overtaken: BTreeMap<Key, L>,
    readers: Steps<Readers>,
    distinct: usize,
    next_id: u64,
}

fn blocker<L: Clone>((&(start, end, _), label): (&Key, &L)) -> Blocker<L> {
    Blocker { label: label.clone(), bytes: start..end, is_receive: false }
}

impl<L: Clone> Sends<L> {
    pub(super) fn new() -> Self {
        Self {
            holding: BTreeMap::new(),
            overtaken: BTreeMap::new(),
            readers: Steps::default(),
            distinct: 0,
            next_id: 0,
        }
    }

    /// How many different ranges are being sent.
    #[inline]
    pub(super) fn distinct(&self) -> usize {
        self.distinct
    }

    pub(super) fn readers(&self) -> &Steps<Readers> {
        &self.readers
    }

    pub(super) fn has_exactly(&self, bytes: &Span) -> bool {
        let keys = (bytes.start, bytes.end, 0)..=(bytes.start, bytes.end, u64::MAX);
        self.holding.range(keys.clone()).chain(self.overtaken.range(keys)).next().is_some()
    }

    pub(super) fn add(&mut self, bytes: Span, label: L) -> u64 {
        self.next_id += 1;
        self.distinct += usize::from(!self.has_exactly(&bytes));
        self.holding.insert((bytes.start, bytes.end, self.next_id), label);
        self.readers.update(bytes, |readers| Readers { holding: readers.holding + 1, ..readers });
        self.next_id
    }

    /// Returns whether writers were still waiting for this send.
    pub(super) fn remove(&mut self, bytes: Span, id: u64) -> bool {
        let key = (bytes.start, bytes.end, id);
        let was_holding = self.holding.remove(&key).is_some();
        self.overtaken.remove(&key);
        self.distinct -= usize::from(!self.has_exactly(&bytes));
        self.readers.update(bytes, |readers| match was_holding {
            true => Readers { holding: readers.holding - 1, ..readers },
            false => Readers { overtaken: readers.overtaken - 1, ..readers },
        });
        was_holding
    }

    /// Has writers pass every send.
    pub(super) fn overtake_all(&mut self) {
        for (key, label) in std::mem::take(&mut self.holding) {
            self.readers.update(key.0..key.1, |readers| Readers {
                holding: readers.holding - 1,
                overtaken: readers.overtaken + 1,
            });
            self.overtaken.insert(key, label);
        }
    }

    /// The first byte that a holding send reads.
    pub(super) fn holding_from(&self) -> Option<usize> {
        self.holding.keys().next().map(|(start, ..)| *start)
    }

    /// Whether no send at all reads any of `bytes`.
    #[inline]
    pub(super) fn is_unread(&self, bytes: &Span) -> bool {
        self.distinct == 0
            || self.readers.runs(bytes.clone()).all(|(_, it)| it == Readers::default())
    }

    pub(super) fn any(&self) -> Option<Blocker<L>> {
        self.holding.iter().chain(&self.overtaken).next().map(blocker)
    }

    /// A send that writers of `bytes` wait for.
    #[inline]
    pub(super) fn holding(&self, bytes: &Span) -> Option<Blocker<L>> {
        if self.holding.is_empty() {
            return None;
        }
        // Ruling a conflict out is a look-up; only naming one is a search.
        self.readers.runs(bytes.clone()).find(|(_, readers)| readers.holding > 0)?;
        let mut earlier = self.holding.range(..(bytes.end, 0, 0));
        earlier.rfind(|((_, end, _), _)| *end > bytes.start).map(blocker)
    }
}
