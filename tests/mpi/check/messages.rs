//! Messages that are received as another type, or never.

use guarded_mpi::{detached, mpi::traits::Equivalence};

use super::{checked, reported, went_on};
use crate::support::*;

const WRONG_TYPE: &str = "received as another element type";
const NEVER: &str = "messages that were never received";

#[derive(Clone, Copy, Equivalence, bytemuck::AnyBitPattern)]
#[repr(C)]
struct MassFirst(f64, u64);

#[derive(Clone, Copy, Equivalence, bytemuck::AnyBitPattern)]
#[repr(C)]
struct MassLast(u64, f64);

#[test]
fn another_type_at_every_size_and_in_every_kind_of_receive() {
    for (len, form) in [(4, 0), (4, 1), (LARGE / 4, 1), (5000, 2), (3, 1), (4, 3)] {
        let sent =
            format!("rank 0: sent {len} x i32, tag 7, to rank 1, by isend at {}", site("send"));
        reported(2, &[WRONG_TYPE, &sent, "rank 1: received it as f64"]).run(|world| {
            let peer = world.process_at_rank(1 - world.rank());
            let mut room = guarded_vec![0.0f64; len];
            match (world.rank(), form) {
                (0, _) => Ok(detached::isend(&vec![1i32; len], &peer, 7)?.wait()?), // send
                (_, 0) => went_on(GuardedVec::<f64>::recv(&peer, 7)),
                (_, 1) => went_on(room.irecv(&world.any_process(), guarded_mpi::ANY_TAG)?.wait()),
                (_, 2) => went_on(room.irecv_range(.., &peer, 7).map(|_| room[0])),
                _ => went_on(room.irecv_append(&peer, 7)?.wait()),
            }
        });
    }
}

#[test]
fn a_message_that_stays_queued_names_its_sender_s_line() {
    checked(2).quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        detached::isend(&[1i32; 3], &peer, 0)?; // three
        assert_refused(GuardedVec::<f64>::recv(&peer, 0), ErrorKind::InvalidLength, &site("three"));
        Ok(GuardedVec::<i32>::recv(&peer, 0).map(drop)?)
    });
}

#[test]
fn swapped_fields_on_many_ranks_make_one_report() {
    reported(4, &["ranks 1-3: sent 1 x", "MassFirst", "ranks 1-3: received it as", "MassLast"])
        .run(|world| {
            let comm = world.duplicate();
            // It writes the report, and may hear the others before it has received anything.
            if world.rank() == 0 {
                world.barrier();
                return Ok(());
            }
            detached::isend(&[MassFirst(1.0, 2)], &comm.process_at_rank(world.rank() % 3 + 1), 0)?;
            world.barrier();
            went_on(GuardedVec::<MassLast>::recv(&comm.any_process(), 0))
        });
}

#[test]
fn two_messages_in_the_wrong_order_among_plain_ones() {
    reported(2, &[WRONG_TYPE, &site("first")]).run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        if world.rank() == 0 {
            peer.send(&3.5f64);
            detached::isend(&[4u64], &peer, 0)?;
            detached::isend(&[5u64], &peer, 0)?; // first
            return Ok(detached::isend(&[6.5f64], &peer, 0)?.wait()?);
        }
        assert_eq!(GuardedVec::<f64>::recv(&peer, 0)?.0, [3.5]);
        assert_eq!(peer.receive::<u64>().0, 4);
        went_on(GuardedVec::<f64>::recv(&peer, 0))
    });
}

#[test]
fn a_report_is_made_even_if_rank_0_never_looks() {
    reported(3, &[WRONG_TYPE, "a plain MPI_Send"]).threading(Threading::Single).run(|world| {
        match world.rank() {
            0 => world.barrier(),
            1 => world.process_at_rank(2).send(&1u32),
            _ => went_on(GuardedVec::<f32>::recv(&world.any_process(), 0))?,
        }
        Ok(())
    });
}

#[test]
fn it_is_still_one_report_if_many_ranks_find_the_same() {
    let job = reported(4, &["ranks 1-3: received it as f32"]).threading(Threading::Single);
    job.run(|world| {
        if world.rank() == 0 {
            (1..4).for_each(|rank| world.process_at_rank(rank).send(&1u32));
        }
        world.barrier();
        match world.rank() {
            0 => world.barrier(),
            _ => went_on(GuardedVec::<f32>::recv(&world.any_process(), 0))?,
        }
        Ok(())
    });
}

#[test]
fn a_stray_message_is_found_after_its_note_has_been_forgotten() {
    reported(2, &[NEVER, "rank 1: has not received 1 bytes, tag 3"]).run(|world| {
        let (first, others) = (world.process_at_rank(0), world.process_at_rank(1));
        if world.rank() == 0 {
            detached::isend(&[1u8], &others, 3)?.wait()?;
        } else {
            // A plain receive of any tag, after which any note may be one that it has left.
            detached::isend(&[0u8], &others, 0)?;
            others.receive::<u8>();
        }
        for step in 0..5000 {
            match world.rank() {
                0 => others.send_with_tag(&step, 4),
                _ => _ = first.receive_with_tag::<i32>(4),
            }
        }
        Ok(())
    });
}

#[test]
fn a_message_that_is_never_received() {
    let lost = format!(
        "rank 1: has not received 2 x u8, tag 3, which rank 0 sent by isend at {}",
        site("lost")
    );
    reported(2, &[NEVER, &lost]).prints_times("has not received", 1).run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        detached::isend(&[1u8], &peer, 3)?;
        peer.receive::<u8>();
        if world.rank() == 0 {
            detached::isend(&[1u8; 2], &peer, 3)?.wait()?; // lost
        }
        Ok(())
    });
    reported(2, &[NEVER, "on a communicator that has been freed"]).run(|world| {
        let comm = world.duplicate();
        Ok(detached::isend(&[1u8], &comm.process_at_rank(1), 3)?.wait()?)
    });
}
