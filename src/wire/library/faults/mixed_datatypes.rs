//! Faults with a collective whose sides or ranks describe the same elements by different datatypes.

use std::mem::transmute_copy;

use mpi::ffi::{self, MPI_Datatype};

use crate::wire::library::{has_standard_abi, open_mpi};

/// Where `opal_datatype_t` keeps its flags, in a build without debugging.
const FLAGS_OFFSET: usize = 16;
/// One element is, and any number of them are.
const CONTIGUOUS: u16 = 0x10;
const NO_GAPS: u16 = 0x20;
/// With those two: predefined, committed, and a basic type.
const OF_A_NUMBER: u16 = 0x106 | CONTIGUOUS | NO_GAPS;

/// `None` unless it is Open MPI's object, laid out as expected.
fn flags(datatype: MPI_Datatype) -> Option<*mut u16> {
    let is_object = open_mpi::is_loaded() && !has_standard_abi();
    (is_object && size_of::<MPI_Datatype>() == size_of::<*mut u16>()).then_some(())?;
    // SAFETY: the handles are pointers, to objects that are longer than that in any build. In
    // another layout, those bytes are a count of references.
    unsafe {
        let locate =
            |handle| transmute_copy::<_, *mut u16>(&handle).wrapping_byte_add(FLAGS_OFFSET);
        (locate(ffi::RSMPI_UINT8_T).read() & OF_A_NUMBER == OF_A_NUMBER).then(|| locate(datatype))
    }
}

/// Whether a collective's sides may have different datatypes, given `copy_in_full`.
pub(in crate::wire) fn can_mix_datatypes() -> bool {
    // SAFETY: the constant is never written.
    !open_mpi::is_loaded() || flags(unsafe { ffi::RSMPI_UINT8_T }).is_some()
}

/// Whether a variable-count all-gather whose shortest block has `bytes` may never end.
///
/// MPICH passes blocks on in pieces as long as the shortest. If that is under 32 KiB, which can be
/// raised, each rank lengthens them by its own datatype's extent, and the pieces no longer match.
pub(in crate::wire) fn may_cut_by_extent(bytes: usize) -> bool {
    bytes < 1 << 20 && !open_mpi::is_loaded()
}

/// Has the library copy from `datatype` by its general code, if it would lose bytes otherwise.
///
/// Open MPI 4.1 and 5.0 copy a rank's own block 64 KiB at a time. From a datatype that is one run of
/// bytes and a gap, such as a row, they silently drop a last piece that lies within one run. No way
/// of describing one row avoids that, but a flag in the datatype's object does.
///
/// # Safety
/// The caller must own `datatype`, which must be committed and not yet in use.
pub(in crate::wire) unsafe fn copy_in_full(datatype: MPI_Datatype) {
    // SAFETY: the caller's promise.
    if let Some(flags) = flags(datatype).and_then(|flags| unsafe { flags.as_mut() })
        && *flags & NO_GAPS == 0
    {
        *flags &= !CONTIGUOUS;
    }
}
