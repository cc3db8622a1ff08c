//! Makes the request of a receive during a later poll, and not as its operation starts.

use mpi::{Rank, Tag};

use super::call_context::Launch;
use super::helpers;
use super::operation::{Operation, Plan};
use super::receive_order::{Pattern, Place};
use super::start_operation::lease;
use crate::check;
use crate::error::Result;
use crate::guard::Slot;
use crate::lease::Part;
use crate::wire::{Comm, Permit, Request};

/// A receive that is being offered the chance to start.
pub(crate) struct LateStart<'a> {
    permit: &'a Permit,
    operation: &'a mut Operation,
    slot: Slot,
    place: &'a Place,
    index: usize,
}

impl Launch<'_> {
    /// For the receive that has just been added, with a null request: each poll calls `post`, until
    /// that says that it has made the request, or fails, or the receive is cancelled.
    #[cold]
    pub(crate) fn postpone(
        &mut self,
        (comm, source, tag): (&Comm, Rank, Tag),
        mut post: impl FnMut(&mut LateStart<'_>) -> Result<bool> + Send + 'static,
    ) -> Result<()> {
        // Any thread may probe it, while the program drops it.
        let anchor = comm.hold_as_a_request(self.permit());
        check::remember(self.permit(), comm);
        let index = self.operation().transfer_count() - 1;
        self.operation().postpone(
            Pattern::new(comm, source, tag),
            Box::new(move |permit, operation, slot, place| {
                post(&mut LateStart { permit, operation, slot, place, index })
            }),
        );
        anchor?.into_iter().for_each(|anchor| self.keep(Box::new(anchor)));
        Ok(())
    }
}

impl<'a> LateStart<'a> {
    pub(crate) fn permit(&self) -> &'a Permit {
        self.permit
    }

    /// Whether no earlier receive could take a message that matches `pattern`.
    pub(crate) fn is_first_for(&self, pattern: &Pattern) -> bool {
        self.place.is_first_for(pattern)
    }

    /// # Safety
    /// `request` must be a receive with the arguments that [`Launch::receive`] gave.
    pub(crate) unsafe fn set_request(&mut self, request: Request) {
        self.operation.set_request(self.index, request);
    }

    /// Gives an operation that started with no parts its output. It waits for nothing, and makes
    /// no MPI call.
    ///
    /// # Safety
    /// The guard must have admitted a receive into `output`, and no operation may have started on
    /// its buffer since.
    pub(crate) unsafe fn lend(&mut self, plan: &Plan, output: &mut Part<'_>) -> Result<()> {
        assert!(output.role().writes() && output.size() == plan.layout.size() && !plan.is_limited);
        if output.may_be_protected() {
            helpers::arm(self.permit.session());
        }
        lease(self.permit, plan, [0, output.len()], self.operation, self.slot, output)?;
        self.operation.count_paths();
        Ok(())
    }

    /// Starts the operation again, to add a receive into what `lend` has given it, if anything.
    pub(crate) fn relaunch(&mut self, plan: &Plan) -> Launch<'_> {
        self.operation.remove_postponed();
        let addresses = [self.operation.input().address(), self.operation.output().address()];
        let output_len = self.operation.output().len();
        // SAFETY: the leases gave those addresses.
        unsafe { Launch::new(self.permit, self.operation, plan.layout, addresses, output_len) }
    }
}
