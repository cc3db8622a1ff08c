//! A buffer that other ranks use through a window. Its user view allows only what the window's
//! phase does, and a fault there is reported: holding it could deadlock, and diverting it would
//! lose puts.

use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::{Arc, Mutex};

use super::part::{Loan, Part, Role, Source};
use super::region::Region;
use crate::config::OnConflict;
use crate::guard::{Memory, Protection};
use crate::report::Caveat;
use crate::sys::lock;

static NOT_WATCHED: Caveat = Caveat::new(
    "raw accesses to a window in the wrong phase are not reported, because its pages could not be protected. Safe code is still guarded.",
);

/// The windows whose pages are protected, by the address of their user view, with their length.
static RESTRICTED: Mutex<BTreeMap<usize, (usize, Rule)>> = Mutex::new(BTreeMap::new());

/// What a window's user view allows, and why.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rule {
    pub(crate) protection: Protection,
    pub(crate) phase: &'static str,
    pub(crate) since: &'static Location<'static>,
}

/// The guard has no claim on the region meanwhile: no operation can be started on it.
#[derive(Debug)]
pub(crate) struct Exhibit {
    region: Arc<Region>,
    protection: Protection,
}

impl Exhibit {
    /// `None` unless both views show the same pages, and no operation uses them. It rejoins what it
    /// can. The buffer must be borrowed mutably.
    pub(crate) fn of(region: &Arc<Region>) -> Option<Self> {
        let guard = region.guard();
        if !guard.is_pristine() {
            guard.rejoin(0..region.block().len());
        }
        let is_idle = guard.is_pristine() && !region.is_lent_unguarded();
        is_idle.then(|| Self { region: Arc::clone(region), protection: Protection::Open })
    }

    pub(crate) fn region(&self) -> &Arc<Region> {
        &self.region
    }

    /// Whether its policy wants faults, or its pointer has been handed out.
    pub(crate) fn wants_protection(&self) -> bool {
        let policy = self.region.policy();
        self.region.is_exposed() || !matches!(policy, OnConflict::Snapshot | OnConflict::TypesOnly)
    }

    /// Has the user view allow what `rule` says. No live slice may lose an access by that.
    pub(crate) fn impose(&mut self, rule: Rule) {
        if rule.protection == Protection::Open {
            return self.open();
        }
        let block = self.region.block();
        self.region.register();
        lock(&RESTRICTED).insert(block.user(0).addr(), (block.len(), rule));
        if rule.protection == self.protection {
            return;
        }
        let can_protect = block.has_two_views() && block.serves_faults();
        if can_protect && Memory::protect(block, 0..block.len(), rule.protection).is_ok() {
            self.protection = rule.protection;
        } else {
            NOT_WATCHED.print();
            // A refusal may have come halfway.
            self.protection = if can_protect { Protection::Closed } else { self.protection };
            self.open();
        }
    }

    fn open(&mut self) {
        let block = self.region.block();
        if std::mem::replace(&mut self.protection, Protection::Open) != Protection::Open {
            block.restore(0..block.len(), Protection::Open);
        }
        lock(&RESTRICTED).remove(&block.user(0).addr());
    }
}

impl Drop for Exhibit {
    fn drop(&mut self) {
        // A child's pages are all open.
        if !crate::sys::is_forked_child() {
            self.open();
        }
    }
}

/// The rule that a fault at `address` has broken, and the offset in its window.
pub(crate) fn broken_rule(address: usize, is_write: Option<bool>) -> Option<(Rule, usize)> {
    let (start, (len, rule)) =
        lock(&RESTRICTED).range(..=address).next_back().map(|(a, b)| (*a, *b))?;
    let is_allowed = rule.protection == Protection::ReadOnly && is_write == Some(false);
    (address - start < len && !is_allowed).then_some((rule, address - start))
}

impl Part<'_> {
    /// The address of a range that may be used as the role says, with no lease, for as long as the
    /// part is borrowed.
    #[inline]
    pub(crate) fn plain_address(&self) -> Option<*mut u8> {
        match *self.source() {
            _ if !self.selection().is_range() || self.role() == Role::SharedSend => None,
            Source::Slice(address, _) if !self.role().writes() => Some(address.cast_mut()),
            // The operation must be in flight until the program has waited for it.
            Source::Buffer(Loan { region, .. }) if region.policy() == OnConflict::Abort => None,
            Source::Buffer(Loan { region, .. }) if region.guard().is_plain(&self.bytes()) => {
                Some(region.block().user(self.bytes().start))
            }
            _ => None,
        }
    }
}
