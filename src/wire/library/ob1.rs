//! The entries of Open MPI's `ob1` layer, and the few fields that standing in for one needs.
//!
//! Each entry is recognised by its symbol, and each field is tried out first.

use std::ffi::{CStr, c_int, c_void};
use std::mem::transmute_copy;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicUsize, Ordering};

use mpi::ffi::{self, MPI_Comm, MPI_Datatype, MPI_Request, MPI_Status};

use super::has_standard_abi;
use crate::sys::{symbol, symbol_at};

/// The table starts with at least this many functions.
const ENTRIES: usize = 16;
/// Where `opal_datatype_t` keeps its flags, in a build without debugging.
const FLAGS_OFFSET: usize = 16;
const COMMITTED: u16 = 0x04;
/// One element is, and any number of them are.
const CONTIGUOUS: u16 = 0x10;
const NO_GAPS: u16 = 0x20;

pub(super) type Irecv = unsafe extern "C" fn(
    *mut c_void,
    usize,
    MPI_Datatype,
    c_int,
    c_int,
    MPI_Comm,
    *mut MPI_Request,
) -> c_int;
type Iprobe = unsafe extern "C" fn(c_int, c_int, MPI_Comm, *mut c_int, *mut MPI_Status) -> c_int;

/// The arguments of `irecv`.
#[derive(Clone, Copy)]
pub(super) struct Receive {
    pub(super) address: *mut c_void,
    pub(super) count: usize,
    pub(super) datatype: MPI_Datatype,
    pub(super) source: c_int,
    pub(super) tag: c_int,
    pub(super) comm: MPI_Comm,
}

pub(super) struct Ob1 {
    entry: &'static AtomicUsize,
    irecv: Irecv,
    iprobe: Iprobe,
    /// Where a request keeps its status, which is where a collective looks for an error.
    status_offset: usize,
}

/// The object that one of Open MPI's handles points to.
fn object<H>(handle: H) -> *mut u8 {
    assert_eq!(size_of::<H>(), size_of::<*mut u8>());
    // SAFETY: the sizes are equal.
    unsafe { transmute_copy(&handle) }
}

impl Ob1 {
    /// # Safety
    /// This thread must be allowed to call MPI.
    pub(super) unsafe fn find() -> Option<Self> {
        let table =
            symbol(c"mca_pml").filter(|_| !has_standard_abi())?.cast::<[AtomicUsize; ENTRIES]>();
        // SAFETY: the caller's promise. The table is aligned and lasts as long as the process, and
        // these are the signatures of the functions that have those names.
        unsafe {
            let entry = |name: &CStr| {
                let is_it = |it: &&AtomicUsize| symbol_at(it.load(Ordering::Relaxed)) == Some(name);
                table.as_ref().iter().find(is_it)
            };
            let (irecv, iprobe) = (entry(c"mca_pml_ob1_irecv")?, entry(c"mca_pml_ob1_iprobe")?);
            Some(Self {
                entry: irecv,
                irecv: transmute_copy(&irecv.load(Ordering::Relaxed)),
                iprobe: transmute_copy(&iprobe.load(Ordering::Relaxed)),
                status_offset: status_offset()?,
            })
        }
    }

    /// Has the library call `irecv` instead of the layer's, and `advance` as it makes progress.
    ///
    /// # Safety
    /// `irecv` must do what the layer's does.
    pub(super) unsafe fn stand_in(&self, irecv: Irecv, advance: extern "C" fn() -> c_int) -> bool {
        type Register = unsafe extern "C" fn(extern "C" fn() -> c_int) -> c_int;
        let Some(register) = symbol(c"opal_progress_register") else { return false };
        // SAFETY: that is the function's signature.
        let is_registered =
            unsafe { std::mem::transmute::<NonNull<c_void>, Register>(register)(advance) } == 0;
        if is_registered {
            self.entry.store(irecv as usize, Ordering::Release);
        }
        is_registered
    }

    /// # Safety
    /// This thread must be inside MPI, and `receive` valid until the request is complete.
    #[inline]
    pub(super) unsafe fn post(&self, receive: &Receive, request: *mut MPI_Request) -> c_int {
        let Receive { address, count, datatype, source, tag, comm } = *receive;
        // SAFETY: the caller's promise.
        unsafe { (self.irecv)(address, count, datatype, source, tag, comm, request) }
    }

    /// The length of the message that `receive` would match, if that has come.
    ///
    /// # Safety
    /// As for `post`.
    pub(super) unsafe fn probe(&self, receive: &Receive) -> Option<usize> {
        let (mut found, mut bytes) = (0, 0);
        // SAFETY: the caller's promise, and a status is plain integers.
        unsafe {
            let mut status = std::mem::zeroed();
            (self.iprobe)(receive.source, receive.tag, receive.comm, &mut found, &mut status);
            (found != 0).then_some(())?;
            ffi::MPI_Get_elements_x(&status, ffi::RSMPI_UINT8_T, &mut bytes);
        }
        Some(bytes as usize)
    }

    /// The most bytes that `receive` takes.
    ///
    /// # Safety
    /// As for `post`.
    #[inline]
    pub(super) unsafe fn room(&self, receive: &Receive) -> usize {
        let mut size = 0;
        // SAFETY: the caller's promise.
        unsafe { ffi::MPI_Type_size_x(receive.datatype, &mut size) };
        size as usize * receive.count
    }

    /// The start and the length of its buffer, if the layer takes that for a contiguous one.
    ///
    /// # Safety
    /// As for `post`.
    #[inline]
    pub(super) unsafe fn contiguous_bytes(
        &self,
        receive: &Receive,
    ) -> Option<(*mut c_void, usize)> {
        let (mut start, mut extent) = (0, 0);
        // SAFETY: the caller's promise, and a first fence has shown that the flags are there.
        unsafe {
            let (flags, len) = (flags(receive.datatype).read(), self.room(receive));
            let needed = if receive.count == 1 { CONTIGUOUS | NO_GAPS } else { NO_GAPS };
            (len == 0 || flags & needed != 0).then_some(())?;
            ffi::MPI_Type_get_true_extent(receive.datatype, &mut start, &mut extent);
            Some((receive.address.wrapping_byte_offset(start as _), len))
        }
    }

    /// Makes the layer copy piece by piece for a datatype. `None` if its flags are not as expected.
    ///
    /// # Safety
    /// It must be contiguous, committed, and not in use.
    pub(super) unsafe fn mark_as_scattered(&self, datatype: MPI_Datatype) -> Option<*mut c_void> {
        const EXPECTED: u16 = COMMITTED | CONTIGUOUS | NO_GAPS;
        // SAFETY: the object is longer than that in any build. In another layout, these bytes are
        // a count of references.
        unsafe {
            let flags = flags(datatype);
            (flags.read() & EXPECTED == EXPECTED).then_some(())?;
            flags.write(flags.read() & !(CONTIGUOUS | NO_GAPS));
        }
        Some(object(datatype).cast())
    }

    /// The error code of a request, which must be live.
    pub(super) fn error_of(&self, request: MPI_Request) -> *mut c_int {
        let offset = self.status_offset + std::mem::offset_of!(MPI_Status, MPI_ERROR);
        object(request).wrapping_add(offset).cast()
    }
}

fn flags(datatype: MPI_Datatype) -> *mut u16 {
    object(datatype).wrapping_add(FLAGS_OFFSET).cast()
}

/// A request that is complete when we say so. If `asked` is not null, it is given the address of
/// each status that the library asks to have filled in.
///
/// # Safety
/// This thread must be allowed to call MPI, and `asked` must be null or outlive the request.
pub(super) unsafe fn own_request(asked: *mut usize) -> Option<MPI_Request> {
    unsafe extern "C" fn query(asked: *mut c_void, status: *mut MPI_Status) -> c_int {
        // SAFETY: it is the argument of `own_request`.
        if let Some(asked) = unsafe { asked.cast::<usize>().as_mut() } {
            *asked = status.addr();
        }
        0
    }
    extern "C" fn free(_: *mut c_void) -> c_int {
        0
    }
    extern "C" fn cancel(_: *mut c_void, _: c_int) -> c_int {
        0
    }
    // SAFETY: the caller's promise.
    unsafe {
        let mut request = ffi::RSMPI_REQUEST_NULL;
        let code = ffi::MPI_Grequest_start(
            Some(query),
            Some(free),
            Some(cancel),
            asked.cast(),
            &mut request,
        );
        (code == 0).then_some(request)
    }
}

/// Open MPI has a request's own status filled in, which gives its place away.
///
/// # Safety
/// This thread must be allowed to call MPI.
unsafe fn status_offset() -> Option<usize> {
    const LARGEST: usize = 128;
    let mut asked = 0;
    // SAFETY: the caller's promise, and the wait frees the request.
    unsafe {
        let mut request = own_request(ptr::from_mut(&mut asked))?;
        let start = object(request).addr();
        ffi::MPI_Grequest_complete(request);
        ffi::MPI_Wait(&mut request, &mut std::mem::zeroed());
        asked.checked_sub(start).filter(|offset| *offset <= LARGEST)
    }
}
