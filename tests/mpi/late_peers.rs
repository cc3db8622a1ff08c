//! Finalize serves a peer that is late, and gives up on a message that never comes.

use std::time::Duration;

use crate::receive_kinds::Sender;
use crate::support::*;

/// Rank 0 finalizes with detached receives and a send pending. Rank 1 serves them after `delay`.
fn finalize_before_the_peer_is_ready(delay: Duration) -> Outcome {
    let universe = guarded_mpi::initialize()?;
    let world = universe.world();
    let peer = world.process_at_rank(1 - world.rank());
    if world.rank() == 1 {
        await_go(0);
        std::thread::sleep(delay);
        for len in SIZES {
            guarded_vec![1u8; len].isend(&peer, 0)?.wait()?;
        }
        assert_filled(&peer.receive_vec().0, LARGE, 2);
        return Ok(());
    }
    let mut buffers = SIZES.map(|len| guarded_vec![0u8; len]);
    let senders = [Sender(&world, 1), Sender::any(&world)];
    for (buffer, sender) in buffers.iter_mut().zip(senders.iter().cycle()) {
        buffer.irecv_range(.., sender, 0)?;
    }
    guarded_vec![2u8; LARGE].isend_detached(&peer, 0)?;
    go(1);
    drop(universe);
    buffers.iter().zip(SIZES).for_each(|(buffer, len)| assert_filled(buffer, len, 1));
    Ok(())
}

#[test]
fn a_peer_that_is_three_seconds_late_is_served() {
    let job = ranks(2).set("PATIENCE", "100ms").promptly();
    job.run_bare(|| finalize_before_the_peer_is_ready(Duration::from_secs(3)));
}

#[test]
#[ignore = "sleeps for half a minute"]
fn a_peer_that_is_half_a_minute_late_is_served() {
    let job = ranks(2).set("PATIENCE", "2s");
    job.run_bare(|| finalize_before_the_peer_is_ready(Duration::from_secs(30)));
}

fn finalize_with_receives_that_never_match() -> Outcome {
    let universe = guarded_mpi::initialize()?;
    let world = universe.world();
    let small = guarded_vec![0u8; SMALL].irecv(&world.process_at_rank(1 - world.rank()), 0)?;
    let large = guarded_vec![0u8; LARGE].irecv(&world.any_process(), 0)?;
    drop(universe);
    for receiving in [small, large] {
        assert_eq!(receiving.wait().unwrap_err().kind(), ErrorKind::Cancelled);
    }
    Ok(())
}

#[test]
fn receives_that_never_match_are_cancelled_at_the_timeout() {
    let job = ranks(2).set("PATIENCE", "50ms").set("FINALIZE_TIMEOUT", "500ms").promptly();
    job.unchecked().prints("irecv from any peer, tag 0").run_bare(|| {
        finalize_with_receives_that_never_match()?;
        Ok(())
    });
}

#[test]
#[ignore = "waits for 45 seconds"]
fn receives_that_never_match_are_cancelled_without_a_timeout() {
    ranks(2).unchecked().set("PATIENCE", "2s").prints("irecv from any peer, tag 0").run_bare(
        || {
            finalize_with_receives_that_never_match()?;
            Ok(())
        },
    );
}
