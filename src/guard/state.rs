//! What the guard of one buffer knows, and the steps that its rulings and claims are made of.

use super::decision::{Blocker, Decision, Intent, Stance};
use super::memory::{Lapse, Memory, Protection, Refused, View};
use super::pages::{Page, Pages, Views};
use super::receives::{Receive, Receives};
use super::runs::Runs;
use super::sends::Sends;
use super::span::{Span, intersection, merged, pages_around, pages_within};

/// After this many diverts, an operation rejoins all that it can, to give their mappings back.
const DIVERTS_BEFORE_TIDYING: u32 = 64;
/// The pages of a sub-block are diverted in about this many steps, each of which takes a mapping.
const STEPS_OVER_ROWS: usize = 256;

/// How an operation may bring the wire view of diverted pages up to date.
#[derive(Debug, Clone)]
pub(crate) struct Refresh {
    /// The pages to rejoin. `None` if no page at all may be remapped, or have its writers held.
    pub(crate) rejoin: Option<Span>,
    /// Whether it will do to copy the operation's bytes from pages that stay diverted.
    pub(crate) may_copy: bool,
}

/// Which pages a receive closes: those that it shares with no other element, and a margin.
#[derive(Debug, Clone)]
pub(crate) struct Closing {
    /// The bytes that the buffer's elements take.
    pub(crate) in_use: usize,
    /// Pages that are closed too, unless they are diverted.
    pub(crate) margin: Span,
}

#[derive(Debug)]
pub(super) struct State<L> {
    pub(super) sends: Sends<L>,
    pub(super) receives: Receives<L>,
    pub(super) pages: Pages,
    /// How many runs of pages the receives have closed.
    pub(super) closed_runs: usize,
    /// The count of diverts when the buffer was last tidied.
    tidied_at: u32,
}

impl<L: Clone> State<L> {
    pub(super) fn new() -> Self {
        Self {
            sends: Sends::new(),
            receives: Receives::new(),
            pages: Pages::default(),
            closed_runs: 0,
            tidied_at: 0,
        }
    }

    /// An upper bound on the mappings that the buffer adds. Opening a range can split a mapping
    /// too, so each keeps two in reserve.
    #[inline]
    pub(super) fn mappings(&self) -> usize {
        self.pages.states().len() + 2 * (self.sends.distinct() + self.closed_runs)
    }

    /// Rules on an access to `bytes`, which `receive` writes, if any does.
    #[inline]
    pub(super) fn rule(
        &mut self,
        memory: &impl Memory,
        bytes: &Span,
        intent: Intent,
        stance: Stance,
        receive: Option<Blocker<L>>,
    ) -> Decision<L> {
        let blocker = receive.or_else(|| intent.writes().then(|| self.sends.holding(bytes))?);
        let overtaken = match (blocker, stance) {
            (None, _) if self.pages.states().len() == 0 => return Decision::Proceed,
            (None, _) => None,
            (Some(blocker), Stance::Report) if intent.writes() => return Decision::Report(blocker),
            (Some(send), Stance::Divert) if !send.is_receive => match self.overtake(memory) {
                Ok(()) => Some(send),
                Err(Refused) => return wait_instead(memory, send),
            },
            (Some(blocker), _) => return Decision::Wait(blocker),
        };
        let pages = pages_around(bytes, memory.page_size());
        let diverted = self.pages.divert(memory, pages.clone(), |page| is_in_the_way(page, intent));
        if matches!(diverted, Ok(true)) {
            self.divert_ahead(memory, &pages, intent);
        }
        match (diverted, overtaken) {
            (Ok(_), Some(send)) => Decision::Diverted(send),
            (Ok(true), None) => Decision::Beside,
            (Ok(false), None) => Decision::Proceed,
            (Err(Refused), _) => wait_instead(memory, self.any_protector()),
        }
    }

    /// An access between two rows is seldom the last, and there may be more rows than mappings. So
    /// the pages near `accessed` are opened with it, if they can be.
    fn divert_ahead(&mut self, memory: &impl Memory, accessed: &Span, intent: Intent) {
        let size = memory.page_size();
        let hulls = self.sends.scattered().chain(self.receives.rows());
        let hulls = hulls.map(|runs| pages_around(&runs.hull(), size));
        let hit = hulls.filter(|hull| !intersection(hull, accessed).is_empty());
        let Some(hull) = hit.max_by_key(Span::len) else { return };
        let step = hull.len().div_ceil(STEPS_OVER_ROWS).next_multiple_of(size);
        let near = intersection(&pages_around(accessed, step), &hull);

        let is_shut = |page: Page| is_in_the_way(page, intent) && !page.is_diverted();
        let (is_short, mut is_lapse) = (!memory.has_mappings_to_spare(), false);
        let shut = self.pages.select(near, is_shut);
        let chosen = some_pages(shut, size, |page| {
            let closer = |receive: &Receive<L>| !receive.closed.is_empty();
            if self.receives.find(page, |it| closer(it) && !it.runs.is_rows()).is_some() {
                return false;
            }
            // A page that holds nothing but a row stays closed while there are mappings for that.
            let is_own = self.receives.find(page, closer).is_some_and(|(key, row)| {
                let is_last = row.end == self.receives.get(key).runs.hull().end;
                row.start <= page.start && (page.end <= row.end || is_last)
            });
            is_lapse |= is_own && is_short;
            !is_own || is_short
        });
        if is_lapse {
            memory.report(Lapse::ReceiveNotClosed);
        }
        let _ = chosen
            .into_iter()
            .try_for_each(|run| self.pages.divert(memory, run, is_shut).map(drop));
    }

    fn any_protector(&self) -> Blocker<L> {
        let mut closers = self.receives.pending().filter(|(_, it)| !it.closed.is_empty());
        let receive = closers.next().map(|(_, it)| it.blocker(it.runs.first()));
        receive.or_else(|| self.sends.any()).expect("a protected page has an operation")
    }

    /// A span around `offset` in which `intent` needs no ruling. It is empty if it does there.
    pub(super) fn clear_span(&self, offset: usize, intent: Intent) -> Span {
        let (pages, page) = self.pages.states().run_around(offset);
        let (unsent, readers) = self.sends.readers_around(offset);
        let is_sent = intent.writes() && readers.holding > 0;
        let is_received = self.receives.find(&(offset..offset + 1), |_| true).is_some();
        if is_sent || is_received || is_in_the_way(page, intent) {
            return 0..0;
        }
        let clear = intersection(&self.receives.gap(offset), &pages);
        if intent.writes() { intersection(&clear, &unsent) } else { clear }
    }

    /// Lets writers past every send. Pages are copied only as they are written, so diverting them
    /// all is cheap, and spares the writer a second wait at the next range.
    pub(super) fn overtake(&mut self, memory: &impl Memory) -> Result<(), Refused> {
        let Some(start) = self.sends.holding_from() else { return Ok(()) };
        // A send may also protect the unused end of its last huge page.
        let sent = start..self.pages.states().extent().end;
        let pages = pages_around(&sent, memory.page_size());
        let is_sent = |page: &Span| !self.sends.is_unread(&page.clone().into());
        let is_protected = |page: Page| page.sends > 0 && !page.is_diverted();
        match self.sends.scattered().next() {
            None => _ = self.pages.divert(memory, pages, is_protected)?,
            Some(_) => divert_rows(&mut self.pages, memory, pages, is_protected, is_sent)?,
        }
        self.sends.overtake_all();
        Ok(())
    }

    /// Makes the wire view of `runs` show what the user view does, unless MPI still needs what
    /// is there.
    #[inline]
    pub(super) fn refresh(
        &mut self,
        memory: &impl Memory,
        runs: &Runs,
        terms: &Refresh,
    ) -> Result<(), Refused> {
        if self.pages.states().len() == 0 {
            return Ok(());
        }
        if let Some(pages) = terms.rejoin.clone() {
            let pages = if self.is_untidy(memory) { self.pages.states().extent() } else { pages };
            for run in self.pages.select(pages, Page::is_diverted) {
                // What cannot rejoin is left to the copy below.
                let _ = self.rejoin(memory, run);
            }
        }
        let diverted = self.pages.select(runs.hull(), Page::is_diverted);
        for piece in diverted.into_iter().filter(|piece| runs.find(piece).is_some()) {
            if !terms.may_copy {
                return Err(Refused);
            }
            write_back(memory, &self.sends, runs, piece)?;
        }
        Ok(())
    }

    /// Says so once, since tidying costs as much as the buffer has runs of pages.
    fn is_untidy(&mut self, memory: &impl Memory) -> bool {
        let diverts = self.pages.diverts().wrapping_sub(self.tidied_at);
        let is_untidy = diverts >= DIVERTS_BEFORE_TIDYING.max(self.sends.distinct() as u32)
            || (diverts > 0 && !memory.has_mappings_to_spare());
        if is_untidy {
            self.tidied_at = self.pages.diverts();
        }
        is_untidy
    }

    /// It holds writers for a moment, so it runs only when an operation starts: then the buffer
    /// is borrowed, and no `&mut [T]` of it is alive.
    fn rejoin(&mut self, memory: &impl Memory, run: Span) -> Result<(), Refused> {
        let Self { sends, receives, pages, .. } = self;
        // Rejoining would close a receive's page again, under a slice that is beside it.
        let is_closed = pages.states().runs(run.clone()).any(|(_, page)| page.receives > 0);
        let is_written = receives.find(&run, |receive| receive.is_direct).is_some();
        let is_read = sends.readers(run.clone()).any(|(_, readers)| readers.overtaken > 0);
        if is_closed || is_written || is_read || !memory.serves_faults() {
            return Err(Refused);
        }
        pages.rejoin(memory, run.clone(), || write_back(memory, sends, &run.clone().into(), run))
    }

    /// Closes pages for the receive with `key`, or none.
    pub(super) fn close(
        &mut self,
        memory: &impl Memory,
        key: usize,
        closing: &Closing,
    ) -> Result<(), Refused> {
        let mut spans = self.pages.select(closing.margin.clone(), |page| !page.is_diverted());
        for run in self.receives.get(key).runs.iter() {
            let unused = run.end..run.end.next_multiple_of(memory.page_size());
            // Elements that were truncated may still be in flight, and are read when that ends.
            let is_last = run.end >= closing.in_use
                && !unused.is_empty()
                && self.sends.is_unread(&unused.clone().into())
                && self.receives.find(&unused, |_| true).is_none();
            let end = if is_last { unused.end } else { run.end };
            let own = pages_within(&(run.start..end), memory.page_size());
            spans.extend(Some(own).filter(|own| !own.is_empty()));
        }
        for pages in merged(spans) {
            let covered = match memory.has_mappings_to_spare() {
                true => self.pages.cover(memory, pages.clone(), Page::RECEIVE),
                false => Err(Refused),
            };
            if covered.is_err() {
                self.open(memory, key);
                memory.report(Lapse::ReceiveNotClosed);
                return Err(Refused);
            }
            self.receives.get_mut(key).closed.push(pages);
            self.closed_runs += 1;
        }
        Ok(())
    }

    #[inline]
    pub(super) fn open(&mut self, memory: &impl Memory, key: usize) {
        let receive = self.receives.get_mut(key);
        if receive.closed.is_empty() {
            return;
        }
        for pages in receive.closed.drain(..) {
            self.pages.uncover(memory, pages, Page::RECEIVE);
            self.closed_runs -= 1;
        }
        // Another receive's margin may cover these elements. On a diverted page, no view could
        // then read them.
        for diverted in self.pages.select(receive.runs.hull(), Page::is_diverted) {
            for piece in receive.runs.within(diverted) {
                self.pages.open_diverted(memory, pages_around(&piece, memory.page_size()));
            }
        }
    }

    /// Copies what a direct receive wrote to the pages that do not show it.
    #[inline]
    pub(super) fn show(&self, memory: &impl Memory, key: usize) {
        let receive = self.receives.get(key);
        if !receive.is_direct || self.pages.states().len() == 0 {
            return;
        }
        let views = Views { pages: Some(&self.pages), writes: true };
        for diverted in self.pages.select(receive.runs.hull(), Page::is_diverted) {
            for arrived in receive.runs.within(diverted) {
                views.for_each_piece(arrived, |view, piece| memory.copy_to(view, piece));
            }
        }
    }
}

/// Those pages of `runs` that are `chosen`, as runs.
fn some_pages(runs: Vec<Span>, size: usize, chosen: impl FnMut(&Span) -> bool) -> Vec<Span> {
    let pages = runs.into_iter().flat_map(|run| run.step_by(size)).map(|at| at..at + size);
    merged(pages.filter(chosen).collect())
}

/// Diverts the `chosen` of the `pages` that rows are sent from. A receive between the rows keeps
/// the pages that it has closed, unless something `is_sent` from them.
pub(super) fn divert_rows(
    table: &mut Pages,
    memory: &impl Memory,
    pages: Span,
    chosen: impl Fn(Page) -> bool,
    is_sent: impl FnMut(&Span) -> bool,
) -> Result<(), Refused> {
    table.divert(memory, pages.clone(), |page| chosen(page) && page.receives == 0)?;
    let closed = table.select(pages, |page| chosen(page) && page.receives > 0);
    let mut sent = some_pages(closed, memory.page_size(), is_sent).into_iter();
    sent.try_for_each(|run| table.divert(memory, run, &chosen).map(drop))
}

/// For an access that could not be diverted.
#[cold]
fn wait_instead<L>(memory: &impl Memory, blocker: Blocker<L>) -> Decision<L> {
    memory.report(Lapse::AccessNotDiverted);
    Decision::Wait(blocker)
}

fn is_in_the_way(page: Page, intent: Intent) -> bool {
    match intent {
        Intent::Read => page.protection() == Protection::Closed,
        Intent::Write => page.protection() != Protection::Open,
        Intent::Send | Intent::Receive => false,
    }
}

/// Copies what was written to `runs`, among the diverted `bytes`, to the wire view. Where a send
/// reads that, they must be the same already.
fn write_back<L: Clone>(
    memory: &impl Memory,
    sends: &Sends<L>,
    runs: &Runs,
    bytes: Span,
) -> Result<(), Refused> {
    for written in memory.written(pages_around(&bytes, memory.page_size())) {
        let stale = runs.within(intersection(&written, &bytes));
        for (piece, readers) in stale.flat_map(|stale| sends.readers(stale)) {
            if readers.holding + readers.overtaken == 0 {
                memory.copy_to(View::Wire, piece);
            } else if !memory.views_agree(piece) {
                return Err(Refused);
            }
        }
    }
    Ok(())
}
