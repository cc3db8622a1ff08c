//! A lock on one rank's elements. It is ours, on the boards: MPI's own may be taken lazily, and a
//! wait for one can neither be watched nor be given up.

use std::marker::PhantomData;

use super::departure::Departure;
use super::member::Member;
use super::pulse::{Beat, Pulse};
use crate::check::{self, LockClaim};
use crate::error::{Result, ensure};
use crate::guard::{Access, Boards, Place, word};
use crate::label::Call;
use crate::progress::{enter, wait_until};
use crate::report;
use crate::sys::{self, lock};
use crate::wire::{Permit, Session};

/// It stays on its thread, which may call MPI.
pub(crate) struct Held<'m> {
    member: &'m Member,
    place: Place,
    /// Whether this rank uses its own elements as a slice meanwhile.
    is_for_slice: bool,
    _claim: Option<LockClaim>,
    _thread: PhantomData<std::sync::MutexGuard<'static, ()>>,
}

impl Member {
    /// Only in the phase of locks, or for one step in that of atomics.
    pub(crate) fn lock(
        &self,
        rank: usize,
        is_exclusive: bool,
        is_for_slice: bool,
        call: Call,
    ) -> Result<Held<'_>> {
        drop(enter()?);
        let thread = sys::thread_token();
        let is_own = |(place, owner): &&(Place, usize)| (place.rank, *owner) == (rank, thread);
        let own = lock(&self.places).iter().find(is_own).map(|(place, _)| *place);
        ensure!(
            own.is_none_or(|place| !is_exclusive && !place.is_exclusive),
            Overlap,
            "{} would wait for ever: this thread already holds a lock on rank {rank}",
            call.name
        );
        // A new place could lie behind a writer that waits for the old one.
        let place = own.map_or_else(|| Place::take(&self.link, rank, is_exclusive), Ok)?;
        // If MPI fails it stays, and so poisons the lock when this rank leaves.
        lock(&self.places).push((place, thread));
        let watch = self.watch.as_ref().filter(|_| own.is_none());
        let claim = watch.map(|it| it.claim_lock(rank, place.number(), is_exclusive, call));
        if !place.is_served(&self.link)? {
            self.wait_for_turn(place, claim.as_ref(), call)?;
        }
        if is_for_slice {
            self.link.sync()?;
        }
        claim.iter().for_each(LockClaim::note_held);
        Ok(Held { member: self, place, is_for_slice, _claim: claim, _thread: PhantomData })
    }

    #[cold]
    fn wait_for_turn(&self, place: Place, claim: Option<&LockClaim>, call: Call) -> Result<()> {
        let mut pulse = Pulse::new(&self.link);
        let mut poll = || {
            let poison = match pulse.beat() {
                Beat::Ask(_) => enter()
                    .and_then(|_| self.link.access(place.rank, word::POISON, Access::Load))?,
                Beat::Poll => 0,
                Beat::Rest => return Ok(None),
            };
            match (place.is_served(&self.link)?, poison) {
                (true, _) => Ok(Some(())),
                (false, 0) => Ok(None),
                (false, poison) => {
                    lock(&self.places).retain(|(known, _)| *known != place);
                    Err(Departure::from_word(poison).error(call.name))
                }
            }
        };
        wait_until(|_: &Permit| Some(vec![claim?.awaited()]), || poll().transpose())
    }
}

impl Held<'_> {
    fn release(&self) -> Result<()> {
        let (Member { link, watch, places, .. }, place) = (self.member, self.place);
        if let Some(watch) = watch {
            watch.complete(&enter()?, Some(place.rank));
            check::note_talk();
        }
        if self.is_for_slice { link.sync() } else { self.member.complete(Some(place.rank)) }?;
        let is_last = lock(places).iter().filter(|(known, _)| *known == place).count() <= 1;
        if is_last {
            place.leave(link)?;
        }
        let mut places = lock(places);
        if let Some(position) = places.iter().position(|(known, _)| *known == place) {
            places.swap_remove(position);
        }
        Ok(())
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        // In a forked child the lock is the parent's, and after finalize it has been poisoned.
        let Some(_permit) = Session::get().and_then(Session::try_enter) else { return };
        if let Err(error) = self.release() {
            report::warn(format_args!(
                "the lock on rank {} could not be released: {error}",
                self.place.rank
            ));
        }
    }
}
