//! What only registration can break. These pass anywhere, and `make rdma` runs them over verbs.
//!
//! A network card reaches the pages that an address had when MPI registered it, and MPI keeps its
//! registrations. So each test uses an address again after its pages have changed, with new values.

use std::ops::Range;
use std::process::Command;

use guarded_mpi::mpi::request::scope;
use guarded_mpi::mpi::topology::Process;

use crate::support::*;

const LEN: usize = LARGE / size_of::<u64>();
/// A range that is protected, and has neither end on a page boundary.
const INNER: Range<usize> = 700..LEN / 2 + 300;
const GUARDED: Tag = 1;
const PLAIN: Tag = 2;

/// Every element of every version is different, so a stale or misplaced page shows.
fn values(version: u64, range: Range<usize>) -> Vec<u64> {
    range.map(|index| version << 32 | index as u64).collect()
}

fn buffer_of(version: u64, len: usize) -> GuardedVec<u64> {
    let mut buffer = guarded_vec![0; len];
    write(&mut buffer, version, 0..len);
    buffer
}

fn write(buffer: &mut GuardedVec<u64>, version: u64, range: Range<usize>) {
    buffer[range.clone()].copy_from_slice(&values(version, range));
}

#[track_caller]
fn assert_same(found: &[u64], expected: &[u64]) {
    assert_eq!(found.len(), expected.len());
    if found != expected {
        let at =
            found.iter().zip(expected).position(|(found, expected)| found != expected).unwrap();
        panic!("element {at} of {} is {:#x}, not {:#x}", found.len(), found[at], expected[at]);
    }
}

/// Receives with plain rsmpi, and checks the message.
#[track_caller]
fn expect(peer: &Process<'_>, tag: Tag, version: u64, range: Range<usize>) {
    assert_same(&peer.receive_vec_with_tag(tag).0, &values(version, range));
}

fn other(world: &SimpleCommunicator) -> Process<'_> {
    world.process_at_rank(1 - world.rank())
}

/// Sends the buffer, and writes `version` to all of it before rank 1 receives.
fn overwrite_in_flight(buffer: &mut GuardedVec<u64>, peer: &Process<'_>, version: u64) -> Outcome {
    let ticket = buffer.isend_detached(peer, GUARDED)?;
    write(buffer, version, 0..LEN);
    go(1);
    Ok(ticket.wait()?)
}

/// Rank 1's part in `overwrite_in_flight`.
#[track_caller]
fn expect_overwritten(peer: &Process<'_>, version: u64) {
    await_go(0);
    expect(peer, GUARDED, version, 0..LEN);
}

#[test]
fn sends_after_a_divert_and_a_rejoin_carry_the_new_values() {
    ranks(2).set("ON_CONFLICT", "copy").quiet().run(|world| {
        let peer = other(world);
        if world.rank() == 1 {
            (1..=3).for_each(|version| expect_overwritten(&peer, version));
            return Ok(());
        }
        let mut buffer = buffer_of(1, LEN);
        for version in 2..=4 {
            overwrite_in_flight(&mut buffer, &peer, version)?;
        }
        assert_same(&buffer, &values(4, 0..LEN));
        assert!(counters().diverts >= 3 && counters().bytes_rejoined > 0);
        Ok(())
    });
}

#[test]
fn plain_transfers_of_a_slice_follow_it_through_a_divert_and_a_rejoin() {
    ranks(2).set("ON_CONFLICT", "copy").quiet().run(|world| {
        let peer = other(world);
        if world.rank() == 1 {
            for version in [10, 20] {
                expect(&peer, PLAIN, version, 0..LEN);
                expect_overwritten(&peer, version);
                expect(&peer, PLAIN, version + 1, 0..LEN);
                peer.send_with_tag(&values(version + 2, 0..LEN), PLAIN);
                expect(&peer, GUARDED, version + 2, 0..LEN);
                peer.send_with_tag(&values(version + 10, 0..LEN), PLAIN);
            }
            return Ok(());
        }
        let mut buffer = buffer_of(10, LEN);
        for version in [10, 20] {
            peer.send_with_tag(&buffer[..], PLAIN);
            overwrite_in_flight(&mut buffer, &peer, version + 1)?;
            peer.send_with_tag(&buffer[..], PLAIN);
            // The card writes to diverted pages here, and the rejoin must not miss that.
            peer.receive_into_with_tag(&mut buffer[..], PLAIN);
            assert_same(&buffer, &values(version + 2, 0..LEN));
            buffer.isend_detached(&peer, GUARDED)?.wait()?;
            peer.receive_into_with_tag(&mut buffer[..], PLAIN);
            assert_same(&buffer, &values(version + 10, 0..LEN));
        }
        Ok(())
    });
}

#[test]
fn memory_that_went_back_to_the_system_is_registered_anew() {
    /// Two are more than a pool keeps. Zeroes have a pool of their own.
    const BALLAST: usize = 40 << 20;
    ranks(2).quiet().run(|world| {
        let peer = other(world);
        let mut addresses = Vec::new();
        for version in [10, 20, 30] {
            let outbox = buffer_of(version, LEN);
            let mut inbox = guarded_vec![0u64; LEN];
            let ballast = [GuardedVec::<u8>::with_capacity, |len| guarded_vec![0; len]]
                .map(|new| [new(BALLAST), new(BALLAST)]);
            addresses.push(outbox.as_ptr());

            let receive = inbox.irecv_range(.., &peer, GUARDED)?;
            outbox.isend_detached(&peer, GUARDED)?.wait()?;
            receive.wait()?;
            assert_same(&inbox, &values(version, 0..LEN));

            // The same for the user view, which is registered apart from the wire view.
            write(&mut inbox, version + 1, 0..LEN);
            if world.rank() == 0 {
                peer.send_with_tag(&outbox[..], PLAIN);
            } else {
                peer.receive_into_with_tag(&mut inbox[..], PLAIN);
                assert_same(&inbox, &values(version, 0..LEN));
            }

            let held = memory("RssShmem");
            drop((outbox, inbox, ballast));
            assert!(memory("RssShmem") + LARGE <= held, "the pool kept the memory");
        }
        addresses.sort();
        addresses.dedup();
        assert!(addresses.len() < 3, "no address was used again");
        Ok(())
    });
}

#[test]
fn staged_messages_of_middling_sizes_reuse_their_staging() {
    const LENS: [usize; 5] = [500, 2_100, 8_200, 33_000, 100_000];
    ranks(2).set("COPY_THRESHOLD", "1M").quiet().run(|world| {
        let peer = other(world);
        let mut outboxes = LENS.map(|len| buffer_of(0, len));
        let mut inboxes = LENS.map(|len| buffer_of(0, len));
        for version in 1..=4 {
            for (outbox, len) in outboxes.iter_mut().zip(LENS) {
                write(outbox, version, 0..len);
                outbox.isend_detached(&peer, GUARDED)?;
                outbox.fill(0);
            }
            for inbox in &mut inboxes {
                inbox.irecv_range(.., &peer, GUARDED)?;
            }
            guarded_mpi::wait_all()?;
            for (inbox, len) in inboxes.iter().zip(LENS) {
                assert_same(inbox, &values(version, 0..len));
            }
        }
        assert_eq!(counters().sends_copied, 4 * LENS.len() as u64);
        Ok(())
    });
}

#[test]
fn ranges_off_page_boundaries_keep_the_writes_beside_them() {
    ranks(2).quiet().run(|world| {
        let peer = other(world);
        let mut buffer = buffer_of(0, LEN);
        for version in [10, 20, 30] {
            if world.rank() == 0 {
                write(&mut buffer, version, INNER);
                buffer.isend_range(INNER, &peer, GUARDED)?;
                write_beside(&mut buffer, version + 1);
                go(1);
            } else {
                await_go(0);
                buffer.irecv_range(INNER, &peer, GUARDED)?;
                write_beside(&mut buffer, version + 1);
            }
            guarded_mpi::wait_all()?;
            let mut expected = values(version + 1, 0..LEN);
            expected[INNER].copy_from_slice(&values(version, INNER));
            assert_same(&buffer, &expected);

            // The wire view has to agree, on the pages that the range shares too.
            if world.rank() == 0 {
                assert_same(&peer.receive_vec_with_tag(GUARDED).0, &expected);
            }
            buffer.isend_detached(&peer, GUARDED)?;
            if world.rank() == 1 {
                assert_same(&peer.receive_vec_with_tag(GUARDED).0, &expected);
            }
            guarded_mpi::wait_all()?;
        }
        Ok(())
    });
}

fn write_beside(buffer: &mut GuardedVec<u64>, version: u64) {
    write(buffer, version, 0..INNER.start);
    write(buffer, version, INNER.end..LEN);
}

#[test]
fn each_send_under_snapshot_carries_the_values_that_it_started_with() {
    ranks(2).set("ON_CONFLICT", "snapshot").quiet().run(|world| {
        let peer = other(world);
        let rounds = [1..4, 4..7];
        if world.rank() == 1 {
            for versions in rounds {
                await_go(0);
                versions.clone().for_each(|version| expect(&peer, GUARDED, version, 0..LEN));
                expect(&peer, PLAIN, versions.end, 0..LEN);
            }
            return Ok(());
        }
        let mut buffer = buffer_of(1, LEN);
        for versions in rounds {
            for version in versions.clone() {
                buffer.isend_detached(&peer, GUARDED)?;
                write(&mut buffer, version + 1, 0..LEN);
            }
            go(1);
            guarded_mpi::wait_all()?;
            assert_same(&buffer, &values(versions.end, 0..LEN));
            peer.send_with_tag(&buffer[..], PLAIN);
        }
        Ok(())
    });
}

/// libibverbs may keep registered pages out of a child, which then has holes in its buffers.
fn start_a_child() {
    // A change of `PATH` makes std fork, where it would otherwise use `posix_spawn`.
    let status = Command::new("true").env("PATH", "/usr/bin:/bin").status().unwrap();
    assert!(status.success(), "the child ended with {status}");
}

#[test]
fn a_child_starts_while_the_registration_of_diverted_pages_is_cached() {
    ranks(2).set("ON_CONFLICT", "copy").quiet().run(|world| {
        let peer = other(world);
        if world.rank() == 1 {
            expect_overwritten(&peer, 1);
            (2..=3).for_each(|version| expect(&peer, PLAIN, version, 0..LEN));
            return Ok(());
        }
        let mut buffer = buffer_of(1, LEN);
        overwrite_in_flight(&mut buffer, &peer, 2)?;
        peer.send_with_tag(&buffer[..], PLAIN);
        start_a_child();
        write(&mut buffer, 3, 0..LEN);
        peer.send_with_tag(&buffer[..], PLAIN);
        Ok(())
    });
}

#[test]
fn a_child_starts_while_a_plain_send_of_diverted_pages_is_pending() {
    ranks(2).set("ON_CONFLICT", "copy").quiet().run(|world| {
        let peer = other(world);
        if world.rank() == 1 {
            expect_overwritten(&peer, 1);
            await_go(0);
            expect(&peer, PLAIN, 2, 0..LEN);
            return Ok(());
        }
        let mut buffer = buffer_of(1, LEN);
        overwrite_in_flight(&mut buffer, &peer, 2)?;
        scope(|scope| {
            let request = peer.immediate_send_with_tag(scope, &buffer[..], PLAIN);
            start_a_child();
            go(1);
            request.wait();
        });
        Ok(())
    });
}

/// The elements after `INNER`, which share one page with it.
const BESIDE: Range<usize> = INNER.end..LEN;

/// Rank 1's part: the guarded send stays pending until the plain one has arrived.
fn expect_the_plain_send_first(peer: &Process<'_>) -> Outcome {
    expect(peer, PLAIN, 1, BESIDE);
    expect(peer, GUARDED, 1, INNER);
    Ok(())
}

#[test]
fn a_plain_send_takes_a_slice_beside_a_pending_send() {
    ranks(2).quiet().run(|world| {
        let peer = other(world);
        if world.rank() == 1 {
            return expect_the_plain_send_first(&peer);
        }
        let buffer = buffer_of(1, LEN);
        let ticket = buffer.isend_range(INNER, &peer, GUARDED)?;
        peer.send_with_tag(&buffer[BESIDE], PLAIN);
        Ok(ticket.wait()?)
    });
}

#[test]
fn a_plain_send_takes_a_slice_that_is_older_than_the_send_beside_it() {
    ranks(2).quiet().run(|world| {
        let peer = other(world);
        if world.rank() == 1 {
            return expect_the_plain_send_first(&peer);
        }
        let buffer = buffer_of(1, LEN);
        let slice = &buffer[BESIDE];
        let ticket = buffer.isend_range(INNER, &peer, GUARDED)?;
        peer.send_with_tag(slice, PLAIN);
        Ok(ticket.wait()?)
    });
}

#[test]
fn a_plain_send_takes_a_slice_whose_send_has_arrived_with_its_ticket_dropped() {
    ranks(2).quiet().run(|world| {
        let peer = other(world);
        if world.rank() == 1 {
            expect(&peer, GUARDED, 1, INNER);
            go(0);
            expect(&peer, PLAIN, 1, INNER);
            return Ok(());
        }
        let buffer = buffer_of(1, LEN);
        buffer.isend_range(INNER, &peer, GUARDED)?;
        await_go(1);
        peer.send_with_tag(&buffer[INNER], PLAIN);
        Ok(())
    });
}
