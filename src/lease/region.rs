//! A block and its guard, shared by a buffer and the operations on it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Once, OnceLock, Weak};

use nix::errno::Errno;

use super::copy::{address, put};
use super::{caveats, idle};
use crate::config::{OnConflict, SETTINGS};
use crate::error::{Error, ErrorKind, Result};
use crate::failure::Failure;
use crate::guard::{Guard, Intent, ReceiveClaim, Released, Slot, Span, Views};
use crate::label::Label;
use crate::sys::{self, Block, Contents, Request, lock};

/// The regions that have ever been protected, by the address of their user view.
static PROTECTED: Mutex<BTreeMap<usize, Weak<Region>>> = Mutex::new(BTreeMap::new());

/// The operation behind a claim.
#[derive(Debug, Clone)]
pub(crate) struct Claimant {
    pub(crate) label: Label,
    pub(crate) slot: Slot,
    /// Set once a receive has failed.
    pub(crate) failure: Option<Failure>,
}

#[derive(Debug)]
pub(crate) struct Region {
    guard: Guard<Block, Claimant>,
    /// Stands alone: `Relaxed`.
    policy: AtomicU8,
    registered: Once,
    /// Complete once the buffer's pointer has been handed out.
    exposed: Once,
    /// Held while an operation decides to remap pages under a shared borrow, and does.
    remapping: Mutex<()>,
    /// Where the buffer has moved while receives were pending.
    successor: OnceLock<Arc<Region>>,
    /// What the buffer has no room for. Only it reads them.
    notes: Notes,
}

/// How much a buffer needs the memory that it asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    /// It can do with less, or with what it has, and would rather than lose its second view.
    Optional,
    Required,
}

/// Numbers that a buffer keeps with its memory, in elements.
#[derive(Debug, Default)]
pub(crate) struct Notes {
    pub(crate) capacity: AtomicUsize,
    pub(crate) prepared: AtomicUsize,
    pub(crate) readable: AtomicU64,
}

impl Region {
    /// # Safety
    /// Only the buffer that owns the region may change them: its accesses rely on their values.
    #[inline]
    pub(crate) unsafe fn notes(&self) -> &Notes {
        &self.notes
    }

    #[inline]
    pub(crate) fn allocate(
        bytes: usize,
        policy: Option<OnConflict>,
        contents: Contents,
        need: Need,
    ) -> Result<Arc<Self>> {
        let request = request(bytes, contents);
        let block = Block::allocate(request).or_else(|errno| make_do(request, errno, need))?;
        Ok(Arc::new(Self {
            guard: Guard::new(block),
            policy: AtomicU8::new(OnConflict::code(policy)),
            registered: Once::new(),
            exposed: Once::new(),
            remapping: Mutex::new(()),
            successor: OnceLock::new(),
            notes: Notes::default(),
        }))
    }

    /// Grows to `bytes` in place, if nothing is pending and the pages that follow are free. The
    /// buffer must be borrowed mutably.
    pub(crate) fn extend(self: &Arc<Self>, bytes: usize) -> bool {
        self.guard.is_pristine()
            && !self.is_lent_unguarded()
            && self.block().extend(request(bytes, Contents::Grown))
    }

    #[inline]
    pub(crate) fn guard(&self) -> &Guard<Block, Claimant> {
        &self.guard
    }

    #[inline]
    pub(crate) fn block(&self) -> &Block {
        self.guard.memory()
    }

    pub(crate) fn set_policy(&self, policy: Option<OnConflict>) {
        self.policy.store(OnConflict::code(policy), Ordering::Relaxed);
    }

    #[inline(always)]
    pub(crate) fn policy(&self) -> OnConflict {
        match OnConflict::from_code(self.policy.load(Ordering::Relaxed)) {
            Some(own) => own,
            None => SETTINGS.on_conflict(),
        }
    }

    /// Whether a message of `len` bytes is too small to be protected, or left to types alone.
    #[inline(always)]
    pub(crate) fn stages(&self, len: usize) -> bool {
        len < SETTINGS.copy_threshold()
            && !matches!(self.policy(), OnConflict::Abort | OnConflict::TypesOnly)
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

    #[inline]
    pub(crate) fn is_exposed(&self) -> bool {
        self.exposed.is_completed()
    }

    /// Has every receive hold raw accesses from now on, the pending ones too. `in_use` is the
    /// bytes of the elements, and `arm` readies the fault handler.
    pub(crate) fn expose(self: &Arc<Self>, in_use: usize, arm: impl FnOnce()) {
        self.exposed.call_once(|| {
            if self.is_clear_for(Intent::Read) {
                return;
            }
            // With one view, a message could not be delivered to closed pages.
            if !self.block().has_two_views() {
                return caveats::RECEIVE_WITH_ONE_VIEW.print();
            }
            arm();
            self.register();
            self.guard.close_receives(in_use);
        });
    }

    /// No operation remaps pages under a shared borrow of the buffer while this is held.
    pub(crate) fn hold_mappings(&self) -> MutexGuard<'_, ()> {
        lock(&self.remapping)
    }

    /// Makes the region findable by a fault.
    pub(super) fn register(self: &Arc<Self>) {
        self.registered.call_once(|| {
            drop(lock(&PROTECTED).insert(self.block().user(0).addr(), Arc::downgrade(self)))
        });
    }

    /// The region that holds `address`, and the offset in it.
    pub(crate) fn find(address: usize) -> Option<(Arc<Self>, usize)> {
        let (start, region) = lock(&PROTECTED)
            .range(..=address)
            .next_back()
            .and_then(|(start, region)| Some((*start, region.upgrade()?)))?;
        (address - start < region.block().len()).then(|| (region, address - start))
    }

    /// Copies the first `in_use` bytes to `successor`, where pending receives will arrive too.
    ///
    /// # Safety
    /// `successor` must be new. The buffer must be borrowed mutably, and leave this region.
    pub(crate) unsafe fn move_to(&self, successor: &Arc<Self>, in_use: usize) {
        let (from, to) = (self.block(), successor.block());
        assert!(in_use <= from.len().min(to.len()));
        // SAFETY: the piece is in both blocks, the view allows the read, and no one else has `to`.
        let copy = |view, piece: Span| unsafe {
            address(from, view, piece.start)
                .copy_to_nonoverlapping(to.user(piece.start), piece.len());
        };
        if self.is_clear_for(Intent::Read) {
            return copy(crate::guard::View::User, 0..in_use);
        }
        assert!(from.len() <= to.len(), "a buffer does not shrink under a receive");
        // Until their messages arrive, the pending elements must not show what was there before.
        // SAFETY: as above.
        unsafe { to.user(0).write_bytes(0, in_use) };
        self.successor.get_or_init(|| Arc::clone(successor));
        self.guard.hand_over(&successor.guard, in_use, copy);
    }

    /// Ends a receive here, and in each region that the buffer has moved to since it started.
    /// Returns whether a fault was waiting in any.
    #[inline]
    pub(super) fn release_receive(
        &self,
        claim: ReceiveClaim,
        failure: Option<Claimant>,
        deliver: impl FnOnce(&Views<'_>),
    ) -> bool {
        let Released { had_waiters, successor, .. } =
            self.guard.release_receive(claim, failure.clone(), deliver);
        successor.is_some_and(|(claim, runs)| self.forward(claim, runs.as_slice(), failure))
            | had_waiters
    }

    #[cold]
    fn forward(&self, claim: ReceiveClaim, runs: &[Span], failure: Option<Claimant>) -> bool {
        let successor = self.successor.get().expect("it is set before the guard hands over");
        let (from, to) = (self.block(), successor.block());
        let deliver: &dyn Fn(&Views<'_>) = &|targets| {
            self.guard.read(|sources| {
                for run in runs {
                    sources.for_each_piece(run.clone(), |view, piece| {
                        // SAFETY: the piece is in both blocks. The buffer has left this one, and
                        // the claim keeps safe code off those bytes of the other.
                        unsafe { put(to, targets, address(from, view, piece.start), piece) }
                    });
                }
            });
        };
        successor.release_receive(claim, failure, deliver)
    }
}

#[inline]
fn request(bytes: usize, contents: Contents) -> Request {
    let (allow_huge, allow_huge_tmpfs) = (SETTINGS.huge_pages(), SETTINGS.huge_tmpfs());
    Request { bytes, allow_huge, allow_huge_tmpfs, contents, has_two_views: true }
}

/// Finds memory for a request that was refused with `errno`: first what is idle, then one view.
#[cold]
fn make_do(request: Request, errno: Errno, need: Need) -> Result<Block> {
    let with_one_view = || Block::allocate(Request { has_two_views: false, ..request });
    let without_idle_memory = |request| {
        idle::release();
        Block::allocate(request)
    };
    let block = match (errno, need) {
        (Errno::ENOMEM, Need::Optional) => without_idle_memory(request),
        (Errno::ENOMEM, Need::Required) => {
            without_idle_memory(request).or_else(|_| with_one_view())
        }
        // There is no file to be had.
        _ => with_one_view()
            .or_else(|_| without_idle_memory(Request { has_two_views: false, ..request })),
    };
    block.map_err(|errno| {
        let (bytes, cause) = (request.bytes, errno.desc());
        let message = format_args!("no memory for a buffer of {bytes} bytes: {cause}");
        Error::new(ErrorKind::OutOfMemory, message)
    })
}

impl Drop for Region {
    #[inline]
    fn drop(&mut self) {
        if self.registered.is_completed() && !sys::is_forked_child() {
            lock(&PROTECTED).remove(&self.block().user(0).addr());
            if let Err(block) = self.guard.reset() {
                block.leak();
            }
        }
    }
}
