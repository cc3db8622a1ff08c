//! Which bytes of a buffer each pending operation uses. `L` describes an operation for reports.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::steps::Steps;
use super::{Span, overlap};

/// The operation that stands in the way of an access.
#[derive(Debug, Clone)]
pub(crate) struct Blocker<L> {
    pub(crate) label: L,
    pub(crate) bytes: Span,
    pub(crate) is_receive: bool,
    /// Whether MPI works on the buffer's own pages, not on a staged copy.
    pub(crate) is_protected: bool,
}

impl<L: Clone> Blocker<L> {
    fn send(bytes: Span, label: &L) -> Self {
        Self { label: label.clone(), bytes, is_receive: false, is_protected: true }
    }
}

/// How many sends read a byte through the wire view.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Readers {
    /// Sends that writers wait for.
    pub(super) holding: u32,
    /// Sends whose pages were all diverted, so that writers pass them.
    pub(super) overtaken: u32,
}

#[derive(Debug)]
pub(super) struct Ledger<L> {
    /// By start, end and id.
    sends: BTreeMap<(usize, usize, u64), L>,
    pub(super) readers: Steps<Readers>,
    distinct_sends: usize,
    next_id: u64,
    overtaken_below: u64,
    /// By start. Receives never overlap each other.
    receives: BTreeMap<usize, Blocker<L>>,
    protected_receives: usize,
    /// Strided receives, each with its runs in ascending order.
    scattered: Vec<(Arc<[Span]>, L)>,
}

impl<L: Clone> Ledger<L> {
    pub(super) fn new() -> Self {
        Self {
            sends: BTreeMap::new(),
            readers: Steps::default(),
            distinct_sends: 0,
            next_id: 0,
            overtaken_below: 0,
            receives: BTreeMap::new(),
            protected_receives: 0,
            scattered: Vec::new(),
        }
    }

    pub(super) fn has_sends(&self) -> bool {
        !self.sends.is_empty()
    }

    pub(super) fn has_receives(&self) -> bool {
        !self.receives.is_empty() || !self.scattered.is_empty()
    }

    /// How many different ranges are protected.
    pub(super) fn protected_ranges(&self) -> usize {
        self.distinct_sends + self.protected_receives
    }

    pub(super) fn is_sending_exactly(&self, bytes: &Span) -> bool {
        let (start, end) = (bytes.start, bytes.end);
        self.sends.range((start, end, 0)..=(start, end, u64::MAX)).next().is_some()
    }

    pub(super) fn add_send(&mut self, bytes: Span, label: L) -> u64 {
        let id = self.next_id;
        self.next_id += 1;
        self.distinct_sends += usize::from(!self.is_sending_exactly(&bytes));
        self.sends.insert((bytes.start, bytes.end, id), label);
        self.readers.update(bytes, |readers| Readers { holding: readers.holding + 1, ..readers });
        id
    }

    /// Returns whether writers were still waiting for this send.
    pub(super) fn remove_send(&mut self, bytes: Span, id: u64) -> bool {
        self.sends.remove(&(bytes.start, bytes.end, id));
        self.distinct_sends -= usize::from(!self.is_sending_exactly(&bytes));
        let was_holding = id >= self.overtaken_below;
        self.readers.update(bytes, |readers| match was_holding {
            true => Readers { holding: readers.holding - 1, ..readers },
            false => Readers { overtaken: readers.overtaken - 1, ..readers },
        });
        was_holding
    }

    pub(super) fn overtake_all_sends(&mut self) {
        self.overtaken_below = self.next_id;
        self.readers.update(self.readers.extent(), |readers| Readers {
            holding: 0,
            overtaken: readers.overtaken + readers.holding,
        });
    }

    pub(super) fn add_receive(&mut self, bytes: Span, is_protected: bool, label: L) {
        self.protected_receives += usize::from(is_protected);
        self.receives.insert(bytes.start, Blocker { label, bytes, is_receive: true, is_protected });
    }

    pub(super) fn remove_receive(&mut self, bytes: &Span) {
        let removed = self.receives.remove(&bytes.start);
        self.protected_receives -= usize::from(removed.is_some_and(|receive| receive.is_protected));
    }

    pub(super) fn add_scattered(&mut self, runs: Arc<[Span]>, label: L) {
        self.scattered.push((runs, label));
    }

    pub(super) fn remove_scattered(&mut self, runs: &Arc<[Span]>) {
        self.scattered.retain(|(other, _)| !Arc::ptr_eq(other, runs));
    }

    /// Some operation that protects pages.
    pub(super) fn any(&self) -> Option<Blocker<L>> {
        let receive = self.receives.values().find(|receive| receive.is_protected).cloned();
        receive.or_else(|| {
            self.sends
                .iter()
                .next()
                .map(|(&(start, end, _), label)| Blocker::send(start..end, label))
        })
    }

    pub(super) fn receive_in(&self, bytes: &Span) -> Option<Blocker<L>> {
        let last = self.receives.range(..bytes.end).next_back().map(|(_, receive)| receive);
        last.filter(|receive| overlap(&receive.bytes, bytes)).cloned().or_else(|| {
            self.scattered.iter().find_map(|(runs, label)| {
                let run = runs.get(runs.partition_point(|run| run.end <= bytes.start))?;
                overlap(run, bytes).then(|| Blocker {
                    label: label.clone(),
                    bytes: run.clone(),
                    is_receive: true,
                    is_protected: false,
                })
            })
        })
    }

    pub(super) fn send_in(&self, bytes: &Span) -> Option<Blocker<L>> {
        // Ruling a conflict out is a look-up; only naming one is a search.
        self.readers.runs(bytes.clone()).find(|(_, readers)| readers.holding > 0)?;
        self.sends.range(..(bytes.end, 0, 0)).rev().find_map(|(&(start, end, id), label)| {
            (id >= self.overtaken_below && end > bytes.start)
                .then(|| Blocker::send(start..end, label))
        })
    }
}
