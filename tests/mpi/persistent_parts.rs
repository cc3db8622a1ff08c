//! Persistent requests on parts, and starting many requests at once.

use guarded_mpi::mpi::ffi;
use guarded_mpi::mpi::topology::{Color, InterCommunicator, Process};
use guarded_mpi::{Input, PersistentPart, Receiving, Sending, Strided, set};

use crate::support::*;

/// Elements on both sides of the copy threshold.
const COUNTS: [usize; 2] = [6, (1 << 17) + 600];
const POISON: i64 = -1;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Abuse {
    None,
    WriteInput,
    ReadOutput,
    WriteOutput,
    Drop,
    Forget,
}

/// A send from the first half of a buffer of `4 * count` elements, and a receive into the second.
struct Halo {
    send: [PersistentPart<i64, Sending>; 1],
    receive: [PersistentPart<i64, Receiving>; 1],
    read: Vec<usize>,
    written: Vec<usize>,
}

fn halos(buffer: &GuardedVec<i64>, peer: &Process<'_>) -> Result<[Halo; 3], guarded_mpi::Error> {
    let (count, half) = (buffer.len() / 4, buffer.len() / 2);
    let column = |rows| Strided::row_major([half, 2], [rows, 1..2]);
    let read: Vec<_> = (0..half).step_by(2).rev().collect();
    let written: Vec<_> = (half..2 * half).step_by(2).collect();
    Ok([
        Halo {
            send: [buffer.send_init_part(count..half, peer, 0)?],
            receive: [buffer.recv_init_part(half..half + count, peer, 0)?],
            read: (count..half).collect(),
            written: (half..half + count).collect(),
        },
        Halo {
            send: [buffer.send_init_part(column(0..count), peer, 0)?],
            receive: [buffer.recv_init_part(column(count..half), peer, 0)?],
            read: (1..half).step_by(2).collect(),
            written: (half + 1..2 * half).step_by(2).collect(),
        },
        Halo {
            send: [buffer.send_init_part(&read, peer, 0)?],
            receive: [buffer.recv_init_part(&written, peer, 0)?],
            read,
            written,
        },
    ])
}

/// Rank 1 starts only once rank 0's abuse is held, or over.
fn exchange(rank: Rank, halo: &Halo, abuse: Abuse) -> Outcome {
    let value = |rank: Rank, index: usize| 2 * index as i64 + i64::from(rank);
    let mut buffer = GuardedVec::from_fn(4 * halo.read.len(), |index| value(rank, index));
    let mut expected = buffer.to_vec();
    for (&from, &to) in halo.read.iter().zip(&halo.written) {
        expected[to] = value(1 - rank, from);
    }
    let alias = Alias::of(&mut buffer);
    if rank == 1 {
        await_go(0);
    }
    let protected_before = counters().receives_protected;
    let mut tickets = Some(buffer.start_parts(&halo.send, &halo.receive)?);
    let (input, output) = (halo.read[halo.read.len() / 2], halo.written[halo.read.len() / 2]);
    // A receive holds raw accesses on the pages that it fills. Elsewhere its message replaces them.
    let is_closed = counters().receives_protected > protected_before;
    if rank == 0 {
        let (old, mut seen) = (value(rank, output), None);
        let access = || match abuse {
            Abuse::None => {}
            Abuse::WriteInput => {
                alias.write(input, POISON);
                expected[input] = POISON;
            }
            Abuse::ReadOutput => seen = Some(alias.read(output)),
            Abuse::WriteOutput => {
                alias.write(output, POISON);
                if is_closed {
                    expected[output] = POISON;
                }
            }
            Abuse::Drop => tickets = None,
            Abuse::Forget => std::mem::forget(tickets.take()),
        };
        release_when_held(access, || go(1));
        assert!(seen.is_none_or(|seen| seen == if is_closed { expected[output] } else { old }));
    }
    if let Some((sending, receiving)) = tickets {
        set::finish_all(sending)?;
        assert_eq!(set::finish_all(receiving)?[0].count(), halo.read.len());
    }
    assert!(buffer == expected, "{abuse:?} on {:?}", halo.send);
    Ok(guarded_mpi::wait_all()?)
}

#[test]
fn every_kind_of_part_is_exchanged_again_and_again_under_abuse() {
    ranks(2).quiet().run(|world| {
        for count in COUNTS {
            let duplicate = world.duplicate();
            let peer = duplicate.process_at_rank(1 - world.rank());
            let halos = halos(&GuardedVec::zeroed(4 * count), &peer)?;
            drop(duplicate);
            for halo in &halos {
                for abuse in [
                    Abuse::None,
                    Abuse::WriteInput,
                    Abuse::ReadOutput,
                    Abuse::WriteOutput,
                    Abuse::Drop,
                    Abuse::Forget,
                ] {
                    exchange(world.rank(), halo, abuse)?;
                }
            }
        }
        Ok(())
    });
}

#[test]
fn a_send_starts_from_any_input_and_outlives_its_request() {
    alone().run(|world| {
        let me = world.this_process();
        for count in COUNTS {
            let values: Vec<i64> = (0..count as i64).collect();
            let request = GuardedVec::new().send_init_part(.., &me, 4)?;
            request.start_from(&values)?;
            request
                .start_from(Input::packed(count, |packer| packer.extend_from_slice(&values))?)?;
            request.start_from(&GuardedVec::from(&values[..]))?;
            drop(request);
            for _ in 0..3 {
                assert!(GuardedVec::<i64>::recv(&me, 4)?.0 == values);
            }
        }
        Ok(())
    });
}

#[test]
fn a_bad_part_or_a_short_buffer_is_an_error_and_starts_nothing() {
    alone().run(|world| {
        let me = world.this_process();
        let (mut long, mut short) = (guarded_vec![0; 8], guarded_vec![0; 4]);
        assert_eq!(long.send_init_part(&[8], &me, 0).unwrap_err().kind(), ErrorKind::OutOfBounds);
        assert_eq!(long.recv_init_part(.., &me, -7).unwrap_err().kind(), ErrorKind::InvalidTag);
        let twice = long.recv_init_part(&[1, 1], &me, 0)?;
        assert_eq!(twice.start(&mut long).unwrap_err().kind(), ErrorKind::Overlap);

        let sends = [long.send_init_part(..2, &me, 0)?, long.send_init_part(&[4], &me, 0)?];
        let receives = [long.recv_init_part(3..5, &me, 0)?];
        assert_eq!(sends[1].start(&short).unwrap_err().kind(), ErrorKind::OutOfBounds);
        assert_eq!(receives[0].start(&mut short).unwrap_err().kind(), ErrorKind::OutOfBounds);
        let failed = short.start_parts(&sends[..1], &receives).unwrap_err();
        assert!(failed.kind() == ErrorKind::OutOfBounds && failed.into_buffer().0.is_empty());
        assert!(GuardedVec::<i32>::try_recv(&me, 0)?.is_none());

        let receives = [long.recv_init_part(4.., &me, 1)?, twice];
        let (_, mut started) = long.start_parts(&[], &receives).unwrap_err().into_buffer();
        assert!(started.pop().unwrap().cancel()?.is_none() && started.is_empty());
        Ok(())
    });
}

#[test]
fn starts_that_pile_up_meet_the_staging_limit() {
    ranks(2).set("STAGING_LIMIT", "1M").run(|world| {
        if world.rank() == 1 {
            return expect_later(&[(400_000, 1); 2]);
        }
        let bytes = vec![1u8; 400_000];
        let request = GuardedVec::new().send_init_part(.., &world.process_at_rank(1), 0)?;
        request.start_from(&bytes)?;
        request.start_from(&bytes)?;
        let refused = request.start_from(&bytes);
        go(1);
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::StagingLimit);
        Ok(())
    });
}

#[test]
fn owned_requests_start_and_finish_together_under_raw_access() {
    ranks(2).quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        let (mut sends, mut receives) = (Vec::new(), Vec::new());
        for (tag, len) in (0..).zip(SIZES) {
            sends.push(guarded_vec![0u8; len].send_init(&peer, tag)?);
            receives.push(guarded_vec![0u8; len].recv_init(&peer, tag)?);
        }
        let inputs: Vec<_> = sends.iter_mut().map(|send| send.as_mut_ptr()).collect();
        let outputs: Vec<_> = receives.iter().map(|receive| receive.as_ptr()).collect();
        for step in 1..=3 {
            sends.iter_mut().for_each(|send| send.fill(step));
            let (receiving, sending) = (set::start_all(receives)?, set::start_all(sends)?);
            inputs.iter().for_each(|input| unsafe { input.write_volatile(99) });
            assert!(outputs.iter().all(|output| unsafe { output.read_volatile() } == step));
            sends = set::finish_all(sending)?;
            receives = set::finish_all(receiving)?.into_iter().map(|(it, _)| it).collect();
            receives.iter().zip(SIZES).for_each(|(it, len)| assert_filled(it, len, step));
        }
        Ok(())
    });
}

#[test]
fn a_failed_start_gives_back_every_request() {
    ranks(2).run(|world| {
        let alone = world.split_by_color(Color::with_value(world.rank()));
        let bridge = inter_communicator(&alone.unwrap(), world);
        let me = world.this_process();
        let requests = [
            guarded_vec![1].recv_init(&me, 0)?,
            guarded_vec![2].recv_init(&bridge.process_at_rank(0), 0)?,
            guarded_vec![3].recv_init(&me, 0)?,
        ];
        drop(bridge);
        let (mut started, unstarted) = set::start_all(requests).unwrap_err().into_buffer();
        assert!(unstarted.iter().map(|request| request[0]).eq([2, 3]));
        assert!(started.pop().unwrap().cancel()?.0[0] == 1 && started.is_empty());
        Ok(())
    });
}

fn inter_communicator(local: &SimpleCommunicator, world: &SimpleCommunicator) -> InterCommunicator {
    unsafe {
        let mut raw = ffi::RSMPI_COMM_NULL;
        ffi::MPI_Intercomm_create(local.as_raw(), 0, world.as_raw(), 1 - world.rank(), 9, &mut raw);
        InterCommunicator::from_raw(raw)
    }
}
