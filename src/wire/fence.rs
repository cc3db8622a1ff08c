//! Keeps a message that is too long inside its receive buffer, and shows that it was too long.
//!
//! An MPI that overruns a contiguous buffer stops at the end of any other. So a *fenced* receive is
//! posted with two spare bytes that lie elsewhere. Its message then moves only while the sender is
//! inside MPI, unless it was sent eagerly.
//!
//! A message that reaches a spare byte has a count above the buffer's, even if MPI reports no error.
//! Where only that is needed, one spare byte can follow the elements, which stay contiguous.

use std::ffi::c_int;
use std::ptr;
use std::sync::Mutex;
use std::sync::atomic::AtomicU8;

use mpi::ffi::{self, MPI_Aint, MPI_Datatype};

use super::datatype::{Layout, structure};
use super::errors::checked;
use super::session::Permit;
use super::slab::Slab;
use crate::error::Result;
use crate::sys::lock;

/// Making a datatype takes longer than a small message, and buffers recur.
const CACHE_SIZE: usize = 251;

static CACHE: Mutex<[Option<Fence>; CACHE_SIZE]> = Mutex::new([const { None }; CACHE_SIZE]);
/// Written only by messages that are too long, and never read. The gap is for an empty buffer.
static SPILL: [AtomicU8; 4] = [const { AtomicU8::new(0) }; 4];

/// Where the spare bytes of a receive lie.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Spare {
    /// Far from the elements, which are at this address.
    ApartFrom(usize),
    /// Just after the elements, where the caller has a byte that MPI may write.
    Next,
}

/// With a count and a layout.
type Key = (Spare, usize, usize);

/// A datatype for one receive buffer. It is out of the cache while it is in use.
pub(crate) struct Fence {
    key: Key,
    datatype: MPI_Datatype,
}

// SAFETY: MPI's handles name objects of the process, not of a thread.
unsafe impl Send for Fence {}

fn position((spare, count, _): Key) -> usize {
    match spare {
        Spare::ApartFrom(address) => address.wrapping_add(count) % CACHE_SIZE,
        Spare::Next => count % CACHE_SIZE,
    }
}

impl Fence {
    /// Calls `start` with a datatype, one of which describes `count` elements and the spare bytes.
    #[inline(never)]
    pub(crate) fn describe<R>(
        permit: &Permit,
        layout: &'static Layout,
        spare: Spare,
        count: usize,
        start: impl FnOnce(MPI_Datatype) -> Result<R>,
    ) -> Result<R> {
        let key = (spare, count, ptr::from_ref(layout).addr());
        let cached = lock(&CACHE)[position(key)].take_if(|fence| fence.key == key);
        let fence = cached.map_or_else(|| Self::new(permit, layout, key), Ok)?;
        let started = start(fence.datatype);
        let displaced = lock(&CACHE)[position(key)].replace(fence);
        if let Some(fence) = displaced {
            fence.free(permit);
        }
        started
    }

    /// The same for a sub-block at `address`. That is too large to gain by the cache.
    pub(crate) fn describe_slabs<R>(
        _: &Permit,
        slab: &Slab<'_>,
        address: usize,
        start: impl FnOnce(MPI_Datatype) -> Result<R>,
    ) -> Result<R> {
        // SAFETY: the permit allows the calls. MPI keeps a freed type while a request uses it.
        unsafe {
            let mut datatype = with_spill(slab.count(), slab.datatype(), address)?;
            let started = start(datatype);
            ffi::MPI_Type_free(&mut datatype);
            started
        }
    }

    #[cold]
    fn new(permit: &Permit, layout: &Layout, key: Key) -> Result<Self> {
        let (spare, count, _) = key;
        let end = (count * layout.size()) as MPI_Aint;
        // SAFETY: the permit allows the calls, and the datatypes are live.
        let datatype = layout.describe(permit, count, |count, datatype| unsafe {
            let byte = ffi::RSMPI_UINT8_T;
            let Spare::ApartFrom(address) = spare else {
                return structure([count, 1], [0, end], [datatype, byte]);
            };
            with_spill(count, datatype, address)
        })?;
        Ok(Self { key, datatype })
    }

    fn free(mut self, _: &Permit) {
        // SAFETY: the permit allows the call. MPI keeps a freed type while a request uses it.
        let _ = checked(|| unsafe { ffi::MPI_Type_free(&mut self.datatype) });
    }
}

/// `count` of `datatype` at `address`, and then two bytes of `SPILL`. The caller frees it.
///
/// # Safety
/// This thread must be allowed to call MPI, and `datatype` must be live.
unsafe fn with_spill(count: c_int, datatype: MPI_Datatype, address: usize) -> Result<MPI_Datatype> {
    let spill = SPILL.as_ptr().expose_provenance().wrapping_sub(address) as MPI_Aint;
    // SAFETY: the caller's promise.
    unsafe {
        let byte = ffi::RSMPI_UINT8_T;
        structure([count, 1, 1], [0, spill + 1, spill + 3], [datatype, byte, byte])
    }
}

pub(crate) fn free_fences(permit: &Permit) {
    let fences: Vec<Fence> = lock(&CACHE).iter_mut().filter_map(Option::take).collect();
    fences.into_iter().for_each(|fence| fence.free(permit));
}
