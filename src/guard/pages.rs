//! The state of each page of a buffer, kept equal to what the hardware enforces.

use super::memory::{Memory, Protection, Refused, View};
use super::span::Span;
use super::steps::Steps;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Page {
    /// Operations that read this page through the wire view.
    pub(super) sends: i32,
    /// Receives that have closed it.
    pub(super) receives: i32,
    /// It was closed, and has been opened for an access beside the receives.
    is_opened: bool,
    /// The number of the divert that gave the user view its own page, or 0. The kernel may keep
    /// two diverts as two mappings even where they touch, so they are told apart here too.
    divert: u32,
}

impl Page {
    const IDLE: Self = Self { sends: 0, receives: 0, is_opened: false, divert: 0 };
    pub(super) const SEND: Self = Self { sends: 1, ..Self::IDLE };
    pub(super) const RECEIVE: Self = Self { receives: 1, ..Self::IDLE };

    pub(super) fn is_diverted(self) -> bool {
        self.divert > 0
    }

    pub(super) fn protection(self) -> Protection {
        match self {
            Self { receives: 1.., is_opened: false, .. } => Protection::Closed,
            Self { sends: 1.., divert: 0, .. } => Protection::ReadOnly,
            _ => Protection::Open,
        }
    }

    fn plus(self, user: Self) -> Self {
        let is_opened = self.is_opened && user.receives == 0;
        let (sends, receives) = (self.sends + user.sends, self.receives + user.receives);
        Self { sends, receives, is_opened, ..self }
    }

    fn minus(self, user: Self) -> Self {
        let (sends, receives) = (self.sends - user.sends, self.receives - user.receives);
        Self { sends, receives, is_opened: self.is_opened && receives > 0, ..self }
    }
}

#[derive(Debug, Default)]
pub(super) struct Pages {
    states: Steps<Page>,
    /// Threads that were told to retry a fault on an open page since the protection last changed.
    excused: Vec<usize>,
    diverts: u32,
}

/// Says through which view each byte of a buffer can be reached without a fault.
pub(crate) struct Views<'a> {
    pub(super) pages: Option<&'a Pages>,
    pub(super) writes: bool,
}

impl Views<'_> {
    fn view(&self, page: Page) -> View {
        match page.protection() {
            Protection::Open => View::User,
            Protection::ReadOnly if !self.writes => View::User,
            _ if page.is_diverted() => View::Closed,
            _ => View::Wire,
        }
    }

    /// Whether the user view will do for all of `bytes`.
    #[inline]
    pub(crate) fn is_all_user(&self, bytes: &Span) -> bool {
        self.pages.filter(|pages| pages.states.len() > 0).is_none_or(|pages| {
            pages.states.runs(bytes.clone()).all(|(_, page)| self.view(page) == View::User)
        })
    }

    /// Calls `visit` with each piece of `bytes`, in order.
    pub(crate) fn for_each_piece(&self, bytes: Span, mut visit: impl FnMut(View, Span)) {
        match self.pages {
            Some(pages) => {
                pages.states.runs(bytes).for_each(|(piece, page)| visit(self.view(page), piece));
            }
            None => visit(View::User, bytes),
        }
    }
}

impl Pages {
    #[inline]
    pub(super) fn states(&self) -> &Steps<Page> {
        &self.states
    }

    /// How many diverts there have been.
    pub(super) fn diverts(&self) -> u32 {
        self.diverts
    }

    /// Adds a user to `pages` and protects them, or changes nothing.
    pub(super) fn cover(
        &mut self,
        memory: &impl Memory,
        pages: Span,
        user: Page,
    ) -> Result<(), Refused> {
        let changes = || self.changes(pages.clone(), |page| page.plus(user));
        if changes().next().is_some() && !memory.serves_faults() {
            return Err(Refused);
        }
        let protected = changes().try_for_each(|(run, to)| memory.protect(run, to));
        self.excused.clear();
        match protected {
            Ok(()) => self.states.update(pages, |page| page.plus(user)),
            Err(Refused) => self.restore(memory, pages),
        }
        protected
    }

    pub(super) fn uncover(&mut self, memory: &impl Memory, pages: Span, user: Page) {
        self.excused.clear();
        let changes = self.changes(pages.clone(), |page| page.minus(user));
        changes.for_each(|(run, to)| memory.restore(run, to));
        self.states.update(pages, |page| page.minus(user));
    }

    /// Opens those of `pages` that are diverted, though receives have closed them.
    pub(super) fn open_diverted(&mut self, memory: &impl Memory, pages: Span) {
        let is_shut = |page: Page| page.is_diverted() && page.protection() == Protection::Closed;
        for run in self.select(pages, is_shut) {
            memory.restore(run.clone(), Protection::Open);
            self.states.update(run, |page| Page { is_opened: true, ..page });
        }
    }

    fn changes(
        &self,
        pages: Span,
        change: impl Fn(Page) -> Page,
    ) -> impl Iterator<Item = (Span, Protection)> {
        self.states.runs(pages).filter_map(move |(run, page)| {
            let protection = change(page).protection();
            (protection != page.protection()).then_some((run, protection))
        })
    }

    /// Opens those of `pages` that are `chosen`, diverted, and says whether any had to change.
    pub(super) fn divert(
        &mut self,
        memory: &impl Memory,
        pages: Span,
        chosen: impl Fn(Page) -> bool,
    ) -> Result<bool, Refused> {
        let is_closed = |page: Page| page.protection() == Protection::Closed;
        let closed =
            self.select(pages.clone(), |it| it.is_diverted() && is_closed(it) && chosen(it));
        for run in &closed {
            self.excused.clear();
            memory.protect(run.clone(), Protection::Open)?;
            self.states.update(run.clone(), |page| Page { is_opened: true, ..page });
        }
        let shared = self.select(pages, |page| !page.is_diverted() && chosen(page));
        for run in shared.iter().flat_map(|run| between_seams(memory, run.clone())) {
            self.excused.clear();
            memory.divert(run.clone())?;
            self.diverts = self.diverts.wrapping_add(1).max(1);
            let divert = self.diverts;
            let opened = |page: Page| Page { divert, is_opened: page.receives > 0, ..page };
            self.states.update(run, opened);
        }
        Ok(!closed.is_empty() || !shared.is_empty())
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
            .and_then(|()| self.share_again(memory, run.clone()));
        self.restore(memory, run);
        rejoined
    }

    fn share_again(&mut self, memory: &impl Memory, run: Span) -> Result<(), Refused> {
        for piece in between_seams(memory, run) {
            memory.rejoin(piece.clone())?;
            self.states.update(piece, |page| Page { divert: 0, ..page });
        }
        Ok(())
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
    #[inline]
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

/// Cuts `pages` into pieces that can each be remapped in one step, which happens or does not.
fn between_seams(memory: &impl Memory, mut pages: Span) -> impl Iterator<Item = Span> {
    std::iter::from_fn(move || {
        let start = pages.start;
        (start < pages.end).then(|| {
            pages.start = memory.seam_after(start).min(pages.end);
            start..pages.start
        })
    })
}
