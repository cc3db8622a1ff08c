//! Faults with structs whose fields do not lie end to end, and datatypes that avoid them.

use std::ffi::c_int;
use std::ops::Range;

use mpi::ffi::{self, MPI_Aint, MPI_Datatype};

use crate::error::{Result, ensure};
use crate::wire::errors::checked;
use crate::wire::library::{library, mpich_version, open_mpi};

fn is_named(names: &[&str]) -> bool {
    names.iter().any(|name| library().name.contains(name))
}

/// Whether a receive of structs may silently lose the rest of a message that was sent as bytes.
///
/// The transport may cut such a message in the middle of a number, and MPICH unpacks only whole
/// ones. Its gathers and scatters forward blocks as bytes.
pub(in crate::wire) fn loses_split_numbers() -> bool {
    is_named(&["MPICH", "MVAPICH"])
}

/// Whether it ends the job if a message ends in the middle of a number of the receive's.
pub(in crate::wire) fn aborts_at_a_split_number() -> bool {
    is_named(&["MVAPICH"]) || mpich_version(&library().name).is_some_and(|it| it > (4, 0))
}

/// A datatype of just the bytes in `runs`, in that order, in which no number can be split. It is
/// only for receiving: a peer would lose what was sent with it. The caller frees it.
///
/// # Safety
/// This thread must be allowed to call MPI.
pub(in crate::wire) unsafe fn as_bytes(runs: &[Range<usize>]) -> Result<MPI_Datatype> {
    let lengths: Vec<c_int> = runs.iter().map(|run| run.len() as c_int).collect();
    let offsets: Vec<MPI_Aint> = runs.iter().map(|run| run.start as MPI_Aint).collect();
    // SAFETY: the caller's promise, and each array has an item for each run.
    unsafe {
        let (count, byte, mut bytes) =
            (runs.len() as c_int, ffi::RSMPI_UINT8_T, ffi::RSMPI_DATATYPE_NULL);
        checked(|| {
            ffi::MPI_Type_create_hindexed(
                count,
                lengths.as_ptr(),
                offsets.as_ptr(),
                byte,
                &mut bytes,
            )
        })?;
        Ok(bytes)
    }
}

/// Whether a reduce-scatter by an operator that does not commute sizes its own buffers as if an
/// element had no padding at either end, and so writes past them.
pub(in crate::wire) fn spaces_by_true_extent() -> bool {
    is_named(&["MPICH", "MVAPICH", "Intel"])
}

/// `datatype` with an empty field at each end of its `size` bytes, so that the padding there counts
/// towards its true extent. Messages are the same. The caller frees it. `element` names the type.
///
/// # Safety
/// This thread must be allowed to call MPI, and `datatype` must be live.
pub(in crate::wire) unsafe fn stretched(
    datatype: MPI_Datatype,
    size: usize,
    element: &str,
) -> Result<MPI_Datatype> {
    let (mut empty, mut whole, mut start, mut len) = (datatype, datatype, 0, 0);
    let (ones, offsets) = ([1; 3], [0, 0, size as MPI_Aint]);
    // SAFETY: the caller's promise, and each array has three items.
    unsafe {
        checked(|| ffi::MPI_Type_contiguous(0, ffi::RSMPI_UINT8_T, &mut empty))?;
        let fields = [empty, datatype, empty];
        checked(|| {
            ffi::MPI_Type_create_struct(
                3,
                ones.as_ptr(),
                offsets.as_ptr(),
                fields.as_ptr(),
                &mut whole,
            )
        })?;
        checked(|| ffi::MPI_Type_free(&mut empty))?;
        checked(|| ffi::MPI_Type_commit(&mut whole))?;
        checked(|| ffi::MPI_Type_get_true_extent(whole, &mut start, &mut len))?;
        if len as usize != size {
            checked(|| ffi::MPI_Type_free(&mut whole))?;
        }
    }
    ensure!(
        len as usize == size,
        Unsupported,
        "{} would write past its buffers, because {element} has padding at an end; fill that with a field",
        library().name
    );
    Ok(whole)
}

/// Whether a long reduction to a root, by an operator that commutes, writes past its own buffer
/// when a datatype's first byte is not the element's.
pub(in crate::wire) fn ignores_leading_gap() -> bool {
    open_mpi::is_loaded()
}

/// `datatype` as seen from `origin` bytes into an element. The caller frees it.
///
/// # Safety
/// This thread must be allowed to call MPI, and `datatype` must be live.
pub(in crate::wire) unsafe fn shifted(
    datatype: MPI_Datatype,
    origin: usize,
) -> Result<MPI_Datatype> {
    let (offset, mut shifted) = (-(origin as MPI_Aint), datatype);
    // SAFETY: the caller's promise.
    checked(|| unsafe { ffi::MPI_Type_create_hindexed(1, &1, &offset, datatype, &mut shifted) })?;
    Ok(shifted)
}
