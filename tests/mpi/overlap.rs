//! A message arrives while its sender computes, wherever plain rsmpi's does.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use guarded_mpi::mpi::request;

use crate::receive_kinds::{RECEIVE_KINDS, ReceiveKind, Sender};
use crate::support::*;

/// One for each neighbour of a cell in three dimensions.
const TAGS: std::ops::Range<Tag> = 0..26;
const LENS: [usize; 3] = [16 << 10, 200_000, (1 << 20) + 5000];

/// One rank's time outside MPI, which the other ends by making a file.
struct Computation {
    folder: PathBuf,
    round: usize,
}

impl Computation {
    fn next_file(&mut self) -> PathBuf {
        self.round += 1;
        self.folder.join(self.round.to_string())
    }

    fn run(&mut self) {
        let file = self.next_file();
        until(|| file.exists());
    }

    fn end(&mut self) {
        std::fs::write(self.next_file(), "").unwrap();
    }
}

/// Single-copy transfers may be missing, as they are in some containers.
fn rsmpi_overlaps(world: &SimpleCommunicator, len: usize, computation: &mut Computation) -> bool {
    let peer = world.process_at_rank(1 - world.rank());
    let mut buffers = vec![vec![0u8; len]; TAGS.len()];
    let mut overlaps = true;
    request::scope(|scope| {
        if world.rank() == 1 {
            await_go(0);
            let sends: Vec<_> =
                buffers.iter().map(|buffer| peer.immediate_send(scope, &buffer[..])).collect();
            computation.end();
            computation.run();
            return sends.into_iter().for_each(|send| _ = send.wait());
        }
        let mut pending: Vec<_> = buffers
            .iter_mut()
            .map(|buffer| peer.immediate_receive_into(scope, &mut buffer[..]))
            .collect();
        go(1);
        // Until the sender has left MPI, it may push the messages itself.
        computation.run();
        let deadline = Instant::now() + Duration::from_secs(1);
        while !pending.is_empty() && Instant::now() < deadline {
            pending = pending.into_iter().filter_map(|receive| receive.test().err()).collect();
        }
        overlaps = pending.is_empty();
        computation.end();
        pending.into_iter().for_each(|receive| _ = receive.wait());
    });
    world.process_at_rank(0).broadcast_into(&mut overlaps);
    overlaps
}

/// Rank 0 runs `receive`, which tells rank 1 to go. Rank 1 then sends, and makes no MPI call until
/// `receive` has returned. That is repeated for each length, each source and each of the length's
/// cases.
fn beside_a_computing_sender<C: Copy>(
    world: &SimpleCommunicator,
    cases: impl Fn(usize) -> Vec<C>,
    receive: impl Fn(C, usize, Sender<'_>),
) -> Outcome {
    let (folder, _owner) = common_folder();
    let mut computation = Computation { folder, round: 0 };
    for len in LENS {
        if !rsmpi_overlaps(world, len, &mut computation) {
            println!("skipping {len} bytes, which do not overlap with plain rsmpi either");
            continue;
        }
        let messages: Vec<_> = TAGS.map(|tag| guarded_vec![tag as u8; len]).collect();
        for sender in [Sender(world, 1), Sender::any(world)] {
            for case in cases(len) {
                if world.rank() == 0 {
                    receive(case, len, sender);
                    computation.end();
                    continue;
                }
                await_go(0);
                for (message, tag) in messages.iter().zip(TAGS) {
                    message.isend_detached(&world.process_at_rank(0), tag)?;
                }
                computation.run();
                guarded_mpi::wait_all()?;
            }
        }
    }
    world.barrier();
    Ok(())
}

#[test]
fn every_kind_of_receive_finishes_while_the_sender_computes() {
    ranks(2).promptly().quiet().run(|world| {
        // Long columns of single bytes take seconds to copy.
        let kinds = |len| {
            let is_quick = |kind: &ReceiveKind| len < 1 << 20 || !kind.is_strided();
            RECEIVE_KINDS.iter().copied().filter(is_quick).collect()
        };
        beside_a_computing_sender(world, kinds, |kind, len, sender| {
            println!("{kind:?}, {len} bytes from {}", sender.1);
            let receives: Vec<_> = TAGS.map(|tag| kind.post(len, sender, tag)).collect();
            go(1);
            for (receive, tag) in receives.into_iter().zip(TAGS) {
                assert_filled(&receive.wait().unwrap().0, len, tag as u8);
            }
        })
    });
}

#[test]
fn a_receive_of_unknown_length_finishes_while_the_sender_computes() {
    ranks(2).promptly().quiet().run(|world| {
        beside_a_computing_sender(
            world,
            |_| vec![()],
            |(), len, sender| {
                go(1);
                for tag in TAGS {
                    assert_filled(&GuardedVec::recv(&sender, tag).unwrap().0, len, tag as u8);
                }
            },
        )
    });
}

#[test]
fn ghost_ranges_of_one_field_can_be_read_while_the_sender_computes() {
    ranks(2).promptly().quiet().run(|world| {
        beside_a_computing_sender(
            world,
            |_| vec![false, true],
            |hands_out_pointer, len, sender| {
                // One interior cell lies before each range.
                let ghost = |tag: Tag| tag as usize * (len + 1) + 1..(tag as usize + 1) * (len + 1);
                let mut field = guarded_vec![0u8; TAGS.len() * (len + 1)];
                if hands_out_pointer {
                    Alias::of(&mut field);
                }
                for tag in TAGS {
                    field.irecv_range(ghost(tag), &sender, tag).unwrap();
                    field[ghost(tag).start - 1] = 99;
                }
                go(1);
                for tag in TAGS {
                    assert_filled(field.slice(ghost(tag)).unwrap(), len, tag as u8);
                    assert_eq!(field[ghost(tag).start - 1], 99);
                }
            },
        )
    });
}
