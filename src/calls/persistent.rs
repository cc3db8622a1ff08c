//! What a persistent request remembers.
//!
//! MPI's own persistent requests are bound to one address, but whether a start is in place or
//! staged is only known then. So each start is an ordinary send or receive.

use mpi::Tag;
use mpi::traits::{Destination, Source};

use super::peer::Peer;
use super::point_to_point::{self, Manner, check_tag};
use crate::check;
use crate::element::{Element, MessageType};
use crate::error::Result;
use crate::label::Call;
use crate::lease::{Input, Output};
use crate::progress::{Family, Handle, enter};
use crate::wire::{Anchor, Layout, Permit};

/// A peer and a tag, which can be used after the program has dropped the communicator.
#[derive(Debug)]
pub(crate) struct Route {
    peer: Peer,
    tag: Tag,
    /// Whether its staging memory counts towards the limit.
    is_limited: bool,
    _anchor: Option<Anchor>,
}

impl Route {
    pub(crate) fn to<T: Element>(peer: &impl Destination, tag: Tag) -> Result<Self> {
        let permit = enter()?;
        Self::new::<T>(&permit, Peer::destination(&permit, peer)?, tag, Family::Send)
    }

    pub(crate) fn from<T: Element>(peer: &impl Source, tag: Tag) -> Result<Self> {
        let permit = enter()?;
        Self::new::<T>(&permit, Peer::source(&permit, peer)?, tag, Family::Receive)
    }

    fn new<T: Element>(permit: &Permit, peer: Peer, tag: Tag, family: Family) -> Result<Self> {
        check_tag(permit, tag, family)?;
        let layout = Layout::of::<T>(permit)?;
        if family == Family::Receive {
            layout.check_receivable()?;
        }
        check::remember(permit, peer.comm()?);
        Ok(Self { _anchor: peer.comm()?.anchor(permit)?, peer, tag, is_limited: false })
    }

    /// For a request that can be started again while it is in flight, and so stage without end.
    pub(crate) fn limited(self) -> Self {
        Self { is_limited: true, ..self }
    }

    fn manner(&self, call: Call) -> Manner {
        Manner { call, tag: self.tag, is_synchronous: false, is_persistent: !self.is_limited }
    }

    /// For a route made by `to`.
    #[inline]
    pub(crate) fn send<T: Element>(&self, call: Call, input: Input<'_, T>) -> Result<Handle> {
        point_to_point::send(&enter()?, &self.manner(call), || input, &self.peer)
    }

    #[inline]
    pub(crate) fn receive<T: MessageType>(
        &self,
        call: Call,
        output: Output<'_, T>,
    ) -> Result<Handle> {
        point_to_point::receive(&enter()?, &self.manner(call), || output, &self.peer)
    }
}
