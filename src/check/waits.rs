//! What the threads and the tasks of this rank have long been waiting for.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use mpi::{Rank, Tag, Threading};

use super::agreement::Agreement;
use super::judge::deadlock::{Blocked, Claim, Claimed, CollectiveId, FINALIZE, Need, Wait};
use super::judge::digest;
use super::judge::ledger::{Doubt, Message};
use super::judge::report::{Line, PEER};
use super::lineage::{self, Lineage};
use super::notes::{self, ledger};
use super::post::post;
use super::talk::note_talk;
use crate::config::SETTINGS;
use crate::label::Call;
use crate::status::ANY_TAG;
use crate::sys::{self, lock};
use crate::wire::{Comm, Permit};

/// In bytes a second: a message that is on its way gets as long as the first takes. One that only
/// may be must not put a report off for minutes, and gets the second.
const SLOWEST_NETWORK: f64 = 1e6;
const SLOW_NETWORK: f64 = 50e6;

/// By a number that no other wait has had.
static BOARD: Mutex<BTreeMap<u64, Entry>> = Mutex::new(BTreeMap::new());
/// This rank's places in the queues of locks.
static CLAIMS: Mutex<BTreeMap<Claim, Claimed>> = Mutex::new(BTreeMap::new());
/// The threads that MPI started for itself.
pub(super) static LIBRARY_THREADS: OnceLock<Vec<usize>> = OnceLock::new();

/// One thing that would end a wait.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Awaited {
    wait: Wait,
    /// The message's length, or the most that the receive takes.
    bytes: usize,
}

struct Entry {
    /// `None` if it may end by itself.
    awaited: Option<Vec<Awaited>>,
    /// `None` for tasks.
    thread: Option<usize>,
    since: Instant,
    confirmed: Instant,
}

/// A wait, which is on the board once it has lasted a while.
#[derive(Debug)]
pub(crate) struct Waiting {
    thread: Option<usize>,
    next: Instant,
    number: Option<u64>,
}

/// The setting, unless that is too short for ranks to answer each other.
pub(super) fn patience() -> Duration {
    SETTINGS.get().patience.clamp(Duration::from_millis(200), Duration::from_secs(1 << 30))
}

impl Awaited {
    pub(super) fn new(need: Need, text: String, peer: Option<Rank>, bytes: usize) -> Self {
        Self { wait: Wait { need, line: Line { rank: post().rank, text, peer } }, bytes }
    }

    /// A message that `call` probes for. `None` if the communicator is not checked.
    pub(crate) fn probed(
        permit: &Permit,
        call: Call,
        comm: &Comm,
        source: Rank,
        tag: Tag,
    ) -> Option<Self> {
        let lineage = Lineage::of(permit, comm)?;
        Some(Self::message(&"waits in", call, &lineage, source, tag, 0))
    }

    /// `how` is such as "waits for".
    pub(super) fn message(
        how: &dyn Display,
        call: Call,
        lineage: &Lineage,
        source: Rank,
        tag: Tag,
        room: usize,
    ) -> Self {
        let (peer, tag) = (lineage.peer(source), Some(tag).filter(|tag| *tag != ANY_TAG));
        let sources = match peer {
            Some(peer) => [peer].into_iter().collect(),
            None => lineage.peers.iter().copied().collect(),
        };
        let from = if peer.is_some() { PEER } else { "any rank" };
        let with = tag.map_or("any tag".into(), |tag| format!("tag {tag}"));
        let Call { name, site } = call;
        let text =
            format!("{how} {name} from {from}, {with}{}, at {site}", lineage::on(lineage.id));
        Self::new(Need::Message { comm: lineage.id, sources, tag }, text, peer, room)
    }

    pub(super) fn receiver(
        how: &dyn Display,
        call: Call,
        lineage: &Lineage,
        peer: Rank,
        tag: Tag,
        bytes: usize,
    ) -> Self {
        let Call { name, site } = call;
        let text =
            format!("{how} {name} to {PEER}, tag {tag}{}, at {site}", lineage::on(lineage.id));
        Self::new(
            Need::Receiver { comm: lineage.id, peer, tag, has_had_time: false },
            text,
            Some(peer),
            bytes,
        )
    }

    pub(super) fn collective(how: &dyn Display, call: Call, agreement: &Arc<Agreement>) -> Self {
        let Agreement { id, lineage, .. } = &**agreement;
        let text = format!(
            "{how} {}, collective {} of {lineage}, at {}",
            agreement.call(),
            id.number,
            call.site
        );
        Self::new(
            Need::Collective { id: *id, members: lineage.peers.iter().copied().collect() },
            text,
            None,
            0,
        )
    }

    pub(super) fn finalize() -> Self {
        let need = Need::Collective { id: FINALIZE, members: (0..post().size).collect() };
        Self::new(need, "has finished, and waits in MPI_Finalize".into(), None, 0)
    }

    fn is_finalize(&self) -> bool {
        matches!(self.wait.need, Need::Collective { id: FINALIZE, .. })
    }

    /// The wait, unless its message may be on its way.
    fn as_of(&self, since: Instant) -> Option<Wait> {
        let has_had =
            |start: Instant, bytes: f64, speed: f64| start.elapsed().as_secs_f64() * speed >= bytes;
        let mut wait = self.wait.clone();
        match &mut wait.need {
            Need::Receiver { has_had_time, .. } => {
                *has_had_time = has_had(since, self.bytes as f64, SLOW_NETWORK);
            }
            Need::Message { comm, sources, tag } => {
                let ledger = ledger();
                let is_on_its_way =
                    |(Message { envelope, bytes, .. }, came): (&Message, Instant)| {
                        let speed = if ledger.may_be_stale(*envelope) {
                            SLOW_NETWORK
                        } else {
                            SLOWEST_NETWORK
                        };
                        envelope.comm == *comm
                            && tag.is_none_or(|tag| tag == envelope.tag)
                            && !has_had(since.max(came), *bytes as f64, speed)
                            && sources.contains(envelope.source)
                    };
                let may_be_unnoted = ledger.doubts(Doubt::Sends(*comm, wait.line.peer))
                    && !has_had(since, self.bytes as f64, SLOW_NETWORK);
                (!may_be_unnoted && !ledger.long_messages().any(is_on_its_way)).then_some(())?;
            }
            Need::Collective { .. } | Need::Rank { .. } | Need::Lock { .. } => {}
        }
        Some(wait)
    }
}

impl Waiting {
    /// For this thread, which is held until the wait ends.
    pub(crate) fn of_thread() -> Self {
        Self { thread: Some(sys::thread_id()), next: Instant::now() + patience() / 4, number: None }
    }

    /// For all the operations that tasks await, or that threads in a fault need.
    pub(crate) fn of_sleepers() -> Self {
        Self { thread: None, ..Self::of_thread() }
    }

    /// Now and then asks `describe` what would end the wait. It gives `None` if that may happen
    /// by itself.
    pub(crate) fn confirm(&mut self, describe: impl FnOnce() -> Option<Vec<Awaited>>) {
        /// Only has to differ: `Relaxed`.
        static NEXT_NUMBER: AtomicU64 = AtomicU64::new(0);
        let now = Instant::now();
        if now < self.next {
            return;
        }
        self.next = now + patience() / 16;
        let awaited = describe();
        let mut board = lock(&BOARD);
        let known = self.number.and_then(|number| board.get_mut(&number));
        if let Some(entry) = known.filter(|entry| entry.awaited == awaited) {
            entry.confirmed = now;
            return;
        }
        self.number.take().and_then(|number| board.remove(&number));
        if awaited.as_ref().is_none_or(|awaited| !awaited.is_empty()) {
            let number = *self.number.insert(NEXT_NUMBER.fetch_add(1, Ordering::Relaxed));
            board
                .insert(number, Entry { awaited, thread: self.thread, since: now, confirmed: now });
        }
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.number.and_then(|number| lock(&BOARD).remove(&number));
    }
}

/// A place in the queue of a window's lock, which other ranks are told of for as long as it lives.
pub(crate) struct LockClaim {
    claim: Claim,
    /// Such as "a lock on its peer, by lock_shared at main.rs:9:5".
    what: String,
    peer: Rank,
}

impl LockClaim {
    pub(super) fn new(claim: Claim, what: String, peer: Rank) -> Self {
        lock(&CLAIMS).insert(claim, Claimed { claim, holding: None });
        Self { claim, what, peer }
    }

    pub(crate) fn awaited(&self) -> Awaited {
        let text = format!("waits for {}", self.what);
        Awaited::new(Need::Lock { claim: self.claim }, text, Some(self.peer), 0)
    }

    pub(crate) fn note_held(&self) {
        let (claim, text) = (self.claim, format!("holds {}", self.what));
        let holding = Some(Line { rank: post().rank, text, peer: Some(self.peer) });
        lock(&CLAIMS).insert(claim, Claimed { claim, holding });
        note_talk();
    }
}

impl Drop for LockClaim {
    fn drop(&mut self) {
        lock(&CLAIMS).remove(&self.claim);
    }
}

/// How long the newest wait has been on the board, if there is one.
pub(super) fn waited() -> Option<Duration> {
    lock(&BOARD).values().map(|entry| entry.since.elapsed()).min()
}

/// This rank's answer to a survey. `None` if one of its waits may end by itself, or there is none.
pub(super) fn blocked(permit: &Permit) -> Option<Blocked> {
    let (quarter, mut waits, mut threads) = (patience() / 4, Vec::new(), Vec::new());
    let (board, has_helper) = (lock(&BOARD), permit.session().threading() == Threading::Multiple);
    for Entry { awaited, thread, since, confirmed } in board.values() {
        // Below `MPI_THREAD_MULTIPLE`, tasks tell of their waits only while they run.
        if thread.is_none() && !has_helper && confirmed.elapsed() >= quarter {
            continue;
        }
        (since.elapsed() >= quarter && confirmed.elapsed() < quarter).then_some(())?;
        waits.extend(
            awaited.as_ref()?.iter().map(|it| it.as_of(*since)).collect::<Option<Vec<_>>>()?,
        );
        threads.extend(*thread);
    }
    let is_finishing =
        board.values().any(|entry| entry.awaited.iter().flatten().any(Awaited::is_finalize));
    let stamp = digest(board.keys().copied());
    drop(board);
    (!waits.is_empty()).then_some(())?;

    let mut started = lineage::last_collectives();
    started.push(CollectiveId { number: is_finishing.into(), ..FINALIZE });
    let is_sole_caller = !threads.is_empty()
        && matches!(permit.session().threading(), Threading::Single | Threading::Funneled);
    let calm = if is_finishing || is_sole_caller { Some(0) } else { calm(&threads) };
    let claims = lock(&CLAIMS).values().cloned().collect();
    Some(Blocked { waits, started, unreceived: notes::unreceived(permit), claims, stamp, calm })
}

/// `None` if a thread of the program, other than those that are `waiting`, runs or may wake by itself.
fn calm(waiting: &[usize]) -> Option<u64> {
    let is_the_programs = |thread: &usize| {
        !waiting.contains(thread)
            && !LIBRARY_THREADS.get().is_some_and(|threads| threads.contains(thread))
            && !sys::thread_name(*thread).is_some_and(|name| HELPERS.contains(&name.trim_end()))
    };
    const HELPERS: [&str; 5] =
        ["guard-server", "guard-check", "guard-driver", "guard-warden", "guard-finalize"];
    let others = sys::thread_ids()?.into_iter().filter(is_the_programs);
    let sleeps = others.map(|thread| Some([thread as u64, sys::sleeps_without_timeout(thread)?]));
    Some(digest(sleeps.collect::<Option<Vec<_>>>()?.into_iter().flatten()))
}
