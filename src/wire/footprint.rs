//! Which bytes of an element a datatype covers, and in which order, as MPI itself shows.

use std::ffi::c_int;
use std::ops::Range;

use mpi::ffi::{self, MPI_Datatype};

use super::errors::checked;
use crate::error::Result;

/// What MPI makes of `size` zeroes when it unpacks the `message` of one element into them.
///
/// # Safety
/// This thread must be allowed to call MPI. `datatype` must be live, and lie within `size` bytes.
unsafe fn unpack(datatype: MPI_Datatype, size: usize, message: &[u8]) -> Result<Vec<u8>> {
    let (mut element, len) = (vec![0u8; size], message.len() as c_int);
    // SAFETY: the caller's promise, and the buffers are as long as MPI is told.
    checked(|| unsafe {
        let (source, target) = (message.as_ptr().cast(), element.as_mut_ptr().cast());
        ffi::MPI_Unpack(source, len, &mut 0, target, 1, datatype, ffi::RSMPI_COMM_SELF)
    })?;
    Ok(element)
}

/// The bytes of an element in the order of a message. MPI unpacks one whose bytes are their own
/// positions, a digit at a time.
///
/// # Safety
/// As for `unpack`.
pub(super) unsafe fn find_runs(
    datatype: MPI_Datatype,
    size: usize,
    packed: c_int,
    gaps: &[Range<usize>],
) -> Result<Vec<Range<usize>>> {
    let mut positions = vec![0u32; size];
    for shift in (0..=packed.ilog2()).step_by(8) {
        let digits: Vec<u8> = (0..packed).map(|position| (position >> shift) as u8).collect();
        // SAFETY: the caller's promise.
        let element = unsafe { unpack(datatype, size, &digits) }?;
        for (position, digit) in positions.iter_mut().zip(element) {
            *position |= u32::from(digit) << shift;
        }
    }
    gaps.iter().for_each(|gap| positions[gap.clone()].fill(u32::MAX));
    let (mut runs, mut start) = (Vec::new(), 0);
    for run in positions.chunk_by(|&before, &after| before.checked_add(1) == Some(after)) {
        if run[0] != u32::MAX {
            runs.push(start..start + run.len());
        }
        start += run.len();
    }
    runs.sort_by_key(|run| positions[run.start]);
    Ok(runs)
}

/// Has MPI unpack one element of ones into zeroes, and sees which stay.
///
/// # Safety
/// As for `unpack`.
pub(super) unsafe fn find_gaps(
    datatype: MPI_Datatype,
    size: usize,
    packed: c_int,
) -> Result<Vec<Range<usize>>> {
    // SAFETY: the caller's promise.
    let element = unsafe { unpack(datatype, size, &vec![u8::MAX; packed as usize]) }?;
    let (mut gaps, mut start) = (Vec::new(), 0);
    for run in element.chunk_by(u8::eq) {
        if run[0] == 0 {
            gaps.push(start..start + run.len());
        }
        start += run.len();
    }
    Ok(gaps)
}
