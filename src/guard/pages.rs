//! The state of each page of a buffer, kept equal to what the hardware enforces.

use super::steps::Steps;
use super::{Memory, Protection, Refused, Span};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Page {
    /// Operations that read this page through the wire view.
    pub(super) sends: i32,
    /// Operations that write it there.
    pub(super) receives: i32,
    pub(super) diverted: bool,
}

impl Page {
    pub(super) const SEND: Self = Self { sends: 1, receives: 0, diverted: false };
    pub(super) const RECEIVE: Self = Self { sends: 0, receives: 1, diverted: false };

    pub(super) fn protection(self) -> Protection {
        match self {
            Self { diverted: true, .. } => Protection::Open,
            Self { receives: 1.., .. } => Protection::Closed,
            Self { sends: 1.., .. } => Protection::ReadOnly,
            _ => Protection::Open,
        }
    }

    fn plus(self, times: i32, user: Self) -> Self {
        Self {
            sends: self.sends + times * user.sends,
            receives: self.receives + times * user.receives,
            ..self
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Pages {
    pub(super) states: Steps<Page>,
    /// Threads that were told to retry a fault on an open page since the protection last changed.
    excused: Vec<usize>,
}

impl Pages {
    /// Adds a user to `pages` and protects them, or changes nothing.
    pub(super) fn cover(
        &mut self,
        memory: &impl Memory,
        pages: Span,
        user: Page,
    ) -> Result<(), Refused> {
        self.excused.clear();
        let protected =
            self.changes(pages.clone(), 1, user).try_for_each(|(run, to)| memory.protect(run, to));
        match protected {
            Ok(()) => self.states.update(pages, |page| page.plus(1, user)),
            Err(Refused) => self.restore(memory, pages),
        }
        protected
    }

    pub(super) fn uncover(&mut self, memory: &impl Memory, pages: Span, user: Page) {
        self.excused.clear();
        self.changes(pages.clone(), -1, user).for_each(|(run, to)| memory.restore(run, to));
        self.states.update(pages, |page| page.plus(-1, user));
    }

    fn changes(
        &self,
        pages: Span,
        times: i32,
        user: Page,
    ) -> impl Iterator<Item = (Span, Protection)> {
        self.states.runs(pages).filter_map(move |(run, page)| {
            let protection = page.plus(times, user).protection();
            (protection != page.protection()).then_some((run, protection))
        })
    }

    /// Diverts those of `pages` that are `chosen`, and says whether there were any.
    pub(super) fn divert(
        &mut self,
        memory: &impl Memory,
        pages: Span,
        chosen: impl Fn(Page) -> bool,
    ) -> Result<bool, Refused> {
        let runs = self.select(pages, |page| !page.diverted && chosen(page));
        for run in &runs {
            self.excused.clear();
            memory.divert(run.clone())?;
            self.states.update(run.clone(), |page| Page { diverted: true, ..page });
        }
        Ok(!runs.is_empty())
    }

    /// Rejoins a diverted run once `write_back` has brought the wire view up to date.
    pub(super) fn rejoin(
        &mut self,
        memory: &impl Memory,
        run: Span,
        write_back: impl FnOnce() -> Result<(), Refused>,
    ) -> Result<(), Refused> {
        // A write between the copy and the new mapping would be lost, so writers are held.
        let rejoined = self
            .freeze(memory, run.clone())
            .and_then(|()| write_back())
            .and_then(|()| memory.rejoin(run.clone()));
        if rejoined.is_ok() {
            self.states.update(run.clone(), |page| Page { diverted: false, ..page });
        }
        self.restore(memory, run);
        rejoined
    }

    /// Holds writers off `pages` until `restore`, which must come under the same lock.
    pub(super) fn freeze(&mut self, memory: &impl Memory, pages: Span) -> Result<(), Refused> {
        self.excused.clear();
        let open = self.select(pages, |page| page.protection() == Protection::Open);
        open.into_iter().try_for_each(|run| memory.protect(run, Protection::ReadOnly))
    }

    pub(super) fn restore(&self, memory: &impl Memory, pages: Span) {
        self.states.runs(pages).for_each(|(run, page)| memory.restore(run, page.protection()));
    }

    /// The longest runs within `span` whose pages are all `chosen`.
    pub(super) fn select(&self, span: Span, chosen: impl Fn(Page) -> bool) -> Vec<Span> {
        let mut runs: Vec<Span> = Vec::new();
        for (run, _) in self.states.runs(span).filter(|(_, page)| chosen(*page)) {
            match runs.last_mut() {
                Some(last) if last.end == run.start => last.end = run.end,
                _ => runs.push(run),
            }
        }
        runs
    }

    /// Whether `thread` may retry a fault on a page that allows the access.
    ///
    /// The first such fault may have been taken just before the protection was lifted. A second
    /// one with no change in between cannot have been, and is a real crash.
    pub(super) fn excuse(&mut self, thread: usize) -> bool {
        let first = !self.excused.contains(&thread);
        if first {
            self.excused.push(thread);
        }
        first
    }
}
