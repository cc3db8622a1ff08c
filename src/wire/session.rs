//! Attaches to MPI, whoever initialized it, and knows which threads may call it, and until when.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock};

use mpi::ffi::{self, MPI_Comm, MPI_Request};
use mpi::{Rank, Tag, Threading};

use super::errors::{ErrorHandler, checked};
use super::library::{check_is_safe, library};
use super::turn::{Turn, Turns};
use crate::config::config;
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::report;
use crate::sys::{self, lock};

/// In `Session::callers`: finalize lets no one else in.
const CLOSED: usize = 1 << (usize::BITS - 1);

static SESSION: OnceLock<Session> = OnceLock::new();
/// Keeps our calls apart under `MPI_THREAD_SERIALIZED`.
static TURNS: Turns = Turns::new();

thread_local! {
    /// This thread is in a call that may run the program's code while MPI holds a lock.
    static IS_UNDER_LOCK: Cell<bool> = const { Cell::new(false) };
}

pub(crate) struct Session {
    threading: Threading,
    rank: Rank,
    size: Rank,
    max_tag: Tag,
    /// The kernel's id and the token of the thread that attached. Below `Serialized`, it is the
    /// one that initialized MPI.
    main_thread: (usize, usize),
    errors: ErrorHandler,
    /// How many permits there are.
    callers: AtomicUsize,
    before_finalize: fn(&Permit),
}

/// Proof that this thread may call MPI, which will not be finalized meanwhile.
///
/// Under `Serialized` it keeps our other threads out, so a long wait takes a new one now and then.
pub(crate) struct Permit {
    session: &'static Session,
    turn: Cell<Option<Turn>>,
}

impl Session {
    /// The session, if the crate has attached to MPI.
    #[inline]
    pub(crate) fn get() -> Option<&'static Self> {
        SESSION.get()
    }

    /// `before_finalize` runs at the start of `MPI_Finalize`, whoever calls that.
    #[cold]
    pub(crate) fn attach(before_finalize: fn(&Permit)) -> Result<&'static Self> {
        static ATTACHING: Mutex<()> = Mutex::new(());
        ensure!(!sys::is_forked_child(), WrongThread, "a forked child cannot call MPI");
        let _one_at_a_time = lock(&ATTACHING);
        if let Some(session) = SESSION.get() {
            return Ok(session);
        }
        config()?;
        ensure!(
            mpi::is_initialized(),
            NotInitialized,
            "MPI is not initialized: call guarded_mpi::initialize() first"
        );
        ensure!(!mpi::is_finalized(), Finalized, "MPI has been finalized");
        let threading = mpi::environment::threading_support();
        let mut is_main = 0;
        // SAFETY: MPI is running, and any thread may ask this.
        unsafe { ffi::MPI_Is_thread_main(&mut is_main) };
        if threading < Threading::Serialized && is_main == 0 {
            return Err(wrong_thread(threading));
        }
        check_is_safe()?;
        sys::watch_for_fork();

        let (mut max_tag, mut found, mut rank, mut size) = (ptr::null::<c_int>(), 0, 0, 0);
        // SAFETY: this thread may call MPI, as checked above, and the communicators are built in.
        // The value of `MPI_TAG_UB` is a pointer to an `int`.
        let (errors, max_tag) = unsafe {
            let world = ffi::RSMPI_COMM_WORLD;
            let errors = ErrorHandler::create()?;
            // An error that belongs to no communicator is raised on one of these two.
            errors.adopt(world)?;
            errors.adopt(ffi::RSMPI_COMM_SELF)?;
            let key = ffi::MPI_TAG_UB as c_int;
            checked(|| ffi::MPI_Comm_get_attr(world, key, (&raw mut max_tag).cast(), &mut found))?;
            checked(|| ffi::MPI_Comm_rank(world, &mut rank))?;
            checked(|| ffi::MPI_Comm_size(world, &mut size))?;
            // MPI deletes the attributes of `MPI_COMM_SELF` first of all, while it still works.
            let mut key = new_key(on_finalize)?;
            checked(|| ffi::MPI_Comm_set_attr(ffi::RSMPI_COMM_SELF, key, ptr::null_mut()))?;
            checked(|| ffi::MPI_Comm_free_keyval(&mut key))?;
            (errors, max_tag.as_ref().map_or(Tag::from(i16::MAX), |tag| *tag))
        };
        report::set_rank(rank);
        Ok(SESSION.get_or_init(|| Self {
            threading,
            rank,
            size,
            max_tag,
            main_thread: (sys::thread_id(), sys::thread_token()),
            errors,
            callers: AtomicUsize::new(0),
            before_finalize,
        }))
    }

    #[inline]
    pub(crate) fn threading(&self) -> Threading {
        self.threading
    }

    /// This rank, and the number of ranks, in `MPI_COMM_WORLD`.
    #[inline]
    pub(crate) fn world(&self) -> (Rank, Rank) {
        (self.rank, self.size)
    }

    pub(crate) fn max_tag(&self) -> Tag {
        self.max_tag
    }

    pub(super) fn errors(&self) -> ErrorHandler {
        self.errors
    }

    /// Whether the thread with this kernel id is the only one that may call MPI.
    pub(crate) fn is_sole_caller(&self, thread: usize) -> bool {
        !self.allows_any_thread() && thread == self.main_thread.0
    }

    #[inline]
    fn allows_any_thread(&self) -> bool {
        matches!(self.threading, Threading::Multiple | Threading::Serialized)
    }

    #[inline]
    pub(crate) fn may_call(&self) -> bool {
        !sys::is_forked_child()
            && !IS_UNDER_LOCK.get()
            && (self.allows_any_thread() || self.main_thread.1 == sys::thread_token())
    }

    /// Fails in code that MPI has called back under its lock, where no wait could ever end.
    pub(crate) fn check_not_under_lock(&self) -> Result<()> {
        ensure!(
            !IS_UNDER_LOCK.get(),
            Unsupported,
            "{} cannot be called from the attribute callback of a communicator that was dropped with an operation pending: wait for its operations before dropping it",
            library().name
        );
        Ok(())
    }

    /// Whether this thread may call MPI where the program does not expect it, as in a write or a
    /// drop. Under `Serialized`, another thread may be inside MPI just then.
    #[inline]
    pub(crate) fn may_call_unasked(&self) -> bool {
        self.may_call() && (self.threading != Threading::Serialized || TURNS.is_ours())
    }

    #[inline(always)]
    pub(crate) fn enter(&'static self) -> Result<Permit> {
        if !self.may_call() {
            self.check_not_under_lock()?;
            return Err(wrong_thread(self.threading));
        }
        let (permit, is_open) = self.admit();
        ensure!(is_open, Finalized, "MPI has been finalized");
        Ok(permit)
    }

    /// As `enter`, where the reason is of no use.
    pub(crate) fn try_enter(&'static self) -> Option<Permit> {
        let (permit, is_open) = self.may_call().then(|| self.admit())?;
        is_open.then_some(permit)
    }

    /// A permit for a call that the program has not asked for, if there can be one.
    pub(crate) fn enter_unasked(&'static self) -> Option<Permit> {
        self.may_call_unasked().then(|| self.try_enter())?
    }

    #[inline(always)]
    fn admit(&'static self) -> (Permit, bool) {
        let turn = if self.threading == Threading::Serialized { TURNS.take() } else { None };
        // One word holds both, so either this sees the closing, or `close` sees this caller.
        let is_open = self.callers.fetch_add(1, Ordering::Relaxed) & CLOSED == 0;
        (Permit { session: self, turn: Cell::new(turn) }, is_open)
    }
}

impl Permit {
    #[inline]
    pub(crate) fn session(&self) -> &'static Session {
        self.session
    }

    #[inline]
    pub(crate) fn check_tag(&self, tag: Tag) -> Result<()> {
        let max = self.session.max_tag;
        ensure!(
            (0..=max).contains(&tag),
            InvalidTag,
            "tag {tag} is out of range: MPI allows 0 to {max}"
        );
        Ok(())
    }

    /// Runs `wait`, which may last until another thread has called MPI.
    pub(crate) fn set_aside<R>(&self, wait: impl FnOnce() -> R) -> R {
        let had_turn = self.turn.take().is_some();
        let result = wait();
        if had_turn {
            self.turn.set(TURNS.take());
        }
        result
    }

    /// Frees a request, which may be what keeps its communicator alive.
    ///
    /// # Safety
    /// It must be live, and either complete or inactive.
    pub(super) unsafe fn free_request(&self, mut request: MPI_Request) {
        let is_locked = library().ends_communicator_under_lock;
        IS_UNDER_LOCK.set(is_locked && self.session.threading == Threading::Multiple);
        // SAFETY: the caller's promise, and the permit allows the call.
        let _ = checked(|| unsafe { ffi::MPI_Request_free(&mut request) });
        IS_UNDER_LOCK.set(false);
    }

    /// Refuses every later permit, and says whether this is the only one left. For finalize.
    pub(crate) fn close(&self) -> bool {
        // Pairs with the drop of a permit: its calls come before the end of MPI.
        self.session.callers.fetch_or(CLOSED, Ordering::Acquire) & !CLOSED == 1
    }
}

impl Drop for Permit {
    #[inline]
    fn drop(&mut self) {
        self.session.callers.fetch_sub(1, Ordering::Release);
    }
}

extern "C" fn on_finalize(_: MPI_Comm, _: c_int, _: *mut c_void, _: *mut c_void) -> c_int {
    if let Some(session) = Session::get().filter(|_| !sys::is_forked_child()) {
        (session.before_finalize)(&session.admit().0);
    }
    ffi::MPI_SUCCESS as c_int
}

pub(crate) type OnDelete = extern "C" fn(MPI_Comm, c_int, *mut c_void, *mut c_void) -> c_int;

/// A key for attributes that a duplicate of their communicator does not get.
///
/// # Safety
/// This thread must be allowed to call MPI.
pub(crate) unsafe fn new_key(on_delete: OnDelete) -> Result<c_int> {
    type Any = *mut c_void;
    extern "C" fn never_copy(
        _: MPI_Comm,
        _: c_int,
        _: Any,
        _: Any,
        _: Any,
        copied: *mut c_int,
    ) -> c_int {
        // SAFETY: MPI passes a pointer to its flag.
        unsafe { *copied = 0 };
        ffi::MPI_SUCCESS as c_int
    }
    let mut key = 0;
    // SAFETY: the caller's promise.
    checked(|| unsafe {
        ffi::MPI_Comm_create_keyval(Some(never_copy), Some(on_delete), &mut key, ptr::null_mut())
    })?;
    Ok(key)
}

#[cold]
fn wrong_thread(threading: Threading) -> Error {
    let message = match sys::is_forked_child() {
        true => "a forked child cannot call MPI".to_owned(),
        false => format!(
            "at threading level {threading:?}, only the thread that initialized MPI may call it; guarded_mpi::initialize() allows any thread"
        ),
    };
    Error::new(ErrorKind::WrongThread, message)
}
