//! The collectives through which ranks agree on a window or a table.

use std::sync::Mutex;

use mpi::traits::Communicator;

use crate::calls::{Collective, Counts};
use crate::error::Result;
use crate::label::Call;
use crate::progress::{enter, spin_until};
use crate::sys::{lock, thread_token};
use crate::vec::GuardedVec;
use crate::wire::{Comm, CommKey};

/// The communicators on which a creation is under way, each with the token of its thread.
static IN_USE: Mutex<Vec<(CommKey, usize)>> = Mutex::new(Vec::new());

/// Gives every rank the words of every rank.
pub(super) type Gather<'g> = &'g dyn Fn(&[u64]) -> Result<Vec<Vec<u64>>>;

/// A `Gather` on `comm`. The check knows it as `name`, at the caller's line.
///
/// No other thread gets one for `comm` while it lives. If two creations mixed their steps, a rank
/// could pair one window's lengths with the other's memory.
#[track_caller]
pub(super) fn gather_on<'c>(
    name: &'static str,
    comm: &'c (impl Communicator + ?Sized),
) -> Result<impl Fn(&[u64]) -> Result<Vec<Vec<u64>>> + 'c> {
    let (call, key) = (Call::here(name), CommKey::of(&Comm::of(&enter()?, comm)?));
    let reservation = spin_until(|| Reservation::try_make(key));
    Ok(move |words: &[u64]| {
        let _kept = &reservation;
        gather(Collective::among(name, comm)?.called_as(call), comm.size() as usize, words)
    })
}

fn gather(collective: Collective<'_>, size: usize, words: &[u64]) -> Result<Vec<Vec<u64>>> {
    let mut all = GuardedVec::<u64>::zeroed(size * words.len());
    collective.gather(words.into(), (&mut all).into(), Counts::Equal)?.wait()?;
    Ok(all.chunks(words.len()).map(<[u64]>::to_vec).collect())
}

struct Reservation((CommKey, usize));

impl Reservation {
    fn try_make(key: CommKey) -> Option<Self> {
        let (mut in_use, thread) = (lock(&IN_USE), thread_token());
        let is_free = in_use.iter().all(|&(other, owner)| other != key || owner == thread);
        is_free.then(|| {
            in_use.push((key, thread));
            Self((key, thread))
        })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut in_use = lock(&IN_USE);
        if let Some(position) = in_use.iter().position(|entry| *entry == self.0) {
            in_use.swap_remove(position);
        }
    }
}
