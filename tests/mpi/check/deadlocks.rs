//! Ranks that wait for each other.

use std::time::Duration;

use guarded_mpi::{detached, set};

use super::{REPORT, checked, reported, went_on};
use crate::support::*;

const DEADLOCK: &str = "deadlock: none of these ranks can go on";

#[test]
fn a_ring_of_every_kind_of_wait() {
    let texts = [
        DEADLOCK,
        &format!("rank 0: waits for irecv from rank 1, tag 0, at {}", site("wait")),
        &format!("rank 1: waits in recv from rank 2, tag 0, at {}", site("recv")),
        &format!("rank 2: awaits irecv from rank 3, tag 0, at {}", site("await")),
        &format!("rank 3: has an access at {}", site("access")),
        "rank 4: waits in finalize for irecv_range from rank 0",
    ];
    reported(5, &texts).run(|world| {
        let (next, mut room) = (world.process_at_rank((world.rank() + 1) % 5), guarded_vec![0u8]);
        match world.rank() {
            0 => went_on(room.irecv(&next, 0)?.wait()),     // wait
            1 => went_on(GuardedVec::<u8>::recv(&next, 0)), // recv
            2 => went_on(pollster::block_on(room.irecv(&next, 0)?.into_future())), // await
            3 => went_on(room.irecv_range(.., &next, 0).map(|_| room[0])), // access
            _ => Ok(room.irecv_range(.., &next, 0).map(drop)?),
        }
    });
}

#[test]
fn sets_of_any_source_receives_and_raw_accesses() {
    let texts = [
        DEADLOCK,
        "rank 0: waits for irecv from any rank, tag 1",
        "tag 2",
        "rank 2: has a raw access",
    ];
    reported(3, &texts).run(|world| {
        let (any, mut room) = (world.any_process(), guarded_vec![0u8; LARGE]);
        let alias = Alias::of(&mut room);
        match world.rank() {
            0 => went_on(set::wait_any(&[room.clone().irecv(&any, 1)?, room.irecv(&any, 2)?])),
            1 => went_on(room.irecv_range(.., &any, 0).and_then(|_| guarded_mpi::wait_all())),
            _ => went_on(room.irecv_range(.., &any, 0).map(|_| alias.read(0))),
        }
    });
}

#[test]
fn two_ranks_that_both_send_first_at_every_threading_level() {
    for level in [Threading::Single, Threading::Serialized, Threading::Multiple] {
        let texts = [
            DEADLOCK,
            "ranks 0, 1: waits for isend to its peer (rank 0's is 1, rank 1's is 0), tag 0",
        ];
        reported(2, &texts).threading(level).run(|world| {
            went_on(
                guarded_vec![0u8; LARGE].isend(&world.process_at_rank(1 - world.rank()), 0)?.wait(),
            )
        });
    }
}

#[test]
fn a_message_that_nearly_matches_is_pointed_out() {
    for part in ["tag", "source", "communicator"] {
        reported(3, &[DEADLOCK, &site("near"), &format!("only its {part} differs")]).run(|world| {
            let other = world.duplicate();
            let (comm, source, tag) = match part {
                "tag" => (world, 0, 8),
                "source" => (world, 2, 7),
                _ => (&other, 0, 7),
            };
            match world.rank() {
                0 => Ok(detached::isend(&[1u8], &world.process_at_rank(1), 7)?.wait()?), // near
                1 => went_on(GuardedVec::<u8>::recv(&comm.process_at_rank(source), tag)),
                _ => Ok(()),
            }
        });
    }
}

#[test]
fn collectives_in_opposite_orders_while_a_third_rank_computes() {
    reported(3, &[DEADLOCK, "rank 1: has not called", "rank 2: has not called"])
        .prints_times("rank 0:", 0)
        .run(|world| {
            let colour = guarded_mpi::mpi::topology::Color::with_value(i32::from(world.rank() > 0));
            let pair = world.split_by_color(colour).unwrap();
            let comms = [pair.duplicate(), pair.duplicate()];
            while world.rank() == 0 {
                std::thread::sleep(Duration::from_millis(10));
            }
            went_on(guarded_mpi::ibarrier(&comms[pair.rank() as usize])?.wait())
        });
}

#[test]
fn one_rank_whose_main_thread_only_joins_the_one_that_waits() {
    reported(1, &[DEADLOCK]).run(|_| {
        let receive =
            || went_on(GuardedVec::<u8>::recv(&SimpleCommunicator::world().any_process(), 0));
        std::thread::spawn(move || receive().unwrap()).join().unwrap();
        Ok(())
    });
}

#[test]
fn a_thread_that_could_still_send_makes_it_a_warning() {
    let job = checked(2).prints_times(REPORT, 1).prints("only another thread");
    job.run(|world| {
        let (peer, is_first) = (world.process_at_rank(1 - world.rank()), world.rank() == 0);
        let late = std::thread::spawn(move || {
            if is_first {
                // A longer wait than twice the patience is the subject.
                std::thread::sleep(Duration::from_secs(3));
                SimpleCommunicator::world().process_at_rank(1).send(&1u8);
            }
        });
        GuardedVec::<u8>::recv(&peer, 0)?;
        if !is_first {
            peer.send(&1u8);
        }
        late.join().unwrap();
        Ok(())
    });
}

#[test]
fn a_receive_of_unknown_length_and_one_that_is_held_back_behind_it() {
    let texts = [
        DEADLOCK,
        &format!("rank 0: waits for irecv_append from rank 1, tag 0, at {}", site("append")),
        &format!("rank 1: waits for irecv from rank 0, tag 0, at {}", site("held back")),
    ];
    reported(2, &texts).run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        let first = GuardedVec::<u8>::new().irecv_append(&peer, 0)?; // append
        match world.rank() {
            0 => went_on(first.wait()),
            _ => went_on(guarded_vec![0u8].irecv(&peer, 0)?.wait()), // held back
        }
    });
}
