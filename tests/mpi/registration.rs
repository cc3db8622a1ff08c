//! What RDMA registration needs: each address handed to MPI is writable until the operation ends.
//!
//! MPI's profiling interface lets this binary see those addresses on their way to the real library.

use std::ffi::{c_int, c_void};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::ffi::{self, MPI_Comm, MPI_Datatype, MPI_Op, MPI_Request};

use crate::support::*;

static IS_RECORDING: AtomicBool = AtomicBool::new(false);
static ADDRESSES: Mutex<Vec<usize>> = Mutex::new(Vec::new());

macro_rules! intercept {
    ($($name:ident => $real:path { $($buffer:ident),*; $($argument:ident: $type:ty),* })*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($buffer: *mut c_void,)* $($argument: $type,)* comm: MPI_Comm, request: *mut MPI_Request) -> c_int {
            if IS_RECORDING.load(Ordering::Relaxed) {
                ADDRESSES.lock().unwrap().extend([$($buffer as usize),*]);
            }
            unsafe { $real($($buffer,)* $($argument,)* comm, request) }
        }
    )*};
}

intercept! {
    MPI_Isend => isend_that_waits { buffer; count: c_int, datatype: MPI_Datatype, peer: c_int, tag: c_int }
    MPI_Irecv => ffi::PMPI_Irecv { buffer; count: c_int, datatype: MPI_Datatype, peer: c_int, tag: c_int }
    MPI_Iallreduce => ffi::PMPI_Iallreduce { send, receive; count: c_int, datatype: MPI_Datatype, op: MPI_Op }
}

/// Many tests need a large send to stay pending until it is received. On shared memory, Intel MPI
/// buffers a message of any size, so there such a send is made synchronous, as MPI allows any to be.
unsafe fn isend_that_waits(
    buffer: *mut c_void,
    count: c_int,
    datatype: MPI_Datatype,
    peer: c_int,
    tag: c_int,
    comm: MPI_Comm,
    request: *mut MPI_Request,
) -> c_int {
    let is_large = || {
        let mut size = 0;
        unsafe { ffi::PMPI_Type_size_x(datatype, &mut size) };
        // It would copy a synchronous gibibyte to its own heap, which a test of memory counts.
        ((32 << 10) + 1..256 << 20).contains(&(size * i64::from(count)))
    };
    let send = if is_on_intel() && is_large() { ffi::PMPI_Issend } else { ffi::PMPI_Isend };
    unsafe { send(buffer, count, datatype, peer, tag, comm, request) }
}

fn assert_writable(addresses: usize, len: usize) {
    let recorded = ADDRESSES.lock().unwrap();
    assert_eq!(recorded.len(), addresses);
    for &address in recorded.iter() {
        let mut regions =
            region::query_range(address as *const u8, len).unwrap().map(Result::unwrap).peekable();
        assert!(regions.peek().is_some() && regions.all(|region| region.is_writable()));
    }
}

#[test]
fn every_address_handed_to_mpi_stays_writable() {
    for len in [SMALL, LARGE] {
        ranks(2).unchecked().set("ON_CONFLICT", "copy").run(|world| {
            let peer = world.process_at_rank(1 - world.rank());
            if world.rank() == 1 {
                await_go(0);
            }
            IS_RECORDING.store(true, Ordering::Relaxed);
            let fresh = || guarded_vec![1u8; len];
            let mut buffer = fresh();
            buffer.isend_detached(&peer, 0)?;
            let _started = fresh().send_init(&peer, 0)?.start()?;
            let _receives = [fresh().irecv(&peer, 0)?, fresh().irecv(&peer, 0)?];
            let _summing = fresh().iall_reduce(fresh(), world, SystemOperation::sum())?;
            if world.rank() == 0 {
                assert_eq!(protection(buffer.as_ptr()) == region::Protection::READ, len == LARGE);
                assert_writable(6, len);
                Alias::of(&mut buffer).write(0, 2);
                assert_writable(6, len);
                go(1);
            }
            Ok(guarded_mpi::wait_all()?)
        });
    }
}
