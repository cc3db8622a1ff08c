//! A message that is too long is `Truncated` and harms nothing, however it travels.

use std::ffi::{CString, c_char, c_int};

use guarded_mpi::mpi::ffi;

use crate::receive_kinds::{RECEIVE_KINDS, ReceiveKind, Sender};
use crate::support::*;

/// Set in a rank whose MPI is to go by another name.
pub(crate) const DISGUISE: &str = "GUARDED_TEST_DISGUISE";
const BYSTANDER: Tag = 1;
/// Far more than any run-off behind a buffer.
const HUGE: usize = 160 << 20;
/// Rooms and messages on both sides of the eager limit and of the copy threshold.
const ROOM_AND_EXCESS: [(usize, usize); 8] = [
    (SMALL, 1),
    (SMALL, LARGE),
    (4000, 200),
    (5000, 1),
    (70_000, LARGE),
    ((1 << 20) - 8, 5000),
    ((1 << 20) + 5000, 1),
    ((1 << 20) + 5000, LARGE),
];

#[unsafe(no_mangle)]
unsafe extern "C" fn MPI_Get_library_version(text: *mut c_char, len: *mut c_int) -> c_int {
    let Ok(name) = std::env::var(DISGUISE) else {
        return unsafe { ffi::PMPI_Get_library_version(text, len) };
    };
    let name = CString::new(name).unwrap();
    unsafe {
        text.copy_from(name.as_ptr(), name.count_bytes() + 1);
        *len = name.count_bytes() as c_int;
    }
    ffi::MPI_SUCCESS as c_int
}

/// Rank 0 receives `message[..len]` from the last rank, between two other receives of its kind.
fn overrun(
    kind: ReceiveKind,
    room: usize,
    sender: Sender<'_>,
    message: &GuardedVec<u8>,
    len: usize,
) -> Outcome {
    let world = sender.0;
    let root = world.process_at_rank(0);
    let receives = (world.rank() == 0)
        .then(|| [BYSTANDER, 0, BYSTANDER].map(|tag| kind.post(room, sender, tag)));
    let idle = (guarded_vec![7u8; room], vec![7u8; room]);
    if world.rank() == world.size() - 1 {
        // These arrive first, so that an overrun would find them there.
        for _ in 0..2 {
            guarded_vec![2u8; room].isend_detached(&root, BYSTANDER)?.wait()?;
        }
        message.isend_range(..len, &root, 0)?.wait()?;
    }
    if let Some([before, too_short, after]) = receives {
        let failure = too_short.wait().err();
        assert_eq!(failure, Some(ErrorKind::Truncated), "{kind:?}: {len} bytes into {room}");
        assert_filled(&before.wait().unwrap().0, room, 2);
        assert_filled(&after.wait().unwrap().0, room, 2);
    }
    assert_filled(&idle.0, room, 7);
    assert_filled(&idle.1, room, 7);
    Ok(())
}

fn overrun_every_kind(world: &SimpleCommunicator) -> Outcome {
    let last = world.size() - 1;
    let message = guarded_vec![1u8; if world.rank() == last { HUGE } else { 0 }];
    for sender in [Sender(world, last), Sender::any(world)] {
        for &kind in RECEIVE_KINDS {
            for (room, excess) in ROOM_AND_EXCESS {
                overrun(kind, room, sender, &message, room + excess)?;
            }
        }
        for (kind, room) in [(ReceiveKind::InnerRange, 70_000), (ReceiveKind::Whole, LARGE)] {
            overrun(kind, room, sender, &message, HUGE)?;
        }
    }
    Ok(())
}

#[test]
fn on_shared_memory() {
    ranks(2).quiet().run(|world| overrun_every_kind(world).map(|()| world.barrier()));
}

#[test]
fn to_oneself() {
    alone().quiet().run(|world| overrun_every_kind(world).map(|()| world.barrier()));
}

#[test]
fn over_tcp() {
    if open_mpi_has("btl", "tcp") {
        let job = ranks(2).env("OMPI_MCA_btl", "self,tcp").env("OMPI_MCA_btl_tcp_if_include", "lo");
        job.quiet().run(|world| overrun_every_kind(world).map(|()| world.barrier()));
    }
}

#[test]
fn under_an_mpi_of_unknown_name() {
    for job in [ranks(2), alone()] {
        job.env(DISGUISE, "Some Vendor's MPI 1.0").run(|world| {
            assert!(guarded_mpi::mpi::environment::library_version()?.starts_with("Some Vendor"));
            overrun_every_kind(world)
        });
    }
}

#[test]
fn when_the_message_was_there_before_the_receive() {
    for job in [ranks(2), alone()] {
        job.quiet().run(|world| {
            let last = world.size() - 1;
            let message = guarded_vec![1u8; LARGE];
            for sender in [Sender(world, last), Sender::any(world)] {
                for &kind in RECEIVE_KINDS {
                    for room in SIZES {
                        if world.rank() == last {
                            message.isend_detached(&world.process_at_rank(0), 0)?;
                        }
                        if world.rank() == 0 {
                            sender.probe_with_tag(0);
                            let failure = kind.post(room, sender, 0).wait().err();
                            assert_eq!(failure, Some(ErrorKind::Truncated), "{kind:?}, {room}");
                        }
                        guarded_mpi::wait_all()?;
                    }
                }
            }
            Ok(())
        });
    }
}

/// Intel MPI reports success for a message that is still arriving when its receive is posted.
#[test]
fn when_the_message_is_arriving_as_the_receive_is_posted() {
    ranks(2).quiet().run(|world| {
        let (sender, message) = (Sender(world, 1), vec![1u8; 2 * LARGE]);
        for &kind in RECEIVE_KINDS {
            for room in SIZES {
                for len in [room, room + 1, message.len()] {
                    if world.rank() == 1 {
                        world.process_at_rank(0).send(&message[..len]);
                        continue;
                    }
                    sender.probe_with_tag(0);
                    let received = kind.post(room, sender, 0).wait().map(|it| it.0.len());
                    let expected = if len == room { Ok(room) } else { Err(ErrorKind::Truncated) };
                    assert_eq!(received, expected, "{kind:?}: {len} bytes into {room}");
                }
            }
        }
        Ok(())
    });
}
