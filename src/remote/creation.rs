//! The ranks tell each other what they have, and choose how to reach it.

use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::SystemTime;

use super::by_mpi::{self, ByMpi};
use super::gathering::Gather;
use super::link::Link;
use super::mapped::Mapped;
use super::member::{Member, Standing};
use super::registry;
use crate::check::{self, WindowWatch};
use crate::config::SETTINGS;
use crate::element::MessageType;
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::guard::word;
use crate::lease::{Need, Region};
use crate::progress::enter;
use crate::sys::{self, Contents, Whereabouts};
use crate::wire::{Comm, Layout, Win};

/// How many dropped windows one creation can free.
const DROPPED: usize = 8;

/// A hash that is the same on every rank, whichever compiler built it.
pub(super) fn digest(text: &str) -> u64 {
    check::digest_bytes(text.as_bytes())
}

/// Ranks whose elements have the same digest agree on which bytes are whose.
pub(super) fn digest_of(layout: &Layout) -> u64 {
    digest(&format!("{} {} {:?}", layout.name(), layout.size(), layout.gaps()))
}

/// Other processes write the elements, and nothing checks what they write.
pub(super) fn check_any_bytes_are_valid<T: MessageType>() -> Result<()> {
    ensure!(
        !T::has_invalid_bytes(),
        Unsupported,
        "ranks cannot share elements of {}, because not all bytes are valid for it: use integers in place of bools, chars and enums",
        std::any::type_name::<T>()
    );
    Ok(())
}

/// What a rank brings to a window.
#[derive(Default)]
struct Offer {
    /// It is 0 if the rank has failed, and offers nothing.
    process: u64,
    element: u64,
    element_bytes: u64,
    len: u64,
    /// 0 if its memory is not to be mapped.
    host: u64,
    id: u64,
    /// Of its board and its elements.
    places: [Whereabouts; 2],
    dropped: [u64; DROPPED],
}

impl Offer {
    fn words(&self) -> Vec<u64> {
        let [board, elements] = self.places;
        let numbers =
            [self.process, self.element, self.element_bytes, self.len, self.host, self.id];
        [&numbers[..], &board.0, &elements.0, &self.dropped].concat()
    }

    fn from_words(words: Vec<u64>) -> Self {
        fn take<const N: usize>(words: &mut impl Iterator<Item = u64>) -> [u64; N] {
            std::array::from_fn(|_| words.next().expect("every rank gives as many words"))
        }
        let words = &mut words.into_iter();
        let [process, element, element_bytes, len, host, id] = take(words);
        let places = [Whereabouts(take(words)), Whereabouts(take(words))];
        Self { process, element, element_bytes, len, host, id, places, dropped: take(words) }
    }
}

/// Takes the part of a rank that cannot make the window, so that the others do not wait for it.
pub(super) fn decline(gather: Gather<'_>) {
    // The rank has an error of its own to return.
    let _ = gather(&Offer::default().words());
}

/// Every rank of `comm` calls it, with `len` elements at the start of `elements`.
///
/// # Safety
/// They must be such elements, for which any bytes are valid.
pub(super) unsafe fn create(
    (comm, gather): (&Comm, Gather<'_>),
    layout: &'static Layout,
    elements: Option<&Arc<Region>>,
    len: usize,
) -> Result<Arc<Member>> {
    let (rank, size) = comm.place(&enter()?);
    let (rank, size) = (rank as usize, size as usize);
    registry::settle_debts(&enter()?);
    let board =
        Region::allocate(word::COUNT * size_of::<usize>(), None, Contents::Zeroes, Need::Required)
            .inspect_err(|_| decline(gather))?;
    let own = offer(layout, [Some(&board), elements], len, size);
    let offers: Vec<Offer> = gather(&own.words())?.into_iter().map(Offer::from_words).collect();
    if let Some(failed) = offers.iter().position(|it| it.process == 0) {
        let message = format_args!("rank {failed} could not create the window");
        return Err(Error::new(ErrorKind::Disagreement, message));
    }
    if let Some(odd) = offers
        .iter()
        .position(|it| (it.element, it.element_bytes) != (own.element, own.element_bytes))
    {
        let (name, bytes, theirs) = (layout.name(), own.element_bytes, offers[odd].element_bytes);
        let message = format_args!(
            "the ranks disagree on the window's element type: rank {rank} has {name} ({bytes} bytes), and rank {odd} has another ({theirs} bytes)"
        );
        return Err(Error::new(ErrorKind::Disagreement, message));
    }
    for id in offers[0].dropped {
        if id != 0 && offers.iter().all(|it| it.dropped.contains(&id)) {
            registry::free_dropped(&enter()?, id)?;
        }
    }
    registry::tidy();

    // If only this rank fails from here on, the others still write to its board. They never touch
    // its elements, which takes a meeting.
    let leaked_on_failure = ManuallyDrop::new(Arc::clone(&board));
    let board_address = board.block().wire(0);
    let addresses = [board_address, elements.map_or(board_address, |it| it.block().wire(0))];
    let is_one_host = size == 1 || offers.iter().all(|it| it.host != 0 && it.host == own.host);
    let mut mapped = None;
    if is_one_host {
        // SAFETY: the member keeps both regions.
        mapped = unsafe {
            Mapped::open(
                offers.iter().map(|it| (it.places, it.len as usize)),
                (rank, addresses),
                layout,
            )
        };
        let verdicts = gather(&[mapped.is_some().into()])?;
        mapped = mapped.filter(|_| verdicts.iter().all(|it| it[0] == 1));
    }
    let link = match mapped {
        Some(mapped) => Link::Mapped(mapped),
        // SAFETY: the member keeps both regions.
        None => Link::ByMpi(unsafe { open_by_mpi((comm, gather), layout, addresses, len) }?),
    };
    let id = offers[0].id;
    let member = Arc::new(Member {
        id,
        processes: offers.iter().map(|it| it.process).collect(),
        thread: AtomicUsize::new(sys::thread_token()),
        rank,
        lens: offers.iter().map(|it| it.len as usize).collect(),
        layout,
        link,
        meetings: AtomicUsize::new(0),
        places: Mutex::default(),
        standing: Mutex::new(Standing::Present),
        has_watched_buffers: AtomicBool::new(false),
        watch: WindowWatch::new(&enter()?, comm, id),
        elements: Mutex::new(elements.cloned()),
        _board: ManuallyDrop::into_inner(leaked_on_failure),
    });
    registry::add(&member);
    Ok(member)
}

fn offer(layout: &Layout, regions: [Option<&Arc<Region>>; 2], len: usize, size: usize) -> Offer {
    /// Only has to differ: `Relaxed`.
    static CREATED: AtomicU64 = AtomicU64::new(0);
    static PROCESS: LazyLock<u64> = LazyLock::new(|| {
        digest(&format!("{} {} {:?}", sys::host_identity(), std::process::id(), SystemTime::now()))
    });
    let places = regions.map(|region| match region {
        Some(region) => Whereabouts::of_block(region.block()),
        None => Some(Whereabouts::default()),
    });
    let (host, number) = (sys::host_identity(), CREATED.fetch_add(1, Ordering::Relaxed));
    let can_be_mapped = SETTINGS.get().map_windows && places.iter().all(Option::is_some);
    Offer {
        process: (*PROCESS).max(1),
        element: digest_of(layout),
        element_bytes: layout.size() as u64,
        len: len as u64,
        host: if can_be_mapped { digest(&host) | 1 } else { 0 },
        id: digest(&format!("{} {number}", *PROCESS)).max(1),
        places: places.map(Option::unwrap_or_default),
        dropped: registry::dropped(size),
    }
}

/// # Safety
/// The board and `len` elements, at `addresses`, must outlive the link.
unsafe fn open_by_mpi(
    (comm, gather): (&Comm, Gather<'_>),
    layout: &'static Layout,
    addresses: [*mut u8; 2],
    len: usize,
) -> Result<ByMpi> {
    let permit = enter()?;
    // Not every library can register no bytes, and each region has a page at least.
    let bytes = (len * layout.size()).max(size_of::<usize>());
    // SAFETY: the caller's promise.
    let (boards, elements) = unsafe {
        (
            Win::create(&permit, comm, addresses[0], word::COUNT * size_of::<usize>()),
            Win::create_for_arithmetic(&permit, comm, addresses[1], bytes),
        )
    };
    let flaws = elements.as_ref().map_or(0, |win| by_mpi::own_flaws(&permit, win, layout));
    drop(permit);
    let verdicts = gather(&[(boards.is_ok() && elements.is_ok()).into(), flaws])?;
    // A window that only some ranks have made cannot be freed.
    let windows = [boards?, elements?];
    let failed = verdicts.iter().position(|it| it[0] == 0);
    ensure!(
        failed.is_none(),
        Disagreement,
        "rank {} could not create the window",
        failed.unwrap_or(0)
    );
    Ok(ByMpi::new(&enter()?, windows, layout, verdicts.iter().fold(0, |all, it| all | it[1])))
}
