//! Which libraries run a variable-count collective as one message for each pair of ranks.
//!
//! MPI does not promise that `MPI_Ialltoallw` on one rank matches `MPI_Ialltoallv`, `MPI_Igatherv`
//! or `MPI_Iscatterv` on another. On these it does: each of those calls takes the communicator's next
//! tag, and sends every block straight to its peer. The same holds among neighbours.

use super::{has_standard_abi, library, mpich_version, open_mpi};

#[derive(Debug, Clone, Copy)]
pub(crate) struct SendsPairwise {
    /// `MPI_Iallgatherv` does too. MPICH passes its blocks round a ring.
    pub(crate) in_all_gather: bool,
    /// A gather or a scatter sends a message even for an empty block, where `MPI_Ialltoallw` does not.
    pub(crate) sends_empty_blocks: bool,
}

/// `None` unless that is known: of Open MPI 4 and 5 with their own collectives, and MPICH 4 and 5.
pub(crate) fn sends_pairwise() -> Option<SendsPairwise> {
    let name = &library().name;
    if open_mpi::is_loaded() {
        let is_known = ["v4.", "v5."].iter().any(|it| name.contains(it)) && !has_standard_abi();
        let is_on = |setting| open_mpi::variable(setting).is_some_and(|value| value != 0);
        let is_offloaded = is_on(c"coll_hcoll_enable") || is_on(c"coll_ucc_enable");
        return (is_known && !is_offloaded)
            .then_some(SendsPairwise { in_all_gather: true, sends_empty_blocks: true });
    }
    matches!(mpich_version(name), Some((4 | 5, _)))
        .then_some(SendsPairwise { in_all_gather: false, sends_empty_blocks: false })
}
