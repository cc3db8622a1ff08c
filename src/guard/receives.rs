//! Which bytes of a buffer each receive writes. Receives never overlap each other.

use std::collections::BTreeMap;

use super::decision::Blocker;
use super::runs::Runs;
use super::span::{Span, intersection};

/// Receives with a key below this are searched one by one, and the others through an index. A few
/// receives therefore cost nothing for each of their runs, and many cost an access no more.
const UNINDEXED: usize = 6;

#[derive(Debug, Clone)]
pub(super) struct Receive<L> {
    pub(super) label: L,
    pub(super) runs: Runs,
    /// Whether MPI writes the wire view, and not a staged copy.
    pub(super) is_direct: bool,
    /// The pages that it has closed.
    pub(super) closed: Vec<Span>,
    /// It is over, and is only kept to tell the next access.
    pub(super) has_failed: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Receives<L> {
    /// By key.
    entries: Vec<Option<Receive<L>>>,
    /// Keys from `UNINDEXED` up.
    free: Vec<usize>,
    /// The end and the key of each run, by its start.
    index: BTreeMap<usize, (usize, usize)>,
    /// The keys from `UNINDEXED` up that have rows, of which the index would hold too many.
    with_rows: Vec<usize>,
    count: usize,
}

impl<L: Clone> Receive<L> {
    pub(super) fn blocker(&self, run: Span) -> Blocker<L> {
        Blocker { label: self.label.clone(), bytes: run, is_receive: true }
    }
}

impl<L: Clone> Receives<L> {
    pub(super) fn new() -> Self {
        Self {
            entries: Vec::new(),
            free: Vec::new(),
            index: BTreeMap::new(),
            with_rows: Vec::new(),
            count: 0,
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Returns its key.
    #[inline]
    pub(super) fn add(&mut self, receive: Receive<L>) -> usize {
        let vacant = self.entries.iter().take(UNINDEXED).position(Option::is_none);
        let key = vacant.or_else(|| self.free.pop()).unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() - 1
        });
        if key >= UNINDEXED {
            match &receive.runs {
                Runs::Rows(_) => self.with_rows.push(key),
                runs => self.index.extend(runs.iter().map(|run| (run.start, (run.end, key)))),
            }
        }
        self.entries[key] = Some(receive);
        self.count += 1;
        key
    }

    #[inline]
    pub(super) fn remove(&mut self, key: usize) {
        if key >= UNINDEXED {
            match self.entries[key].as_ref().map(|receive| &receive.runs) {
                Some(Runs::Rows(_)) | None => self.with_rows.retain(|other| *other != key),
                Some(runs) => runs.iter().for_each(|run| _ = self.index.remove(&run.start)),
            }
            self.free.push(key);
        }
        self.entries[key] = None;
        self.count -= 1;
    }

    #[inline]
    pub(super) fn get(&self, key: usize) -> &Receive<L> {
        self.entries[key].as_ref().expect("a key is used until its receive is removed")
    }

    #[inline]
    pub(super) fn get_mut(&mut self, key: usize) -> &mut Receive<L> {
        self.entries[key].as_mut().expect("a key is used until its receive is removed")
    }

    /// With their keys.
    pub(super) fn pending(&self) -> impl Iterator<Item = (usize, &Receive<L>)> {
        let entries = self.entries.iter().enumerate();
        entries.filter_map(|(key, entry)| Some((key, entry.as_ref().filter(|it| !it.has_failed)?)))
    }

    fn unindexed(&self) -> impl Iterator<Item = (usize, &Runs)> {
        let keys = (0..self.entries.len().min(UNINDEXED)).chain(self.with_rows.iter().copied());
        keys.filter_map(|key| Some((key, &self.entries[key].as_ref()?.runs)))
    }

    /// Those of each receive that has rows.
    pub(super) fn rows(&self) -> impl Iterator<Item = &Runs> {
        self.unindexed().map(|(_, runs)| runs).filter(|runs| runs.is_rows())
    }

    /// Whether a receive writes any of `runs`.
    pub(super) fn meet(&self, runs: &Runs) -> bool {
        self.entries.iter().flatten().any(|receive| receive.runs.meets(runs))
    }

    /// A receive into any of `bytes`, which are not empty, that is `chosen`: its key, and the run.
    #[inline]
    pub(super) fn find(
        &self,
        bytes: &Span,
        chosen: impl Fn(&Receive<L>) -> bool,
    ) -> Option<(usize, Span)> {
        for (key, runs) in self.unindexed() {
            if let Some(run) = runs.find(bytes).filter(|_| chosen(self.get(key))) {
                return Some((key, run));
            }
        }
        if self.index.is_empty() {
            return None;
        }
        let earlier = self.index.range(..bytes.end).rev();
        let overlapping = earlier.take_while(|(_, (end, _))| *end > bytes.start);
        overlapping
            .map(|(&start, &(end, key))| (key, start..end))
            .find(|(key, _)| chosen(self.get(*key)))
    }

    /// The longest span around `offset` that no receive writes, given that none writes there.
    pub(super) fn gap(&self, offset: usize) -> Span {
        let start = self.index.range(..offset).next_back().map_or(0, |(_, (end, _))| *end);
        let end = self.index.range(offset..).next().map_or(usize::MAX, |(start, _)| *start);
        self.unindexed()
            .fold(start..end, |gap, (_, runs)| intersection(&gap, &runs.around(offset).0))
    }

    /// The same receives under the same keys, as staged ones that have closed nothing.
    pub(super) fn for_other_memory(&self) -> Self {
        let mut copy = self.clone();
        for receive in copy.entries.iter_mut().flatten() {
            receive.is_direct = false;
            receive.closed.clear();
        }
        copy
    }
}
