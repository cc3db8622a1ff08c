//! From which sizes a library's datatypes move a sub-block as quickly as a staged copy does.

use super::open_mpi;

/// The least bytes in a row, and the least size of the whole as a multiple of the copy threshold.
///
/// Open MPI 4.1 keeps up with packing by hand from rows of 512 bytes. MPICH 4.0 takes twice as long
/// there, and a tenth to a third longer from 16 KiB, so it gains only once a copy is too large for
/// its memory to be kept for the next.
pub(crate) fn least_quick_sub_block() -> (usize, usize) {
    if open_mpi::is_loaded() { (512, 16) } else { (16 << 10, 64) }
}
