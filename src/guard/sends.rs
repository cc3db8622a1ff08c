//! Which bytes of a buffer each pending send reads through the wire view.

use std::collections::BTreeMap;

use super::decision::Blocker;
use super::runs::Runs;
use super::span::{Span, intersection};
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

/// A send of more than one run. It is searched on its own, so it costs nothing for each of them.
#[derive(Debug)]
struct Scattered<L> {
    id: u64,
    runs: Runs,
    label: L,
    is_holding: bool,
}

impl<L: Clone> Scattered<L> {
    fn blocker(&self, run: Span) -> Blocker<L> {
        Blocker { label: self.label.clone(), bytes: run, is_receive: false }
    }
}

#[derive(Debug)]
pub(super) struct Sends<L> {
    holding: BTreeMap<Key, L>,
    overtaken: BTreeMap<Key, L>,
    /// It counts only the sends in those two.
    readers: Steps<Readers>,
    scattered: Vec<Scattered<L>>,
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
            scattered: Vec::new(),
            distinct: 0,
            next_id: 0,
        }
    }

    /// How many different ranges are being sent.
    #[inline]
    pub(super) fn distinct(&self) -> usize {
        self.distinct
    }

    /// Those of each send that has more than one run.
    pub(super) fn scattered(&self) -> impl Iterator<Item = &Runs> {
        self.scattered.iter().map(|send| &send.runs)
    }

    /// The readers of `offset`, and a span around it that has the same.
    pub(super) fn readers_around(&self, offset: usize) -> (Span, Readers) {
        let (mut span, mut readers) = self.readers.run_around(offset);
        for send in &self.scattered {
            let (piece, is_read) = send.runs.around(offset);
            span = intersection(&span, &piece);
            readers.holding += u32::from(is_read && send.is_holding);
            readers.overtaken += u32::from(is_read && !send.is_holding);
        }
        (span, readers)
    }

    /// Cuts `bytes` into pieces, each with its readers.
    pub(super) fn readers(&self, mut bytes: Span) -> impl Iterator<Item = (Span, Readers)> {
        std::iter::from_fn(move || {
            let start = Some(bytes.start).filter(|start| *start < bytes.end)?;
            let (span, readers) = self.readers_around(start);
            bytes.start = span.end.min(bytes.end);
            Some((start..bytes.start, readers))
        })
    }

    pub(super) fn has_exactly(&self, bytes: &Span) -> bool {
        let keys = (bytes.start, bytes.end, 0)..=(bytes.start, bytes.end, u64::MAX);
        self.holding.range(keys.clone()).chain(self.overtaken.range(keys)).next().is_some()
    }

    pub(super) fn add(&mut self, runs: Runs, label: L) -> u64 {
        self.next_id += 1;
        let Runs::One(bytes) = runs else {
            self.scattered.push(Scattered { id: self.next_id, runs, label, is_holding: true });
            self.distinct += 1;
            return self.next_id;
        };
        self.distinct += usize::from(!self.has_exactly(&bytes));
        self.holding.insert((bytes.start, bytes.end, self.next_id), label);
        self.readers.update(bytes, |readers| Readers { holding: readers.holding + 1, ..readers });
        self.next_id
    }

    /// Returns whether writers were still waiting for this send.
    pub(super) fn remove(&mut self, runs: Runs, id: u64) -> bool {
        let Runs::One(bytes) = runs else {
            self.distinct -= 1;
            let removed = self.scattered.extract_if(.., |send| send.id == id).next();
            return removed.is_some_and(|send| send.is_holding);
        };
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
        self.scattered.iter_mut().for_each(|send| send.is_holding = false);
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
        let scattered = self.scattered.iter().filter(|send| send.is_holding);
        let of_ranges = self.holding.keys().next().map(|(start, ..)| *start);
        scattered.map(|send| send.runs.first().start).chain(of_ranges).min()
    }

    /// Whether no send at all reads any of `runs`.
    #[inline]
    pub(super) fn is_unread(&self, runs: &Runs) -> bool {
        self.distinct == 0 || !self.is_read(runs)
    }

    fn is_read(&self, runs: &Runs) -> bool {
        let mut ranges = self.readers.runs(runs.hull());
        ranges.any(|(piece, readers)| readers != Readers::default() && runs.find(&piece).is_some())
            || self.scattered().any(|sent| sent.meets(runs))
    }

    pub(super) fn any(&self) -> Option<Blocker<L>> {
        let range = self.holding.iter().chain(&self.overtaken).next().map(blocker);
        range.or_else(|| self.scattered.first().map(|send| send.blocker(send.runs.first())))
    }

    /// A send that writers of `bytes` wait for.
    #[inline]
    pub(super) fn holding(&self, bytes: &Span) -> Option<Blocker<L>> {
        for send in self.scattered.iter().filter(|send| send.is_holding) {
            if let Some(run) = send.runs.find(bytes) {
                return Some(send.blocker(run));
            }
        }
        if self.holding.is_empty() {
            return None;
        }
        // Ruling a conflict out is a look-up; only naming one is a search.
        self.readers.runs(bytes.clone()).find(|(_, readers)| readers.holding > 0)?;
        let mut earlier = self.holding.range(..(bytes.end, 0, 0));
        earlier.rfind(|((_, end, _), _)| *end > bytes.start).map(blocker)
    }
}
