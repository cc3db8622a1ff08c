//! MPI's windows. Each is open to every rank from its creation until it is freed.

use std::ffi::{c_int, c_void};
use std::ptr;

use mpi::ffi::{self, MPI_Aint, MPI_Comm, MPI_Datatype, MPI_Op, MPI_Status, MPI_Win};

use super::communicator::Comm;
use super::errors::checked;
use super::library::{library, one_sided};
use super::request::{Arrival, Request};
use super::session::Permit;
use crate::error::{Error, ErrorKind, Result};

/// Tells the live communicators apart, and keeps none alive.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct CommKey(MPI_Comm);

// SAFETY: the handle is only compared.
unsafe impl Send for CommKey {}
// SAFETY: as above.
unsafe impl Sync for CommKey {}

impl CommKey {
    pub(crate) fn of(comm: &Comm) -> Self {
        Self(comm.raw())
    }
}

/// Its displacements are in bytes.
#[derive(Debug)]
pub(crate) struct Win {
    raw: MPI_Win,
    /// A communicator that no one else can free, where the library needs that.
    own_comm: Option<MPI_Comm>,
    /// The one that the library has given it.
    name: String,
    ends_requests_early: [bool; 2],
    pub(crate) replace: MPI_Op,
    pub(crate) no_op: MPI_Op,
}

// SAFETY: MPI's handles name objects of the process, and each use of one takes a permit.
unsafe impl Send for Win {}
// SAFETY: as above.
unsafe impl Sync for Win {}

impl Win {
    /// Every rank of `comm` calls it, and it waits for them.
    ///
    /// # Safety
    /// `len` bytes at `address` must stay writable for as long as any rank uses them. No method may
    /// be called after `free`.
    pub(crate) unsafe fn create(
        _: &Permit,
        comm: &Comm,
        address: *mut u8,
        len: usize,
    ) -> Result<Self> {
        let name = &library().name;
        let [replace, no_op] = one_sided::replace_and_no_op().ok_or_else(|| {
            let message = format_args!(
                "windows across hosts are not available on {name}, which this crate does not know"
            );
            Error::new(ErrorKind::Unsupported, message)
        })?;
        let no_transport = |error| {
            let advice = one_sided::transport_advice();
            let message = format_args!(
                "{name} has no one-sided transport between these ranks ({error}). {advice}"
            );
            Error::new(ErrorKind::Unsupported, message)
        };
        // SAFETY: the permit allows the calls, and the caller's promise. No rank ever takes one of
        // MPI's exclusive locks, which is all that the assertion says.
        unsafe {
            let mut on = comm.raw();
            if one_sided::borrows_communicator() {
                // Unlike a duplicate, it runs none of the program's attribute callbacks.
                checked(|| ffi::MPI_Comm_split(comm.raw(), 0, 0, &mut on))?;
            }
            let own_comm = one_sided::borrows_communicator().then_some(on);
            let (mut raw, info) = (ffi::RSMPI_WIN_NULL, ffi::RSMPI_INFO_NULL);
            checked(|| ffi::MPI_Win_create(address.cast(), len as MPI_Aint, 1, info, on, &mut raw))
                .map_err(no_transport)?;
            checked(|| ffi::MPI_Win_set_errhandler(raw, ffi::RSMPI_ERRORS_RETURN))?;
            checked(|| ffi::MPI_Win_lock_all(ffi::MPI_MODE_NOCHECK as c_int, raw))?;
            let (mut name, mut len) = ([0u8; ffi::MPI_MAX_OBJECT_NAME as usize + 1], 0);
            checked(|| ffi::MPI_Win_get_name(raw, name.as_mut_ptr().cast(), &mut len))?;
            let name = String::from_utf8_lossy(&name[..len as usize]).into_owned();
            let ends_requests_early =
                [false, true].map(|it| one_sided::ends_requests_early(&name, it));
            Ok(Self { raw, own_comm, name, ends_requests_early, replace, no_op })
        }
    }

    /// As `create`, for numbers on which any operator may be used.
    ///
    /// # Safety
    /// As for `create`.
    pub(crate) unsafe fn create_for_arithmetic(
        permit: &Permit,
        comm: &Comm,
        address: *mut u8,
        len: usize,
    ) -> Result<Self> {
        // SAFETY: the caller's promise.
        one_sided::without_network_atomics(|| unsafe { Self::create(permit, comm, address, len) })
    }

    #[inline]
    pub(crate) fn raw(&self) -> MPI_Win {
        self.raw
    }

    /// Whether a compare-and-swap of `bytes` works, and is atomic against the other operators.
    pub(crate) fn has_sound_compare_and_swap(&self, bytes: usize) -> bool {
        one_sided::has_sound_compare_and_swap(&self.name, bytes)
    }

    /// Whether MPI may use the buffer of a complete request until the next flush. With `is_scattered`,
    /// it is a put or a get that is not contiguous.
    pub(crate) fn needs_flush(&self, is_scattered: bool) -> bool {
        self.ends_requests_early[usize::from(is_scattered)]
    }

    /// Completes this rank's operations at `rank`, or at all.
    pub(crate) fn flush(&self, _: &Permit, rank: Option<usize>) -> Result<()> {
        // SAFETY: the permit allows the calls, and the window is live.
        checked(|| unsafe {
            match rank {
                Some(rank) => ffi::MPI_Win_flush(rank as c_int, self.raw),
                None => ffi::MPI_Win_flush_all(self.raw),
            }
        })
    }

    /// Orders this rank's own loads and stores with the operations of others.
    pub(crate) fn sync(&self, _: &Permit) -> Result<()> {
        // SAFETY: the permit allows the call, and the window is live.
        checked(|| unsafe { ffi::MPI_Win_sync(self.raw) })
    }

    /// Every rank calls it, and it waits for them.
    ///
    /// # Safety
    /// No request on it may be left, and it must not be used again.
    pub(crate) unsafe fn free(&self, _: &Permit) -> Result<()> {
        // SAFETY: the permit allows the calls, and the caller's promise.
        unsafe {
            checked(|| ffi::MPI_Win_unlock_all(self.raw))?;
            checked(|| ffi::MPI_Win_free(&mut { self.raw }))?;
            self.own_comm.map_or(Ok(()), |mut comm| checked(|| ffi::MPI_Comm_free(&mut comm)))
        }
    }
}

/// A datatype for runs of `unit`, at displacements in bytes. MPI keeps it while a request uses it.
pub(crate) struct Pieces<'p>(MPI_Datatype, std::marker::PhantomData<&'p Permit>);

impl<'p> Pieces<'p> {
    /// # Safety
    /// `unit` must be live.
    pub(crate) unsafe fn new(
        _: &'p Permit,
        unit: MPI_Datatype,
        counts: &[c_int],
        starts: &[MPI_Aint],
    ) -> Result<Self> {
        assert_eq!(counts.len(), starts.len());
        let (len, mut datatype) = (counts.len() as c_int, unit);
        // SAFETY: the permit allows the calls, and both lists have that length.
        unsafe {
            checked(|| {
                ffi::MPI_Type_create_hindexed(
                    len,
                    counts.as_ptr(),
                    starts.as_ptr(),
                    unit,
                    &mut datatype,
                )
            })?;
            let mut pieces = Self(datatype, std::marker::PhantomData);
            checked(|| ffi::MPI_Type_commit(&mut pieces.0)).map(|()| pieces)
        }
    }

    pub(crate) fn datatype(&self) -> MPI_Datatype {
        self.0
    }
}

impl Drop for Pieces<'_> {
    fn drop(&mut self) {
        // SAFETY: the permit outlives this value, which owns the datatype.
        let _ = checked(|| unsafe { ffi::MPI_Type_free(&mut self.0) });
    }
}

/// A request that is pending until `end`. Testing it has MPI move everything along, where a probe
/// may find a message first, or look at only one of its layers.
pub(crate) struct Crank(mpi::ffi::MPI_Request, Request);

// SAFETY: as for `Request`.
unsafe impl Send for Crank {}

impl Crank {
    pub(crate) fn new(_: &Permit) -> Result<Self> {
        const SUCCESS: c_int = ffi::MPI_SUCCESS as c_int;
        extern "C" fn query(_: *mut c_void, _: *mut MPI_Status) -> c_int {
            SUCCESS
        }
        extern "C" fn free(_: *mut c_void) -> c_int {
            SUCCESS
        }
        extern "C" fn cancel(_: *mut c_void, _: c_int) -> c_int {
            SUCCESS
        }
        // SAFETY: the permit allows the call, which makes a request that uses no memory.
        unsafe {
            let mut raw = ffi::RSMPI_REQUEST_NULL;
            let request = Request::new(|request| {
                let code = ffi::MPI_Grequest_start(
                    Some(query),
                    Some(free),
                    Some(cancel),
                    ptr::null_mut(),
                    request,
                );
                raw = *request;
                code
            })?;
            Ok(Self(raw, request))
        }
    }

    pub(crate) fn turn(&mut self, permit: &Permit) {
        let _ = self.1.test(permit, false, &mut Arrival::new());
    }

    pub(crate) fn end(mut self, permit: &Permit) {
        // SAFETY: the permit allows the call, and the request is pending.
        if checked(|| unsafe { ffi::MPI_Grequest_complete(self.0) }).is_ok() {
            self.turn(permit);
        }
    }
}
