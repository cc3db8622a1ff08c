//! The bytes that an operation claims.

use std::sync::Arc;

use super::rows::Rows;
use super::span::{Span, intersection};

/// Spans that are not empty, in ascending order and apart. There is at least one.
#[derive(Debug, Clone)]
pub(crate) enum Runs {
    One(Span),
    Many(Arc<[Span]>),
    /// For a large sub-block. Each is searched on its own, so a buffer should have few.
    Rows(Arc<Rows>),
}

impl From<Span> for Runs {
    #[inline]
    fn from(bytes: Span) -> Self {
        Self::One(bytes)
    }
}

impl Runs {
    #[inline]
    pub(super) fn is_rows(&self) -> bool {
        matches!(self, Self::Rows(_))
    }

    #[inline]
    fn count(&self) -> usize {
        match self {
            Self::One(_) => 1,
            Self::Many(runs) => runs.len(),
            Self::Rows(rows) => rows.count(),
        }
    }

    #[inline]
    fn get(&self, index: usize) -> Option<Span> {
        match self {
            Self::One(run) => (index == 0).then(|| run.clone()),
            Self::Many(runs) => runs.get(index).cloned(),
            Self::Rows(rows) => rows.get(index),
        }
    }

    /// How many end at `offset` or before.
    #[inline]
    fn ended_by(&self, offset: usize) -> usize {
        match self {
            Self::One(run) => usize::from(run.end <= offset),
            Self::Many(runs) => runs.partition_point(|run| run.end <= offset),
            Self::Rows(rows) => rows.ended_by(offset),
        }
    }

    #[inline]
    pub(super) fn first(&self) -> Span {
        self.get(0).unwrap_or_default()
    }

    /// From the first byte to the last.
    #[inline]
    pub(crate) fn hull(&self) -> Span {
        self.first().start..self.get(self.count() - 1).unwrap_or_default().end
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = Span> {
        (0..).map_while(|index| self.get(index))
    }

    /// The first run that holds any of `bytes`, which are not empty.
    #[inline]
    pub(super) fn find(&self, bytes: &Span) -> Option<Span> {
        self.get(self.ended_by(bytes.start)).filter(|run| run.start < bytes.end)
    }

    /// Those of `bytes` that are in a run.
    pub(super) fn within(&self, bytes: Span) -> impl Iterator<Item = Span> {
        let runs = (self.ended_by(bytes.start)..).map_while(|index| self.get(index));
        runs.map(move |run| intersection(&run, &bytes)).take_while(|piece| !piece.is_empty())
    }

    /// The run or the gap that holds `offset`, and whether it is a run.
    #[inline]
    pub(super) fn around(&self, offset: usize) -> (Span, bool) {
        let index = self.ended_by(offset);
        match self.get(index) {
            Some(run) if run.start <= offset => (run, true),
            next => {
                let previous = index.checked_sub(1).and_then(|index| self.get(index));
                (previous.map_or(0, |run| run.end)..next.map_or(usize::MAX, |run| run.start), false)
            }
        }
    }

    /// Whether some byte is in both.
    pub(crate) fn meets(&self, other: &Self) -> bool {
        if let (Self::Rows(own), Self::Rows(other)) = (self, other)
            && own.is_beside(other)
        {
            return false;
        }
        let (fewer, more) =
            if self.count() < other.count() { (self, other) } else { (other, self) };
        fewer.within(more.hull()).any(|run| more.find(&run).is_some())
    }
}
