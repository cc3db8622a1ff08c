//! Reductions by a function of the program.
//!
//! MPI gives its callback no context but the datatype. So each use of a function has a datatype of
//! its own, under which the function is found.

use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, OnceLock};

use mpi::ffi::{self, MPI_Datatype, MPI_Op};

use super::datatype::Layout;
use super::errors::{checked, end_job};
use super::session::{Permit, Session};
use crate::error::Result;
use crate::report;
use crate::sys::{self, lock};

/// What a Rust program exits with after a panic.
pub(crate) const PANIC_EXIT_CODE: i32 = 101;

/// Combines elements pair by pair.
pub(crate) trait Combine: Send + Sync {
    /// Replaces each of `later` by its combination with the same one of `earlier`.
    ///
    /// # Safety
    /// Each must be `count` elements of `layout`, which must be that of the type to combine. They
    /// need not be aligned, and their gaps need not exist.
    unsafe fn combine(&self, layout: &Layout, earlier: *const u8, later: *mut u8, count: usize);
}

/// With the stack that it is to have.
type Entry = (Arc<dyn Combine>, &'static Layout, usize);

/// By the bits of their datatype's handle.
static FUNCTIONS: Mutex<BTreeMap<usize, Entry>> = Mutex::new(BTreeMap::new());

/// The kernel's ids of the threads that are running one.
static RUNNING: Mutex<Vec<usize>> = Mutex::new(Vec::new());

pub(crate) fn is_in_operator(thread: usize) -> bool {
    lock(&RUNNING).contains(&thread)
}

/// A function that MPI can call through `op`, on elements described by `datatype`.
pub(crate) struct Function {
    op: MPI_Op,
    datatype: MPI_Datatype,
}

// SAFETY: MPI's handles name objects of the process, not of a thread.
unsafe impl Send for Function {}

fn key(datatype: MPI_Datatype) -> usize {
    const { assert!(size_of::<MPI_Datatype>() <= size_of::<usize>()) };
    let mut bits = 0usize;
    // SAFETY: a handle is an integer or a pointer, which fits.
    unsafe { (&raw mut bits).cast::<MPI_Datatype>().write(datatype) };
    bits
}

impl Function {
    /// # Safety
    /// `layout` must be that of the type which `combine` combines.
    pub(crate) unsafe fn new(
        _: &Permit,
        layout: &'static Layout,
        combine: Arc<dyn Combine>,
        commutes: bool,
    ) -> Result<Self> {
        struct Op(MPI_Op);
        // SAFETY: as for `Function`.
        unsafe impl Send for Op {}
        // SAFETY: as for `Function`.
        unsafe impl Sync for Op {}
        static OPS: [OnceLock<Result<Op>>; 2] = [const { OnceLock::new() }; 2];

        let mut datatype = layout.datatype();
        // SAFETY: the permit allows the calls, and `call` has the signature that MPI expects.
        let op = unsafe {
            let op = OPS[usize::from(commutes)].get_or_init(|| {
                let mut op = ffi::RSMPI_SUM;
                checked(|| ffi::MPI_Op_create(Some(call), commutes.into(), &mut op))
                    .map(|()| Op(op))
            });
            let op = op.as_ref().map_err(Clone::clone)?.0;
            checked(|| ffi::MPI_Type_contiguous(1, layout.datatype(), &mut datatype))?;
            checked(|| ffi::MPI_Type_commit(&mut datatype))?;
            op
        };
        lock(&FUNCTIONS).insert(key(datatype), (combine, layout, sys::ample_stack()));
        Ok(Self { op, datatype })
    }

    pub(crate) fn op(&self) -> MPI_Op {
        self.op
    }

    pub(crate) fn datatype(&self) -> MPI_Datatype {
        self.datatype
    }
}

impl Drop for Function {
    fn drop(&mut self) {
        // Dropped outside the lock, since it is the program's.
        let entry = lock(&FUNCTIONS).remove(&key(self.datatype));
        if let Some(_permit) = Session::get().and_then(Session::enter_unasked) {
            // SAFETY: the permit allows the call, and the datatype is this function's own.
            let _ = checked(|| unsafe { ffi::MPI_Type_free(&mut self.datatype) });
        }
        // Any call may retire this operation, even one that has just handed MPI some memory.
        or_end_job(|| drop(entry));
    }
}

unsafe extern "C" fn call(
    earlier: *mut c_void,
    later: *mut c_void,
    count: *mut c_int,
    datatype: *mut MPI_Datatype,
) {
    // SAFETY: MPI passes pointers to a count and to the datatype of the call.
    let (count, datatype) = unsafe { (*count as usize, *datatype) };
    let Some((function, layout, stack)) = lock(&FUNCTIONS).get(&key(datatype)).cloned() else {
        report::die("MPI called a reduction with another datatype than it was given");
    };
    thread_local!(static THREAD: usize = sys::thread_id());
    let thread = THREAD.with(|thread| *thread);
    lock(&RUNNING).push(thread);
    // Any thread that is inside MPI may get here, with however small a stack.
    // SAFETY: MPI passes that many elements of that datatype, which `new` made from the layout. A
    // panic does not leave `or_end_job`.
    unsafe {
        sys::with_stack(stack, || {
            or_end_job(move || function.combine(layout, earlier.cast(), later.cast(), count));
        });
    }
    lock(&RUNNING).retain(|running| *running != thread);
}

/// Runs code of the program where a panic must not unwind.
fn or_end_job(code: impl FnOnce()) {
    if let Err(panic) = catch_unwind(AssertUnwindSafe(code)) {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let message = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        report::warn(format_args!("ending the job after a panic in a reduction: {message}"));
        end_job(PANIC_EXIT_CODE);
    }
}
