//! The ranks of a window, as threads that share their boards. The elements are loom's cells, so an
//! access that a meeting, a lock or a stripe fails to order shows as a data race.

use std::convert::Infallible;
use std::sync::Arc;

use loom::cell::UnsafeCell;
use loom::sync::atomic::AtomicUsize;
use loom::thread;

use crate::guard::{Access, Attendance, Boards, Meeting, Place, Stripe, word};
use crate::model;

/// Those before the stripes are enough for three ranks.
const WORDS: usize = 20;

struct Window {
    boards: Vec<[AtomicUsize; WORDS]>,
    element: UnsafeCell<u8>,
}

// SAFETY: loom checks each access to the cell.
unsafe impl Sync for Window {}

impl Boards for Window {
    type Error = Infallible;

    fn access(&self, rank: usize, word: usize, access: Access) -> Result<usize, Infallible> {
        Ok(access.apply(&self.boards[rank][word]))
    }
}

impl Window {
    /// Runs `body` on each rank.
    fn run(size: usize, body: fn(&Self, usize)) {
        model(move || {
            let boards = (0..size).map(|_| std::array::from_fn(|_| AtomicUsize::new(0))).collect();
            let window = Arc::new(Self { boards, element: UnsafeCell::new(0) });
            let spawn = |rank| {
                let window = Arc::clone(&window);
                thread::spawn(move || body(&window, rank))
            };
            let others: Vec<_> = (1..size).map(spawn).collect();
            body(&window, 0);
            others.into_iter().for_each(|rank| rank.join().unwrap());
        });
    }

    fn read(&self) -> u8 {
        // SAFETY: loom checks it.
        self.element.with(|element| unsafe { *element })
    }

    fn add(&self) {
        // SAFETY: loom checks it.
        self.element.with_mut(|element| unsafe { *element += 1 });
    }

    fn meet(&self, rank: usize, number: usize, wish: u8, asks: bool) -> Attendance {
        let mut meeting = Meeting::new(rank, self.boards.len(), number, wish);
        loop {
            let Ok(attendance) = if asks { meeting.inquire(self) } else { meeting.poll(self) };
            match attendance {
                Attendance::WaitsFor(_) => thread::yield_now(),
                end => return end,
            }
        }
    }

    fn leave(&self, rank: usize) {
        let Ok(_) = self.access(rank, word::DEPARTURE, Access::Store(9));
    }

    fn locked(&self, is_exclusive: bool, body: impl FnOnce()) {
        let Ok(place) = Place::take(self, 0, is_exclusive);
        while place.is_served(self) != Ok(true) {
            thread::yield_now();
        }
        body();
        let Ok(()) = place.leave(self);
    }
}

#[test]
fn meeting_against_a_put() {
    Window::run(3, |window, rank| {
        if rank == 1 {
            window.add();
        }
        // Two ranks that spun would never end, so each gives up after a few polls.
        let mut meeting = Meeting::new(rank, 3, 1, 0);
        for _ in 0..2 {
            if meeting.poll(window) == Ok(Attendance::Complete) {
                return assert_eq!(window.read(), 1);
            }
            thread::yield_now();
        }
    });
}

#[test]
fn meeting_against_the_next_one() {
    Window::run(2, |window, rank| {
        for number in 1..=3 {
            if number % 2 == rank {
                window.add();
            }
            assert_eq!(window.meet(rank, number, number as u8, false), Attendance::Complete);
        }
    });
}

#[test]
fn meeting_against_another_wish() {
    Window::run(2, |window, rank| {
        assert_eq!(
            window.meet(rank, 1, rank as u8, true),
            Attendance::Differs(1 - rank, 1 - rank as u8)
        );
        window.leave(rank);
    });
}

#[test]
fn meeting_against_a_rank_that_leaves() {
    Window::run(2, |window, rank| {
        assert_eq!(window.meet(rank, 1, 0, true), Attendance::Complete);
        match rank {
            0 => assert_eq!(window.meet(rank, 2, 0, true), Attendance::Departed(1, 9)),
            _ => window.leave(rank),
        }
    });
}

#[test]
fn locks_against_each_other() {
    Window::run(2, |window, rank| {
        window.locked(rank == 0, || if rank == 0 { window.add() } else { _ = window.read() });
        window.locked(true, || window.add());
    });
}

/// Rank 0 reuses its memory once the other rank has let go of it.
#[test]
fn release_against_a_put() {
    Window::run(2, |window, rank| {
        if rank == 1 {
            window.add();
        }
        let Ok(_) = window.access(0, word::RELEASES, Access::Add(1));
        if rank == 0 && window.access(0, word::RELEASES, Access::Load) == Ok(2) {
            assert_eq!(window.read(), 1);
        }
    });
}

#[test]
fn stripe_against_a_second_writer() {
    Window::run(2, |window, _| {
        let word = &window.boards[0][0];
        loop {
            match Stripe::try_take(word) {
                Some(_held) => return window.add(),
                None => thread::yield_now(),
            }
        }
    });
}
