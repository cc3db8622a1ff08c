//! When a strided part is lent where it lies, for MPI to reach through a datatype.
//!
//! That saves a copy and its memory. But such a message moves only while both ranks are inside MPI,
//! and a write between the rows of a send has to be diverted. So a halo, which is a thin share of
//! its array and should travel while the rest is computed, stays staged.

use std::sync::Arc;

use super::lattice::Lattice;
use super::part::{Loan, Part, Terms};
use crate::config::{OnConflict, SETTINGS};
use crate::guard::{Rows, Runs};

/// The bytes of the smallest part that goes in place. It is under a tenth of `HUGE`.
const LARGE: usize = 16 << 20;
/// An operation of this many bytes saves the memory, whatever that costs in time or overlap.
const HUGE: usize = 256 << 20;
/// A part that its buffer could hold more often than this is taken for a halo.
const THIN: usize = 8;

impl Part<'_> {
    /// Whether it is strided, and large enough that it may go in place.
    #[inline]
    pub(crate) fn is_sub_block(&self) -> bool {
        self.len() >= LARGE && self.selection().as_lattice().is_some()
    }

    /// The bytes of a sub-block, in a form that does not grow with their number.
    #[inline]
    pub(crate) fn sub_block(&self) -> Option<Runs> {
        let lattice = self.selection().as_lattice().filter(|_| self.is_sub_block())?;
        Some(Runs::Rows(Arc::new(lattice.rows(self.size()))))
    }

    /// The rows of a sub-block that should go in place.
    #[inline]
    pub(super) fn rows_in_place(&self, terms: Terms) -> Option<Arc<Rows>> {
        let lattice = self.selection().as_lattice().filter(|_| self.is_sub_block())?;
        let is_describable = terms.block > 0 && terms.block.is_multiple_of(lattice.slab()?);
        let is_halo = self.len() < self.loan()?.in_use / THIN;
        let (long_row, thresholds) = (terms.least_quick_sub_block)();
        let is_quick = lattice.run() * self.size() >= long_row
            && self.len() / thresholds >= SETTINGS.copy_threshold();
        let is_wanted = (is_quick && !is_halo) || terms.operation_len >= HUGE;
        (is_describable && is_wanted && self.len() >= SETTINGS.copy_threshold())
            .then(|| Arc::new(lattice.rows(self.size())))
    }

    /// Whether a receive closes the gaps of a sub-block with its rows. The kernel cannot reach them
    /// then, so it takes the `abort` policy, or more rows than there are mappings for.
    pub(super) fn is_closed_as_one(&self, policy: OnConflict) -> bool {
        let lattice = self.selection().as_lattice().filter(|_| self.is_sub_block());
        let has_many_rows = |it: &Lattice| self.count() / it.run() > SETTINGS.mapping_budget() / 8;
        lattice.is_some_and(|lattice| policy == OnConflict::Abort || has_many_rows(lattice))
    }

    /// Puts a sub-block on huge pages, unless the untouched gaps of a huge one could add to the
    /// memory in use.
    pub(super) fn make_rows_huge(&self, loan: Loan<'_>, terms: Terms) {
        let gaps = self.bytes().len() - self.len();
        if terms.operation_len < HUGE || gaps < self.len() / 20 {
            loan.make_huge(&self.bytes());
        }
    }
}
