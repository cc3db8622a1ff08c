//! Staging memory for middling sends, which is used in turn instead of again and again.
//!
//! A peer on this host copies a message straight from our memory, and so has its lines in its
//! cache. Writing them again takes each back from there, which is slower than the copy itself.
//! After a huge page's worth of other messages, the peer has dropped them.

use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};

use crate::config::SETTINGS;
use crate::sys::{self, Mapping, lock};

/// MPI itself copies a shorter message, which is quicker from memory that is in our cache.
const SIZES: RangeInclusive<usize> = (8 << 10) + 1..=1 << 20;
const SLAB_BYTES: usize = 2 << 20;

static ROTATION: Mutex<Rotation> = Mutex::new(Rotation { slabs: [None, None], used: 0 });

struct Rotation {
    /// The one that is being filled, and one whose messages may still be in flight.
    slabs: [Option<Arc<Mapping>>; 2],
    /// The bytes of the first that have been handed out.
    used: usize,
}

/// A slab, and the offset of `bytes` in it that are the caller's until it drops the slab. They start
/// at `page_offset` in their page. `None` if the size does not gain, or both slabs are held up.
pub(super) fn take(bytes: usize, page_offset: usize) -> Option<(Arc<Mapping>, usize)> {
    if !SIZES.contains(&bytes) || sys::is_forked_child() {
        return None;
    }
    let len = (page_offset + bytes).next_multiple_of(sys::page_size());
    let Rotation { slabs, used } = &mut *lock(&ROTATION);
    if *used + len > SLAB_BYTES {
        let is_idle =
            |slab: &mut Option<Arc<_>>| slab.as_mut().is_none_or(|it| Arc::get_mut(it).is_some());
        let idle = slabs.iter_mut().position(is_idle)?;
        slabs.swap(0, idle);
        *used = 0;
    }
    if slabs[0].is_none() {
        let len = SLAB_BYTES.next_multiple_of(sys::huge_page_size());
        slabs[0] = Some(Arc::new(Mapping::writable(len, SETTINGS.huge_pages()).ok()?));
    }
    *used += len;
    Some((slabs[0].clone()?, *used - len + page_offset))
}
