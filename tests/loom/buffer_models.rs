//! Accesses against operations. `complete` checks each message, and `contents` each write.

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

#[test]
fn receive_against_an_early_reader() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let receive = process.receive(0..LEN);
        let [seen] = process.race([|p| p.raw_read(3)], |p| p.deliver(receive, 9));
        assert_eq!((seen, process.contents()), (9, [9; LEN]));
    });
}

#[test]
fn receive_against_a_writer_beside_it() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let receive = process.receive(0..3);
        process.race([|p| p.raw_write(3, 7)], |p| p.deliver(receive, 9));
        assert_eq!(process.contents(), [9, 9, 9, 7]);
    });
}
