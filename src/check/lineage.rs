//! A name for each communicator, on which its ranks agree without a message.
//!
//! It is a hash of the parent's name, of the ranks, and of how many such children the parent has
//! had. A communicator whose making was not seen has none, and is not checked.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::{fmt, ptr};

use mpi::ffi::{self, MPI_Comm, MPI_Group};
use mpi::{Rank, Tag};

use super::judge::deadlock::CollectiveId;
use super::judge::ledger::Envelope;
use super::judge::{CommId, digest};
use super::post::{is_on, or_die};
use crate::error::Result;
use crate::sys::lock;
use crate::wire::{Arrival, Comm, Permit, checked, new_key};

const WORLD_ID: CommId = 0;

static KEY: OnceLock<c_int> = OnceLock::new();
static WORLD: OnceLock<Arc<Lineage>> = OnceLock::new();
/// Those that the program has not freed.
static LIVE: Mutex<BTreeMap<CommId, Arc<Lineage>>> = Mutex::new(BTreeMap::new());
/// The last collective on each of those that it has freed most recently.
static FREED: Mutex<VecDeque<CollectiveId>> = Mutex::new(VecDeque::new());

#[derive(Debug)]
pub(super) struct Lineage {
    pub(super) id: CommId,
    raw: MPI_Comm,
    made_by: &'static str,
    /// The world's ranks for those that can be addressed.
    pub(super) peers: Box<[Rank]>,
    /// How many collectives this rank has started. The program orders them: `Relaxed`.
    collectives: AtomicU64,
    /// How many children it has had, by a hash of their ranks.
    children: Mutex<BTreeMap<u64, u64>>,
    /// The ranks that have been told of messages with no note.
    pub(super) warned: Mutex<BTreeSet<Rank>>,
    /// Held during a probe, and as the program begins to free the communicator.
    in_use: Mutex<()>,
    is_freed: AtomicBool,
}

// SAFETY: MPI's handles name objects of the process, and each use of one takes a permit.
unsafe impl Send for Lineage {}
// SAFETY: as above.
unsafe impl Sync for Lineage {}

pub(super) fn start(permit: &Permit) -> Result<()> {
    // SAFETY: the permit allows the calls, and the communicators are built in.
    unsafe {
        let key = new_key(on_delete)?;
        KEY.get_or_init(|| key);
        let (world, alone) = (ffi::RSMPI_COMM_WORLD, ffi::RSMPI_COMM_SELF);
        let own = |raw| members(raw, ffi::MPI_Comm_group);
        let lineage = Lineage::register(permit, world, WORLD_ID, "", own(world)?)?;
        WORLD.get_or_init(|| lineage);
        let rank = own(alone)?;
        let id = digest([1, rank[0] as u64]);
        Lineage::register(permit, alone, id, "MPI_COMM_SELF", rank).map(drop)
    }
}

/// The last that this rank has started on each communicator that it remembers.
pub(super) fn last_collectives() -> Vec<CollectiveId> {
    let mut last: Vec<_> = lock(&LIVE).values().map(|it| it.last_collective()).collect();
    last.extend(lock(&FREED).iter());
    last
}

pub(super) fn all_live() -> Vec<Arc<Lineage>> {
    lock(&LIVE).values().cloned().collect()
}

/// Has `comm` keep its name after the program has dropped it.
pub(crate) fn remember(permit: &Permit, comm: &Comm) {
    if is_on() {
        Lineage::of(permit, comm);
    }
}

impl Lineage {
    #[inline]
    pub(super) fn of(permit: &Permit, comm: &Comm) -> Option<Arc<Self>> {
        let Some(memo) = comm.memo() else { return WORLD.get().cloned() };
        // SAFETY: a communicator is live when it is first used.
        let known = memo.get_or_init(|| Some(unsafe { Self::of_raw(permit, comm.raw()) }? as _));
        known.clone()?.downcast().ok()
    }

    /// # Safety
    /// `raw` must be live, or null.
    pub(super) unsafe fn of_raw(_: &Permit, raw: MPI_Comm) -> Option<Arc<Self>> {
        let (key, mut lineage, mut found) = (*KEY.get()?, ptr::null::<Self>(), 0);
        // SAFETY: the caller's promise. The attribute is only ever a counted `Lineage`.
        unsafe {
            (raw != ffi::RSMPI_COMM_NULL).then_some(())?;
            checked(|| ffi::MPI_Comm_get_attr(raw, key, (&raw mut lineage).cast(), &mut found))
                .ok()?;
            (found != 0).then(|| {
                Arc::increment_strong_count(lineage);
                Arc::from_raw(lineage)
            })
        }
    }

    pub(super) fn live(id: CommId) -> Option<Arc<Self>> {
        lock(&LIVE).get(&id).cloned()
    }

    /// Names `child`, which the call `made_by` has just made from this communicator. `tag` is that
    /// of a call that takes one.
    ///
    /// # Safety
    /// `child` must be live.
    pub(super) unsafe fn adopt(
        &self,
        permit: &Permit,
        child: MPI_Comm,
        made_by: &'static str,
        tag: Tag,
    ) {
        let hash = |ranks: &[Rank]| digest(ranks.iter().map(|rank| *rank as u64));
        let mut is_inter = 0;
        // SAFETY: the caller's promise, and the permit allows the calls.
        unsafe {
            or_die(checked(|| ffi::MPI_Comm_test_inter(child, &mut is_inter)));
            let own = or_die(members(child, ffi::MPI_Comm_group));
            let others =
                (is_inter != 0).then(|| or_die(members(child, ffi::MPI_Comm_remote_group)));
            // The two sides of an inter-communicator come to the same sum.
            let ranks = hash(&own).wrapping_add(others.as_deref().map_or(0, hash));
            let (peers, kind) = (others.unwrap_or(own), digest([ranks, tag as u64]));
            if peers.contains(&ffi::RSMPI_UNDEFINED) {
                return;
            }
            let mut children = lock(&self.children);
            let elders = *children.entry(kind).and_modify(|count| *count += 1).or_default();
            drop(children);
            or_die(Self::register(permit, child, digest([self.id, kind, elders]), made_by, peers));
        }
    }

    /// # Safety
    /// `raw` must be live.
    unsafe fn register(
        _: &Permit,
        raw: MPI_Comm,
        id: CommId,
        made_by: &'static str,
        peers: Box<[Rank]>,
    ) -> Result<Arc<Self>> {
        let lineage = Arc::new(Self {
            id,
            raw,
            made_by,
            peers,
            collectives: AtomicU64::new(0),
            children: Mutex::default(),
            warned: Mutex::default(),
            in_use: Mutex::new(()),
            is_freed: AtomicBool::new(false),
        });
        let (key, counted) = (*KEY.wait(), Arc::into_raw(Arc::clone(&lineage)).cast_mut());
        // SAFETY: the caller's promise, and the permit allows the call.
        checked(|| unsafe { ffi::MPI_Comm_set_attr(raw, key, counted.cast()) })?;
        lock(&LIVE).insert(id, Arc::clone(&lineage));
        Ok(lineage)
    }

    /// Before the program frees the communicator.
    pub(super) fn close(&self) {
        let _no_probe = lock(&self.in_use);
        self.forget();
    }

    fn forget(&self) {
        const MOST_FREED: usize = 256;
        if self.is_freed.swap(true, Ordering::Relaxed) {
            return;
        }
        let mut freed = lock(&FREED);
        freed.truncate(MOST_FREED - 1);
        freed.push_front(self.last_collective());
        drop(freed);
        lock(&LIVE).remove(&self.id);
    }

    fn last_collective(&self) -> CollectiveId {
        CollectiveId { comm: self.id, number: self.collectives.load(Ordering::Relaxed) }
    }

    pub(super) fn next_collective(&self) -> u64 {
        self.collectives.fetch_add(1, Ordering::Relaxed) + 1
    }

    /// The world's rank for a peer. `None` for the null peer and for any source.
    #[inline]
    pub(super) fn peer(&self, rank: Rank) -> Option<Rank> {
        self.peers.get(usize::try_from(rank).ok()?).copied()
    }

    /// The first message that lies unreceived, from a source of the world and with a tag if those
    /// are `wanted`: its envelope and its bytes. `None` once it is too late to ask.
    pub(super) fn probe(
        &self,
        permit: &Permit,
        wanted: Option<(Rank, Tag)>,
    ) -> Option<Option<(Envelope, u64)>> {
        let (source, tag) = match wanted {
            Some((source, tag)) => {
                (self.peers.iter().position(|peer| *peer == source)? as Rank, tag)
            }
            None => (ffi::MPI_ANY_SOURCE, ffi::MPI_ANY_TAG),
        };
        let (_in_use, mut found, mut arrival) = (lock(&self.in_use), 0, Arrival::new());
        (!self.is_freed.load(Ordering::Relaxed)).then_some(())?;
        // SAFETY: the permit allows the call, and the communicator is not freed while it is in use.
        let mut probe = || unsafe {
            let status = arrival.as_mut_ptr();
            checked(|| ffi::MPI_Iprobe(source, tag, self.raw, &mut found, status)).is_ok()
                && found != 0
        };
        // MPI may look before it makes progress.
        let (is_there, (source, tag)) = (probe() || probe(), arrival.envelope());
        let source = self.peer(source).filter(|_| is_there);
        Some(
            source.map(|source| {
                (Envelope { comm: self.id, source, tag }, arrival.bytes(permit) as u64)
            }),
        )
    }
}

impl fmt::Display for Lineage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.id {
            WORLD_ID => f.write_str("the world"),
            _ => write!(f, "a communicator from {}", self.made_by),
        }
    }
}

/// What a line says of the communicator with this name: nothing for the world.
pub(super) fn on(id: CommId) -> String {
    match Lineage::live(id) {
        _ if id == WORLD_ID => String::new(),
        Some(lineage) => format!(", on {lineage}"),
        None => ", on a communicator that has been freed".into(),
    }
}

/// The world's ranks for the group that `group_of` gives. One of another job is `MPI_UNDEFINED`.
///
/// # Safety
/// This thread must be allowed to call MPI, and `raw` must be live and have such a group.
unsafe fn members(
    raw: MPI_Comm,
    group_of: unsafe extern "C" fn(MPI_Comm, *mut MPI_Group) -> c_int,
) -> Result<Box<[Rank]>> {
    // SAFETY: the caller's promise. Both lists have the group's size, and each group is freed once.
    unsafe {
        let ([mut group, mut world], mut size) = ([ffi::RSMPI_GROUP_NULL; 2], 0);
        checked(|| group_of(raw, &mut group))?;
        checked(|| ffi::MPI_Comm_group(ffi::RSMPI_COMM_WORLD, &mut world))?;
        checked(|| ffi::MPI_Group_size(group, &mut size))?;
        let own: Box<[Rank]> = (0..size).collect();
        let mut ranks = own.clone();
        // Some libraries search the world for each rank.
        if raw != ffi::RSMPI_COMM_WORLD {
            let (own, ranks) = (own.as_ptr(), ranks.as_mut_ptr());
            checked(|| ffi::MPI_Group_translate_ranks(group, size, own, world, ranks))?;
        }
        checked(|| ffi::MPI_Group_free(&mut group))?;
        checked(|| ffi::MPI_Group_free(&mut world)).map(|()| ranks)
    }
}

extern "C" fn on_delete(_: MPI_Comm, _: c_int, attribute: *mut c_void, _: *mut c_void) -> c_int {
    // SAFETY: this is the count that `register` gave to the attribute.
    unsafe { Arc::from_raw(attribute.cast::<Lineage>().cast_const()) }.forget();
    ffi::MPI_SUCCESS as c_int
}
