//! One read-only copy of a table for each host: a file that its first rank fills, and the others map.
//!
//! The kernel keeps the file until the last mapping goes, so each rank drops its table on its own.

use std::panic::{self, AssertUnwindSafe};

use mpi::traits::Communicator;

use super::creation::{check_any_bytes_are_valid, digest, digest_of};
use super::gathering::{Gather, gather_on};
use crate::config::SETTINGS;
use crate::element::MessageType;
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::progress::enter;
use crate::report::Caveat;
use crate::sys::{self, OpenFile, View, Whereabouts};
use crate::wire::Layout;

static NOT_SHARED: Caveat = Caveat::new(
    "this rank has its own copy of a host's table, because it cannot map the first rank's: memfd_create or /proc is refused, or ulimit -f is too low.",
);

/// Fills the elements at an address.
type Fill<'f> = &'f mut dyn FnMut(*mut u8);

/// A read-only view of `len` elements. Every rank of `comm` calls it.
#[track_caller]
pub(crate) fn host_table<T: MessageType>(
    len: usize,
    comm: &(impl Communicator + ?Sized),
    fill: impl FnOnce(&mut [T]),
) -> Result<View> {
    const { assert!(align_of::<T>() <= 4096, "an element has an alignment of at most 4096") };
    let gather = gather_on("HostTable::new", comm)?;
    let layout = check_any_bytes_are_valid::<T>().and_then(|()| Layout::of::<T>(&enter()?));
    // The other ranks take these words for another type, and do not wait.
    let (layout, mut fill) = (layout.inspect_err(|_| _ = gather(&[0; 3]))?, Some(fill));
    let mut fill = |address: *mut u8| {
        // SAFETY: a new view has room for them, starts at a page, and holds zeroes, which are valid.
        // No other rank maps it before it has been filled.
        let elements = unsafe { std::slice::from_raw_parts_mut(address.cast(), len) };
        fill.take().expect("a rank fills one table")(elements);
    };
    share(&gather, comm.rank() as usize, layout, len, &mut fill)
}

fn share(
    gather: Gather<'_>,
    rank: usize,
    layout: &Layout,
    len: usize,
    fill: Fill<'_>,
) -> Result<View> {
    let own = [digest(&sys::host_identity()), digest_of(layout), len as u64];
    let offers = gather(&own)?;
    if let Some(odd) = offers.iter().position(|offer| offer[1..] != own[1..]) {
        let theirs = if offers[odd][1] == own[1] {
            offers[odd][2].to_string()
        } else {
            "another type".into()
        };
        let message = format_args!(
            "the ranks disagree on the table: rank {rank} asks for {len} x {}, and rank {odd} for {theirs}",
            layout.name()
        );
        return Err(Error::new(ErrorKind::Disagreement, message));
    }
    let first =
        offers.iter().position(|offer| offer[0] == own[0]).expect("this rank is among them");
    let (bytes, config) = (len.saturating_mul(layout.size()), SETTINGS.get());

    let allow_huge_tmpfs = config.huge_pages && config.huge_tmpfs;
    let made = (rank == first).then(|| OpenFile::create(bytes, allow_huge_tmpfs).ok()).flatten();
    // The other ranks must hear of a panic, or they would wait for ever.
    let filled = panic::catch_unwind(AssertUnwindSafe(|| {
        made.iter().for_each(|(_, view)| fill(view.address()))
    }));
    let place = made.as_ref().map_or_else(Whereabouts::default, |(file, _)| file.whereabouts);
    let places = gather(&[&place.0[..], &[filled.is_err().into()]].concat());
    filled.unwrap_or_else(|payload| panic::resume_unwind(payload));
    let places = places?;
    let panicked = places.iter().position(|place| place.last() == Some(&1));
    ensure!(
        panicked.is_none(),
        Disagreement,
        "rank {} panicked while it filled the table",
        panicked.unwrap_or(0)
    );

    let place = Whereabouts(std::array::from_fn(|index| places[first][index]));
    let (file, view) = match made {
        Some((file, view)) => (Some(file), Some(view)),
        None => (None, View::open(place, bytes, false)),
    };
    // The descriptor stays until every rank has opened it.
    gather(&[0])?;
    drop(file);
    let view = match view {
        Some(view) => view,
        None => {
            let view = View::private(bytes, config.huge_pages).map_err(|errno| {
                let message =
                    format_args!("no memory for a table of {bytes} bytes: {}", errno.desc());
                Error::new(ErrorKind::OutOfMemory, message)
            })?;
            if rank != first {
                NOT_SHARED.print();
            }
            fill(view.address());
            view
        }
    };
    // SAFETY: it has been filled, and only shared slices are made of it from now on.
    unsafe { view.freeze() };
    Ok(view)
}
