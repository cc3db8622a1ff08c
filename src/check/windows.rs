//! What a window carries while the check is on: this rank's operations in the present phase, and the
//! words for its waits.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use mpi::Rank;

use super::judge::conflict::{self, Kind, Touch};
use super::judge::deadlock::{Claim, Need};
use super::judge::digest;
use super::judge::report::PEER;
use super::letters::Letter;
use super::lineage::Lineage;
use super::post::{is_on, post};
use super::talk::{note_talk, talks};
use super::waits::{Awaited, LockClaim};
use super::{conflicts, desk};
use crate::label::Call;
use crate::sys::lock;
use crate::wire::{Comm, Permit};

/// How many runs of elements are remembered for each target: in a phase, and between two flushes.
const MOST_TOUCHES: usize = 1 << 18;

/// What an operation does with elements that other ranks may write.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Use {
    Read,
    Write,
    Update,
}

pub(crate) struct WindowWatch {
    id: u64,
    lineage: Arc<Lineage>,
    phase: Mutex<Phase>,
}

#[derive(Default)]
struct Phase {
    /// The count of talks as it began.
    talks: u64,
    calls: Vec<Call>,
    targets: BTreeMap<usize, Target>,
}

#[derive(Default)]
struct Target {
    /// Since the last flush.
    open: Vec<Touch>,
    /// For each start, end, kind and call, and whether it was informed: when the last such operation
    /// was complete. That is a count of talks for a get, and otherwise the number of a flush.
    all: BTreeMap<(u64, u64, Kind, u32, bool), u64>,
    flushes: u64,
    /// The count of talks at the last flush, and how many flushes are known to have a talk after them.
    talks: u64,
    published_flushes: u64,
}

impl Target {
    fn publish(&mut self, now: u64) {
        if now > self.talks {
            self.published_flushes = self.flushes;
        }
    }
}

impl WindowWatch {
    /// `None` unless the communicator is checked.
    pub(crate) fn new(permit: &Permit, comm: &Comm, id: u64) -> Option<Self> {
        let lineage = is_on().then(|| Lineage::of(permit, comm))??;
        Some(Self { id, lineage, phase: Mutex::default() })
    }

    /// For an operation that has started. With `is_exclusive`, no other rank may touch the target.
    pub(crate) fn note(
        &self,
        permit: &Permit,
        (target, is_exclusive): (usize, bool),
        call: Call,
        kind: Use,
        runs: Vec<Range<usize>>,
    ) {
        let (mut phase, now) = (lock(&self.phase), talks());
        let is_it = |known: &Call| (known.name, known.site) == (call.name, call.site);
        let number = phase.calls.iter().position(is_it).unwrap_or(phase.calls.len());
        if number == phase.calls.len() {
            phase.calls.push(call);
        }
        let kind = match kind {
            Use::Read => Kind::Read {},
            Use::Write => Kind::Write {},
            Use::Update => Kind::Update {},
        };
        let (is_informed, call, rank) = (now > phase.talks, number as u32, post().rank);
        let state = phase.targets.entry(target).or_default();
        let completion = if kind == (Kind::Read {}) { now } else { state.flushes };
        for (start, end) in runs.into_iter().map(|run| (run.start as u64, run.end as u64)) {
            state.open.push(Touch {
                start,
                end,
                kind,
                rank,
                call,
                is_published: false,
                is_informed: false,
            });
            if !is_exclusive && state.all.len() < MOST_TOUCHES {
                state.all.insert((start, end, kind, call, is_informed), completion);
            }
        }
        if state.open.len() >= MOST_TOUCHES {
            let is_blamed = self.judge_open(&mut phase, target);
            drop(phase);
            end_if(permit, is_blamed);
        }
    }

    fn judge_open(&self, phase: &mut Phase, target: usize) -> bool {
        let open = phase.targets.get_mut(&target).map(|it| std::mem::take(&mut it.open));
        let call = |touch: &Touch| words(&phase.calls[touch.call as usize]);
        let pair = conflict::within_rank(&open.unwrap_or_default());
        pair.map(|pair| conflicts::blame(self.world_rank(target), pair, call)).is_some()
    }

    /// For a flush of `target`, or of all.
    pub(crate) fn complete(&self, permit: &Permit, target: Option<usize>) {
        let (mut phase, now, mut is_blamed) = (lock(&self.phase), talks(), false);
        let targets: Vec<usize> = match target {
            Some(target) => vec![target],
            None => phase.targets.keys().copied().collect(),
        };
        for target in targets {
            is_blamed |= self.judge_open(&mut phase, target);
            if let Some(state) = phase.targets.get_mut(&target) {
                state.publish(now);
                (state.flushes, state.talks) = (state.flushes + 1, now);
            }
        }
        drop(phase);
        end_if(permit, is_blamed);
    }

    /// Before `meeting`, or as this rank leaves: tells each target what was done to it. It gives
    /// those that it has told.
    pub(crate) fn post(&self, permit: &Permit, meeting: usize) -> Vec<usize> {
        self.complete(permit, None);
        let (Phase { calls, targets, .. }, now) =
            (std::mem::take(&mut *lock(&self.phase)), talks());
        let mut told = Vec::new();
        for (target, state) in targets.into_iter().filter(|(_, it)| !it.all.is_empty()) {
            let touch = |((start, end, kind, call, is_informed), completion)| {
                let bound = if kind == (Kind::Read {}) { now } else { state.published_flushes };
                Touch {
                    start,
                    end,
                    kind,
                    rank: post().rank,
                    call,
                    is_published: completion < bound,
                    is_informed,
                }
            };
            let letter = Letter::Touches {
                window: self.id,
                meeting: meeting as u64,
                calls: calls.iter().map(words).collect(),
                touches: state.all.into_iter().map(touch).collect(),
            };
            post().send_letter(permit, self.world_rank(target), &letter);
            told.push(target);
        }
        note_talk();
        told
    }

    /// After `meeting`: judges what was done to this rank, once it has had `letters`. It says
    /// whether it has, and begins the next phase.
    pub(crate) fn judge(&self, permit: &Permit, meeting: usize, letters: usize) -> bool {
        let Some(is_blamed) = conflicts::judge(self.id, meeting as u64, letters) else {
            desk::serve(permit);
            return false;
        };
        end_if(permit, is_blamed);
        note_talk();
        lock(&self.phase).talks = talks();
        true
    }

    /// For a meeting that waits for `rank`.
    pub(crate) fn awaits_rank(&self, rank: usize, Call { name, site }: Call) -> Awaited {
        let text = format!("waits for the other ranks of a window in {name}, at {site}");
        Awaited::new(Need::Rank { rank: self.world_rank(rank) }, text, None, 0)
    }

    /// For a place in the queue of the lock of `rank`.
    pub(crate) fn claim_lock(
        &self,
        rank: usize,
        number: u32,
        is_exclusive: bool,
        call: Call,
    ) -> LockClaim {
        note_talk();
        let claim = Claim { lock: digest([self.id, rank as u64]), number, is_exclusive };
        let what = format!("a lock on {PEER}, by {}", words(&call));
        LockClaim::new(claim, what, self.world_rank(rank))
    }

    fn world_rank(&self, rank: usize) -> Rank {
        self.lineage.peers[rank]
    }
}

fn words(Call { name, site }: &Call) -> String {
    format!("{name} at {site}")
}

/// A rank that has raised the alarm does not go on.
fn end_if(permit: &Permit, is_blamed: bool) {
    if is_blamed {
        loop {
            desk::serve(permit);
            thread::sleep(Duration::from_millis(1));
        }
    }
}
