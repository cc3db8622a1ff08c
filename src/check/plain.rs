//! Sees the MPI calls that are not this crate's: those of rsmpi, and of libraries in C.
//!
//! A plain send gets a note as ours do, so that no message is taken for another. A plain receive
//! leaves its note behind, which the ledger must know. A new communicator gets its name.

use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Once, OnceLock};

use mpi::ffi::{
    self, MPI_Comm, MPI_Datatype, MPI_Group, MPI_Info, MPI_Message, MPI_Request, MPI_Status,
};

use super::judge::digest_bytes;
use super::judge::ledger::Doubt;
use super::letters::Origin;
use super::lineage::Lineage;
use super::notes::{self, Sending, ledger};
use super::post::is_on;
use super::talk;
use super::types::Type;
use crate::sys::{self, Redirection};
use crate::wire::{Permit, Session, is_our_call};

/// Turns the check on. It is given the threads that MPI has started.
type OnInit = fn(Vec<usize>);

static ON_INIT: OnceLock<OnInit> = OnceLock::new();

/// Has the calls of the objects that are loaded come here first, and `on_init` called as soon as
/// MPI has started. It comes before that, and before any other thread calls MPI.
pub(crate) fn see_plain_calls(on_init: OnInit) {
    static SEEN: Once = Once::new();
    ON_INIT.get_or_init(|| on_init);
    // SAFETY: each hook has the signature of its function, and calls that with its own arguments.
    SEEN.call_once(|| unsafe {
        sys::redirect(&redirections().into_iter().chain(talk::redirections()).collect::<Vec<_>>());
    });
}

/// Each hook runs its block, in which `$real()` makes the call that was meant.
macro_rules! hooks {
    ($([$($name:ident),+] $arguments:tt |$real:ident, $call:pat_param| $body:block)*) => {
        fn redirections() -> Vec<Redirection> {
            [$($(hooks!(@one $name $arguments $real $call $body)),+),*].into_iter().flatten().collect()
        }
    };
    (@one $name:ident ($($argument:ident: $type:ty),*) $real:ident $call:tt $body:block) => {{
        type Function = unsafe extern "C" fn($($type),*) -> c_int;
        // The compiler thus checks the signature.
        const _: Function = ffi::$name;
        const NAME: &CStr = match CStr::from_bytes_with_nul(concat!(stringify!($name), "\0").as_bytes()) {
            Ok(name) => name,
            Err(_) => unreachable!(),
        };
        static MEANT: OnceLock<Function> = OnceLock::new();

        unsafe extern "C" fn hook($($argument: $type),*) -> c_int {
            let $call = stringify!($name);
            // SAFETY: the arguments are valid for the call, as its caller has promised MPI.
            unsafe {
                let $real = || talk::plainly(|| MEANT.wait()($($argument),*));
                $body
            }
        }

        sys::symbol(NAME).map(|meant| {
            // SAFETY: that is the signature of the function of this name.
            MEANT.get_or_init(|| unsafe { std::mem::transmute::<*mut c_void, Function>(meant.as_ptr()) });
            (NAME, hook as Function as usize)
        })
    }};
}

type In = *const c_void;
type Out = *mut c_void;
type Ints = *const c_int;
type NewComm = *mut MPI_Comm;
type Words = *mut *mut *mut std::ffi::c_char;

hooks! {
    [MPI_Init] (count: *mut c_int, words: Words) |real, _| { initialize(real) }
    [MPI_Init_thread] (count: *mut c_int, words: Words, wanted: c_int, given: *mut c_int) |real, _| { initialize(real) }

    [MPI_Send, MPI_Ssend, MPI_Bsend, MPI_Rsend]
    (data: In, count: c_int, datatype: MPI_Datatype, to: c_int, tag: c_int, comm: MPI_Comm) |real, call| {
        send(call, (data, count, datatype), to, tag, comm);
        real()
    }
    [MPI_Isend, MPI_Issend, MPI_Ibsend, MPI_Irsend]
    (data: In, count: c_int, datatype: MPI_Datatype, to: c_int, tag: c_int, comm: MPI_Comm, request: *mut MPI_Request) |real, call| {
        send(call, (data, count, datatype), to, tag, comm);
        real()
    }
    [MPI_Send_init, MPI_Ssend_init, MPI_Bsend_init, MPI_Rsend_init]
    (data: In, count: c_int, datatype: MPI_Datatype, to: c_int, tag: c_int, comm: MPI_Comm, request: *mut MPI_Request) |real, _| {
        on_plain(comm, |permit, lineage| lineage.peer(to).map(|to| notes::announce_unnoted(permit, lineage, to)));
        real()
    }

    [MPI_Recv]
    (data: Out, count: c_int, datatype: MPI_Datatype, from: c_int, tag: c_int, comm: MPI_Comm, status: *mut MPI_Status) |real, _| {
        receive(from, tag, comm);
        real()
    }
    [MPI_Irecv, MPI_Recv_init]
    (data: Out, count: c_int, datatype: MPI_Datatype, from: c_int, tag: c_int, comm: MPI_Comm, request: *mut MPI_Request) |real, _| {
        receive(from, tag, comm);
        real()
    }
    [MPI_Start] (request: *mut MPI_Request) |real, _| {
        restart();
        real()
    }
    [MPI_Startall] (count: c_int, requests: *mut MPI_Request) |real, _| {
        restart();
        real()
    }
    [MPI_Mprobe] (from: c_int, tag: c_int, comm: MPI_Comm, message: *mut MPI_Message, status: *mut MPI_Status) |real, _| {
        receive(from, tag, comm);
        real()
    }
    [MPI_Improbe]
    (from: c_int, tag: c_int, comm: MPI_Comm, found: *mut c_int, message: *mut MPI_Message, status: *mut MPI_Status) |real, _| {
        receive(from, tag, comm);
        real()
    }
    [MPI_Sendrecv]
    (data: In, count: c_int, datatype: MPI_Datatype, to: c_int, tag: c_int,
     room: Out, most: c_int, wanted: MPI_Datatype, from: c_int, its_tag: c_int, comm: MPI_Comm, status: *mut MPI_Status) |real, call| {
        send(call, (data, count, datatype), to, tag, comm);
        receive(from, its_tag, comm);
        real()
    }
    [MPI_Sendrecv_replace]
    (data: Out, count: c_int, datatype: MPI_Datatype, to: c_int, tag: c_int,
     from: c_int, its_tag: c_int, comm: MPI_Comm, status: *mut MPI_Status) |real, call| {
        send(call, (data, count, datatype), to, tag, comm);
        receive(from, its_tag, comm);
        real()
    }

    [MPI_Comm_dup] (parent: MPI_Comm, child: NewComm) |real, call| { made(real(), call, parent, 0, child) }
    [MPI_Comm_dup_with_info] (parent: MPI_Comm, info: MPI_Info, child: NewComm) |real, call| {
        made(real(), call, parent, 0, child)
    }
    [MPI_Comm_split] (parent: MPI_Comm, colour: c_int, key: c_int, child: NewComm) |real, call| {
        made(real(), call, parent, 0, child)
    }
    [MPI_Comm_split_type] (parent: MPI_Comm, kind: c_int, key: c_int, info: MPI_Info, child: NewComm) |real, call| {
        made(real(), call, parent, 0, child)
    }
    [MPI_Comm_create] (parent: MPI_Comm, group: MPI_Group, child: NewComm) |real, call| {
        made(real(), call, parent, 0, child)
    }
    [MPI_Comm_create_group] (parent: MPI_Comm, group: MPI_Group, tag: c_int, child: NewComm) |real, call| {
        made(real(), call, parent, -1 - tag, child)
    }
    [MPI_Cart_create] (parent: MPI_Comm, axes: c_int, lens: Ints, periods: Ints, reorder: c_int, child: NewComm) |real, call| {
        made(real(), call, parent, 0, child)
    }
    [MPI_Cart_sub] (parent: MPI_Comm, kept: Ints, child: NewComm) |real, call| { made(real(), call, parent, 0, child) }
    [MPI_Graph_create] (parent: MPI_Comm, nodes: c_int, ends: Ints, edges: Ints, reorder: c_int, child: NewComm) |real, call| {
        made(real(), call, parent, 0, child)
    }
    [MPI_Dist_graph_create]
    (parent: MPI_Comm, nodes: c_int, sources: Ints, degrees: Ints, targets: Ints, weights: Ints,
     info: MPI_Info, reorder: c_int, child: NewComm) |real, call| {
        made(real(), call, parent, 0, child)
    }
    [MPI_Dist_graph_create_adjacent]
    (parent: MPI_Comm, ins: c_int, sources: Ints, weights_in: Ints, outs: c_int, targets: Ints, weights_out: Ints,
     info: MPI_Info, reorder: c_int, child: NewComm) |real, call| {
        made(real(), call, parent, 0, child)
    }
    [MPI_Intercomm_merge] (parent: MPI_Comm, is_high: c_int, child: NewComm) |real, call| {
        made(real(), call, parent, 0, child)
    }
    // The two sides have no parent in common but the world.
    [MPI_Intercomm_create]
    (own: MPI_Comm, leader: c_int, bridge: MPI_Comm, other: c_int, tag: c_int, child: NewComm) |real, call| {
        made(real(), call, ffi::RSMPI_COMM_WORLD, 0, child)
    }
    [MPI_Comm_free, MPI_Comm_disconnect] (comm: NewComm) |real, _| {
        if let Some((_permit, lineage)) = comm.as_ref().and_then(|comm| find(*comm)) {
            lineage.close();
        }
        real()
    }
}

fn initialize(real: impl FnOnce() -> c_int) -> c_int {
    let before = sys::thread_ids().unwrap_or_default();
    let code = real();
    if code == ffi::MPI_SUCCESS as c_int {
        let mut started = sys::thread_ids().unwrap_or_default();
        started.retain(|thread| !before.contains(thread));
        ON_INIT.wait()(started);
    }
    code
}

/// `None` unless `comm` is checked.
///
/// # Safety
/// It must be live or null.
unsafe fn find(comm: MPI_Comm) -> Option<(Permit, Arc<Lineage>)> {
    let permit = Session::get().filter(|_| is_on())?.try_enter()?;
    // SAFETY: the caller's promise.
    unsafe { Lineage::of_raw(&permit, comm) }.map(|lineage| (permit, lineage))
}

/// Runs `see`, if `comm` is checked and the call is not this crate's own.
///
/// # Safety
/// As for `find`.
unsafe fn on_plain(comm: MPI_Comm, see: impl FnOnce(&Permit, &Lineage) -> Option<()>) {
    // SAFETY: the caller's promise.
    let found = (!is_our_call()).then(|| unsafe { find(comm) });
    if let Some((permit, lineage)) = found.flatten() {
        see(&permit, &lineage);
    }
}

/// # Safety
/// The arguments must be valid for a send.
unsafe fn send(
    call: &'static str,
    (data, count, datatype): (In, c_int, MPI_Datatype),
    to: c_int,
    tag: c_int,
    comm: MPI_Comm,
) {
    // SAFETY: the caller's promise.
    unsafe {
        on_plain(comm, |permit, lineage| {
            let (peer, count) = (lineage.peer(to)?, usize::try_from(count).ok()?);
            let element = Type::of_raw(permit, datatype).ok()?;
            let (name, element_bytes) = match element.name(permit) {
                Some(name) => (name, element.packed as u64),
                None => ("bytes of a derived datatype".into(), 1),
            };
            let number = notes::origin_number([
                0,
                call.as_ptr().addr(),
                digest_bytes(name.as_bytes()) as usize,
            ]);
            let origin =
                || Origin { call: call.into(), site: String::new(), element: name, element_bytes };
            Sending { lineage, peer, tag, element, address: data.cast(), count, rows: None }
                .announce(permit, number, origin);
            Some(())
        });
    }
}

/// # Safety
/// As for `find`.
unsafe fn receive(from: c_int, tag: c_int, comm: MPI_Comm) {
    let see = |permit: &Permit, lineage: &Lineage| {
        ledger().doubt(Doubt::Receives(lineage.id, Some(tag).filter(|tag| *tag >= 0)));
        // Otherwise they would pile up in MPI, on a rank that makes no call of ours.
        notes::take_in(permit, lineage.peer(from));
        Some(())
    };
    // SAFETY: the caller's promise.
    unsafe { on_plain(comm, see) };
}

/// A persistent request may be a receive, from anyone.
fn restart() {
    /// Only steers a choice: `Relaxed`.
    static STARTS: AtomicU32 = AtomicU32::new(0);
    if is_on()
        && STARTS.fetch_add(1, Ordering::Relaxed).is_multiple_of(64)
        && let Some(permit) = Session::get().and_then(Session::try_enter)
    {
        notes::take_in(&permit, None);
    }
}

/// After a call that has made `child`, and returned `code`.
///
/// # Safety
/// Those must have been its arguments.
unsafe fn made(
    code: c_int,
    call: &'static str,
    parent: MPI_Comm,
    tag: c_int,
    child: NewComm,
) -> c_int {
    // SAFETY: the caller's promise.
    unsafe {
        if code == ffi::MPI_SUCCESS as c_int
            && *child != ffi::RSMPI_COMM_NULL
            && let Some((permit, parent)) = find(parent)
        {
            parent.adopt(&permit, *child, call, tag);
        }
    }
    code
}
