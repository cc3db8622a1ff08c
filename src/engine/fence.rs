//! Keeps a message that is too long inside its receive buffer.
//!
//! When the receive buffer is contiguous, Open MPI's `ob1` layer copies the sender's whole length
//! into it, and reports the truncation afterwards. With any other datatype it stops at the end.
//! So there, a receive is *fenced*: posted with two spare bytes that lie elsewhere. That costs the
//! single-copy transfer, so a receive that owns the end of its block uses a landing instead.

use std::any::TypeId;
use std::ffi::{c_int, c_void};
use std::sync::LazyLock;
use std::sync::atomic::AtomicU8;

use mpi::ffi::{self, MPI_Aint, MPI_Datatype};
use nix::libc;

use super::datatype::Layout;
use super::errors::checked;
use crate::error::Result;

/// Making a datatype takes longer than a small message, and buffers recur.
const CACHE_SIZE: usize = 251;

/// Written only by messages that are too long, and never read. The gap is for an empty buffer.
static SPILL: [AtomicU8; 4] = [const { AtomicU8::new(0) }; 4];

/// An address, a count and an element type.
type Key = (usize, usize, TypeId);

pub(super) struct Fences {
    /// Empty where MPI needs no fence.
    cache: Vec<Option<(Key, MPI_Datatype)>>,
}

pub(super) fn is_needed() -> bool {
    static IS_NEEDED: LazyLock<bool> = LazyLock::new(mpi_overruns);
    *IS_NEEDED
}

/// Whether this is Open MPI, and not known to have chosen another layer than `ob1`.
fn mpi_overruns() -> bool {
    /// Where `mca_base_component_t` keeps its name, in Open MPI 2 to 5.
    const NAME_OFFSET: usize = 84;
    if !super::report::library().contains("Open MPI") {
        return false;
    }
    // SAFETY: the symbol, if there is one, is a component record of over 200 bytes that does not
    // change after `MPI_Init`. In another layout the names would just not match.
    let name = unsafe {
        let component =
            libc::dlsym(libc::RTLD_DEFAULT, c"mca_pml_base_selected_component".as_ptr());
        (!component.is_null()).then(|| component.byte_add(NAME_OFFSET).cast::<[u8; 4]>().read())
    };
    !matches!(name.as_ref(), Some(b"ucx\0" | b"cm\0\0"))
}

impl Fences {
    pub(super) fn new() -> Self {
        Self { cache: vec![None; if is_needed() { CACHE_SIZE } else { 0 }] }
    }

    /// As [`Layout::describe`], for a receive into `address`.
    ///
    /// # Safety
    /// As there.
    pub(super) unsafe fn describe<R>(
        &mut self,
        layout: Layout,
        address: *mut c_void,
        count: usize,
        start: impl FnOnce(c_int, MPI_Datatype) -> Result<R>,
    ) -> Result<R> {
        if !is_needed() {
            // SAFETY: the caller's promise.
            return unsafe { layout.describe(count, start) };
        }
        let key = (address.addr(), count, layout.element);
        let entry = &mut self.cache[address.addr().wrapping_add(count) % CACHE_SIZE];
        if let Some((_, datatype)) = entry.filter(|(cached, _)| *cached == key) {
            return start(1, datatype);
        }
        let spill = SPILL.as_ptr().expose_provenance().wrapping_sub(address.addr()) as MPI_Aint;
        // SAFETY: the caller's promise. MPI keeps a freed type for as long as a request uses it.
        let fenced = unsafe {
            free(entry);
            layout.describe(count, |count, mut datatype| {
                let (lengths, offsets) = ([count, 1, 1], [0, spill + 1, spill + 3]);
                let types = [datatype, ffi::RSMPI_UINT8_T, ffi::RSMPI_UINT8_T];
                checked(|| {
                    ffi::MPI_Type_create_struct(
                        3,
                        lengths.as_ptr(),
                        offsets.as_ptr(),
                        types.as_ptr(),
                        &mut datatype,
                    )
                })?;
                checked(|| ffi::MPI_Type_commit(&mut datatype)).map(|()| datatype)
            })
        }?;
        *entry = Some((key, fenced));
        start(1, fenced)
    }

    /// # Safety
    /// This thread must be allowed to call MPI.
    pub(super) unsafe fn free(&mut self) {
        // SAFETY: the caller's promise.
        self.cache.iter_mut().for_each(|entry| unsafe { free(entry) });
    }
}

unsafe fn free(entry: &mut Option<(Key, MPI_Datatype)>) {
    if let Some((_, mut datatype)) = entry.take() {
        // SAFETY: the callers may call MPI, and the type was the entry's own.
        let _ = checked(|| unsafe { ffi::MPI_Type_free(&mut datatype) });
    }
}
