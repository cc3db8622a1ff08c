//! Naming elements for an operation, which also tells the accessors to ask the guard.

use std::ops::Range;
use std::panic::Location;
use std::sync::atomic::Ordering;

use super::{Flag, GuardedVec, bytes_of, notes, or_panic};
use crate::element::{Element, MessageType};
use crate::error::Result;
use crate::guard::{Intent, pages_around};
use crate::lease::{Input, Loan, Need, Output, Region, Role, Selection};
use crate::vec::clear::Clear;
use crate::{progress, sys};

impl<T: Element> GuardedVec<T> {
    /// For a buffer that a handle gives back with an error. If that is before the operation is over
    /// and there is no claim, nothing would stop an access: MPI keeps that memory, and the program
    /// gets a copy.
    pub(crate) fn give_back(&mut self, is_early: bool) {
        if is_early && self.region.as_ref().is_some_and(Region::is_lent_unguarded) {
            or_panic(self.set_capacity(self.capacity(), true, Need::Required));
        }
        self.expect_receive_into_all();
    }

    /// Cancels a receive into the first element, if that has no handle left.
    pub(in crate::vec) fn cancel_orphan(&self) {
        if let Some(region) = self.region.as_ref().filter(|it| !it.is_clear_for(Intent::Read)) {
            crate::progress::cancel_orphan(region);
        }
    }

    #[inline(always)]
    fn loan(&self, is_exclusive: bool) -> Option<Loan<'_>> {
        let (in_use, slices) = (self.len * size_of::<T>(), (!is_exclusive).then_some(&self.slices));
        self.region.as_ref().map(|region| Loan { region, in_use, slices, spares_neighbours: false })
    }

    /// For an output that `expect_receive` has said `spares_neighbours` about.
    #[inline]
    fn output_loan(&self, spares_neighbours: bool) -> Option<Loan<'_>> {
        self.loan(true).map(|loan| Loan { spares_neighbours, ..loan })
    }

    /// `selection`, which is in bounds, for an operation to read.
    #[inline(always)]
    pub(crate) fn input<'a>(&'a self, selection: Selection<'a>) -> Input<'a, T> {
        // SAFETY: a plain send asks no more than that the elements are initialized.
        unsafe { self.input_as(selection, Role::Send, false) }
    }

    /// With `is_exclusive`, no `&[T]` of the buffer is alive.
    ///
    /// # Safety
    /// As for [`Input::new`], as far as `role` goes.
    #[inline(always)]
    pub(crate) unsafe fn input_as<'a>(
        &'a self,
        selection: Selection<'a>,
        role: Role,
        is_exclusive: bool,
    ) -> Input<'a, T> {
        assert!(selection.hull().end <= self.len);
        let Range { start, end } = selection.hull();
        if let Some(region) = &self.region
            && selection.is_range()
            && role != Role::SharedSend
            && region.stages((end - start) * size_of::<T>())
            && (self.is_known_readable(&(start..end))
                || region.guard().is_plain(&bytes_of::<T>(start..end)))
        {
            // The copy is made at once, so the guard need not know of it.
            // SAFETY: the elements are initialized and readable, and only a receive changes that.
            return unsafe { Input::copied(self.pointer.add(start), end - start) };
        }
        // SAFETY: the caller's promise.
        unsafe { self.guarded_input(selection, role, is_exclusive) }
    }

    /// # Safety
    /// As for `input_as`.
    #[inline(always)]
    unsafe fn guarded_input<'a>(
        &'a self,
        selection: Selection<'a>,
        role: Role,
        is_exclusive: bool,
    ) -> Input<'a, T> {
        assert!(selection.hull().end <= self.len);
        self.may_be_claimed.store(true, Ordering::Relaxed);
        self.clear.forbid_writes();
        self.slices.note_send();
        // SAFETY: the caller's promise, and the elements are initialized.
        unsafe { Input::new(self.loan(is_exclusive), selection, role) }
    }

    /// # Safety
    /// A receive, or the program, must have written the first `len` elements.
    #[inline(always)]
    pub(crate) unsafe fn set_received_len(&mut self, len: usize) {
        if len != self.len {
            assert!(len <= self.capacity());
            if len > self.len {
                self.prepare(len);
            }
            (self.len, self.clear) = (len, Clear::none());
        }
        self.refresh();
    }

    /// Has accessors ask the guard about `range`, and about the pages that it may close. Says
    /// whether it is too small to close one that holds another element.
    #[inline]
    fn expect_receive(&mut self, range: Range<usize>) -> bool {
        if !*self.may_be_claimed.get_mut() {
            self.clear = Clear::all(0..self.len);
        }
        let bytes = bytes_of::<T>(range.clone());
        let is_small = self.region.as_ref().is_some_and(|region| region.stages(bytes.len()));
        if is_small {
            self.clear.exclude(range);
        } else {
            let pages = pages_around(&bytes, sys::page_size());
            self.clear.exclude(pages.start / size_of::<T>()..pages.end.div_ceil(size_of::<T>()));
        }
        self.note_receive();
        is_small
    }

    #[inline]
    fn expect_receive_into_all(&mut self) {
        self.clear = Clear::none();
        self.note_receive();
    }

    #[inline]
    fn note_receive(&mut self) {
        if *self.may_be_claimed.get_mut() {
            // Starting may rejoin pages anywhere, and a send may then need them read-only again.
            self.clear.forbid_writes();
        }
        (*self.may_be_claimed.get_mut(), self.may_be_receiving) = (true, Flag::new(true));
        self.slices.note_no_slices();
        if let Some(region) = &self.region {
            notes(region).readable.store(0, Ordering::Relaxed);
        }
    }

    /// The hints of an idle buffer hold again once a handle gives it back without an error.
    #[inline(always)]
    fn expect_owned_receive(&mut self) {
        if *self.may_be_claimed.get_mut() {
            self.expect_receive_into_all();
        }
    }
}

impl<T: MessageType> GuardedVec<T> {
    /// `selection`, which is in bounds, for an operation to write.
    #[inline(always)]
    pub(crate) fn output<'a>(&'a mut self, selection: Selection<'a>) -> Output<'a, T> {
        assert!(selection.hull().end <= self.len);
        self.refresh();
        let spares_neighbours = self.expect_receive(selection.hull());
        // SAFETY: the buffer is borrowed exclusively, and the elements are initialized.
        unsafe { Output::new(self.output_loan(spares_neighbours), selection, Role::Update) }
    }

    /// All of the capacity, for a receive. With `is_fresh`, the program has not seen the buffer.
    ///
    /// # Safety
    /// The buffer must go into an `InFlight`, or be dropped unless the receive completes.
    #[inline(always)]
    pub(crate) unsafe fn whole_room(&mut self, is_fresh: bool) -> Output<'_, T> {
        let capacity = self.capacity();
        self.expect_owned_receive();
        let role = if is_fresh { Role::FreshReceive } else { Role::OwnedReceive };
        // SAFETY: the buffer is borrowed exclusively, the role only receives, and the caller's promise.
        unsafe { Output::new(self.loan(true), Selection::first(capacity), role) }
    }

    /// Returns once a receive may start on any of the memory after the elements.
    #[track_caller]
    pub(crate) fn admit_appending(&mut self) -> Result<()> {
        let Some(region) = &self.region else { return Ok(()) };
        let spare = self.len * size_of::<T>()..self.room();
        progress::admit(region, &spare, Intent::Receive, Location::caller())
    }

    /// Room for `count` more elements, for a receive. The length stays as it is.
    pub(crate) fn room_to_append(&mut self, count: usize) -> Result<Output<'_, T>> {
        self.make_room(count)?;
        let room = Selection::range(self.len..self.len + count, self.capacity())?;
        self.prepare(room.hull().end);
        self.refresh();
        let spares_neighbours = self.expect_receive(room.hull());
        // SAFETY: the buffer is borrowed exclusively, and the role only receives.
        Ok(unsafe { Output::new(self.output_loan(spares_neighbours), room, Role::Receive) })
    }

    /// All of the elements, for a collective or for several receives.
    ///
    /// # Safety
    /// The buffer must go into an `InFlight`.
    #[inline(always)]
    pub(crate) unsafe fn owned_output(&mut self) -> Output<'_, T> {
        self.expect_owned_receive();
        // SAFETY: the buffer is borrowed exclusively, and the caller's promise.
        unsafe { Output::new(self.loan(true), Selection::first(self.len), Role::OwnedUpdate) }
    }

    /// `read` and `written`, which are in bounds, unless they overlap.
    pub(in crate::vec) fn input_and_output<'a>(
        &'a mut self,
        read: Selection<'a>,
        written: Selection<'a>,
    ) -> Result<(Input<'a, T>, Output<'a, T>)> {
        assert!(written.hull().end <= self.len);
        let spares_neighbours = self.expect_receive(written.hull());
        // SAFETY: the buffer is borrowed exclusively, and the elements are initialized. The input
        // reads none that the output writes, or the pair is not returned.
        let (mut input, mut output) = unsafe {
            (
                self.guarded_input(read, Role::Send, true),
                Output::new(self.output_loan(spares_neighbours), written, Role::Update),
            )
        };
        input.part().check_apart(output.part()).map(|()| (input, output))
    }
}
