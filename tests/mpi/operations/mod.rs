//! Every operation against its blocking rsmpi counterpart, and under every kind of abuse.

mod abuse;
mod case;
mod detached;
mod owned;

use guarded_mpi::mpi::topology::Color;
use guarded_mpi::topology;

use self::abuse::*;
use self::case::{Buffer, *};
use self::detached::*;
use self::owned::*;
use crate::support::*;

#[test]
fn point_to_point_operations_match_rsmpi_under_abuse() {
    for count in [1, 2, 4] {
        ranks(count).quiet().run(|world| check_all(world, POINT_TO_POINT));
    }
}

#[test]
fn reductions_match_rsmpi_under_abuse() {
    for count in [1, 2, 4] {
        ranks(count).quiet().run(|world| check_all(world, REDUCTIONS));
    }
}

#[test]
fn other_collectives_match_rsmpi_under_abuse() {
    for count in [1, 2, 4] {
        ranks(count).quiet().run(|world| check_all(world, MOVES));
    }
}

#[test]
fn detached_messages_and_reductions_match_rsmpi_under_abuse() {
    for count in [1, 2, 4] {
        ranks(count).quiet().run(|world| check_all(world, &detached_messages_and_reductions()));
    }
}

#[test]
fn other_detached_collectives_match_rsmpi_under_abuse() {
    for count in [1, 2, 4] {
        ranks(count).quiet().run(|world| check_all(world, &detached_moves()));
    }
}

#[test]
fn collectives_in_place_match_rsmpi_under_abuse() {
    for count in [1, 2, 4] {
        ranks(count).quiet().run(|world| check_all(world, &in_place_collectives()));
    }
}

#[test]
fn other_operations_refuse_to_work_in_place() {
    use guarded_mpi::{InPlace, detached};
    alone().run(|world| {
        let (ring, mut room) = (topology::graph(world, &[0], &[0])?, guarded_vec![0i64]);
        for refused in [
            detached::isend::<i64>(InPlace, &root(world), 0).map(drop),
            detached::iall_to_all(InPlace, &mut room, world).map(drop),
            detached::iall_to_all_varcount(InPlace, &mut room, world).map(drop),
            detached::ireduce_scatter_block(InPlace, &mut room, world, sum()).map(drop),
            detached::ineighbor_all_gather(InPlace, &mut room, &ring).map(drop),
            detached::ineighbor_all_to_all(InPlace, &mut room, &ring).map(drop),
            Buffer::all_gather(InPlace, world).map(drop),
            Buffer::all_to_all(InPlace, world).map(drop),
        ] {
            assert_refused(refused, ErrorKind::Unsupported, "`InPlace` is an input only of");
        }
        Ok(())
    });
}

#[test]
fn neighbourhood_collectives_match_rsmpi_under_abuse() {
    for count in [1, 2, 4] {
        ranks(count).quiet().run(|world| {
            let everyone: Vec<Rank> = (0..world.size()).collect();
            check_all(&topology::graph(world, &everyone, &everyone)?, &neighbourhood_moves())
        });
    }
}

#[test]
fn collectives_take_empty_buffers() {
    ranks(2).run(|world| {
        assert!(Buffer::new().iall_reduce(Buffer::new(), world, sum())?.wait()?.1.is_empty());
        assert!(Buffer::new().iall_to_all(Buffer::new(), world)?.wait()?.1.is_empty());
        let own = guarded_vec![5; world.rank() as usize];
        assert_eq!(own.iall_gather_varcount(guarded_vec![0], &[0, 1], world)?.wait()?.1, [5]);
        Ok(())
    });
}

#[test]
fn a_barrier_completes_only_once_every_rank_has_started_it() {
    ranks(2).unchecked().run(|world| {
        if world.rank() == 1 {
            await_go(0);
            world.immediate_barrier().wait();
            return Ok(());
        }
        let ticket = guarded_mpi::ibarrier(world)?;
        assert!((0..1000).all(|_| !guarded_mpi::set::test_all([&ticket]).unwrap()));
        go(1);
        Ok(ticket.wait()?)
    });
}

#[test]
fn uneven_shards_go_out_and_come_back() {
    ranks(4).run(|world| {
        for len in [2, 11, LARGE / 8 + 1] {
            let whole = Buffer::from_fn(len, |index| index as i64);
            if world.rank() > 0 {
                let (shard, _) = Buffer::recv(&root(world), 0)?;
                assert_eq!(shard.len(), (len + 3 - world.rank() as usize) / 3);
                shard.isend(&root(world), 0)?.wait()?;
                continue;
            }
            let sending = whole.isend_shards(world, 1..4, 0)?;
            let (back, statuses) = guarded_vec![-1; len].irecv_shards(world, 1..4, 0)?.wait()?;
            assert!(
                back == sending.wait()?
                    && statuses.iter().map(|status| status.source_rank()).eq(1..4)
            );
        }
        Ok(())
    });
}

#[test]
fn a_persistent_pair_carries_new_data_at_each_start_whichever_way_it_is_guarded() {
    ranks(2).set("ON_CONFLICT", "copy").run(|world| {
        let duplicate = world.duplicate();
        let mut outgoing = guarded_vec![0u8; LARGE].send_init(&next(&duplicate), 0)?;
        let mut incoming = guarded_vec![0u8; LARGE].recv_init(&previous(&duplicate), 0)?;
        drop(duplicate);
        for step in 1..=6 {
            reconfigure(|config| {
                config.copy_threshold = if step % 3 == 0 { usize::MAX } else { 0 }
            });
            outgoing.fill(step);
            let alias = outgoing.as_mut_ptr();
            let (receiving, sending) = (incoming.start()?, outgoing.start()?);
            unsafe { alias.write_volatile(99) };
            (outgoing, (incoming, _)) = (sending.wait()?, receiving.wait()?);
            assert_filled(&incoming, LARGE, step);
            assert_eq!(outgoing[0], 99);
        }
        assert_eq!((counters().sends_protected, counters().sends_copied), (4, 2));
        Ok(())
    });
}

#[test]
fn a_communicator_can_be_dropped_while_operations_on_it_are_pending() {
    ranks(4).run(|world| {
        let split = || world.split_by_color(Color::with_value(world.rank() % 2)).unwrap();
        let torus = world.create_cartesian_communicator(&[2, 2], &[true, true], false).unwrap();
        fn check(comm: impl Communicator) -> Outcome {
            let (rank, size) = (comm.rank(), comm.size());
            // The others start only once rank 0 has dropped its communicator.
            let world = World::world();
            if world.rank() > 0 {
                await_go(0);
            }
            let receiving = guarded_vec![0u8; LARGE].irecv(&comm.any_process(), 0)?;
            guarded_vec![size as u8; LARGE]
                .isend_detached(&comm.process_at_rank((rank + 1) % size), 0)?;
            let summing = guarded_vec![1i64; 50_000].iall_reduce_in_place(&comm, sum())?;
            drop(comm);
            if world.rank() == 0 {
                (1..4).for_each(go);
            }
            assert_filled(&receiving.wait()?.0, LARGE, size as u8);
            assert_eq!(summing.wait()?[49_999], i64::from(size));
            Ok(guarded_mpi::wait_all()?)
        }
        check(split()).and(check(world.duplicate())).and(check(torus))
    });
}
