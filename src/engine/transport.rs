//! MPI as the lifecycle's transport, with the state that its calls share.

use std::cell::Cell;

use super::datatype::Datatypes;
use super::errors::ErrorHandler;
use super::fence::Fences;
use super::label::Label;
use super::operation::{Operation, Statuses, is_reapable};
use super::report;
use crate::counters::BYTES_IN_FLIGHT;
use crate::error::{Error, ErrorKind, Result};
use crate::guard::{Table, Transport};

/// Finished operations beyond this many are freed.
const MAX_BLANKS: usize = 16_384;

thread_local! {
    /// Operations are reused in place: building and moving one takes longer than a small send.
    /// This one is ready for the thread's next start, which comes before it takes the lock.
    static BLANK: Cell<Option<Box<Operation>>> = const { Cell::new(None) };
}

#[inline]
pub(super) fn blank_operation(label: Label) -> Box<Operation> {
    let Some(mut operation) = BLANK.try_with(Cell::take).ok().flatten() else {
        return Box::new(Operation::new(label));
    };
    operation.label = label;
    operation
}

impl Table<Mpi> {
    /// Retires a few finished operations, or all of them if the bytes in flight have doubled: a
    /// crowd of stuck ones must not keep large buffers from being freed.
    #[inline]
    pub(super) fn tidy(&mut self) {
        const SLACK: u64 = 64 << 20;
        let limit = || BYTES_IN_FLIGHT.get() + BYTES_IN_FLIGHT.get().max(SLACK);
        if BYTES_IN_FLIGHT.get() > self.transport.sweep_above {
            self.sweep(is_reapable);
            self.transport.sweep_above = limit();
        } else if self.pending_count() > 0 {
            self.reap(is_reapable);
            self.transport.sweep_above = self.transport.sweep_above.min(limit());
        }
    }

    /// Cancels the receives that were dropped where MPI could not be called.
    #[inline]
    pub(super) fn issue_owed_cancels(&mut self) {
        if self.transport.owes_cancels {
            self.transport.owes_cancels = false;
            self.sweep(|pending| pending.operation.is_cancel_wanted());
        }
    }
}

/// Operations are tested only on threads that may call MPI, and none is left after finalize.
pub(super) struct Mpi {
    pub(super) errors: ErrorHandler,
    pub(super) datatypes: Datatypes,
    pub(super) fences: Fences,
    /// A receive was dropped on a thread that could not cancel it.
    pub(super) owes_cancels: bool,
    /// The first failure that had no handle left to report it.
    pub(super) unreported: Option<Error>,
    /// Every operation is tested once more bytes than this are in flight.
    sweep_above: u64,
    #[expect(clippy::vec_box, reason = "it is the boxes that are reused")]
    blanks: Vec<Box<Operation>>,
}

// SAFETY: MPI's handles name objects of the process, not of a thread.
unsafe impl Send for Mpi {}

impl Mpi {
    pub(super) fn new(errors: ErrorHandler) -> Self {
        Self {
            errors,
            datatypes: Datatypes::default(),
            fences: Fences::new(),
            owes_cancels: false,
            unreported: None,
            sweep_above: 0,
            blanks: Vec::new(),
        }
    }

    /// Readies an operation for this thread's next start.
    #[inline]
    pub(super) fn replace_blank(&mut self) {
        let _ = BLANK.try_with(|blank| blank.set(self.blanks.pop()));
    }

    pub(super) fn free_resources(&mut self) {
        // SAFETY: only finalize calls this, from inside `MPI_Finalize` and under the lock.
        unsafe {
            self.fences.free();
            self.datatypes.free();
            super::persistent::free_dropped();
        }
    }
}

impl Transport for Mpi {
    type Operation = Box<Operation>;
    type Outcome = Result<Statuses>;

    #[inline]
    fn test(&mut self, operation: &mut Box<Operation>) -> bool {
        // SAFETY: this thread may call MPI: see `Mpi`.
        unsafe { operation.test() }
    }

    #[inline]
    fn retire(&mut self, mut operation: Box<Operation>) -> Result<Statuses> {
        // SAFETY: as above, and only an operation with no pending request is retired.
        let outcome = unsafe { operation.finish() };
        if self.blanks.len() < MAX_BLANKS {
            self.blanks.push(operation);
        }
        outcome
    }

    fn discard(&mut self, outcome: Result<Statuses>) {
        if let Some(error) = outcome.err().filter(|error| error.kind() != ErrorKind::Cancelled) {
            report::warn(format_args!("after its handle was dropped, {error}"));
            self.unreported.get_or_insert(error);
        }
    }
}
