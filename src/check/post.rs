//! The check's own messages. They travel on a communicator of its own, and no send waits.

use std::collections::VecDeque;
use std::ffi::c_int;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};

use mpi::ffi::{self, MPI_Comm};
use mpi::{Rank, Tag};

use super::judge::codec::Codec;
use super::judge::ledger::Note;
use super::letters::Letter;
use crate::error::Result;
use crate::report;
use crate::sys::lock;
use crate::wire::{Arrival, Permit, Request, checked};

const NOTES: Tag = 0;
const LETTERS: Tag = 1;
const NOTE_ROOM: usize = 64;

static POST: OnceLock<Post> = OnceLock::new();

pub(super) struct Post {
    pub(super) comm: MPI_Comm,
    pub(super) rank: Rank,
    pub(super) size: Rank,
    /// To each rank, and from all. They are compared once no thread sends: `Relaxed`.
    sent: Box<[AtomicU64]>,
    received: AtomicU64,
    outbox: Mutex<VecDeque<(Request, Vec<u8>)>>,
    /// By tag.
    inboxes: [Mutex<Vec<u8>>; 2],
}

// SAFETY: MPI's handles name objects of the process, and each use of one takes a permit.
unsafe impl Send for Post {}
// SAFETY: as above.
unsafe impl Sync for Post {}

/// Whether the check is running. It starts with MPI, before any operation.
#[inline(always)]
pub(crate) fn is_on() -> bool {
    POST.get().is_some()
}

#[inline]
pub(super) fn post() -> &'static Post {
    POST.get().expect("the check is on")
}

/// The check cannot go on without its own calls, and must not blame the program for them.
pub(super) fn or_die<T>(result: Result<T>) -> T {
    result.unwrap_or_else(|error| report::die(format_args!("the check itself has failed: {error}")))
}

/// Turns the check on. It returns once every rank has called it.
pub(super) fn open(_: &Permit) -> Result<()> {
    /// A duplicate would be matched with a collective of a rank that has the check off.
    const JOINING: Tag = 32_767;
    let (mut rank, mut size) = (0, 0);
    // SAFETY: the permit allows the calls, and the group is freed once.
    let comm = unsafe {
        let (world, mut all) = (ffi::RSMPI_COMM_WORLD, ffi::RSMPI_GROUP_NULL);
        let mut comm = world;
        checked(|| ffi::MPI_Comm_group(world, &mut all))?;
        checked(|| ffi::MPI_Comm_create_group(world, all, JOINING, &mut comm))?;
        checked(|| ffi::MPI_Group_free(&mut all))?;
        checked(|| ffi::MPI_Barrier(comm))?;
        checked(|| ffi::MPI_Comm_rank(comm, &mut rank))?;
        checked(|| ffi::MPI_Comm_size(comm, &mut size))?;
        comm
    };
    POST.get_or_init(|| Post {
        comm,
        rank,
        size,
        sent: (0..size).map(|_| AtomicU64::new(0)).collect(),
        received: AtomicU64::new(0),
        outbox: Mutex::default(),
        inboxes: Default::default(),
    });
    Ok(())
}

impl Post {
    pub(super) fn send_note(&self, permit: &Permit, to: Rank, note: &Note) {
        self.send(permit, to, NOTES, note);
    }

    pub(super) fn send_letter(&self, permit: &Permit, to: Rank, letter: &Letter) {
        self.send(permit, to, LETTERS, letter);
    }

    fn send(&self, permit: &Permit, to: Rank, tag: Tag, value: &impl Codec) {
        let mut bytes = Vec::with_capacity(NOTE_ROOM);
        value.write(&mut bytes);
        self.sent[to as usize].fetch_add(1, Ordering::Relaxed);
        let (address, len) = (bytes.as_ptr().cast(), bytes.len() as c_int);
        // SAFETY: the permit allows the call, and the bytes are kept until it has completed.
        let mut request = or_die(unsafe {
            Request::new(|it| {
                ffi::MPI_Isend(address, len, ffi::RSMPI_UINT8_T, to, tag, self.comm, it)
            })
        });
        if !is_done(permit, &mut request) {
            lock(&self.outbox).push_back((request, bytes));
            self.retire(permit, 2);
        }
    }

    /// Tests up to `most` of the sends in turn, and says whether none is left.
    pub(super) fn retire(&self, permit: &Permit, most: usize) -> bool {
        let waiting = lock(&self.outbox).len();
        for _ in 0..most.min(waiting) {
            let Some((mut request, bytes)) = lock(&self.outbox).pop_front() else { break };
            if !is_done(permit, &mut request) {
                lock(&self.outbox).push_back((request, bytes));
            }
        }
        lock(&self.outbox).is_empty()
    }

    /// The next note that has come from `source`. Looking at any source may take a look at each.
    pub(super) fn next_note(&self, permit: &Permit, source: Option<Rank>) -> Option<Note> {
        self.next(permit, source.unwrap_or(ffi::MPI_ANY_SOURCE), NOTES).map(|(_, note)| note)
    }

    /// The next letter that has come, and its sender.
    pub(super) fn next_letter(&self, permit: &Permit) -> Option<(Rank, Letter)> {
        self.next(permit, ffi::MPI_ANY_SOURCE, LETTERS)
    }

    /// It finds nothing while another thread is looking.
    fn next<T: Codec>(&self, permit: &Permit, source: Rank, tag: Tag) -> Option<(Rank, T)> {
        let mut bytes = self.inboxes[tag as usize].try_lock().ok()?;
        let (mut found, mut arrival) = (0, Arrival::new());
        // SAFETY: the permit allows the calls. No one else receives with this tag, so the message
        // that was probed is received, and there is room for it.
        let sender = unsafe {
            or_die(checked(|| {
                ffi::MPI_Iprobe(source, tag, self.comm, &mut found, arrival.as_mut_ptr())
            }));
            (found != 0).then_some(())?;
            bytes.resize(arrival.bytes(permit), 0);
            let (address, len, sender) =
                (bytes.as_mut_ptr().cast(), bytes.len() as c_int, arrival.envelope().0);
            let (byte, status) = (ffi::RSMPI_UINT8_T, ffi::RSMPI_STATUS_IGNORE);
            or_die(checked(|| ffi::MPI_Recv(address, len, byte, sender, tag, self.comm, status)));
            sender
        };
        self.received.fetch_add(1, Ordering::Relaxed);
        Some((sender, T::read(&mut &bytes[..])?))
    }

    /// Has `receive` called until all that any rank has sent is in. Every rank calls it.
    pub(super) fn flush(&self, permit: &Permit, mut receive: impl FnMut()) {
        let sent: Vec<u64> = self.sent.iter().map(|count| count.load(Ordering::Relaxed)).collect();
        let mut due = 0u64;
        // SAFETY: the permit allows the call, and there is a count for each rank.
        or_die(checked(|| unsafe {
            let (sent, due) = (sent.as_ptr().cast(), (&raw mut due).cast());
            ffi::MPI_Reduce_scatter_block(
                sent,
                due,
                1,
                ffi::RSMPI_UINT64_T,
                ffi::RSMPI_SUM,
                self.comm,
            )
        }));
        while self.received.load(Ordering::Relaxed) < due || !self.retire(permit, usize::MAX) {
            receive();
        }
    }

    /// Whether `is_so` on any rank. Every rank calls it.
    pub(super) fn any(&self, _: &Permit, is_so: bool) -> bool {
        let (own, mut all) = (i32::from(is_so), 0);
        // SAFETY: the permit allows the call, and both are one such integer.
        or_die(checked(|| unsafe {
            let (own, all) = ((&raw const own).cast(), (&raw mut all).cast());
            ffi::MPI_Allreduce(own, all, 1, ffi::RSMPI_INT32_T, ffi::RSMPI_MAX, self.comm)
        }));
        all != 0
    }

    /// After `flush`, and as the last use of the post.
    pub(super) fn close(&self, _: &Permit) {
        // SAFETY: the permit allows the call, and no later one will be given.
        or_die(checked(|| unsafe { ffi::MPI_Comm_free(&mut { self.comm }) }));
    }
}

#[inline]
pub(super) fn is_done(permit: &Permit, request: &mut Request) -> bool {
    let (is_done, tested) = request.test(permit, false, &mut Arrival::new());
    or_die(tested);
    is_done
}
