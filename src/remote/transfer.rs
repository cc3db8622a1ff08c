//! Puts, gets, accumulates and atomics: check the arguments, lend the local part, and use the link.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::arithmetic::{Fetch, Number};
use super::by_mpi::ByMpi;
use super::link::Link;
use super::locks::Held;
use super::mapped::Touch;
use super::member::Member;
use super::motion::Motion;
use super::phase::Phase;
use crate::check::{self, Use};
use crate::config::OnConflict;
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::label::{Call, Label, Peers};
use crate::lease::{Part, Selection};
use crate::progress::{Family, Handle, Launch, Plan, enter, launch};
use crate::wire::Permit;

/// One rank's elements, while the phase or a lock lets this rank use them.
#[derive(Clone, Copy)]
pub(crate) struct Remote<'m> {
    member: &'m Member,
    rank: usize,
    /// What may be done: `Reading`, `Writing` or `Atomic`.
    rights: Phase,
    /// No other rank may use the elements meanwhile.
    is_exclusive: bool,
}

impl<'m> Remote<'m> {
    /// # Safety
    /// For as long as the value or a copy is used, the window must be in the phase `rights`, or this
    /// rank must hold a lock on `rank` that gives as much.
    #[inline]
    pub(crate) unsafe fn new(
        member: &'m Member,
        rank: usize,
        rights: Phase,
        is_exclusive: bool,
    ) -> Self {
        Self { member, rank, rights, is_exclusive }
    }

    #[inline]
    pub(crate) fn member(&self) -> &'m Member {
        self.member
    }

    #[inline]
    pub(crate) fn rank(&self) -> usize {
        self.rank
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.member.lens[self.rank]
    }

    /// Starts to move elements between `local` and `remote`.
    ///
    /// # Safety
    /// `local` must be elements of the window's type. An arithmetic must be for that type.
    pub(crate) unsafe fn start(
        &self,
        call: Call,
        motion: Motion,
        local: &mut Part<'_>,
        remote: &Selection<'_>,
    ) -> Result<Handle> {
        let (permit, rank, is_get) = (enter()?, self.rank, matches!(motion, Motion::Get));
        let is_allowed = match motion {
            Motion::Put => self.rights == Phase::Writing,
            Motion::Get => self.rights != Phase::Atomic,
            Motion::Accumulate(_) => self.rights != Phase::Reading,
        };
        assert!(is_allowed && remote.hull().end <= self.len() && local.role().writes() == is_get);
        let (here, there) = (local.count(), remote.count());
        ensure!(
            here == there,
            InvalidLength,
            "{} has {here} elements on this rank, but {there} in the window of rank {rank}",
            call.name
        );
        let repeat = if is_get || remote.is_range() { None } else { first_repeat(remote) };
        if let (Some(index), Motion::Put) = (repeat, motion) {
            let name = call.name;
            let message =
                format_args!("{name} would write the element {index} of rank {rank} twice");
            return Err(Error::new(ErrorKind::Overlap, message));
        }
        if here == 0 {
            return Ok(Handle::complete());
        }
        let started = match &self.member.link {
            Link::Mapped(link) => {
                let touch = match motion {
                    Motion::Get if self.rights == Phase::Reading => Touch::ReadSettled,
                    Motion::Get => Touch::Read,
                    Motion::Put => Touch::Write,
                    Motion::Accumulate(arithmetic) => Touch::Combine(arithmetic.combine),
                };
                // SAFETY: it is in bounds and allowed, and the part or its lease has as many
                // elements. A slice of a window's elements is alive only while no one may write them.
                let copy = |local: *mut u8| unsafe { link.transfer(touch, rank, remote, local) };
                match local.plain_address() {
                    Some(address) => {
                        copy(address);
                        Ok(Handle::complete())
                    }
                    None => self.launch(&permit, call, local, &mut |launch| {
                        copy(if is_get { launch.output() } else { launch.input() }.cast());
                        Ok(())
                    }),
                }
            }
            Link::ByMpi(link) => {
                self.launch(&permit, call, local, &mut |launch| {
                    // Only now, since lending the part may have had to wait for another rank.
                    let _turn = self.take_turn(link, &permit, false, call)?;
                    // SAFETY: it is in bounds and allowed, and the plan has the elements lie end to end.
                    unsafe { link.start(launch, motion, (rank, remote), repeat.is_some()) }
                })
            }
        };
        started.inspect(|_| self.tell_check(&permit, call, motion, remote))
    }

    /// The lock that an atomic needs, where the library's compare-and-swap ignores the others.
    fn take_turn(
        &self,
        link: &ByMpi,
        permit: &Permit,
        is_exclusive: bool,
        call: Call,
    ) -> Result<Option<Held<'m>>> {
        let is_needed = self.rights == Phase::Atomic && link.needs_lock_for_atomics();
        let take = || permit.set_aside(|| self.member.lock(self.rank, is_exclusive, false, call));
        is_needed.then(take).transpose()
    }

    #[inline(never)]
    fn launch(
        &self,
        permit: &Permit,
        call: Call,
        local: &mut Part<'_>,
        start: &mut dyn FnMut(&mut Launch<'_>) -> Result<()>,
    ) -> Result<Handle> {
        let plan = Plan {
            label: Label { call, peers: Peers::Window(self.rank as mpi::Rank) },
            // Like a send, it has no status and cannot be cancelled.
            family: Family::Send,
            layout: self.member.layout,
            takes_displacements: [false; 2],
            blocks: [0; 2],
            is_reduction: false,
            is_limited: true,
        };
        if local.loan().is_some_and(|loan| loan.region.policy() == OnConflict::Abort) {
            self.member.has_watched_buffers.store(true, Ordering::Relaxed);
        }
        match local.role().writes() {
            true => launch(permit, &plan, None, Some(local), start),
            false => launch(permit, &plan, Some(local), None, start),
        }
    }

    #[inline]
    fn tell_check(&self, permit: &Permit, call: Call, motion: Motion, remote: &Selection<'_>) {
        let Some(watch) = &self.member.watch else { return };
        let kind = match (self.rights, motion) {
            (Phase::Writing, Motion::Get) => Use::Read,
            (Phase::Writing, Motion::Put) => Use::Write,
            (Phase::Writing, Motion::Accumulate(_)) => Use::Update,
            (Phase::Atomic, _) => return check::note_talk(),
            _ => return,
        };
        watch.note(permit, (self.rank, self.is_exclusive), call, kind, runs(remote));
    }

    /// Returns once this rank's operations have taken effect there.
    #[inline]
    pub(crate) fn flush(&self) -> Result<()> {
        self.member.flush(Some(self.rank))
    }

    /// # Safety
    /// The window's elements must be `number`s.
    #[inline]
    pub(crate) unsafe fn fetch(&self, fetch: Fetch, number: Number, index: usize) -> Result<u64> {
        let (permit, rank, len) = (enter()?, self.rank, self.len());
        assert!(self.rights == Phase::Atomic);
        ensure!(
            index < len,
            OutOfBounds,
            "the index {index} is out of bounds for the {len} elements of rank {rank}"
        );
        check::note_talk();
        // SAFETY: it is in bounds and allowed, and the caller's promise.
        let old = unsafe {
            match &self.member.link {
                Link::Mapped(link) => Ok(link.fetch(fetch, number, rank, index)),
                Link::ByMpi(link) => {
                    let is_exclusive = matches!(fetch, Fetch::CompareAndSwap { .. });
                    let _turn =
                        self.take_turn(link, &permit, is_exclusive, Call::here("an atomic"))?;
                    link.fetch(&permit, fetch, rank, index)
                }
            }
        };
        check::note_talk();
        old
    }
}

impl Member {
    /// Returns once this rank's operations have taken effect at `rank`, or at all.
    #[inline]
    pub(crate) fn flush(&self, rank: Option<usize>) -> Result<()> {
        let permit = enter()?;
        self.watch.iter().for_each(|watch| watch.complete(&permit, rank));
        self.complete(rank)
    }
}

fn runs(selection: &Selection<'_>) -> Vec<Range<usize>> {
    let mut runs = Vec::new();
    let _ = selection.try_for_each_run(|run| {
        runs.push(run);
        Ok::<(), ()>(())
    });
    runs
}

/// An element that is in `selection` twice.
fn first_repeat(selection: &Selection<'_>) -> Option<usize> {
    let mut end = 0;
    let ascends = |run: Range<usize>| {
        (run.start >= std::mem::replace(&mut end, run.end)).then_some(()).ok_or(())
    };
    selection.try_for_each_run(ascends).err()?;
    let mut runs = runs(selection);
    runs.sort_unstable_by_key(|run| run.start);
    runs.windows(2).find(|pair| pair[1].start < pair[0].end).map(|pair| pair[1].start)
}
