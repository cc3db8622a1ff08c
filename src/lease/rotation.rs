//! Staging memory for middling sends, which is used in turn instead of again and again.
//!
//! A peer on this host copies a message straight from our memory, and so has its lines in its
//! cache. Writing them again takes each back from there, which is slower than the copy itself.
//! After a huge page's worth of other messages, the peer has dropped them.

use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};

use super::slabs::{self, Piece, SLAB_BYTES};
use crate::sys::{self, Mapping, lock};

/// MPI itself copies a shorter message, which is quicker from memory that is in our cache.
const SIZES: RangeInclusive<usize> = (8 << 10) + 1..=1 << 20;

static ROTATION: Mutex<Rotation> = Mutex::new(Rotation { slabs: [None, None], used: 0 });

struct Rotation {
    /// The one that is being filled, and one whose messages may still be in flight.
    slabs: [Option<Arc<Mapping>>; 2],
    /// The bytes of the first that have been handed out.
    used: usize,
}

/// Room for `bytes`. `None` if the size does not gain, or both slabs are held up.
pub(super) fn take(bytes: usize) -> Option<Piece> {
    if !SIZES.contains(&bytes) || sys::is_forked_child() {
        return None;
    }
    let len = slabs::room_for(bytes);
    let Rotation { slabs, used } = &mut *lock(&ROTATION);
    if *used + len > SLAB_BYTES {
        let is_idle =
            |slab: &mut Option<Arc<_>>| slab.as_mut().is_none_or(|it| Arc::get_mut(it).is_some());
        let idle = slabs.iter_mut().position(is_idle)?;
        slabs.swap(0, idle);
        *used = 0;
    }
    if slabs[0].is_none() {
        slabs[0] = Some(slabs::new_slab(SLAB_BYTES)?);
    }
    *used += len;
    Some(Piece::unpooled(slabs[0].clone()?, *used - len))
}

/// Has each slab unmapped with its last message.
pub(super) fn release() {
    *lock(&ROTATION) = Rotation { slabs: [None, None], used: 0 };
}
