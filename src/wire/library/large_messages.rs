//! Collectives in which a library counts bytes or elements in an `int`, and so fails from 2 GiB.

use super::{library, mpich_version};

/// Seen on 4.0, and not on 5.0.
fn is_old_mpich() -> bool {
    mpich_version(&library().name).is_some_and(|version| version < (5, 0))
}

/// Whether `MPI_Ibcast` of 2 GiB reports that its lengths differ. Seen on Intel MPI 2021.18 too.
pub(crate) fn overflows_in_broadcast() -> bool {
    is_old_mpich() || library().name.starts_with("Intel")
}

/// Whether `MPI_Iscatter` of 2 GiB in all fails, or writes past a buffer of the library's own.
pub(crate) fn overflows_in_scatter() -> bool {
    is_old_mpich()
}

/// Whether `MPI_Iallgatherv`, in its form for large counts too, takes all of the memory that there is
/// once a rank passes on more elements than an `int` can count. Seen on Intel MPI 2021.18 too.
pub(crate) fn overflows_in_all_gather() -> bool {
    overflows_in_broadcast()
}
