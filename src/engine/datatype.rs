//! MPI datatypes for elements, and for counts that do not fit an `int`.

use std::any::TypeId;
use std::ffi::c_int;

use mpi::ffi::{self, MPI_Aint, MPI_Datatype, MPI_Status};

use super::errors::{checked, describe};
use crate::Status;
use crate::error::{Result, ensure};

/// Large counts are cut into blocks of this many elements.
const BLOCK: usize = 1 << 30;

/// How MPI sees an element.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    /// Its extent is `size`.
    pub(super) datatype: MPI_Datatype,
    pub(super) element: TypeId,
    pub(super) size: usize,
    /// The bytes in a message, which leaves out padding.
    packed: usize,
}

struct Known {
    id: TypeId,
    packed: usize,
    /// Set where MPI's idea of the extent is not Rust's, as with `repr(align)`.
    resized: Option<MPI_Datatype>,
}

/// The element types seen so far. A program has few.
#[derive(Default)]
pub(super) struct Datatypes(Vec<Known>);

impl Datatypes {
    /// # Safety
    /// This thread must be allowed to call MPI, and `datatype` must be the live datatype of `T`.
    #[inline]
    pub(super) unsafe fn layout<T: 'static>(&mut self, datatype: MPI_Datatype) -> Result<Layout> {
        let (id, size) = (TypeId::of::<T>(), size_of::<T>());
        let known = match self.0.iter().position(|known| known.id == id) {
            Some(index) => &self.0[index],
            // SAFETY: the caller's promise.
            None => self.0.push_mut(unsafe { inspect(id, size, datatype) }?),
        };
        Ok(Layout {
            datatype: known.resized.unwrap_or(datatype),
            element: id,
            size,
            packed: known.packed,
        })
    }

    /// # Safety
    /// This thread must be allowed to call MPI.
    pub(super) unsafe fn free(&mut self) {
        for mut datatype in self.0.drain(..).filter_map(|known| known.resized) {
            // SAFETY: `inspect` made the type, and this is its last use.
            let _ = checked(|| unsafe { ffi::MPI_Type_free(&mut datatype) });
        }
    }
}

#[cold]
unsafe fn inspect(id: TypeId, size: usize, datatype: MPI_Datatype) -> Result<Known> {
    let (mut lower_bound, mut extent, mut packed, mut resized) = (0, 0, 0, datatype);
    // SAFETY: as for `layout`, the only caller.
    unsafe {
        checked(|| ffi::MPI_Type_get_extent(datatype, &mut lower_bound, &mut extent))?;
        checked(|| ffi::MPI_Type_size_x(datatype, &mut packed))?;
        if extent as usize != size {
            checked(|| ffi::MPI_Type_create_resized(datatype, 0, size as MPI_Aint, &mut resized))?;
            checked(|| ffi::MPI_Type_commit(&mut resized))?;
        }
    }
    Ok(Known { id, packed: packed as usize, resized: (resized != datatype).then_some(resized) })
}

impl Layout {
    /// Calls `start` with a count and a datatype that describe `count` elements.
    ///
    /// # Safety
    /// This thread must be allowed to call MPI, and the datatype must be live.
    #[inline]
    pub(super) unsafe fn describe<R>(
        self,
        count: usize,
        start: impl FnOnce(c_int, MPI_Datatype) -> Result<R>,
    ) -> Result<R> {
        if let Ok(count) = c_int::try_from(count) {
            return start(count, self.datatype);
        }
        let (mut block, mut whole) = (self.datatype, self.datatype);
        let lengths = [(count / BLOCK) as c_int, (count % BLOCK) as c_int];
        let offsets = [0, (count / BLOCK * BLOCK * self.size) as MPI_Aint];
        // SAFETY: the caller's promise. MPI keeps a freed type for as long as a request uses it.
        unsafe {
            checked(|| ffi::MPI_Type_contiguous(BLOCK as c_int, self.datatype, &mut block))?;
            let types = [block, self.datatype];
            checked(|| {
                ffi::MPI_Type_create_struct(
                    2,
                    lengths.as_ptr(),
                    offsets.as_ptr(),
                    types.as_ptr(),
                    &mut whole,
                )
            })?;
            let started =
                checked(|| ffi::MPI_Type_commit(&mut whole)).and_then(|()| start(1, whole));
            ffi::MPI_Type_free(&mut whole);
            ffi::MPI_Type_free(&mut block);
            started
        }
    }

    /// Reads the status of a receive of at most `room` elements. It does not use the datatype.
    ///
    /// # Safety
    /// This thread must be allowed to call MPI.
    pub(super) unsafe fn status(self, status: &MPI_Status, room: usize) -> Result<Status> {
        let mut bytes = 0;
        // SAFETY: the caller's promise. Counting bytes avoids the `int` of `MPI_Get_count`.
        checked(|| unsafe { ffi::MPI_Get_elements_x(status, ffi::RSMPI_UINT8_T, &mut bytes) })?;
        let (bytes, packed, source_rank, tag) =
            (bytes as usize, self.packed.max(1), status.MPI_SOURCE, status.MPI_TAG);
        if bytes > room.saturating_mul(packed) {
            // MPI saw nothing wrong, because the excess fitted the fence.
            return Err(describe(ffi::MPI_ERR_TRUNCATE as c_int));
        }
        ensure!(
            bytes.is_multiple_of(packed),
            InvalidLength,
            "the message from peer {source_rank} with tag {tag} has {bytes} bytes, which is not a whole number of {packed}-byte elements"
        );
        Ok(Status { source_rank, tag, count: bytes / packed })
    }
}
