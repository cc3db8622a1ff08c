//! Runs a case under every kind of abuse, and compares it with rsmpi.

use super::case::{Buffer, *};
use crate::support::*;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Abuse {
    None,
    WriteInput,
    ReadOutput,
    WriteOutput,
    Drop,
    Forget,
}

/// The actor starts first and abuses the operation. The others start once it is held or done.
pub(super) fn check(
    world: &World,
    case: &Case,
    input: &[i64],
    expected: &[i64],
    actor: Rank,
    abuse: Abuse,
) -> Result<()> {
    let context = format!(
        "{}, {} elements, rank {} of {}, {abuse:?} by {actor}",
        case.name,
        input.len(),
        world.rank(),
        world.size()
    );
    let (mut input, mut expected) = (input.to_vec(), expected.to_vec());
    let (mut send, mut receive) = (Buffer::from(&input[..]), guarded_vec![0; expected.len()]);
    let (source, target) = (Alias::of(&mut send), Alias::of(&mut receive));
    let abuse = if world.rank() == actor { abuse } else { Abuse::None };
    let release = || (0..World::world().size()).filter(|&rank| rank != actor).for_each(go);
    if world.rank() != actor {
        await_go(actor);
    }
    let before = counters();
    let running = (case.start)(world, send, receive)?;
    let is_closed = counters().receives_protected > before.receives_protected;
    // The alias has exposed the buffer, so a receive of any size is protected.
    assert_eq!(is_closed, !expected.is_empty(), "{context}");
    let is_unspecified = case.name.ends_with("iexclusive_scan") && world.rank() == 0;

    let (sent, received) = match abuse {
        Abuse::Drop => {
            drop(running);
            release();
            // What the cancelled receives would have taken is still there.
            let messages = if world.size() > 1 { case.cancels } else { 0 };
            let late: Vec<i64> =
                (0..messages).flat_map(|_| plain_receive(&previous(world))).collect();
            assert!(messages == 0 || late == expected, "{context}");
            // Alone, the cancelling may or may not have come first, and the send waits if it did.
            let mut unreceived = 0;
            until(|| {
                unreceived += if world.size() == 1 { drain(world) } else { 0 };
                guarded_mpi::progress().unwrap() == 0
            });
            assert!(unreceived <= case.cancels, "{context}");
            return Ok(());
        }
        Abuse::Forget => {
            std::mem::forget(running);
            release();
            until(|| guarded_mpi::progress().unwrap() == 0);
            (None, Buffer::from_fn(expected.len(), |index| target.read(index)))
        }
        _ if world.rank() != actor => running()?,
        _ => {
            let (last_in, last_out) = (input.len().checked_sub(1), expected.len().checked_sub(1));
            let access = || match (abuse, last_in, last_out) {
                (Abuse::WriteInput, Some(last), _) => {
                    source.write(last, POISON);
                    input[last] = POISON;
                }
                (Abuse::ReadOutput, _, Some(last)) => {
                    let seen = target.read(last);
                    assert!(!is_closed || is_unspecified || seen == expected[last], "{context}");
                }
                (Abuse::WriteOutput, _, Some(last)) => {
                    target.write(last, POISON);
                    // A held write lands after the message. A staged message replaces the write.
                    if is_closed {
                        expected[last] = POISON;
                    }
                }
                _ => {}
            };
            release_when_held(access, release);
            let should_fault = match abuse {
                Abuse::WriteInput => counters().sends_protected > before.sends_protected,
                Abuse::ReadOutput | Abuse::WriteOutput => is_closed,
                _ => false,
            };
            // With no peer to hold back, the operation may be over already.
            let has_faulted = counters().faults > before.faults;
            assert!(has_faulted == should_fault || world.size() == 1, "{context}");
            running()?
        }
    };
    assert!(sent.is_none_or(|sent| sent == input), "{context}: the input changed");
    assert!(is_unspecified || received == expected, "{context}: wrong output");
    Ok(())
}

pub(super) fn check_all(world: &World, cases: &[Case]) -> Outcome {
    reconfigure(|config| config.copy_threshold = THRESHOLD * size_of::<i64>());
    for case in cases {
        for n in [3, 20_000] {
            let (input_len, output_len) = (case.lens)(world, n);
            let input: Vec<i64> = (0..input_len as i64)
                .map(|index| 7 * index + 1_000_000 * i64::from(world.rank() + 1))
                .collect();
            let mut expected = vec![0; output_len];
            (case.reference)(world, &input, &mut expected);
            for actor in [0, world.size() - 1] {
                for abuse in [
                    Abuse::None,
                    Abuse::WriteInput,
                    Abuse::ReadOutput,
                    Abuse::WriteOutput,
                    Abuse::Drop,
                    Abuse::Forget,
                ] {
                    check(world, case, &input, &expected, actor, abuse)?;
                    // The next round's messages must not meet this one's receives.
                    guarded_mpi::ibarrier(world)?.wait()?;
                    assert!(world.size() > 1 || drain(world) <= case.cancels);
                }
            }
        }
    }
    Ok(())
}

pub(super) fn drain(world: &World) -> usize {
    // Even a message to oneself may still be on its way. This one comes after it.
    const LAST: Tag = 1;
    let me = world.this_process();
    guarded_mpi::mpi::request::scope(|scope| {
        let sending = me.immediate_send_with_tag(scope, &0u8, LAST);
        me.receive_with_tag::<u8>(LAST);
        sending.wait();
    });
    std::iter::from_fn(|| Buffer::try_recv(&world.this_process(), 0).unwrap()).count()
}
