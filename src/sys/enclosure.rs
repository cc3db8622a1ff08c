//! Addresses for MPI alone: a private page, a body, another private page, and a run-off.
//!
//! The body is either pages of a buffer, shown once more, or private too. The private pages stand
//! in for pages that a message shares with its neighbours, and the run-off takes what an MPI
//! writes past the end. Making an enclosure takes several system calls, so idle ones are kept.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::sys::mman::MapFlags;

use super::arena::Arena;
use super::limits::{self, Limits};
use super::mapping::{Mapping, READ_WRITE};
use super::page_size::{huge_page_size, page_size};
use super::process::{is_forked_child, lock, machine_memory};

/// The two private pages, the body, and what is inaccessible on either side.
const MAPPINGS_EACH: usize = 5;
const MAX_IDLE: usize = 256;
/// The most that the bodies of idle enclosures cost.
const MAX_IDLE_BYTES: usize = 128 << 20;
/// A quarter of the address space that a process has on x86-64.
const MAX_LONG_BYTES: usize = 32 << 40;
/// How many idle enclosures outlive the buffer that they were last used for, by kind of run-off. A
/// program that makes new buffers at each step gets the same memory, and can use them again.
const MAX_ORPHANS: [usize; 2] = [32, 2];
const NO_OWNER: usize = 0;

static IDLE: Mutex<Idle> = Mutex::new(Idle { strips: BTreeMap::new(), bytes: 0, clock: 0 });
/// How many enclosures exist, by kind of run-off. They only steer a choice: `Relaxed`.
static COUNTS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

/// What follows an enclosure.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RunOff {
    /// An inaccessible page, which stops a copy that the kernel makes.
    Wall,
    /// Address space as long as the machine's memory, which an overrun would exhaust first.
    Long,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Shape {
    /// The wire address of the body, or 0 if it is private.
    shows: usize,
    len: usize,
    run_off: RunOff,
}

struct Strip {
    mapping: Mapping,
    shape: Shape,
    /// The address of the block that it was last used for.
    owner: usize,
    /// The bytes of its body, if they take memory or count against a limit.
    cost: usize,
}

struct Idle {
    /// By shape, and by when they became idle.
    strips: BTreeMap<(Shape, u64), Strip>,
    bytes: usize,
    clock: u64,
}

/// The sole use of a strip. One that shows a block must be dropped before it.
pub(crate) struct Enclosure(Option<Strip>);

/// An upper bound on the mappings that enclosures take.
pub(crate) fn enclosure_mappings() -> usize {
    MAPPINGS_EACH * COUNTS.iter().map(|count| count.load(Ordering::Relaxed)).sum::<usize>()
}

impl Enclosure {
    /// An enclosure whose body is `pages` of `arena`, or without an arena, as many private bytes.
    /// It is for the block at the addresses given. `None` if enclosures would take more than
    /// `max_mappings`, or the kernel refuses.
    pub(super) fn open(
        arena: Option<&Arena>,
        pages: Range<usize>,
        run_off: RunOff,
        Range { start: owner, end }: Range<usize>,
        max_mappings: usize,
    ) -> Option<Self> {
        let shows = arena.map_or(0, |arena| arena.wire() + pages.start);
        let shape = Shape { shows, len: pages.len(), run_off };
        let mut idle = lock(&IDLE);
        let found = idle.strips.range((shape, 0)..=(shape, u64::MAX)).next_back();
        if let Some(mut strip) = found.map(|(key, _)| *key).map(|key| idle.remove(key)) {
            strip.owner = owner;
            return Some(Self(Some(strip)));
        }
        let limits = Limits::now();
        // A limit is shared with the program, which must not find it spent.
        if run_off == RunOff::Long && (limits.spare().is_some() || limits::is_under_valgrind()) {
            return None;
        }
        // Ranges that never recur must not pile up, so idle enclosures show a block twice at most.
        let shows_owner = |strip: &Strip| strip.owner == owner && strip.shape.shows != 0;
        let shown = idle.strips.values().filter(|strip| shows_owner(strip));
        let mut shown: usize = shown.map(|strip| strip.shape.len).sum();
        while shown > 2 * (end - owner) {
            shown -= idle.remove_oldest(shows_owner)?.shape.len;
        }
        while enclosure_mappings() + MAPPINGS_EACH > max_mappings {
            idle.remove_oldest(|_| true)?;
        }
        if run_off == RunOff::Long {
            let most = MAX_LONG_BYTES / machine_memory();
            while COUNTS[RunOff::Long as usize].load(Ordering::Relaxed) >= most {
                idle.remove_oldest(|strip| strip.shape.run_off == RunOff::Long)?;
            }
        }
        let mapping = map(arena, pages, run_off).ok()?;
        COUNTS[run_off as usize].fetch_add(1, Ordering::Relaxed);
        let cost = if arena.is_none() || limits.counts_every_mapping() { shape.len } else { 0 };
        Some(Self(Some(Strip { mapping, shape, owner, cost })))
    }

    /// The start of the body. A writable page lies before it, and another after it.
    #[inline]
    pub(crate) fn body(&self) -> *mut u8 {
        self.0.as_ref().expect("only a drop takes the strip").mapping.address(page_size())
    }

    /// Unmaps the enclosure, and so frees whatever an overrun wrote.
    pub(crate) fn discard(mut self) {
        self.0 = None;
    }
}

fn map(arena: Option<&Arena>, pages: Range<usize>, run_off: RunOff) -> nix::Result<Mapping> {
    let (page, huge) = (page_size(), huge_page_size());
    let run_off_len = match run_off {
        RunOff::Wall => 0,
        RunOff::Long => machine_memory().next_multiple_of(page),
    };
    let len = pages.len() + 2 * page + run_off_len;
    // A huge page is mapped as one only at its own alignment.
    let alignment = if arena.is_some() && pages.len() >= huge { huge } else { page };
    let mapping = Mapping::reserve(len, alignment, pages.start.wrapping_sub(page))?;
    match arena {
        Some(_) => mapping.open(0..page).and_then(|()| mapping.open(page + pages.len()..len)),
        None => mapping.open(0..len),
    }?;
    mapping.leave_out_of_core_files(0..len);
    if let Some(arena) = arena {
        let body = mapping.start() + page;
        // SAFETY: the body lies in the fresh reservation, which holds no data.
        unsafe { arena.map(body, pages.clone(), READ_WRITE, MapFlags::MAP_SHARED) }?;
        arena.map_as_huge(body, pages);
    }
    Ok(mapping)
}

impl Drop for Enclosure {
    fn drop(&mut self) {
        let Some(strip) = self.0.take().filter(|_| !is_forked_child()) else { return };
        let mut idle = lock(&IDLE);
        idle.clock += 1;
        idle.bytes += strip.cost;
        let key = (strip.shape, idle.clock);
        idle.strips.insert(key, strip);
        while idle.strips.len() > MAX_IDLE || idle.bytes > limits::affordable(MAX_IDLE_BYTES) {
            idle.remove_oldest(|_| true);
        }
    }
}

impl Drop for Strip {
    fn drop(&mut self) {
        COUNTS[self.shape.run_off as usize].fetch_sub(1, Ordering::Relaxed);
    }
}

impl Idle {
    fn remove(&mut self, key: (Shape, u64)) -> Strip {
        let strip = self.strips.remove(&key).expect("the key was just found");
        self.bytes -= strip.cost;
        strip
    }

    fn remove_oldest(&mut self, chosen: impl Fn(&Strip) -> bool) -> Option<Strip> {
        let keys = self.strips.iter().filter(|(_, strip)| chosen(strip)).map(|(key, _)| *key);
        keys.min_by_key(|(_, since)| *since).map(|key| self.remove(key))
    }
}

/// Unmaps the idle enclosures that show any of `pages`, which are about to be freed.
pub(super) fn forget(arena: &Arena, pages: Range<usize>) {
    let freed = arena.wire() + pages.start..arena.wire() + pages.end;
    let Idle { strips, bytes, .. } = &mut *lock(&IDLE);
    let forgotten = strips.extract_if(.., |(shape, _), _| freed.contains(&shape.shows));
    *bytes -= forgotten.map(|(_, strip)| strip.cost).sum::<usize>();
}

pub(super) fn release_idle() {
    let mut idle = lock(&IDLE);
    idle.strips.clear();
    idle.bytes = 0;
}

/// Unmaps the idle enclosures of a block that is being freed, but for a few.
pub(super) fn disown(owner: usize) {
    let mut idle = lock(&IDLE);
    let mut orphans = [0; 2];
    for strip in idle.strips.values_mut().filter(|strip| [owner, NO_OWNER].contains(&strip.owner)) {
        strip.owner = NO_OWNER;
        orphans[strip.shape.run_off as usize] += 1;
    }
    for run_off in [RunOff::Wall, RunOff::Long] {
        for _ in MAX_ORPHANS[run_off as usize]..orphans[run_off as usize] {
            idle.remove_oldest(|strip| strip.owner == NO_OWNER && strip.shape.run_off == run_off);
        }
    }
}
