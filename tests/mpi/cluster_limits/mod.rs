//! A program that works with `Vec`s works with ours, under the limits that a cluster sets.

mod address_space;
mod caveats;
mod data_segment;
mod file_size;
mod fork;
mod huge_tmpfs;
mod large_pages;
mod packed;
mod strict_overcommit;
mod valgrind;

use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::support::*;

const MIB: usize = 1 << 20;

/// Sets the soft limit, which a test can raise again.
fn set_limit(resource: Resource, limit: usize) {
    setrlimit(resource, limit as u64, getrlimit(resource).unwrap().1).unwrap();
}

/// Leaves `room` more bytes under `ulimit -v`.
fn limit_address_space(room: usize) {
    set_limit(Resource::RLIMIT_AS, memory("VmSize") + room);
}

/// Leaves `room` more bytes under `ulimit -d`.
fn limit_data(room: usize) {
    set_limit(Resource::RLIMIT_DATA, memory("VmData") + room);
}

fn vec_fits(bytes: usize) -> bool {
    let mut plain = Vec::<u8>::new();
    let fits = plain.try_reserve_exact(bytes).is_ok();
    std::hint::black_box(plain);
    fits
}

/// As `assert_filled`, without taking any memory.
fn is_filled(bytes: &[u8], value: u8) -> bool {
    bytes.chunks(4096).all(|chunk| *chunk == [value; 4096][..chunk.len()])
}

/// Sends all of `buffer` in place, overwrites it through a pointer, and checks both, twice. So its
/// pages are protected, diverted and rejoined.
fn check_sends_in_place(world: &SimpleCommunicator, buffer: &mut GuardedVec<u8>) -> Outcome {
    let (me, len, before) = (world.this_process(), buffer.len(), counters());
    buffer.set_on_conflict(OnConflict::Copy);
    buffer.fill(1);
    for value in [1, 2] {
        let ticket = buffer.issend_range(.., &me, 0)?;
        unsafe { buffer.as_mut_ptr().write_bytes(value + 1, len) };
        assert_filled(&plain_receive(&me), len, value);
        ticket.wait()?;
        assert_filled(buffer, len, value + 1);
    }
    assert_eq!(counters().sends_protected, before.sends_protected + 2);
    // Where memory is registered with a network, the pages stay diverted after the first send.
    assert!(counters().diverts > before.diverts);
    Ok(())
}

/// Checks that a raw read of a pending receive into `buffer` comes after the message.
fn check_receive_holds(world: &SimpleCommunicator, buffer: &mut GuardedVec<u8>) -> Outcome {
    let (len, alias) = (buffer.len(), Alias::of(buffer));
    let receiving = buffer.irecv_range(.., &world.this_process(), 0)?;
    let send = || SimpleCommunicator::world().this_process().send(&vec![7u8; len][..]);
    assert!(release_when_held(|| assert_eq!(alias.read(len / 2), 7), send));
    receiving.wait()?;
    assert_filled(buffer, len, 7);
    Ok(())
}

/// Sends a `Shared` view under `snapshot` while a thread counts in its first and last element.
fn check_shared_snapshots(world: &SimpleCommunicator, len: usize, rounds: usize) -> Outcome {
    let (me, mut cells) = (world.this_process(), guarded_vec![0u64; len]);
    cells.set_on_conflict(OnConflict::Snapshot);
    let (shared, is_over) = (cells.shared(), AtomicBool::new(false));
    let send_once = || -> Result<_, guarded_mpi::Error> {
        let ticket = shared.isend_detached(&me, 0)?;
        let (message, _) = GuardedVec::<u64>::recv(&me, 0)?;
        ticket.wait()?;
        Ok((message[0], message[len - 1]))
    };
    let ends: Result<Vec<_>, _> = std::thread::scope(|scope| {
        scope.spawn(|| {
            for count in (1..).take_while(|_| !is_over.load(Ordering::SeqCst)) {
                shared[0].store(count, Ordering::SeqCst);
                shared[len - 1].store(count, Ordering::SeqCst);
            }
        });
        until(|| shared[0].load(Ordering::SeqCst) > 0);
        let ends = (0..rounds).map(|_| send_once()).collect();
        is_over.store(true, Ordering::SeqCst);
        ends
    });
    for (first, last) in ends? {
        assert!(first == last || first == last + 1, "{first} and {last} are not of one moment");
    }
    Ok(())
}
