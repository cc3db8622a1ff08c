//! Communicators, which an operation or a persistent request may outlive.

use std::any::Any;
use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use mpi::ffi::{self, MPI_Comm, MPI_Request};
use mpi::{Rank, Tag};

use super::errors::checked;
use super::library::{Retained, has_standard_abi, library};
use super::request::Arrival;
use super::session::{Permit, Session, new_key};
use crate::error::{Result, ensure};
use crate::sys::{self, lock};

/// Holds that were dropped where MPI could not be called.
static LITTER: Mutex<Vec<Hold>> = Mutex::new(Vec::new());
/// Only spares the lock: `Relaxed`.
static HAS_LITTER: AtomicBool = AtomicBool::new(false);

/// It only steers a choice: `Relaxed`.
static SEEN: AtomicU64 = AtomicU64::new(0);

/// What a layer above has learnt of a communicator.
pub(crate) type Memo = OnceLock<Option<Arc<dyn Any + Send + Sync>>>;

/// How many communicators our calls have used so far.
#[inline]
pub(crate) fn communicators_seen() -> u64 {
    SEEN.load(Ordering::Relaxed)
}

/// A communicator that is ready for our calls. `None` is `MPI_COMM_WORLD`.
#[derive(Debug, Clone)]
pub(crate) struct Comm(Option<Arc<Record>>);

/// What is learnt about a communicator once, and kept in an attribute of it.
#[derive(Debug)]
struct Record {
    raw: MPI_Comm,
    rank: Rank,
    /// How many ranks can be addressed.
    size: Rank,
    is_inter: bool,
    /// Whether every rank that can be addressed belongs to this job.
    is_in_world: bool,
    /// MPI has deleted its attributes. It is ordered by the program: `Relaxed`.
    is_freed: AtomicBool,
    retained: Option<Anchor>,
    memo: Arc<Memo>,
}

// SAFETY: MPI's handles name objects of the process, not of a thread; the threading level only
// limits who may make calls, and each takes a permit.
unsafe impl Send for Record {}
// SAFETY: as above.
unsafe impl Sync for Record {}

/// What a message that is too long can do to a contiguous receive buffer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Overrun {
    Never,
    /// Nothing, but MPI may not say that it was too long.
    Unreported,
    /// It is written past the end, by this process, so a fence costs it no overlap.
    ToSelf,
    /// It is written past the end, up to the first inaccessible page.
    StopsAtWall,
    /// It is written past the end, and an inaccessible page would end the process.
    Unbounded,
}

/// Keeps a communicator alive inside MPI after the program has freed it.
#[derive(Debug)]
pub(crate) struct Anchor(Option<Hold>);

#[derive(Debug)]
enum Hold {
    Reference(Retained),
    /// A persistent request that is never started.
    Request(MPI_Request),
}

// SAFETY: as for `Record`.
unsafe impl Send for Hold {}
// SAFETY: as for `Record`.
unsafe impl Sync for Hold {}

impl Comm {
    pub(crate) const WORLD: Self = Self(None);

    /// The first call on a communicator also makes its errors come back to us.
    #[inline(always)]
    pub(crate) fn of(
        permit: &Permit,
        comm: &(impl mpi::traits::Communicator + ?Sized),
    ) -> Result<Self> {
        let raw = comm.as_raw();
        // SAFETY: the constant is never written.
        if raw == unsafe { ffi::RSMPI_COMM_WORLD } {
            return Ok(Self::WORLD);
        }
        // SAFETY: the communicator is borrowed.
        let found = Self(Some(unsafe { Record::find(permit, raw) }?));
        if library().releases_communicator_at_match { found.anchored(permit) } else { Ok(found) }
    }

    /// A copy that keeps the communicator alive by itself. The attribute's record cannot: MPI
    /// deletes that only once nothing keeps the communicator.
    #[inline(never)]
    fn anchored(self, permit: &Permit) -> Result<Self> {
        let (Some(record), retained @ Some(_)) = (&self.0, self.anchor(permit)?) else {
            return Ok(self);
        };
        let (is_freed, memo) = (AtomicBool::new(false), Arc::clone(&record.memo));
        Ok(Self(Some(Arc::new(Record { retained, is_freed, memo, ..**record }))))
    }

    #[inline]
    pub(crate) fn is_world(&self) -> bool {
        self.0.is_none()
    }

    /// `None` for the world.
    #[inline]
    pub(crate) fn memo(&self) -> Option<&Memo> {
        self.0.as_ref().map(|record| &*record.memo)
    }

    /// The handle. It is live while the program's communicator is, or while [`is_usable`] says so.
    ///
    /// [`is_usable`]: Self::is_usable
    #[inline]
    pub(crate) fn raw(&self) -> MPI_Comm {
        // SAFETY: the constant is never written.
        self.0.as_ref().map_or(unsafe { ffi::RSMPI_COMM_WORLD }, |record| record.raw)
    }

    /// This process's rank, and how many ranks can be addressed.
    #[inline]
    pub(crate) fn place(&self, permit: &Permit) -> (Rank, Rank) {
        self.0.as_ref().map_or(permit.session().world(), |record| (record.rank, record.size))
    }

    #[inline]
    pub(crate) fn is_inter(&self) -> bool {
        self.0.as_ref().is_some_and(|record| record.is_inter)
    }

    /// Whether new calls can be made on it, though the program may have dropped it.
    #[inline]
    pub(crate) fn is_usable(&self) -> bool {
        self.0.as_ref().is_none_or(|record| {
            // Dropping an inter-communicator disconnects it.
            !record.is_freed.load(Ordering::Relaxed)
                || (record.retained.is_some() && !record.is_inter)
        })
    }

    #[inline(always)]
    pub(crate) fn check_rank(&self, permit: &Permit, rank: Rank) -> Result<()> {
        let (_, size) = self.place(permit);
        ensure!(
            (0..size).contains(&rank),
            InvalidRank,
            "rank {rank} is not in a communicator of {size} ranks"
        );
        Ok(())
    }

    /// Whether only this process can be the `source` of a message.
    #[inline]
    pub(crate) fn is_self(&self, permit: &Permit, source: Rank) -> bool {
        let (rank, size) = self.place(permit);
        !self.is_inter() && (source == rank || size == 1)
    }

    /// For a receive from `source`.
    #[inline(always)]
    pub(crate) fn overrun(&self, permit: &Permit, source: Rank) -> Overrun {
        let is_in_world = || self.0.as_ref().is_none_or(|record| record.is_in_world);
        if source == ffi::MPI_PROC_NULL {
            Overrun::Never
        } else if !library().overruns_receives {
            if library().hides_truncation { Overrun::Unreported } else { Overrun::Never }
        } else if self.is_self(permit, source) {
            Overrun::ToSelf
        } else if library().copies_in_kernel && source != ffi::MPI_ANY_SOURCE && is_in_world() {
            Overrun::StopsAtWall
        } else {
            Overrun::Unbounded
        }
    }

    /// The next message from `source` with `tag`, if one has been announced. It stays queued.
    #[inline(always)]
    pub(crate) fn probe(&self, _: &Permit, source: Rank, tag: Tag) -> Result<Option<Arrival>> {
        let (mut found, mut arrival) = (0, Arrival::new());
        // SAFETY: the permit allows the call, and the communicator is usable.
        let probe = || unsafe {
            ffi::MPI_Iprobe(source, tag, self.raw(), &mut found, arrival.as_mut_ptr())
        };
        self.is_usable().then(|| checked(probe)).transpose()?;
        Ok((found != 0).then_some(arrival))
    }

    /// Whether a message on it has been announced here, and not received.
    pub(crate) fn has_unreceived_message(&self, permit: &Permit) -> bool {
        matches!(self.probe(permit, ffi::MPI_ANY_SOURCE, ffi::MPI_ANY_TAG), Ok(Some(_)))
    }

    /// Whether it takes more than this value to keep the communicator alive. An inter-communicator
    /// gets no more, because its disconnect would wait for that.
    #[inline]
    pub(crate) fn needs_anchor(&self) -> bool {
        self.0.as_ref().is_some_and(|record| record.retained.is_none() && !record.is_inter)
    }

    /// What it takes, if so. The program's communicator must still be alive.
    #[inline]
    pub(crate) fn anchor(&self, permit: &Permit) -> Result<Option<Anchor>> {
        if self.needs_anchor() { self.hold_as_a_request(permit) } else { Ok(None) }
    }

    /// Keeps it as a pending request would, even if a disconnect then waits. The program's
    /// communicator must still be alive.
    pub(crate) fn hold_as_a_request(&self, _: &Permit) -> Result<Option<Anchor>> {
        let Some(record) = self.0.as_ref().filter(|it| it.retained.is_none()) else {
            return Ok(None);
        };
        // SAFETY: the permit allows the call, and the request is never started.
        unsafe {
            let (nothing, byte) = (ptr::dangling_mut(), ffi::RSMPI_UINT8_T);
            let mut request = ffi::RSMPI_REQUEST_NULL;
            let (rank, raw) = (if record.is_inter { 0 } else { record.rank }, record.raw);
            checked(|| ffi::MPI_Recv_init(nothing, 0, byte, rank, 0, raw, &mut request))?;
            Ok(Some(Anchor(Some(Hold::Request(request)))))
        }
    }
}

impl Record {
    /// # Safety
    /// `raw` must be live.
    unsafe fn find(permit: &Permit, raw: MPI_Comm) -> Result<Arc<Self>> {
        static KEY: OnceLock<Result<c_int>> = OnceLock::new();
        static ADDING: Mutex<()> = Mutex::new(());
        // SAFETY: the permit allows the calls. The attribute is only ever a counted `Record`,
        // which it keeps while the communicator is live.
        unsafe {
            let key = KEY.get_or_init(|| new_key(on_free)).clone()?;
            let look_up = || -> Result<Option<Arc<Self>>> {
                let (mut record, mut found) = (ptr::null::<Self>(), 0);
                checked(|| ffi::MPI_Comm_get_attr(raw, key, (&raw mut record).cast(), &mut found))?;
                Ok((found != 0).then(|| {
                    Arc::increment_strong_count(record);
                    Arc::from_raw(record)
                }))
            };
            if HAS_LITTER.load(Ordering::Relaxed) {
                free_litter(permit);
            }
            if let Some(record) = look_up()? {
                return Ok(record);
            }
            let record = Arc::new(Self::inspect(permit, raw)?);
            // Setting it twice would delete the first, which reads as the communicator's end.
            let _one_at_a_time = lock(&ADDING);
            if let Some(record) = look_up()? {
                return Ok(record);
            }
            SEEN.fetch_add(1, Ordering::Relaxed);
            let counted = Arc::into_raw(Arc::clone(&record)).cast_mut();
            checked(|| ffi::MPI_Comm_set_attr(raw, key, counted.cast()))?;
            Ok(record)
        }
    }

    /// # Safety
    /// `raw` must be live.
    #[cold]
    unsafe fn inspect(permit: &Permit, raw: MPI_Comm) -> Result<Self> {
        let (mut rank, mut size, mut is_inter, mut strangers) = (0, 0, 0, 0);
        // SAFETY: the permit allows the calls, and each group is freed once.
        unsafe {
            permit.session().errors().adopt(raw)?;
            checked(|| ffi::MPI_Comm_test_inter(raw, &mut is_inter))?;
            checked(|| ffi::MPI_Comm_rank(raw, &mut rank))?;
            let group_of =
                if is_inter == 0 { ffi::MPI_Comm_group } else { ffi::MPI_Comm_remote_group };
            let [mut peers, mut world, mut others] = [ffi::RSMPI_GROUP_NULL; 3];
            checked(|| group_of(raw, &mut peers))?;
            checked(|| ffi::MPI_Group_size(peers, &mut size))?;
            // Comparing groups is slow in a large job, and only one on a single host needs it.
            if library().copies_in_kernel {
                checked(|| ffi::MPI_Comm_group(ffi::RSMPI_COMM_WORLD, &mut world))?;
                checked(|| ffi::MPI_Group_difference(peers, world, &mut others))?;
                checked(|| ffi::MPI_Group_size(others, &mut strangers))?;
                checked(|| ffi::MPI_Group_free(&mut world))?;
                checked(|| ffi::MPI_Group_free(&mut others))?;
            }
            checked(|| ffi::MPI_Group_free(&mut peers))?;
            let reference = if has_standard_abi() { None } else { Retained::new(raw) };
            Ok(Self {
                raw,
                rank,
                size,
                is_inter: is_inter != 0,
                is_in_world: library().copies_in_kernel && strangers == 0,
                is_freed: AtomicBool::new(false),
                memo: Arc::default(),
                retained: reference.map(|it| Anchor(Some(Hold::Reference(it)))),
            })
        }
    }
}

extern "C" fn on_free(_: MPI_Comm, _: c_int, attribute: *mut c_void, _: *mut c_void) -> c_int {
    // SAFETY: this is the count that `find` gave to the attribute.
    let record = unsafe { Arc::from_raw(attribute.cast::<Record>().cast_const()) };
    record.is_freed.store(true, Ordering::Relaxed);
    ffi::MPI_SUCCESS as c_int
}

impl Hold {
    fn free(self, permit: &Permit) {
        // SAFETY: the permit allows the calls, and the request is inactive and ours.
        unsafe {
            match self {
                Self::Reference(reference) => reference.release(),
                Self::Request(request) => permit.free_request(request),
            }
        }
    }
}

impl Drop for Anchor {
    fn drop(&mut self) {
        let Some(hold) = self.0.take().filter(|_| !sys::is_forked_child()) else { return };
        match Session::get().and_then(Session::enter_unasked) {
            Some(permit) => hold.free(&permit),
            None => {
                lock(&LITTER).push(hold);
                HAS_LITTER.store(true, Ordering::Relaxed);
            }
        }
    }
}

/// Lets go of the communicators whose anchors were dropped where MPI could not be called.
pub(crate) fn free_litter(permit: &Permit) {
    HAS_LITTER.store(false, Ordering::Relaxed);
    let litter = std::mem::take(&mut *lock(&LITTER));
    litter.into_iter().for_each(|hold| hold.free(permit));
}
