//! What one-sided operations need of each library: two operators that `mpi-sys` does not export, the
//! setting that gives it a transport, and the ways round its wrong results.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::transmute;
use std::ptr::{self, NonNull};
use std::sync::{LazyLock, Mutex};

use mpi::ffi::MPI_Op;

use super::{has_standard_abi, library, mpich_version, open_mpi};
use crate::sys::{lock, symbol};

/// `MPI_REPLACE` and `MPI_NO_OP`, if the library is known.
pub(in crate::wire) fn replace_and_no_op() -> Option<[MPI_Op; 2]> {
    static HANDLES: LazyLock<Option<[usize; 2]>> = LazyLock::new(|| {
        let address = |name| Some(symbol(name)?.as_ptr().expose_provenance());
        if has_standard_abi() {
            Some([0x3c, 0x3d])
        } else if size_of::<MPI_Op>() == size_of::<u32>() {
            // Only MPICH's family is known to have such handles.
            library().in_place.map(|_| [0x5800_000d, 0x5800_000e])
        } else {
            Some([address(c"ompi_mpi_op_replace")?, address(c"ompi_mpi_op_no_op")?])
        }
    });
    // SAFETY: a handle is a number or an address of one of these two sizes.
    let handle = |value: usize| unsafe {
        match size_of::<MPI_Op>() {
            4 => std::mem::transmute_copy(&(value as u32)),
            _ => std::mem::transmute_copy(&value),
        }
    };
    HANDLES.map(|values| values.map(handle))
}

/// What to try when no window can be created.
pub(in crate::wire) fn transport_advice() -> &'static str {
    if !open_mpi::is_loaded() {
        return "Its network layer may lack one-sided operations: see UCX_TLS or FI_PROVIDER.";
    }
    "Set OMPI_MCA_osc=ucx on every rank. Without UCX, Open MPI 4 has OMPI_MCA_osc=pt2pt, which needs a threading level below \
     MPI_THREAD_MULTIPLE. Debian's openmpi-mca-params.conf turns both off."
}

/// Whether a compare-and-swap of `bytes` works, and is atomic against other operators, in a window of
/// this name. The standard does not ask for the second. Open MPI's components name their windows.
///
/// - `rdma` skips the lock that it takes for every other operator. In 4.1 it also crashes on 8 bytes at
///   its own rank.
/// - `ucx` in 4.1 does nothing to fewer than 4 bytes, and reports success.
pub(in crate::wire) fn has_sound_compare_and_swap(window_name: &str, bytes: usize) -> bool {
    !(window_name.starts_with("rdma window")
        || (window_name.starts_with("ucx window") && bytes < 4))
}

/// Whether a request in a window of this name may be complete while MPI still uses its buffer. With
/// `is_scattered`, it is a put or a get that is not contiguous.
///
/// - Open MPI's `ucx` component ends it by a second operation, which overtakes small gets over verbs.
/// - For a scattered one, MPICH 4.0 on UCX gives a request that is complete from the start. 5.0 does not.
pub(in crate::wire) fn ends_requests_early(window_name: &str, is_scattered: bool) -> bool {
    let is_old_mpich = mpich_version(&library().name).is_some_and(|it| it < (5, 0));
    window_name.starts_with("ucx window") || (is_scattered && is_old_mpich)
}

/// Whether a window goes on using the communicator that it was created on, even after that has been
/// freed. Intel MPI 2021.18 then crashes at the next put.
pub(in crate::wire) fn borrows_communicator() -> bool {
    library().name.starts_with("Intel")
}

/// Runs `create`, whose window then does not hand short accumulates to the network's atomics.
///
/// Open MPI's `rdma` component (4.1 and 5.0) does that for up to 32 elements, and the minimum and the
/// maximum of unsigned numbers are then taken as signed. It reads its setting as a window is created,
/// and no call can change that.
pub(in crate::wire) fn without_network_atomics<R>(create: impl FnOnce() -> R) -> R {
    /// How many threads are in here, and the value that the first has found.
    static USERS: Mutex<(usize, bool)> = Mutex::new((0, false));
    let Some(setting) = find_switch(c"osc_rdma_acc_use_amo") else { return create() };
    let mut users = lock(&USERS);
    if users.0 == 0 {
        // SAFETY: it is the library's `bool`, which only the creation of a window reads.
        users.1 = unsafe { setting.replace(false) };
    }
    users.0 += 1;
    drop(users);
    let created = create();
    let mut users = lock(&USERS);
    users.0 -= 1;
    if users.0 == 0 {
        // SAFETY: as above.
        unsafe { setting.write(users.1) };
    }
    created
}

/// Where Open MPI keeps a setting of the type `bool`.
fn find_switch(name: &CStr) -> Option<NonNull<bool>> {
    type Find = unsafe extern "C" fn(*const c_char, *mut c_int) -> c_int;
    type Value = unsafe extern "C" fn(c_int, *mut *mut bool, *mut c_void, *mut c_void) -> c_int;
    let (mut index, mut storage) = (0, ptr::null_mut());
    // SAFETY: those are the signatures of the two functions, whose last two arguments may be null.
    unsafe {
        let find = transmute::<NonNull<c_void>, Find>(symbol(c"mca_base_var_find_by_name")?);
        let value = transmute::<NonNull<c_void>, Value>(symbol(c"mca_base_var_get_value")?);
        let is_found = find(name.as_ptr(), &mut index) == 0
            && value(index, &mut storage, ptr::null_mut(), ptr::null_mut()) == 0;
        NonNull::new(storage).filter(|_| is_found)
    }
}
