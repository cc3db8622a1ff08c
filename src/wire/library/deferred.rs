//! Receives of Open MPI's collectives that are posted only once a probe has told their length.
//!
//! The collective is given a request of our own, which completes with the real one. No one else
//! receives with a collective's tag, so the message that was probed is the one that is matched.

use std::ffi::c_int;
use std::ptr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use mpi::ffi::{self, MPI_Request};

use super::ob1::{Ob1, Receive, own_request};
use super::open_mpi::Retained;
use crate::sys::lock;

const OUT_OF_RESOURCE: c_int = -2;

/// Those that `advance` has not seen yet.
static NEW: Mutex<Vec<Deferred>> = Mutex::new(Vec::new());
/// The others, in order for each envelope. It is only ever tried, so no thread waits for it.
static SEEN: Mutex<Vec<Deferred>> = Mutex::new(Vec::new());
/// Both together. One collective posts its receives in order, which MPI sees to: `Relaxed`.
static COUNT: AtomicUsize = AtomicUsize::new(0);

/// Posts a receive that drops a message.
type Discard = unsafe fn(&Ob1, &Receive, *mut MPI_Request) -> c_int;

struct Deferred {
    receive: Receive,
    /// What the collective waits for.
    shown: MPI_Request,
    posted: Option<MPI_Request>,
    error: c_int,
    /// A posted receive would keep its communicator.
    comm: Option<Retained>,
}

// SAFETY: MPI's handles name objects of the process, and only MPI uses the address.
unsafe impl Send for Deferred {}

#[inline]
pub(super) fn is_any() -> bool {
    COUNT.load(Ordering::Relaxed) > 0
}

/// # Safety
/// As for `Ob1::post`.
pub(super) unsafe fn defer(ob1: &Ob1, receive: Receive, request: *mut MPI_Request) -> c_int {
    // SAFETY: the caller's promise.
    unsafe {
        if !is_any() && ob1.probe(&receive).is_some_and(|bytes| bytes <= ob1.room(&receive)) {
            return ob1.post(&receive, request);
        }
        let Some(shown) = own_request(ptr::null_mut()) else { return OUT_OF_RESOURCE };
        request.write(shown);
        let comm = Retained::new(receive.comm);
        COUNT.fetch_add(1, Ordering::Relaxed);
        lock(&NEW).push(Deferred { receive, shown, posted: None, error: 0, comm });
    }
    0
}

/// Moves each along, and returns how many have completed.
///
/// # Safety
/// This thread must be inside MPI.
pub(super) unsafe fn advance(ob1: &Ob1, discard: Discard) -> c_int {
    // A probe makes progress, which comes back here.
    let Ok(mut all) = SEEN.try_lock() else { return 0 };
    let seen = all.len();
    all.append(&mut lock(&NEW));
    if all.len() > seen {
        all.sort_by_key(Deferred::envelope);
    }
    let (before, mut missed) = (all.len(), None);
    // SAFETY: the caller's promise, and a collective keeps what it gave until `finish`.
    all.retain_mut(|deferred| unsafe {
        let envelope = Some(deferred.envelope());
        if deferred.posted.is_none() && (missed == envelope || !deferred.post(ob1, discard)) {
            missed = envelope;
            return true;
        }
        !deferred.finish(ob1)
    });
    (before - all.len()) as c_int
}

impl Deferred {
    fn envelope(&self) -> (usize, c_int, c_int) {
        // SAFETY: in Open MPI a handle is a pointer.
        let comm = unsafe { std::mem::transmute_copy(&self.receive.comm) };
        (comm, self.receive.tag, self.receive.source)
    }

    /// Whether the message has come.
    ///
    /// # Safety
    /// As for `Ob1::post`.
    unsafe fn post(&mut self, ob1: &Ob1, discard: Discard) -> bool {
        // SAFETY: the caller's promise, and the message is known to fit the receive that takes it.
        unsafe {
            let Some(bytes) = ob1.probe(&self.receive) else { return false };
            let (fits, mut request) = (bytes <= ob1.room(&self.receive), ffi::RSMPI_REQUEST_NULL);
            let post = if fits { Ob1::post } else { discard };
            self.error = match post(ob1, &self.receive, &mut request) {
                0 if fits => 0,
                0 => ffi::MPI_ERR_TRUNCATE as c_int,
                _ => ffi::MPI_ERR_INTERN as c_int,
            };
            self.posted = Some(request);
        }
        true
    }

    /// Completes the collective's request if the real one is complete, and says whether it was.
    ///
    /// # Safety
    /// This thread must be inside MPI.
    unsafe fn finish(&mut self, ob1: &Ob1) -> bool {
        let (Some(mut posted), mut is_done) = (self.posted, 0) else { return false };
        // SAFETY: the caller's promise. Both requests are live, and each is let go of once.
        unsafe {
            if posted != ffi::RSMPI_REQUEST_NULL {
                // A test would report an error to the program.
                ffi::MPI_Request_get_status(posted, &mut is_done, ffi::RSMPI_STATUS_IGNORE);
                if is_done == 0 {
                    return false;
                }
                if self.error == 0 {
                    self.error = ob1.error_of(posted).read();
                }
                ffi::MPI_Request_free(&mut posted);
            }
            if let Some(comm) = self.comm.take() {
                comm.release();
            }
            ob1.error_of(self.shown).write(self.error);
            COUNT.fetch_sub(1, Ordering::Relaxed);
            ffi::MPI_Grequest_complete(self.shown);
        }
        true
    }
}
