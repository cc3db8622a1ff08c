//! Counts the calls through which this rank may tell another something, or hear from one. Only such
//! a call can order two ranks' one-sided operations.
//!
//! `plain` counts those that it sees anyway, and the rest are redirected here.

use std::ffi::{CStr, c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use super::post::is_on;
use crate::sys::{self, Redirection};
use crate::wire::is_our_call;

/// The program's own ordering of its threads orders it: `Relaxed`.
static TALKS: AtomicU64 = AtomicU64::new(0);

/// Before a call that may tell, and after one that may hear.
#[inline]
pub(crate) fn note_talk() {
    if is_on() {
        TALKS.fetch_add(1, Ordering::Relaxed);
    }
}

pub(super) fn talks() -> u64 {
    TALKS.load(Ordering::Relaxed)
}

/// Makes an MPI call, and counts it unless it is this crate's own.
pub(super) fn plainly(call: impl FnOnce() -> c_int) -> c_int {
    let note = || (!is_our_call()).then(note_talk);
    note();
    (call(), note()).0
}

/// Every argument of these calls is a pointer or an integer, and so is passed as a word is.
macro_rules! hooks {
    ($($arguments:tt: $($name:literal)+;)*) => {
        pub(super) fn redirections() -> impl Iterator<Item = Redirection> {
            [$($(hooks!(@one $name $arguments)),+),*].into_iter().flatten()
        }
    };
    (@one $name:literal ($($argument:ident)+)) => {{
        type Function = unsafe extern "C" fn($($argument: usize),+) -> c_int;
        static MEANT: OnceLock<Function> = OnceLock::new();

        unsafe extern "C" fn hook($($argument: usize),+) -> c_int {
            // SAFETY: the arguments are valid for the call, as its caller has promised MPI.
            plainly(|| unsafe { MEANT.wait()($($argument),+) })
        }

        let name: &'static CStr = $name;
        sys::symbol(name).map(|meant| {
            // SAFETY: the function of this name takes that many words.
            MEANT.get_or_init(|| unsafe { std::mem::transmute::<*mut c_void, Function>(meant.as_ptr()) });
            (name, hook as Function as usize)
        })
    }};
}

hooks! {
    (a): c"MPI_Barrier" c"MPI_Win_flush_all" c"MPI_Win_unlock_all" c"MPI_Win_complete" c"MPI_Win_wait";
    (a b): c"MPI_Ibarrier" c"MPI_Wait" c"MPI_Win_fence" c"MPI_Win_flush" c"MPI_Win_flush_local" c"MPI_Win_unlock";
    (a b c): c"MPI_Test" c"MPI_Waitall" c"MPI_Request_get_status";
    (a b c d): c"MPI_Waitany" c"MPI_Testall" c"MPI_Probe";
    (a b c d e): c"MPI_Testany" c"MPI_Waitsome" c"MPI_Testsome" c"MPI_Iprobe" c"MPI_Bcast";
    (a b c d e f): c"MPI_Ibcast" c"MPI_Allreduce" c"MPI_Scan" c"MPI_Exscan" c"MPI_Reduce_scatter"
        c"MPI_Reduce_scatter_block";
    (a b c d e f g): c"MPI_Iallreduce" c"MPI_Iscan" c"MPI_Iexscan" c"MPI_Ireduce_scatter"
        c"MPI_Ireduce_scatter_block" c"MPI_Reduce" c"MPI_Allgather" c"MPI_Alltoall"
        c"MPI_Neighbor_allgather" c"MPI_Neighbor_alltoall";
    (a b c d e f g h): c"MPI_Ireduce" c"MPI_Iallgather" c"MPI_Ialltoall" c"MPI_Ineighbor_allgather"
        c"MPI_Ineighbor_alltoall" c"MPI_Gather" c"MPI_Scatter" c"MPI_Allgatherv" c"MPI_Neighbor_allgatherv";
    (a b c d e f g h i): c"MPI_Igather" c"MPI_Iscatter" c"MPI_Iallgatherv" c"MPI_Ineighbor_allgatherv"
        c"MPI_Gatherv" c"MPI_Scatterv" c"MPI_Alltoallv" c"MPI_Alltoallw" c"MPI_Neighbor_alltoallv"
        c"MPI_Neighbor_alltoallw";
    (a b c d e f g h i j): c"MPI_Igatherv" c"MPI_Iscatterv" c"MPI_Ialltoallv" c"MPI_Ialltoallw"
        c"MPI_Ineighbor_alltoallv" c"MPI_Ineighbor_alltoallw";
}
