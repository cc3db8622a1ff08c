//! Attaches to MPI, whoever initialized it, and knows which threads may call it.

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};

use mpi::environment::Universe;
use mpi::ffi::{self, MPI_Comm};
use mpi::{Rank, Tag, Threading};

use super::errors::{ErrorHandler, checked};
use super::transport::Mpi;
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::guard::{Lifecycle, Table};
use crate::sync::lock;
use crate::sys;

static RUNTIME: OnceLock<Runtime> = OnceLock::new();

thread_local! {
    static IS_MAIN_THREAD: Cell<bool> = const { Cell::new(false) };
}

/// Initializes MPI, asking for `MPI_THREAD_MULTIPLE`. Dropping the result finalizes it, once the
/// pending operations have completed.
///
/// The crate also works after rsmpi's own `initialize`, at any threading level. Below
/// `MPI_THREAD_MULTIPLE`, a raw writer is diverted instead of held.
///
/// # Errors
/// If MPI was initialized before, or an environment variable has a bad value.
///
/// # Examples
/// ```
/// use guarded_mpi::mpi::traits::*;
///
/// let universe = guarded_mpi::initialize()?;
/// assert!(universe.world().size() >= 1);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub fn initialize() -> Result<Universe> {
    crate::config()?;
    ensure!(!mpi::is_finalized(), Finalized, "MPI has been finalized, and cannot start again");
    let (universe, _) = mpi::initialize_with_threading(Threading::Multiple)
        .ok_or_else(|| Error::new(ErrorKind::AlreadyInitialized, "MPI is already initialized"))?;
    Runtime::enter()?;
    // Now, so that a handler which the program installs later can chain to ours.
    super::faults::is_armed();
    Ok(universe)
}

/// This process in a communicator.
#[derive(Debug, Clone, Copy)]
pub(super) struct Place {
    pub(super) rank: Rank,
    /// How many ranks can be addressed.
    pub(super) size: Rank,
    pub(super) is_inter: bool,
}

pub(super) struct Runtime {
    /// Every MPI call is made under this lock, which orders it against finalize.
    pub(super) lifecycle: Lifecycle<Mpi>,
    pub(super) threading: Threading,
    pub(super) world: Place,
    /// The thread that attached. Below `Serialized`, it is the one that initialized MPI.
    pub(super) main_thread: usize,
    max_tag: Tag,
    /// Set under the lifecycle's lock. A read outside it is only an early answer: `Relaxed`.
    finalized: AtomicBool,
}

impl Runtime {
    /// The runtime, if any operation was ever started.
    #[inline]
    pub(super) fn get() -> Option<&'static Self> {
        RUNTIME.get()
    }

    /// The runtime, if this thread may call MPI now.
    #[inline]
    pub(super) fn enter() -> Result<&'static Self> {
        let runtime = RUNTIME.get().map_or_else(Self::attach, Ok)?;
        runtime.check_running()?;
        runtime.check_thread()?;
        Ok(runtime)
    }

    #[cold]
    fn attach() -> Result<&'static Self> {
        static ATTACHING: Mutex<()> = Mutex::new(());
        ensure!(!sys::is_forked_child(), WrongThread, "a forked child cannot call MPI");
        let _one_at_a_time = lock(&ATTACHING);
        if let Some(runtime) = RUNTIME.get() {
            return Ok(runtime);
        }
        crate::config()?;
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
        IS_MAIN_THREAD.set(true);
        sys::watch_for_fork();

        let (mut max_tag, mut found) = (ptr::null::<c_int>(), 0);
        // SAFETY: this thread may call MPI, as checked above, and the communicators are built in.
        // The value of `MPI_TAG_UB` is a pointer to an `int`.
        let (errors, world, max_tag) = unsafe {
            let world = ffi::RSMPI_COMM_WORLD;
            let errors = ErrorHandler::create()?;
            // An error that belongs to no communicator is raised on one of these two.
            errors.adopt(world)?;
            errors.adopt(ffi::RSMPI_COMM_SELF)?;
            checked(|| {
                ffi::MPI_Comm_get_attr(
                    world,
                    ffi::MPI_TAG_UB as c_int,
                    (&raw mut max_tag).cast(),
                    &mut found,
                )
            })?;
            super::finalize::register()?;
            (errors, locate(world)?, max_tag.as_ref().map_or(Tag::from(i16::MAX), |tag| *tag))
        };
        Ok(RUNTIME.get_or_init(|| Self {
            lifecycle: Lifecycle::new(Mpi::new(errors)),
            threading,
            world,
            main_thread: sys::thread_id(),
            max_tag,
            finalized: AtomicBool::new(false),
        }))
    }

    #[inline]
    pub(super) fn may_call(&self) -> bool {
        !sys::is_forked_child() && (self.threading_allows_any_thread() || IS_MAIN_THREAD.get())
    }

    #[inline]
    pub(super) fn threading_allows_any_thread(&self) -> bool {
        matches!(self.threading, Threading::Multiple | Threading::Serialized)
    }

    /// Whether this thread may call MPI where the program does not expect it, as in a write or a
    /// drop. Under `Serialized`, another thread may be inside MPI just then.
    pub(super) fn may_call_unasked(&self) -> bool {
        self.may_call() && self.threading != Threading::Serialized
    }

    #[inline]
    pub(super) fn check_thread(&self) -> Result<()> {
        if self.may_call() { Ok(()) } else { Err(wrong_thread(self.threading)) }
    }

    #[inline]
    fn check_running(&self) -> Result<()> {
        ensure!(!self.finalized.load(Ordering::Relaxed), Finalized, "MPI has been finalized");
        Ok(())
    }

    /// The table is proof that the lock is held.
    pub(super) fn mark_finalized(&self, _: &mut Table<Mpi>) {
        self.finalized.store(true, Ordering::Relaxed);
    }

    /// Runs `action` where MPI may be called: on an allowed thread, and before finalize.
    #[inline]
    pub(super) fn with_mpi<R>(
        &self,
        action: impl FnOnce(&mut Table<Mpi>) -> Result<R>,
    ) -> Result<R> {
        self.check_thread()?;
        self.lifecycle.with(|table| {
            self.check_running()?;
            table.issue_owed_cancels();
            action(table)
        })
    }

    #[inline]
    pub(super) fn check_tag(&self, tag: Tag) -> Result<()> {
        ensure!(
            (0..=self.max_tag).contains(&tag),
            InvalidTag,
            "tag {tag} is out of range: MPI allows 0 to {}",
            self.max_tag
        );
        Ok(())
    }

    /// Readies `comm` for our calls, and finds this process in it.
    #[inline]
    pub(super) fn place_in(&self, comm: &impl mpi::traits::Communicator) -> Result<Place> {
        let comm = comm.as_raw();
        // SAFETY: the constant is never written.
        if comm == unsafe { ffi::RSMPI_COMM_WORLD } {
            return Ok(self.world);
        }
        // SAFETY: `with_mpi` allows the calls, and the communicator is borrowed.
        self.with_mpi(|table| unsafe {
            table.transport.errors.adopt(comm)?;
            locate(comm)
        })
    }
}

impl Place {
    #[inline]
    pub(super) fn check_rank(self, rank: Rank) -> Result<()> {
        ensure!(
            (0..self.size).contains(&rank),
            InvalidRank,
            "rank {rank} is not in a communicator of {} ranks",
            self.size
        );
        Ok(())
    }
}

/// # Safety
/// This thread must be allowed to call MPI, and `comm` must be live.
unsafe fn locate(comm: MPI_Comm) -> Result<Place> {
    let (mut rank, mut size, mut is_inter) = (0, 0, 0);
    // SAFETY: the caller's promise.
    unsafe {
        checked(|| ffi::MPI_Comm_test_inter(comm, &mut is_inter))?;
        checked(|| ffi::MPI_Comm_rank(comm, &mut rank))?;
        let count = if is_inter == 0 { ffi::MPI_Comm_size } else { ffi::MPI_Comm_remote_size };
        checked(|| count(comm, &mut size))?;
    }
    Ok(Place { rank, size, is_inter: is_inter != 0 })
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
