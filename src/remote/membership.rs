//! A window with its buffer, as the program holds it. It keeps the protection of the pages in step
//! with the phase, and leaves the window when it is dropped.

use std::panic::Location;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

use mpi::traits::Communicator;

use super::creation::{check_any_bytes_are_valid, create, decline};
use super::departure::{Departure, Reason};
use super::gathering::gather_on;
use super::link::Link;
use super::meeting::Failure;
use super::member::Member;
use super::phase::Phase;
use super::registry;
use crate::element::MessageType;
use crate::error::{BufferError, Result, ensure};
use crate::guard::Protection;
use crate::label::Call;
use crate::lease::{Exhibit, Rule};
use crate::progress::{enter, expect_faults};
use crate::sys::{self, lock};
use crate::vec::GuardedVec;
use crate::wire::{Comm, Layout, library};

type Refusal<T> = BufferError<GuardedVec<T>>;

pub(crate) struct Membership<T> {
    seat: Seat,
    /// Nothing uses it but through `start`, so its memory stays where it is.
    buffer: GuardedVec<T>,
    start: NonNull<T>,
}

// SAFETY: the pointer is the buffer's.
unsafe impl<T: Send> Send for Membership<T> {}
// SAFETY: under `&self`, only a lock gives a mutable slice, as an `RwLock` does.
unsafe impl<T: Send + Sync> Sync for Membership<T> {}

/// What does not depend on the element type.
struct Seat {
    member: Arc<Member>,
    /// `None` if the pages are never protected.
    pages: Option<Mutex<Pages>>,
    /// The buffer's pointer has been handed out.
    is_exposed: bool,
    /// What the other ranks are told when this is dropped.
    departure: Departure,
}

struct Pages {
    exhibit: Exhibit,
    rule: Rule,
    /// How many locks give a slice.
    slices: usize,
}

impl<T: MessageType> Membership<T> {
    /// It starts in the local phase.
    #[track_caller]
    pub(crate) fn new(
        mut buffer: GuardedVec<T>,
        comm: &(impl Communicator + ?Sized),
    ) -> Result<Self, Refusal<T>> {
        match Self::join(&mut buffer, comm) {
            Ok((seat, start)) => Ok(Self { seat, buffer, start }),
            Err(error) => Err(BufferError::new(error, buffer)),
        }
    }

    #[track_caller]
    fn join(
        buffer: &mut GuardedVec<T>,
        comm: &(impl Communicator + ?Sized),
    ) -> Result<(Seat, NonNull<T>)> {
        let ours = Comm::of(&enter()?, comm)?;
        ensure!(
            !ours.is_inter(),
            Unsupported,
            "a window is not available on an inter-communicator"
        );
        let gather = gather_on("Window::new", comm)?;
        let (layout, start, exhibit) = Self::prepare(buffer).inspect_err(|_| decline(&gather))?;
        let region = exhibit.as_ref().map(Exhibit::region);
        // SAFETY: the buffer has that many elements, and any bytes are valid for them.
        let member = unsafe { create((&ours, &gather), layout, region, buffer.len()) }?;
        let rule = Rule {
            protection: Protection::Open,
            phase: Phase::Local.name(),
            since: Location::caller(),
        };
        let pages = exhibit.map(|exhibit| Mutex::new(Pages { exhibit, rule, slices: 0 }));
        let departure = Departure::of(member.rank, Reason::Dropped);
        Ok((Seat { member, pages, is_exposed: false, departure }, start))
    }

    /// What can fail on this rank alone.
    #[track_caller]
    fn prepare(
        buffer: &mut GuardedVec<T>,
    ) -> Result<(&'static Layout, NonNull<T>, Option<Exhibit>)> {
        check_any_bytes_are_valid::<T>()?;
        let layout = Layout::of::<T>(&enter()?)?;
        layout.check_receivable()?;
        let (start, exhibit) = buffer.exhibit()?;
        Ok((layout, start, exhibit))
    }

    #[inline]
    pub(crate) fn member(&self) -> &Member {
        &self.seat.member
    }

    /// This rank's elements, which only the phase or a lock can make usable.
    #[inline]
    pub(crate) fn elements(&self) -> NonNull<[T]> {
        NonNull::slice_from_raw_parts(self.start, self.buffer.len())
    }

    /// As [`GuardedVec::as_ptr`]. Only in the local phase.
    pub(crate) fn expose(&self) -> *const T {
        self.buffer.as_ptr()
    }

    /// Changes the phase, or leaves the window.
    pub(crate) fn begin(mut self, phase: Phase, call: Call) -> Result<Self, Refusal<T>> {
        match self.seat.begin(phase, call) {
            Ok(()) => Ok(self),
            Err(failure) => Err(self.give_up(failure)),
        }
    }

    pub(crate) fn close(mut self, call: Call) -> Result<GuardedVec<T>, Refusal<T>> {
        match self.seat.close(call) {
            Ok(()) => Ok(self.buffer),
            Err(failure) => Err(self.give_up(failure)),
        }
    }

    /// Other ranks may still use the window's memory, so the program gets a copy.
    #[cold]
    fn give_up(mut self, (error, departure): Failure) -> Refusal<T> {
        self.seat.departure = departure;
        let mut copy = GuardedVec::<T>::zeroed(self.buffer.len());
        copy.set_on_conflict(self.buffer.on_conflict());
        // SAFETY: it has as many elements as the window, and any bytes are valid for them.
        unsafe {
            self.seat.copy_out(self.start.as_ptr().cast(), copy.as_mut_slice().as_mut_ptr().cast())
        };
        BufferError::new(error, copy)
    }

    /// Opens the pages as a lock that gives a slice allows, or with `None`, ends that.
    #[inline]
    pub(crate) fn note_slice(&self, is_mutable: Option<bool>) {
        // Protecting takes far longer than the lock, and without a raw pointer there is no need.
        if self.seat.is_exposed && !sys::is_forked_child() {
            self.seat.pages.iter().for_each(|pages| lock(pages).note_slice(is_mutable));
        }
    }
}

impl Seat {
    fn begin(&mut self, phase: Phase, call: Call) -> Result<(), Failure> {
        let by_mpi = if let Link::ByMpi(link) = &self.member.link { Some(link) } else { None };
        let mut pages = self.pages.as_ref().filter(|_| !sys::is_forked_child()).map(lock);
        self.is_exposed = pages.as_ref().is_some_and(|it| it.exhibit.region().is_exposed());
        let rule = pages.as_ref().map(|it| it.rule_for(phase, call));
        // Another rank may be in the new phase as soon as this one has arrived.
        if let (Some(pages), Some(rule)) = (&mut pages, rule)
            && rule.protection as u8 > pages.rule.protection as u8
        {
            enter().iter().for_each(expect_faults);
            pages.impose(rule);
        }
        by_mpi
            .filter(|_| phase != Phase::Local && !sys::is_forked_child())
            .inspect(|link| link.set_busy(true));
        self.member.meet(phase, call)?;
        by_mpi.inspect(|link| link.set_busy(phase != Phase::Local));
        pages.iter_mut().zip(rule).for_each(|(pages, rule)| pages.impose(rule));
        Ok(())
    }

    /// Once it has succeeded, no rank uses the elements again.
    fn close(&mut self, call: Call) -> Result<(), Failure> {
        let member = &self.member;
        member.meet(Phase::Closed, call)?;
        if !member.is_mapped() {
            // A rank may have given the first meeting up after it had arrived, and would not free.
            member.meet(Phase::Closed, call)?;
            // SAFETY: the handle is being consumed.
            let freed = enter().and_then(|permit| unsafe { member.free(&permit) });
            freed.map_err(|error| (error, Departure::of(member.rank, Reason::Failed)))?;
        }
        *lock(&member.elements) = None;
        Ok(())
    }

    /// Copies this rank's elements, which are at `user`, whatever other ranks are doing to them.
    ///
    /// # Safety
    /// `target` must be room for them.
    unsafe fn copy_out(&self, user: *const u8, target: *mut u8) {
        let Member { rank, lens, layout, .. } = &*self.member;
        let Some(pages) = &self.pages else { return };
        // A forked child's user view is its own, and open.
        let wire = || lock(pages).exhibit.region().block().wire(0).cast_const();
        let source = if sys::is_forked_child() { user } else { wire() };
        // SAFETY: the caller's promise, and the wire view is always readable.
        unsafe { sys::copy_racing(source, target, lens[*rank] * layout.size()) };
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if sys::is_forked_child() {
            return;
        }
        // Before the memory can be freed.
        self.pages = None;
        self.member.leave(self.departure);
        registry::tidy();
    }
}

impl Pages {
    fn rule_for(&self, phase: Phase, call: Call) -> Rule {
        let is_exposed = self.exhibit.region().is_exposed();
        let protection = match phase {
            _ if !self.exhibit.wants_protection() => Protection::Open,
            Phase::Local | Phase::Closed => Protection::Open,
            // The slice may go to a plain send, and read-only pages cannot be registered.
            Phase::Reading if library().registers_memory && !is_exposed => Protection::Open,
            Phase::Reading => Protection::ReadOnly,
            Phase::Locking if !is_exposed => Protection::Open,
            Phase::Writing | Phase::Atomic | Phase::Locking => Protection::Closed,
        };
        Rule { protection, phase: phase.name(), since: call.site }
    }

    fn impose(&mut self, rule: Rule) {
        // A lock's guard may have been forgotten, but then the meeting fails.
        (self.rule, self.slices) = (rule, 0);
        self.exhibit.impose(rule);
    }

    fn note_slice(&mut self, is_mutable: Option<bool>) {
        self.slices = if is_mutable.is_some() { self.slices + 1 } else { self.slices - 1 };
        let protection = match is_mutable {
            Some(true) => Protection::Open,
            Some(false) => Protection::ReadOnly,
            None if self.slices > 0 => return,
            None => self.rule.protection,
        };
        self.exhibit.impose(Rule { protection, ..self.rule });
    }
}
