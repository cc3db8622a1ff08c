//! Which MPI this is, which of its layers carries messages, and what follows from that.
//!
//! The rest of the crate asks about properties, never about a vendor. A library that is not
//! recognised gets the careful answer to each.

mod datatype_speed;
mod deferred;
pub(super) mod faults;
mod large_messages;
pub(super) mod launcher;
mod mvapich;
mod nonblocking;
mod ob1;
pub(super) mod one_sided;
mod open_mpi;
mod pairwise;

use std::ffi::{c_int, c_void};
use std::sync::LazyLock;

pub(crate) use datatype_speed::least_quick_sub_block;
pub(crate) use large_messages::{
    overflows_in_all_gather, overflows_in_broadcast, overflows_in_scatter,
};
use mpi::ffi::{MPI_Comm, MPI_Request};
pub(crate) use nonblocking::Containment;
pub(super) use open_mpi::Retained;
pub(crate) use pairwise::sends_pairwise;

use crate::error::Result;
use crate::sys;

#[derive(Debug)]
pub(crate) struct Library {
    /// With its version.
    pub(crate) name: String,
    /// It may write all of a message that is too long, past the end of a contiguous buffer.
    pub(crate) overruns_receives: bool,
    /// It may cut a message that is too long, and report success.
    pub(crate) hides_truncation: bool,
    /// Every other rank of the job is reached by a copy that the kernel makes, which an
    /// inaccessible page stops.
    pub(crate) copies_in_kernel: bool,
    /// It may register the memory that it is given. Registering read-only pages can fail, and
    /// remapping registered ones can end the job.
    pub(crate) registers_memory: bool,
    /// A request keeps its communicator, which ends, and runs the program's attribute callbacks,
    /// in the very call that frees the last one.
    pub(crate) ends_communicator_with_request: bool,
    /// A receive lets go of its communicator as it is matched, deep inside MPI's progress, from
    /// where those callbacks cannot wait for anything.
    pub(crate) releases_communicator_at_match: bool,
    /// At `MPI_THREAD_MULTIPLE` it runs those under a lock, and an MPI call from one ends the job.
    pub(crate) ends_communicator_under_lock: bool,
    /// `MPI_Comm_disconnect` may wait until every request on the communicator has been freed.
    pub(crate) disconnect_waits_for_requests: bool,
    /// A message that is taken by a matched probe may arrive wrong, or leave a synchronous sender
    /// waiting for ever.
    pub(crate) mishandles_matched_probes: bool,
    /// Making a communicator waits for any thread that is making one, whichever its parent.
    pub(crate) makes_communicators_in_turn: bool,
    /// The blocks of a repeated neighbour are known to arrive in the order in which they were sent.
    pub(crate) matches_repeats_in_order: bool,
    /// A reduction copies its input before any peer reads it.
    pub(crate) reduces_from_a_copy: bool,
    /// `MPI_Finalize` may stop taking its locks before it tells us that it has been called.
    pub(crate) unlocks_at_finalize: bool,
    /// It has constant handles for requests that are complete as they start.
    has_builtin_requests: bool,
    /// The value of `MPI_IN_PLACE`, which `mpi-sys` does not export.
    in_place: Option<usize>,
}

/// MPI must have been initialized, because that chooses the layer.
#[inline]
pub(crate) fn library() -> &'static Library {
    static LIBRARY: LazyLock<Library> = LazyLock::new(recognise);
    &LIBRARY
}

/// Refuses a library that, as it is set up, would send or receive the wrong bytes.
pub(super) fn check_is_safe() -> Result<()> {
    let version = mpi::environment::library_version().unwrap_or_default();
    if sys::has_rdma_device() { mvapich::check_registration_cache(&version) } else { Ok(()) }
}

/// Whether the program was built for MPI 5's standard ABI, which fixes the values of the constants.
/// Its handles are no vendor's own, whichever library is behind them.
pub(super) fn has_standard_abi() -> bool {
    const STANDARD_WORLD: usize = 0x101;
    size_of::<MPI_Comm>() == size_of::<usize>()
        // SAFETY: the constant is never written, and has the size of a `usize`.
        && unsafe { (&raw const mpi::ffi::RSMPI_COMM_WORLD).cast::<usize>().read() } == STANDARD_WORLD
}

fn recognise() -> Library {
    let version = mpi::environment::library_version().unwrap_or_default();
    let first_words = version.split(['\n', ',', '\0']).next().unwrap_or_default();
    let careful = Library {
        name: first_words.split_whitespace().collect::<Vec<_>>().join(" "),
        overruns_receives: true,
        hides_truncation: true,
        copies_in_kernel: false,
        registers_memory: true,
        ends_communicator_with_request: false,
        releases_communicator_at_match: false,
        ends_communicator_under_lock: false,
        disconnect_waits_for_requests: true,
        mishandles_matched_probes: false,
        makes_communicators_in_turn: false,
        matches_repeats_in_order: false,
        reduces_from_a_copy: false,
        unlocks_at_finalize: true,
        has_builtin_requests: false,
        in_place: has_standard_abi().then_some(1),
    };
    // By its symbols, because vendors ship Open MPI under names of their own.
    if open_mpi::is_loaded() || careful.name.contains("Open MPI") {
        let open_mpi = Library {
            hides_truncation: false,
            disconnect_waits_for_requests: false,
            makes_communicators_in_turn: true,
            unlocks_at_finalize: false,
            matches_repeats_in_order: ["v4.", "v5.0."].iter().any(|it| version.contains(it)),
            in_place: Some(1),
            ..careful
        };
        return match open_mpi::layer() {
            layer @ (open_mpi::Layer::Ucx | open_mpi::Layer::Cm) => Library {
                mishandles_matched_probes: matches!(layer, open_mpi::Layer::Cm),
                overruns_receives: false,
                registers_memory: sys::has_rdma_device(),
                ..open_mpi
            },
            open_mpi::Layer::Ob1 { copies_in_kernel, registers_memory } => {
                Library { copies_in_kernel, registers_memory, ..open_mpi }
            }
        };
    }
    let has_mpich_name = ["MPICH", "MVAPICH", "Intel"].iter().any(|name| version.contains(name));
    if has_mpich_name && (size_of::<MPI_Comm>() == size_of::<c_int>() || has_standard_abi()) {
        let is_intel = version.starts_with("Intel");
        return Library {
            overruns_receives: false,
            // Seen on 2021.18 and 2021.19, where a large message is there before its receive.
            hides_truncation: is_intel,
            registers_memory: sys::has_rdma_device(),
            ends_communicator_with_request: true,
            releases_communicator_at_match: is_intel,
            // Seen on 5.0, and not on 4.0. Every other library of the family gets the careful answer.
            ends_communicator_under_lock: mpich_version(&careful.name).is_none_or(|it| it > (4, 0)),
            reduces_from_a_copy: true,
            has_builtin_requests: mpich_version(&careful.name).is_some(),
            in_place: careful.in_place.or(Some(usize::MAX)),
            ..careful
        };
    }
    careful
}

/// The major and minor numbers in a name such as `MPICH Version: 5.0.2`.
fn mpich_version(name: &str) -> Option<(u32, u32)> {
    let mut numbers = name.strip_prefix("MPICH Version: ")?.split(|c: char| !c.is_ascii_digit());
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}

impl Library {
    /// Whether the handle alone shows that a request is complete. The top two bits of one of
    /// MPICH's say where its object is kept.
    #[inline(always)]
    pub(super) fn is_born_complete(&self, request: MPI_Request) -> bool {
        const BUILTIN: u32 = 1;
        size_of::<MPI_Request>() == size_of::<u32>()
            && self.has_builtin_requests
            // SAFETY: the handle is such a number.
            && unsafe { std::mem::transmute_copy::<_, u32>(&request) } >> 30 == BUILTIN
    }

    pub(crate) fn in_place(&self) -> Option<*mut c_void> {
        self.in_place.map(std::ptr::without_provenance_mut)
    }

    /// The text of a collective's error, unless it is how the library reports lengths that differ.
    pub(crate) fn cause_in_collective(&self, error: &crate::error::Error) -> Option<String> {
        const GARBLED: [&str; 3] = ["not in list", "Invalid communicator", "sizes do not match"];
        let text = error.to_string();
        let is_length = error.kind() == crate::error::ErrorKind::Truncated
            || GARBLED.iter().any(|it| text.contains(it));
        (!is_length).then_some(text)
    }

    /// Whether `MPI_Finalize` has returned. `MPI_Finalized` may say so while it still waits.
    pub(crate) fn has_finalize_returned(&self) -> bool {
        open_mpi::has_finalize_returned().unwrap_or_else(mpi::is_finalized)
    }
}
