//! Accesses against sends. `complete` checks each message, and `contents` each write.

use std::sync::Arc;

use crate::guard::Stance;
use crate::machine::Process;
use crate::mmu::LEN;
use crate::model;

/// With no timeouts in the model, this also shows that neither the warden's wake-up nor the
/// writer's can be lost.
#[test]
fn fault_against_completion() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let send = process.send(0..LEN);
        process.race([|p| p.raw_write(1, 7)], |p| p.complete(send));
        assert_eq!(process.contents(), [0, 7, 0, 0]);
    });
}

/// No completion comes to the rescue here: only the warden can free the writer.
#[test]
fn no_lost_wake_up() {
    model(|| {
        let process = Process::new(Stance::Divert);
        let send = process.send(0..LEN);
        process.race([|p| p.raw_write(1, 7)], |_| {});
        process.complete(send);
        assert_eq!(process.contents(), [0, 7, 0, 0]);
    });
}

#[test]
fn two_writers() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let send = process.send(0..LEN);
        process.race([|p| p.raw_write(0, 7), |p| p.raw_write(1, 8)], |p| p.complete(send));
        assert_eq!(process.contents(), [7, 8, 0, 0]);
    });
}

#[test]
fn two_overlapping_sends() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let sends = [process.send(0..3), process.send(2..4)];
        process
            .race([|p| p.raw_write(2, 7)], |p| sends.into_iter().for_each(|send| p.complete(send)));
        assert_eq!(process.contents(), [0, 0, 7, 0]);
    });
}

#[test]
fn new_send_against_a_waking_writer() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let send = process.send(0..LEN);
        process.race([|p| p.raw_write(1, 7)], |p| {
            p.complete(send);
            p.complete(p.send(0..LEN));
        });
        assert_eq!(process.contents(), [0, 7, 0, 0]);
    });
}

#[test]
fn safe_write_against_completion() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let send = process.send(0..LEN);
        let [written] = process.race([|p| p.safe_write(1, 7).unwrap_or(0)], |p| p.complete(send));
        assert_eq!(process.contents(), [0, written, 0, 0]);
    });
}

#[test]
fn divert_against_completion() {
    model(|| {
        let process = Process::new(Stance::Divert);
        let send = process.send(0..LEN);
        process.race([|p| p.raw_write(1, 7)], |p| p.complete(send));
        let next = process.send(0..LEN);
        assert_eq!(next.message, [0, 7, 0, 0]);
        process.complete(next);
        assert_eq!(process.contents(), [0, 7, 0, 0]);
    });
}

#[test]
fn divert_against_a_second_writer() {
    model(|| {
        let process = Process::new(Stance::Divert);
        let send = process.send(0..3);
        // The second writer is beside the send, on a page that the first diverts too.
        process.race([|p| p.raw_write(0, 7)], |p| assert_eq!(p.safe_write(3, 8), Ok(8)));
        process.complete(send);
        assert_eq!(process.contents(), [7, 0, 0, 8]);
    });
}

#[test]
fn rejoin_against_a_new_send_and_a_writer() {
    model(|| {
        let process = Process::new(Stance::Divert);
        let send = process.send(0..LEN);
        process.safe_write(0, 5).unwrap();
        process.complete(send);
        let second_sender = |p: &Process| {
            let send = p.send(0..1);
            let first = send.message[0];
            p.complete(send);
            first
        };
        let [_, first] = process.race([|p| p.raw_write(1, 7), second_sender], |p| {
            let send = p.send(0..LEN);
            assert_eq!(send.message[0], 5);
            p.complete(send);
        });
        assert_eq!((first, process.contents()), (5, [5, 7, 0, 0]));
    });
}

/// The second send cannot have the wire view until the first is done with it.
#[test]
fn rejoin_against_a_send_that_holds_the_bytes() {
    model(|| {
        let process = Process::diverted(Stance::Wait);
        let first = process.send_without_rejoining(0..2);
        assert!(first.is_in_place());
        // The page is diverted, so this takes no fault.
        process.raw_write(0, 7);
        let [second] = process.race([|p| p.send(0..LEN)], |p| p.complete(first));
        assert_eq!(second.message, [7, 0, 0, 0]);
        process.complete(second);
        assert_eq!(process.contents(), [7, 0, 0, 0]);
    });
}

#[test]
fn copy_from_a_diverted_page_against_a_writer_beside_it() {
    model(|| {
        let process = Process::diverted(Stance::Wait);
        process.safe_write(0, 5).unwrap();
        process.race([|p| p.raw_write(1, 7)], |p| {
            let send = p.send_without_rejoining(0..1);
            assert!(send.is_in_place() && send.message == [5]);
            p.complete(send);
        });
        assert_eq!(process.contents(), [5, 7, 0, 0]);
    });
}

/// A message that is taken at one moment cannot have the second write without the first.
fn snapshot_against_two_writes(process: &Arc<Process>, is_in_place: bool) {
    process.race([|p| [p.raw_write(0, 7), p.raw_write(3, 8)]], |p| {
        let send = p.snapshot(0..LEN);
        assert_eq!(send.is_in_place(), is_in_place);
        assert_ne!(send.message, [0, 0, 0, 8]);
        p.complete(send);
    });
    assert_eq!(process.contents(), [7, 0, 0, 8]);
}

#[test]
fn snapshot_against_a_writer() {
    model(|| snapshot_against_two_writes(&Process::new(Stance::Wait), true));
}

/// Pages cannot be diverted twice, so these are copied while the writer is held.
#[test]
fn frozen_copy_against_a_writer() {
    model(|| snapshot_against_two_writes(&Process::diverted(Stance::Wait), false));
}

#[test]
fn snapshot_holds_no_safe_writer() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let send = process.snapshot(0..LEN);
        let [written] = process.race([|p| p.safe_write(1, 7)], |p| p.complete(send));
        assert_eq!((written, process.contents()), (Ok(7), [0, 7, 0, 0]));
    });
}
