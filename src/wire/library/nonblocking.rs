//! Keeps the receives of Open MPI's non-blocking collectives inside their buffers.
//!
//! Its `ob1` layer writes all of a message that is too long into a contiguous buffer, and a
//! collective receives into the library's own heap, where no wall of ours can stand. So we stand
//! in for the layer's `irecv` in the table that collectives call it through:
//!
//! - A short receive is given a datatype that is marked as not contiguous, which `ob1` stops at.
//! - That would slow a long one, and move it only while its sender is in MPI. It is [deferred](super::deferred) until a probe has told its length.
//!
//! Every other receive passes through, and so do all while none of our collectives is pending.

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicUsize, Ordering};

use mpi::ffi::{self, MPI_Comm, MPI_Datatype, MPI_Request};

use super::deferred;
use super::library;
use super::ob1::{Ob1, Receive};

/// Every transport sends less than this without waiting for the receiver, so nothing is slower.
const EAGER: usize = 4000;
/// A reduction needs its senders in MPI anyway. Below this, a fence is quicker than the kernel's copy.
const SHORT_REDUCTION: usize = (32 << 10) + 1;
/// The tags of non-blocking collectives, which those of blocking ones lie above.
const TAGS: std::ops::RangeInclusive<c_int> = -(c_int::MAX / 2) + 1..=-27;
const OUT_OF_RESOURCE: c_int = -2;

/// How many of our collectives are pending: those that only move elements, and the reductions. MPI
/// orders them before their receives: `Relaxed`.
static PENDING: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

static OB1: LazyLock<Option<Ob1>> = LazyLock::new(|| {
    // SAFETY: only `Containment::begin` gets here first, on a thread that may call MPI.
    unsafe {
        let ob1 = Ob1::find()?;
        fence(&ob1, 1)?;
        ob1.stand_in(receive, advance).then_some(ob1)
    }
});

/// While it lives, no collective of ours can overrun a buffer.
#[derive(Debug)]
pub(crate) struct Containment {
    is_reduction: bool,
}

impl Containment {
    /// `None` if the library needs none, or is not laid out as expected.
    ///
    /// # Safety
    /// This thread must be allowed to call MPI.
    #[inline(always)]
    pub(crate) unsafe fn begin(is_reduction: bool) -> Option<Self> {
        (library().overruns_receives && OB1.is_some()).then(|| {
            PENDING[usize::from(is_reduction)].fetch_add(1, Ordering::Relaxed);
            Self { is_reduction }
        })
    }
}

impl Drop for Containment {
    #[inline]
    fn drop(&mut self) {
        PENDING[usize::from(self.is_reduction)].fetch_sub(1, Ordering::Relaxed);
    }
}

fn ob1() -> &'static Ob1 {
    OB1.as_ref().expect("it stands in only once it has been found")
}

extern "C" fn advance() -> c_int {
    // SAFETY: MPI calls this as it makes progress.
    if deferred::is_any() { unsafe { deferred::advance(ob1(), post_fenced) } } else { 0 }
}

unsafe extern "C" fn receive(
    address: *mut c_void,
    count: usize,
    datatype: MPI_Datatype,
    source: c_int,
    tag: c_int,
    comm: MPI_Comm,
    request: *mut MPI_Request,
) -> c_int {
    let (ob1, receive) = (ob1(), Receive { address, count, datatype, source, tag, comm });
    // SAFETY: the library gives these arguments for a receive, and keeps what they name until its
    // request is complete. Each way posts that receive, or one of no more bytes.
    unsafe {
        if !TAGS.contains(&tag) || source < 0 {
            return ob1.post(&receive, request);
        }
        // It must not overtake one that has yet to be posted.
        if deferred::is_any() {
            return deferred::defer(ob1, receive, request);
        }
        let fenced = match [&PENDING[0], &PENDING[1]].map(|count| count.load(Ordering::Relaxed)) {
            [0, 0] => return ob1.post(&receive, request),
            [0, _] => 1..SHORT_REDUCTION,
            _ => 1..EAGER,
        };
        match ob1.contiguous_bytes(&receive) {
            None => ob1.post(&receive, request),
            Some((address, len)) if fenced.contains(&len) => {
                post_bytes(ob1, address, len, &receive, request)
            }
            Some((_, 0)) if address.is_null() => post_fenced(ob1, &receive, request),
            Some(_) => deferred::defer(ob1, receive, request),
        }
    }
}

/// Posts a receive that keeps nothing of its message, and fails for one of more than a byte.
///
/// # Safety
/// As for `Ob1::post`.
unsafe fn post_fenced(ob1: &Ob1, receive: &Receive, request: *mut MPI_Request) -> c_int {
    /// Never read. The library takes a datatype of no bytes for a contiguous one.
    static SPILL: AtomicU8 = AtomicU8::new(0);
    // SAFETY: the caller's promise, and the byte can be written.
    unsafe { post_bytes(ob1, SPILL.as_ptr().cast(), 1, receive, request) }
}

/// # Safety
/// As for `Ob1::post`, and `address` must have room for `len` bytes.
unsafe fn post_bytes(
    ob1: &Ob1,
    address: *mut c_void,
    len: usize,
    receive: &Receive,
    request: *mut MPI_Request,
) -> c_int {
    // SAFETY: the caller's promise.
    unsafe {
        let Some(datatype) = fence(ob1, len) else { return OUT_OF_RESOURCE };
        ob1.post(&Receive { address, count: 1, datatype, ..*receive }, request)
    }
}

/// A datatype of `len` bytes that `ob1` stops at. It is kept for good.
///
/// # Safety
/// This thread must be allowed to call MPI.
unsafe fn fence(ob1: &Ob1, len: usize) -> Option<MPI_Datatype> {
    static FENCES: [AtomicPtr<c_void>; SHORT_REDUCTION] =
        [const { AtomicPtr::new(ptr::null_mut()) }; SHORT_REDUCTION];
    // SAFETY: the caller's promise, and in Open MPI a handle is a pointer. Acquire pairs with the
    // store, which comes after the datatype is ready. A race only makes a second one.
    unsafe {
        let mut known = FENCES[len].load(Ordering::Acquire);
        if known.is_null() {
            let mut datatype = ffi::RSMPI_UINT8_T;
            (ffi::MPI_Type_contiguous(len as c_int, datatype, &mut datatype) == 0).then_some(())?;
            (ffi::MPI_Type_commit(&mut datatype) == 0).then_some(())?;
            known = ob1.mark_as_scattered(datatype)?;
            FENCES[len].store(known, Ordering::Release);
        }
        Some(std::mem::transmute_copy(&known))
    }
}
