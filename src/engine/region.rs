//! A block and its guard, shared by a buffer and the operations on it.

use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex, Once, Weak};

use super::label::Label;
use super::operation::is_reapable;
use super::runtime::Runtime;
use super::waiter::{Origin, Waiter};
use crate::OnConflict;
use crate::config::SETTINGS;
use crate::error::{Error, ErrorKind, Result};
use crate::guard::{Decision, Guard, Intent, Span};
use crate::sync::lock;
use crate::sys::{self, Block};

/// The regions that have ever been protected, by the address of their user view.
static PROTECTED: Mutex<BTreeMap<usize, Weak<Region>>> = Mutex::new(BTreeMap::new());
const NO_POLICY: u8 = u8::MAX;

#[derive(Debug)]
pub(crate) struct Region {
    pub(super) guard: Guard<Block, Label>,
    /// Stands alone: `Relaxed`.
    policy: AtomicU8,
    registered: Once,
}

impl Region {
    pub(crate) fn allocate(bytes: usize, policy: Option<OnConflict>) -> Result<Arc<Self>> {
        let block = Block::allocate(bytes, SETTINGS.huge_pages()).map_err(|errno| {
            Error::new(
                ErrorKind::OutOfMemory,
                format_args!("no memory for a buffer of {bytes} bytes: {}", errno.desc()),
            )
        })?;
        let region = Self {
            guard: Guard::new(block),
            policy: AtomicU8::new(NO_POLICY),
            registered: Once::new(),
        };
        region.set_policy(policy);
        Ok(Arc::new(region))
    }

    #[inline]
    pub(crate) fn block(&self) -> &Block {
        self.guard.memory()
    }

    pub(crate) fn set_policy(&self, policy: Option<OnConflict>) {
        self.policy.store(policy.map_or(NO_POLICY, |policy| policy as u8), Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn policy(&self) -> OnConflict {
        OnConflict::from_code(self.policy.load(Ordering::Relaxed))
            .unwrap_or_else(|| SETTINGS.on_conflict())
    }

    #[inline]
    pub(crate) fn is_clear_for(&self, intent: Intent) -> bool {
        // A child's pages are all open, and nothing there would ever end a claim.
        self.guard.is_clear_for(intent) || sys::is_forked_child()
    }

    /// Whether an operation uses the memory without a claim, as under `TypesOnly`.
    pub(crate) fn is_lent_unguarded(self: &Arc<Self>) -> bool {
        // In this order: an operation gives up its claim before it lets go of the region.
        self.guard.is_pristine() && Arc::strong_count(self) > 1
    }

    /// Makes the region findable by a fault.
    pub(super) fn register(self: &Arc<Self>) {
        self.registered.call_once(|| {
            drop(lock(&PROTECTED).insert(self.block().user(0).addr(), Arc::downgrade(self)))
        });
    }

    /// The region that holds `address`, and the offset in it.
    pub(super) fn find(address: usize) -> Option<(Arc<Self>, usize)> {
        let (start, region) = lock(&PROTECTED)
            .range(..=address)
            .next_back()
            .and_then(|(start, region)| Some((*start, region.upgrade()?)))?;
        (address - start < region.block().len()).then(|| (region, address - start))
    }

    /// Returns once `intent` is allowed on `bytes`, by waiting or by diverting as the policy says.
    ///
    /// # Errors
    /// Only for [`Intent::Receive`], when another receive holds the bytes past the patience.
    #[inline]
    pub(crate) fn admit(
        &self,
        bytes: &Span,
        intent: Intent,
        site: &'static Location<'static>,
    ) -> Result<()> {
        if bytes.is_empty() || self.is_clear_for(intent) {
            Ok(())
        } else {
            self.contend(bytes, intent, site)
        }
    }

    #[cold]
    fn contend(
        &self,
        bytes: &Span,
        intent: Intent,
        site: &'static Location<'static>,
    ) -> Result<()> {
        let runtime = Runtime::get().expect("an operation has claimed this buffer");
        let mut waiter = Waiter::default();
        let mut has_polled = false;
        // Starting an operation is an MPI call that the program asked for.
        let may_poll =
            matches!(intent, Intent::Send | Intent::Receive) || runtime.may_call_unasked();
        super::spin_until(|| {
            let stance = waiter.stance(self.policy(), may_poll, has_polled);
            let decision = self.guard.access(bytes, intent, stance);
            if has_polled || !matches!(decision, Decision::Wait(_)) {
                waiter.observe(&decision, bytes.start, Origin::Safe(site));
            }
            let Decision::Wait(blocker) = decision else { return Some(Ok(())) };
            if intent == Intent::Receive && blocker.is_receive && waiter.is_overdue() {
                return Some(Err(Error::new(
                    ErrorKind::Overlap,
                    format_args!("the receive overlaps a pending {}", blocker.label),
                )));
            }
            // There is no way round a receive, so waiting for one counts as asking for MPI.
            if may_poll || (blocker.is_receive && runtime.may_call()) {
                runtime.lifecycle.with(|table| {
                    // Finding the blocker is a search, so spare later accesses theirs.
                    while table.reap(is_reapable) {}
                    table.sweep(|pending| pending.operation.uses(self, &blocker.bytes));
                });
            }
            has_polled = true;
            None
        })
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if self.registered.is_completed() && !sys::is_forked_child() {
            lock(&PROTECTED).remove(&self.block().user(0).addr());
            if let Err(block) = self.guard.reset() {
                block.leak();
            }
        }
    }
}
