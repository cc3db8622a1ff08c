//! When a strided part is lent where it lies, for MPI to reach through a datatype.
//!
//! That saves a copy and its memory. But such a message moves only while both ranks are inside MPI,
//! and a write between the rows of a send has to be diverted. So a halo, which is a thin share of
//! its array and should travel while the rest is computed, stays staged.

use std::sync::Arc;

use super::block_list::BlockList;
use super::lattice::Lattice;
use super::part::{Loan, Part, Terms};
use crate::config::{OnConflict, SETTINGS};
use crate::guard::{Rows, Runs, merged};

/// The bytes of the smallest part that goes in place. It is under a tenth of `HUGE`.
const LARGE: usize = 16 << 20;
/// An operation of this many bytes saves the memory, whatever that costs in time or overlap.
const HUGE: usize = 256 << 20;
/// A part that its buffer could hold more often than this is taken for a halo.
const THIN: usize = 8;

impl Part<'_> {
    /// Whether it is strided, or a list of such, and large enough that it may go in place.
    #[inline]
    pub(crate) fn is_sub_block(&self) -> bool {
        let selection = self.selection();
        self.len() >= LARGE && (selection.as_lattice().is_some() || selection.as_list().is_some())
    }

    /// Its blocks, if it is such a list and MPI can count along each of their axes.
    pub(crate) fn large_list(&self) -> Option<&Arc<BlockList>> {
        let is_countable = |block: &Lattice| block.is_one_run() || block.slab().is_some();
        let list = self.selection().as_list().filter(|_| self.len() >= LARGE)?;
        list.filled().all(is_countable).then_some(list)
    }

    /// The one box that a sub-block's elements make, in whichever order the message has them.
    #[inline]
    fn cover(&self) -> Option<&Lattice> {
        (self.len() >= LARGE).then_some(())?;
        self.selection().as_lattice().or_else(|| self.selection().as_list()?.cover())
    }

    /// The bytes of a sub-block, if they have a form that does not grow with their number.
    #[inline]
    pub(crate) fn sub_block(&self) -> Option<Runs> {
        Some(match self.cover()? {
            cover if cover.is_one_run() => Runs::One(self.bytes()),
            cover => Runs::Rows(Arc::new(cover.rows(self.size()))),
        })
    }

    /// The rows of a sub-block that should go in place.
    #[inline]
    pub(super) fn rows_in_place(&self, terms: Terms) -> Option<Arc<Rows>> {
        (self.len() >= LARGE).then_some(())?;
        let lattice = self.selection().as_lattice()?;
        let is_describable = terms.block > 0 && terms.block.is_multiple_of(lattice.slab()?);
        (is_describable && self.gains_in_place(lattice.run(), terms))
            .then(|| Arc::new(lattice.rows(self.size())))
    }

    /// Whether it is a list of sub-blocks that should go in place.
    #[inline]
    pub(super) fn is_list_in_place(&self, terms: Terms) -> bool {
        let shortest_run = || self.large_list()?.filled().map(Lattice::run).min();
        self.takes_list() && shortest_run().is_some_and(|run| self.gains_in_place(run, terms))
    }

    /// The bytes that a send of such a list reads.
    pub(super) fn listed_runs(&self) -> Runs {
        let all = || Runs::Many(merged(self.selection().spans(self.size())).into());
        self.sub_block().unwrap_or_else(all)
    }

    /// For rows of `run` elements.
    fn gains_in_place(&self, run: usize, terms: Terms) -> bool {
        let Some(loan) = self.loan() else { return false };
        let is_halo = self.len() < loan.in_use / THIN;
        let (long_row, thresholds) = (terms.least_quick_sub_block)();
        let is_quick =
            run * self.size() >= long_row && self.len() / thresholds >= SETTINGS.copy_threshold();
        let is_wanted = (is_quick && !is_halo) || terms.operation_len >= HUGE;
        is_wanted && self.len() >= SETTINGS.copy_threshold()
    }

    /// Whether a receive closes the gaps of a sub-block with its rows. The kernel cannot reach them
    /// then, so it takes the `abort` policy, or more rows than there are mappings for.
    pub(super) fn is_closed_as_one(&self, policy: OnConflict) -> bool {
        let has_many_rows = |it: &Lattice| self.count() / it.run() > SETTINGS.mapping_budget() / 8;
        self.cover().is_some_and(|cover| policy == OnConflict::Abort || has_many_rows(cover))
    }

    /// Puts a sub-block on huge pages, unless the untouched gaps of a huge one could add to the
    /// memory in use.
    pub(super) fn make_rows_huge(&self, loan: Loan<'_>, terms: Terms) {
        let gaps = self.bytes().len().saturating_sub(self.len());
        if terms.operation_len < HUGE || gaps < self.len() / 20 {
            loan.make_huge(&self.bytes());
        }
    }
}
