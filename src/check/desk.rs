//! The check's work between operations, its start and its end.

use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

use mpi::ffi;

use super::alarm::{self, Alarms};
use super::judge::ledger::Doubt;
use super::letters::{Finding, Letter};
use super::post::{self, is_done, or_die, post};
use super::survey::Surveyor;
use super::waits::{self, Awaited, Waiting};
use super::{agreement, conflicts, lineage, notes};
use crate::error::Result;
use crate::report;
use crate::sys::lock;
use crate::wire::{Permit, Request, end_job};

static DESK: Mutex<Desk> =
    Mutex::new(Desk { alarms: Alarms::new(), surveyor: Some(Surveyor::new()) });

struct Desk {
    alarms: Alarms,
    /// `None` once every rank is in finalize.
    surveyor: Option<Surveyor>,
}

/// Turns the check on, just after MPI has started `library_threads`. Every rank calls it.
pub(crate) fn start(permit: &Permit, library_threads: Vec<usize>) -> Result<()> {
    waits::LIBRARY_THREADS.get_or_init(|| library_threads);
    let (_joined, has_joined) = mpsc::channel::<()>();
    let limit = (5 * waits::patience()).clamp(Duration::from_secs(5), Duration::from_secs(120));
    // The first rank to speak ends the job, so a high one gives way.
    let limit =
        limit + Duration::from_millis(200) * (permit.session().world().0 as u32 + 1).ilog2();
    let _ = thread::Builder::new().name("guard-check".into()).spawn(move || {
        if has_joined.recv_timeout(limit) == Err(mpsc::RecvTimeoutError::Timeout) {
            report::warn(format_args!(
                "GUARDED_MPI_CHECK is set here, but some rank has not joined the check within {limit:.0?}. \
                 Set it on every rank: a launcher may need -x GUARDED_MPI_CHECK to pass it to other hosts. \
                 If it is set, raise GUARDED_MPI_PATIENCE."
            ));
            end_job(1);
        }
    });
    lineage::start(permit)?;
    post::open(permit)
}

/// Reads what other ranks have sent, answers it, and looks for a deadlock if this rank waits. It
/// does not return once the job is about to end.
pub(crate) fn serve(permit: &Permit) {
    /// The rest are tested as later ones are sent.
    const SENDS: usize = 256;
    let Ok(mut desk) = DESK.try_lock() else { return };
    loop {
        desk.read(permit);
        post().retire(permit, SENDS);
        agreement::poll_open(permit);
        desk.alarms.advance(permit);
        if !desk.alarms.is_ringing() {
            return desk.surveyor.iter_mut().for_each(|surveyor| surveyor.advance(permit));
        }
        thread::sleep(Duration::from_millis(1));
    }
}

impl Desk {
    fn read(&mut self, permit: &Permit) {
        notes::take_in(permit, None);
        while let Some((sender, letter)) = post().next_letter(permit) {
            match (letter, &mut self.surveyor) {
                (Letter::Origin { number, origin }, _) => {
                    notes::learn_origin(sender, number, origin)
                }
                (Letter::Unnoted { comm }, _) => {
                    notes::ledger().doubt(Doubt::Sends(comm, Some(sender)))
                }
                (Letter::Question { round }, Some(surveyor)) => {
                    surveyor.answer(permit, sender, round)
                }
                (Letter::Answer { round, blocked }, Some(surveyor)) => {
                    surveyor.note_answer(sender, round, blocked)
                }
                (Letter::Question { .. } | Letter::Answer { .. }, None) => {}
                (Letter::Alarm { finding }, _) => self.alarms.gather(permit, sender, finding),
                (Letter::Heard {}, _) => self.alarms.note_heard(),
                (Letter::Touches { window, meeting, calls, touches }, _) => {
                    conflicts::receive(sender, (window, meeting), calls, touches)
                }
            }
        }
    }
}

/// In finalize, once no operation is left and no other thread calls MPI: waits for the other ranks,
/// and looks for messages that were never received.
pub(crate) fn finish(permit: &Permit) {
    serve(permit);
    // SAFETY: the permit allows the call, and a barrier uses no memory.
    let mut barrier = or_die(unsafe { Request::new(|it| ffi::MPI_Ibarrier(post().comm, it)) });
    let mut waiting = Waiting::of_thread();
    while !is_done(permit, &mut barrier) {
        waiting.confirm(|| Some(vec![Awaited::finalize()]));
        serve(permit);
        thread::sleep(Duration::from_micros(200));
    }
    drop(waiting);

    let mut desk = lock(&DESK);
    desk.surveyor = None;
    post().flush(permit, || desk.read(permit));
    drop(desk);
    let lines: Vec<_> = notes::unreceived(permit).into_iter().map(|it| it.line).collect();
    if !post().any(permit, conflicts::judge_the_rest() || !lines.is_empty()) {
        return post().close(permit);
    }
    if !lines.is_empty() {
        let title = "the job has ended with messages that were never received".into();
        alarm::raise(Finding::Messages { title, sections: vec![lines] }, post().rank);
    }
    loop {
        serve(permit);
        thread::sleep(Duration::from_millis(1));
    }
}
