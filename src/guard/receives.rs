//! Which bytes of a buffer each receive writes. Receives never overlap each other.

use std::collections::BTreeMap;

use super::decision::Blocker;
use super::span::{Runs, Span};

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
    count: usize,
}

impl<L: Clone> Receive<L> {
    pub(super) fn blocker(&self, run: Span) -> Blocker<L> {
        Blocker { label: self.label.clone(), bytes: run, is_receive: true }
    }
}

impl<L: Clone> Receives<L> {
    pub(super) fn new() -> Self {
        Self { entries: Vec::new(), free: Vec::new(), index: BTreeMap::new(), count: 0 }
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
            let runs = receive.runs.as_slice().iter();
            self.index.extend(runs.map(|run| (run.start, (run.end, key))));
        }
        self.entries[key] = Some(receive);
        self.count += 1;
        key
    }

    #[inline]
    pub(super) fn remove(&mut self, key: usize) {
        if key >= UNINDEXED {
            for run in self.entries[key].iter().flat_map(|receive| receive.runs.as_slice()) {
                self.index.remove(&run.start);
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

    fn unindexed(&self) -> impl Iterator<Item = (usize, &[Span])> {
        let entries = self.entries.iter().take(UNINDEXED).enumerate();
        entries.filter_map(|(key, entry)| Some((key, entry.as_ref()?.runs.as_slice())))
    }

    /// A receive into any of `bytes`, which are not empty, that is `chosen`: its key, and the run.
    #[inline]
    pub(super) fn find(
        &self,
        bytes: &Span,
        chosen: impl Fn(&Receive<L>) -> bool,
    ) -> Option<(usize, Span)> {
        for (key, runs) in self.unindexed() {
            let run = match runs {
                [only] => Some(only).filter(|run| run.end > bytes.start),
                _ => runs.get(runs.partition_point(|run| run.end <= bytes.start)),
            };
            if let Some(run) = run.filter(|run| run.start < bytes.end && chosen(self.get(key))) {
                return Some((key, run.clone()));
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
        let mut start = self.index.range(..offset).next_back().map_or(0, |(_, (end, _))| *end);
        let mut end = self.index.range(offset..).next().map_or(usize::MAX, |(start, _)| *start);
        for (_, runs) in self.unindexed() {
            let (before, after) = runs.split_at(runs.partition_point(|run| run.end <= offset));
            start = before.last().map_or(start, |run| run.end.max(start));
            end = after.first().map_or(end, |run| run.start.min(end));
        }
        start..end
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
