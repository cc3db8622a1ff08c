//! Accesses against receives. Every message is made of nines.

use crate::guard::Stance;
use crate::machine::{Process, Stopped};
use crate::mmu::LEN;
use crate::model;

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

/// The reader may find the buffer idle without taking a lock, so only the flags order it after MPI.
#[test]
fn safe_read_against_a_receive() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let receive = process.unclosed_receive(0..LEN);
        let [seen] = process.race([|p| p.safe_read(3)], |p| p.deliver(receive, 9));
        assert!(matches!(seen, Ok(9) | Err(Stopped::WouldWait)));
    });
}

#[test]
fn safe_read_against_a_staged_receive() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let receive = process.staged_receive(0..LEN);
        let [seen] = process.race([|p| p.safe_read(3)], |p| p.deliver(receive, 9));
        assert!(matches!(seen, Ok(9) | Err(Stopped::WouldWait)));
    });
}

#[test]
fn safe_read_beside_a_closed_receive() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let receive = process.receive(0..3);
        let [seen] = process.race([|p| p.safe_read(3)], |p| p.deliver(receive, 9));
        assert_eq!((seen, process.contents()), (Ok(0), [9, 9, 9, 0]));
    });
}

/// The copy opens no page: it reads the wire view for as long as the page is closed.
#[test]
fn staged_send_beside_a_closed_receive() {
    model(|| {
        let process = Process::new(Stance::Wait);
        process.safe_write(3, 5).unwrap();
        let receive = process.receive(0..3);
        let [seen] = process.race([|p| p.staged_read(3)], |p| p.deliver(receive, 9));
        assert_eq!((seen, process.contents()), (Ok(5), [9, 9, 9, 5]));
    });
}

#[test]
fn staged_receive_against_an_early_reader() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let receive = process.closed(process.staged_receive(0..LEN));
        let [seen] = process.race([|p| p.raw_read(3)], |p| p.deliver(receive, 9));
        assert_eq!((seen, process.contents()), (9, [9; LEN]));
    });
}

/// The first page is read-only or diverted when the message is delivered.
#[test]
fn staged_receive_against_a_diverting_writer() {
    model(|| {
        let process = Process::new(Stance::Divert);
        let send = process.send(0..1);
        let receive = process.staged_receive(1..LEN);
        process.race([|p| p.raw_write(0, 7)], |p| p.deliver(receive, 9));
        process.complete(send);
        assert_eq!(process.contents(), [7, 9, 9, 9]);
    });
}

/// The writer takes a copy of the first page while the message is arriving there.
#[test]
fn unclosed_receive_against_a_diverting_writer() {
    model(|| {
        let process = Process::new(Stance::Divert);
        let send = process.send(0..1);
        let receive = process.unclosed_receive(1..LEN);
        process.race([|p| p.safe_write(0, 7).unwrap()], |p| p.deliver(receive, 9));
        process.complete(send);
        assert_eq!(process.contents(), [7, 9, 9, 9]);
    });
}

/// A rejoin would write the old bytes over those that have arrived.
#[test]
fn unclosed_receive_against_a_rejoin() {
    model(|| {
        let process = Process::diverted(Stance::Wait);
        let receive = process.unclosed_receive(1..LEN);
        process.race([|p| p.complete(p.send(0..1))], |p| p.deliver(receive, 9));
        assert_eq!(process.contents(), [0, 9, 9, 9]);
    });
}

/// The message is copied to pages that stay closed until all of it is there.
#[test]
fn receive_on_diverted_pages_against_an_early_reader() {
    model(|| {
        let process = Process::diverted(Stance::Wait);
        let receive = process.closed(process.receive_without_rejoining(0..LEN));
        let [seen] = process.race([|p| p.raw_read(3)], |p| p.deliver(receive, 9));
        assert_eq!((seen, process.contents()), (9, [9; LEN]));
    });
}

#[test]
fn late_closing_against_completion() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let receive = process.unclosed_receive(0..LEN);
        let reader = |p: &Process| {
            p.expose();
            p.raw_read(3)
        };
        let [seen] = process.race([reader], |p| p.deliver(receive, 9));
        assert_eq!((seen, process.contents()), (9, [9; LEN]));
    });
}

#[test]
fn failed_receive_is_told_once() {
    model(|| {
        let process = Process::new(Stance::Wait);
        let receive = process.receive(0..LEN);
        let [first, second] =
            process.race([|p| p.safe_read(0), |p| p.safe_read(3)], |p| p.fail(receive));
        let reads = [first, second, process.safe_read(1)];
        assert_eq!(reads.iter().filter(|read| **read == Err(Stopped::ReceiveFailed)).count(), 1);
        assert_eq!(process.contents(), [0; LEN]);
    });
}

/// The message arrives in the new memory, whether the buffer moves before, during or after it.
#[test]
fn hand_over_against_completion() {
    model(|| {
        let process = Process::new(Stance::Wait);
        process.safe_write(3, 5).unwrap();
        let receive = process.receive(1..3);
        let [seen] = process.race([|p| p.reallocate().safe_read(2)], |p| p.deliver(receive, 9));
        assert!(matches!(seen, Ok(9) | Err(Stopped::WouldWait)));
        assert_eq!(process.successor().safe_read(1), Ok(9));
        assert_eq!(process.successor().contents(), [0, 9, 9, 5]);
    });
}
