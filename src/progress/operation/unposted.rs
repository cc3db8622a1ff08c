//! The receives of an operation that MPI has not been given yet. Each has a transfer with a null
//! request meanwhile.

use std::mem;

use super::Operation;
use crate::error::Result;
use crate::guard::Slot;
use crate::progress::receive_order::{Pattern, Place};
use crate::wire::{Permit, Request};

/// Posts the receive if its time has come, and says whether it has.
pub(in crate::progress) type Post =
    Box<dyn FnMut(&Permit, &mut Operation, Slot, &Place) -> Result<bool> + Send>;

pub(super) struct Unposted {
    /// Which of the transfers it is.
    pub(super) index: usize,
    place: Place,
    post: Post,
}

impl Operation {
    /// Leaves the request of the last transfer, which is null, to `post`.
    pub(in crate::progress) fn postpone(&mut self, pattern: Pattern, post: Post) {
        let index = self.transfers.len() - 1;
        self.transfers[index].is_posted = false;
        self.unposted.push(Unposted { index, place: Place::at_the_end(pattern), post });
    }

    #[inline(always)]
    pub(in crate::progress) fn has_unposted(&self) -> bool {
        !self.unposted.is_empty()
    }

    /// Lets other waits find its receives. Returns whether the driver must be woken for them.
    #[cold]
    pub(in crate::progress) fn announce_unposted(&self, slot: Slot) -> bool {
        self.unposted.iter().filter(|unposted| unposted.place.set_slot(slot)).count() > 0
    }

    /// Posts those whose time has come. One that fails is given up, as if it were cancelled.
    #[cold]
    pub(super) fn post(&mut self, permit: &Permit, slot: Slot) {
        let mut unposted = mem::take(&mut self.unposted);
        unposted.retain_mut(|Unposted { place, post, .. }| match post(permit, self, slot, place) {
            Ok(is_posted) => !is_posted,
            Err(error) => {
                self.fail(error);
                false
            }
        });
        self.unposted = unposted;
    }

    /// How many transfers there are, which is the index of the next.
    pub(in crate::progress) fn transfer_count(&self) -> usize {
        self.transfers.len()
    }

    /// Gives a postponed transfer its request.
    pub(in crate::progress) fn set_request(&mut self, index: usize, request: Request) {
        let transfer = &mut self.transfers[index];
        assert!(!transfer.is_posted);
        (transfer.request, transfer.is_posted) = (request, true);
    }

    /// Removes the only transfer, which is postponed, so that another can be added in its stead.
    pub(in crate::progress) fn remove_postponed(&mut self) {
        assert!(matches!(&self.transfers[..], [only] if !only.is_posted));
        self.transfers.clear();
        if let Some(watch) = &mut self.watch {
            watch.forget_requests();
        }
    }
}
