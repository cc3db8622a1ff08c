//! Each pattern with this crate, call for call as in `plain`.
//!
//! A step keeps its buffers in an `Option`, since the calls take them by value, and `mem::take`
//! would time the making of an empty buffer too.

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::request::scope;
use guarded_mpi::{GuardedVec, guarded_vec, mpi::traits::*};

use super::Step;
use super::halo::Field;
use crate::World;
use crate::placement::Words;
use crate::work::{fill, sum};

fn two_buffers(len: usize) -> Option<(GuardedVec<u64>, GuardedVec<u64>)> {
    Some((guarded_vec![0; len], guarded_vec![0; len]))
}

pub(super) fn ping_pong(world: &World, len: usize) -> Step<'_> {
    let peer = world.process_at_rank(1 - world.rank());
    let turns = [world.rank() == 0, world.rank() != 0];
    let mut buffers = two_buffers(len);
    Box::new(move |value| {
        let (mut outbox, mut inbox) = buffers.take().unwrap();
        let mut total = 0;
        for is_sending in turns {
            if is_sending {
                fill(&mut outbox, value);
                outbox = outbox.isend(&peer, 0).unwrap().wait().unwrap();
            } else {
                (inbox, _) = inbox.irecv(&peer, 0).unwrap().wait().unwrap();
                total = sum(&inbox);
            }
        }
        buffers = Some((outbox, inbox));
        total
    })
}

pub(super) fn exchange(world: &World, len: usize) -> Step<'_> {
    let peer = world.process_at_rank(1 - world.rank());
    let mut buffers = two_buffers(len);
    Box::new(move |value| {
        let (mut outbox, inbox) = buffers.take().unwrap();
        fill(&mut outbox, value);
        let receiving = inbox.irecv(&peer, 0).unwrap();
        let sending = outbox.isend(&peer, 0).unwrap();
        let (inbox, _) = receiving.wait().unwrap();
        let outbox = sending.wait().unwrap();
        let total = sum(&inbox);
        buffers = Some((outbox, inbox));
        total
    })
}

pub(super) fn halo(world: &World, len: usize) -> Step<'_> {
    let peer = world.process_at_rank(1 - world.rank());
    let field = Field::for_messages_of(len);
    let mut cells = guarded_vec![0u64; field.len];
    Box::new(move |value| {
        fill(cells.slice_mut(field.edge.clone()).unwrap(), value);
        let receiving = cells.irecv_range(field.ghost.clone(), &peer, 0).unwrap();
        let sending = cells.isend_range(field.edge.clone(), &peer, 0).unwrap();
        fill(cells.slice_mut(field.interior.clone()).unwrap(), value);
        receiving.wait().unwrap();
        sending.wait().unwrap();
        sum(cells.slice(field.ghost.clone()).unwrap())
    })
}

pub(super) fn fresh(world: &World, len: usize) -> Step<'_> {
    let peer = world.process_at_rank(1 - world.rank());
    Box::new(move |value| {
        let sending = guarded_vec![value; len].isend(&peer, 0).unwrap();
        let (inbox, _) = GuardedVec::<u64>::recv(&peer, 0).unwrap();
        let _outbox = sending.wait().unwrap();
        sum(&inbox)
    })
}

/// The exchange of a program that has moved only its sends to this crate.
pub(super) fn send_only(world: &World, len: usize) -> Step<'_> {
    let peer = world.process_at_rank(1 - world.rank());
    let mut buffer = Some(guarded_vec![0u64; len]);
    let mut inbox = Vec::zeros(len);
    Box::new(move |value| {
        let mut outbox = buffer.take().unwrap();
        fill(&mut outbox, value);
        buffer = scope(|scope| {
            let receiving = peer.immediate_receive_into(scope, &mut inbox[..]);
            let sending = outbox.isend(&peer, 0).unwrap();
            receiving.wait();
            Some(sending.wait().unwrap())
        });
        sum(&inbox)
    })
}

pub(super) fn all_reduce(world: &World, len: usize) -> Step<'_> {
    let mut buffers = two_buffers(len);
    Box::new(move |value| {
        let (mut outbox, inbox) = buffers.take().unwrap();
        fill(&mut outbox, value);
        let reducing = outbox.iall_reduce(inbox, world, SystemOperation::sum()).unwrap();
        let (_, inbox) = buffers.insert(reducing.wait().unwrap());
        sum(inbox)
    })
}

pub(super) fn all_to_all(world: &World, len: usize) -> Step<'_> {
    let mut buffers = two_buffers(2 * len);
    Box::new(move |value| {
        let (mut outbox, inbox) = buffers.take().unwrap();
        fill(&mut outbox, value);
        let exchanging = outbox.iall_to_all(inbox, world).unwrap();
        let (_, inbox) = buffers.insert(exchanging.wait().unwrap());
        sum(inbox)
    })
}
