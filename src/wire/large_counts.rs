//! MPI 4's variable-count collectives, whose counts and displacements are not limited to an `int`.
//!
//! They are looked up as the program runs, since rsmpi's bindings may be of an older MPI. Each
//! matches the ordinary call on another rank.

use std::ffi::{c_int, c_void};
use std::mem::transmute;
use std::ptr::NonNull;
use std::sync::LazyLock;

use mpi::Rank;
use mpi::ffi::{MPI_Aint, MPI_Comm, MPI_Count, MPI_Datatype, MPI_Request};

use crate::sys;

/// The largest count or displacement that an ordinary collective is given. A debug build takes a
/// smaller one, so that tests can reach what lies beyond it without gibibytes.
#[inline(always)]
pub(crate) fn largest_count() -> usize {
    static SIMULATED: LazyLock<Option<c_int>> =
        LazyLock::new(|| std::env::var("GUARDED_TEST_LARGEST_COUNT").ok()?.parse().ok());
    let simulated = if cfg!(debug_assertions) { SIMULATED.filter(|it| *it > 0) } else { None };
    simulated.unwrap_or(c_int::MAX) as usize
}

/// The collectives that move blocks of different lengths.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Varying {
    Gather,
    AllGather,
    Scatter,
    AllToAll,
    NeighborAllGather,
    NeighborAllToAll,
}

/// The counts and the displacements of a side. One that is not divided has just one count.
pub(crate) struct LargeCounts {
    pub(crate) counts: Vec<MPI_Count>,
    pub(crate) starts: Vec<MPI_Aint>,
}

/// One of those calls, in a library that has it.
#[derive(Clone, Copy)]
pub(crate) struct LargeCall(Varying, NonNull<c_void>);

type Address = *mut c_void;
type Counts = *const MPI_Count;
type Starts = *const MPI_Aint;
type Type = MPI_Datatype;
type Request = *mut MPI_Request;

#[rustfmt::skip]
type Gather = unsafe extern "C" fn(Address, MPI_Count, Type, Address, Counts, Starts, Type, Rank, MPI_Comm, Request) -> c_int;
#[rustfmt::skip]
type AllGather = unsafe extern "C" fn(Address, MPI_Count, Type, Address, Counts, Starts, Type, MPI_Comm, Request) -> c_int;
#[rustfmt::skip]
type Scatter = unsafe extern "C" fn(Address, Counts, Starts, Type, Address, MPI_Count, Type, Rank, MPI_Comm, Request) -> c_int;
#[rustfmt::skip]
type AllToAll = unsafe extern "C" fn(Address, Counts, Starts, Type, Address, Counts, Starts, Type, MPI_Comm, Request) -> c_int;

impl LargeCall {
    pub(crate) fn find(collective: Varying) -> Option<Self> {
        let name = match collective {
            Varying::Gather => c"MPI_Igatherv_c",
            Varying::AllGather => c"MPI_Iallgatherv_c",
            Varying::Scatter => c"MPI_Iscatterv_c",
            Varying::AllToAll => c"MPI_Ialltoallv_c",
            Varying::NeighborAllGather => c"MPI_Ineighbor_allgatherv_c",
            Varying::NeighborAllToAll => c"MPI_Ineighbor_alltoallv_c",
        };
        sys::symbol(name).map(|function| Self(collective, function))
    }

    /// # Safety
    /// As for the MPI call, and the counts must outlive its request.
    pub(crate) unsafe fn start(
        self,
        (send, sent, from): (Address, &LargeCounts, Type),
        (receive, room, into): (Address, &LargeCounts, Type),
        (root, comm): (Rank, MPI_Comm),
        request: Request,
    ) -> c_int {
        let Self(collective, function) = self;
        let (lens, starts) = (sent.counts.as_ptr(), sent.starts.as_ptr());
        let (rooms, places) = (room.counts.as_ptr(), room.starts.as_ptr());
        // SAFETY: the caller's promise, and these are the signatures that MPI 4 gives the names.
        unsafe {
            match collective {
                Varying::Gather => {
                    let call = transmute::<NonNull<c_void>, Gather>(function);
                    call(
                        send,
                        sent.counts[0],
                        from,
                        receive,
                        rooms,
                        places,
                        into,
                        root,
                        comm,
                        request,
                    )
                }
                Varying::AllGather | Varying::NeighborAllGather => {
                    let call = transmute::<NonNull<c_void>, AllGather>(function);
                    call(send, sent.counts[0], from, receive, rooms, places, into, comm, request)
                }
                Varying::Scatter => {
                    let call = transmute::<NonNull<c_void>, Scatter>(function);
                    call(
                        send,
                        lens,
                        starts,
                        from,
                        receive,
                        room.counts[0],
                        into,
                        root,
                        comm,
                        request,
                    )
                }
                Varying::AllToAll | Varying::NeighborAllToAll => {
                    let call = transmute::<NonNull<c_void>, AllToAll>(function);
                    call(send, lens, starts, from, receive, rooms, places, into, comm, request)
                }
            }
        }
    }
}
