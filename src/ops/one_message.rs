//! Operations of one message, which the public forms share.

use mpi::traits::{Destination, Source};

use crate::calls::Peer;
use crate::calls::point_to_point::{self, Manner};
use crate::element::{Element, MessageType};
use crate::error::Result;
use crate::lease::{Input, Output, Role, Selection};
use crate::progress::{Handle, enter};
use crate::vec::GuardedVec;

#[inline(always)]
pub(super) fn send<'i, T: Element>(
    manner: &Manner,
    input: impl FnOnce() -> Input<'i, T>,
    peer: &impl Destination,
) -> Result<Handle> {
    let permit = enter()?;
    point_to_point::send(&permit, manner, input, &Peer::destination(&permit, peer)?)
}

#[inline(always)]
pub(super) fn receive<'o, T: MessageType>(
    manner: &Manner,
    output: impl FnOnce() -> Output<'o, T>,
    peer: &impl Source,
) -> Result<Handle> {
    let permit = enter()?;
    point_to_point::receive(&permit, manner, output, &Peer::source(&permit, peer)?)
}

/// All of a buffer, for a send that types alone may guard.
///
/// # Safety
/// The buffer must go into an `InFlight`.
#[inline(always)]
pub(super) unsafe fn owned_input<T: Element>(buffer: &mut GuardedVec<T>) -> Input<'_, T> {
    // SAFETY: the caller's promise.
    unsafe { buffer.input_as(Selection::first(buffer.len()), Role::OwnedSend, true) }
}

/// All of a buffer that no slice borrows.
#[inline(always)]
pub(super) fn exclusive_input<T: Element>(buffer: &mut GuardedVec<T>) -> Input<'_, T> {
    // SAFETY: a plain send asks nothing more.
    unsafe { buffer.input_as(Selection::first(buffer.len()), Role::Send, true) }
}
