//! Each pattern in non-blocking rsmpi.

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::request::scope;
use guarded_mpi::mpi::traits::*;

use super::Step;
use super::halo::Field;
use crate::World;
use crate::placement::Words;
use crate::work::{fill, sum};

pub(super) fn ping_pong(world: &World, len: usize) -> Step<'_> {
    let peer = world.process_at_rank(1 - world.rank());
    let turns = [world.rank() == 0, world.rank() != 0];
    let mut outbox = Vec::zeros(len);
    let mut inbox = Vec::zeros(len);
    Box::new(move |value| {
        let mut total = 0;
        for is_sending in turns {
            if is_sending {
                fill(&mut outbox, value);
                scope(|scope| peer.immediate_send(scope, &outbox[..]).wait_without_status());
            } else {
                scope(|scope| peer.immediate_receive_into(scope, &mut inbox[..]).wait());
                total = sum(&inbox);
            }
        }
        total
    })
}

pub(super) fn exchange<W: Words>(world: &World, len: usize) -> Step<'_> {
    let peer = world.process_at_rank(1 - world.rank());
    let mut outbox = W::zeros(len);
    let mut inbox = W::zeros(len);
    Box::new(move |value| {
        fill(&mut outbox, value);
        scope(|scope| {
            let receiving = peer.immediate_receive_into(scope, &mut inbox[..]);
            let sending = peer.immediate_send(scope, &outbox[..]);
            receiving.wait();
            sending.wait_without_status();
        });
        sum(&inbox)
    })
}

pub(super) fn halo<W: Words>(world: &World, len: usize) -> Step<'_> {
    let peer = world.process_at_rank(1 - world.rank());
    let field = Field::for_messages_of(len);
    let mut cells = W::zeros(field.len);
    Box::new(move |value| {
        let parts = [field.ghost.clone(), field.interior.clone(), field.edge.clone()];
        let [ghost, interior, edge] = cells.get_disjoint_mut(parts).unwrap();
        fill(edge, value);
        scope(|scope| {
            let receiving = peer.immediate_receive_into(scope, &mut *ghost);
            let sending = peer.immediate_send(scope, &*edge);
            fill(interior, value);
            receiving.wait();
            sending.wait_without_status();
        });
        sum(ghost)
    })
}

/// The constructor does the filling, since it is part of what this pattern compares.
pub(super) fn fresh(world: &World, len: usize) -> Step<'_> {
    let peer = world.process_at_rank(1 - world.rank());
    Box::new(move |value| {
        let outbox = vec![value; len];
        let inbox = scope(|scope| {
            let sending = peer.immediate_send(scope, &outbox[..]);
            let (inbox, _) = peer.receive_vec_with_tag::<u64>(0);
            sending.wait_without_status();
            inbox
        });
        sum(&inbox)
    })
}

pub(super) fn all_reduce(world: &World, len: usize) -> Step<'_> {
    let mut outbox = Vec::zeros(len);
    let mut inbox = Vec::zeros(len);
    Box::new(move |value| {
        fill(&mut outbox, value);
        scope(|scope| {
            world
                .immediate_all_reduce_into(
                    scope,
                    &outbox[..],
                    &mut inbox[..],
                    SystemOperation::sum(),
                )
                .wait_without_status();
        });
        sum(&inbox)
    })
}

pub(super) fn all_to_all(world: &World, len: usize) -> Step<'_> {
    let mut outbox = Vec::zeros(2 * len);
    let mut inbox = Vec::zeros(2 * len);
    Box::new(move |value| {
        fill(&mut outbox, value);
        scope(|scope| {
            world
                .immediate_all_to_all_into(scope, &outbox[..], &mut inbox[..])
                .wait_without_status();
        });
        sum(&inbox)
    })
}
