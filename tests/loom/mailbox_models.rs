//! Faulting threads against the warden, with no pages and no guard to order them.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use loom::cell::{Cell, UnsafeCell};
use loom::thread::{self, JoinHandle};

use crate::guard::{Answer, Fault, Mailbox};
use crate::model;

const READ: Fault = Fault { address: 10, is_write: Some(false), thread: 1 };
const WRITE: Fault = Fault { address: 20, is_write: Some(true), thread: 2 };
const UNKNOWN: Fault = Fault { address: 30, is_write: None, thread: 3 };

/// Each fault has its own answer, and must arrive whole.
fn answer(fault: Fault) -> Answer {
    match (fault.address, fault.is_write, fault.thread) {
        (10, Some(false), 1) => Answer::Retry,
        (20, Some(true), 2) => Answer::Abort,
        (30, None, 3) => Answer::Foreign,
        _ => panic!("no one submitted {fault:?}"),
    }
}

/// Answers faults until `UNKNOWN` comes. It calls `rule` before each answer.
fn warden(mailbox: &Arc<Mailbox<()>>, rule: impl Fn() + 'static) -> JoinHandle<()> {
    let mailbox = Arc::clone(mailbox);
    thread::spawn(move || {
        let is_over = Cell::new(false);
        let judge = |fault, (): &mut ()| {
            rule();
            is_over.set(answer(fault) == Answer::Foreign);
            Some(answer(fault))
        };
        mailbox.attend(Duration::ZERO, || is_over.get(), judge);
    })
}

fn submitter<N: Default + 'static>(mailbox: &Arc<Mailbox<N>>, fault: Fault) -> JoinHandle<()> {
    let mailbox = Arc::clone(mailbox);
    thread::spawn(move || assert!(mailbox.submit(fault).is_none_or(|it| it == answer(fault))))
}

#[test]
fn ruling_comes_between_fault_and_retry() {
    model(|| {
        let (mailbox, page) = (Arc::new(Mailbox::new(1)), Rc::new(UnsafeCell::new(())));
        let warden = warden(&mailbox, {
            let page = Rc::clone(&page);
            move || page.with_mut(|_| ())
        });
        page.with(|_| ());
        assert_eq!(mailbox.submit(UNKNOWN), Some(Answer::Foreign));
        page.with(|_| ());
        warden.join().unwrap();
    });
}

/// The later fault finds the hole taken, or has it to itself.
#[test]
fn two_faults_against_one_hole() {
    model(|| {
        let mailbox = Arc::new(Mailbox::new(1));
        let warden = warden(&mailbox, || {});
        for thread in [READ, WRITE].map(|fault| submitter(&mailbox, fault)) {
            thread.join().unwrap();
        }
        loom::stop_exploring();
        assert_eq!(mailbox.submit(UNKNOWN), Some(Answer::Foreign));
        warden.join().unwrap();
    });
}

/// Here the note counts how often the fault was left waiting.
#[test]
fn note_lasts_as_long_as_its_fault() {
    model(|| {
        let mailbox = Arc::new(Mailbox::<u32>::new(1));
        let notes = || {
            let mut notes = Vec::new();
            mailbox.for_each_note(|note| notes.push(*note));
            notes
        };
        let leave_waiting = |_, note: &mut u32| {
            *note += 1;
            None
        };
        let thread = submitter(&mailbox, READ);
        while !mailbox.serve(leave_waiting) {
            thread::yield_now();
        }
        assert!(mailbox.serve(leave_waiting) && mailbox.has_waiters());
        assert_eq!(notes(), [2]);
        assert!(!mailbox.serve(|fault, _| Some(answer(fault))));
        assert!(notes().is_empty() && !mailbox.has_waiters());
        thread.join().unwrap();
    });
}
