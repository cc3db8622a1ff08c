//! The windows of this process, the dropped ones too, and when each is freed.
//!
//! | link | a dropped window is freed |
//! |---|---|
//! | mapped | at the first creation or drop after every rank has dropped it |
//! | by MPI | in a later creation on the same ranks, or at finalize: `MPI_Win_free` is collective |

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use super::departure::{Departure, Reason};
use super::member::{Member, Standing};
use crate::error::Result;
use crate::progress::{Farewell, at_finalize};
use crate::sys::lock;
use crate::wire::Permit;

/// From the oldest.
static MEMBERS: Mutex<Vec<Arc<Member>>> = Mutex::new(Vec::new());

pub(super) fn all() -> Vec<Arc<Member>> {
    lock(&MEMBERS).clone()
}

pub(super) fn add(member: &Arc<Member>) {
    at_finalize(Farewell { leave: leave_all, free: free_all });
    lock(&MEMBERS).push(Arc::clone(member));
}

/// Lets go of the memory that no rank can touch any more.
pub(super) fn tidy() {
    let is_done = |member: &mut Arc<Member>| {
        member.is_released() || member.standing.try_lock().is_ok_and(|it| *it == Standing::Freed)
    };
    let done: Vec<_> = lock(&MEMBERS).extract_if(.., is_done).collect();
    drop(done);
}

/// Announces the drops that came where MPI could not be called.
pub(super) fn settle_debts(_: &Permit) {
    for member in all() {
        if let Ok(Standing::Owing(departure)) = member.standing.try_lock().map(|it| *it) {
            member.leave(departure);
        }
    }
}

/// The newest of MPI's windows of `size` ranks that this rank has dropped. 0 stands for none.
pub(super) fn dropped<const N: usize>(size: usize) -> [u64; N] {
    let is_dropped = |it: &Arc<Member>| {
        !it.is_mapped() && it.lens.len() == size && *lock(&it.standing) == Standing::Gone
    };
    let mut ids = all().into_iter().rev().filter(is_dropped).map(|member| member.id);
    std::array::from_fn(|_| ids.next().unwrap_or(0))
}

/// Frees a window that every one of its ranks has dropped, and now frees.
pub(super) fn free_dropped(permit: &Permit, id: u64) -> Result<()> {
    let member = all().into_iter().find(|it| it.id == id && *lock(&it.standing) == Standing::Gone);
    // SAFETY: its handle is gone.
    member.map_or(Ok(()), |member| unsafe { member.free(permit) })
}

fn leave_all(permit: &Permit) {
    settle_debts(permit);
    for member in all() {
        // The handle may outlive MPI, so this rank does not release the memory of the others.
        if let Standing::Present = *lock(&member.standing) {
            let meeting = member.meetings.load(Ordering::Relaxed) + 1;
            member.watch.iter().for_each(|watch| _ = watch.post(permit, meeting));
            member.announce(Departure::of(member.rank, Reason::Finalized));
        }
    }
}

fn free_all(permit: &Permit) {
    let mut members = all();
    // One order for the whole job, so that no ranks wait for each other.
    members.sort_by_key(|member| member.id);
    for member in members {
        // SAFETY: no other permit will be given. An error is of no use to anyone by now.
        let _ = unsafe { member.free(permit) };
    }
}
