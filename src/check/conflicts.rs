//! What other ranks have done to this rank's windows, and the report if two operations race.

use std::collections::BTreeMap;
use std::sync::Mutex;

use mpi::Rank;

use super::alarm;
use super::judge::conflict::{self, Touch};
use super::judge::report::{Line, PEER};
use super::letters::Finding;
use super::post::post;
use crate::sys::lock;

/// By window.
static RECEIVED: Mutex<BTreeMap<u64, Received>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
struct Received {
    /// For the even meetings, and the odd ones: a rank may be one meeting ahead.
    letters: [usize; 2],
    /// By the meeting that ended it.
    phases: BTreeMap<u64, Phase>,
}

#[derive(Default)]
struct Phase {
    touches: Vec<Touch>,
    /// Each rank's calls, such as "put at main.rs:9:5".
    calls: BTreeMap<Rank, Vec<String>>,
}

pub(super) fn receive(
    sender: Rank,
    (window, meeting): (u64, u64),
    calls: Vec<String>,
    touches: Vec<Touch>,
) {
    let mut received = lock(&RECEIVED);
    let received = received.entry(window).or_default();
    received.letters[meeting as usize % 2] += 1;
    let phase = received.phases.entry(meeting).or_default();
    phase.touches.extend(touches);
    phase.calls.insert(sender, calls);
}

/// Judges the phase that `meeting` has ended. `None` until `letters` have come for it and its like.
/// Otherwise it says whether it has raised the alarm.
pub(super) fn judge(window: u64, meeting: u64, letters: usize) -> Option<bool> {
    let mut received = lock(&RECEIVED);
    let Some(received) = received.get_mut(&window) else { return (letters == 0).then_some(false) };
    (received.letters[meeting as usize % 2] >= letters)
        .then(|| received.phases.remove(&meeting).is_some_and(|it| it.judge()))
}

/// In finalize, for the phases that no meeting has ended. It says whether it has raised the alarm.
pub(super) fn judge_the_rest() -> bool {
    let received = std::mem::take(&mut *lock(&RECEIVED));
    received.values().flat_map(|it| it.phases.values()).any(Phase::judge)
}

impl Phase {
    fn judge(&self) -> bool {
        let call = |touch: &Touch| self.calls[&touch.rank][touch.call as usize].clone();
        conflict::among_ranks(&self.touches).map(|pair| blame(post().rank, pair, call)).is_some()
    }
}

/// Raises the alarm for two touches of the elements of `target`.
pub(super) fn blame(target: Rank, pair: [Touch; 2], call: impl Fn(&Touch) -> String) {
    let shared = pair[0].shared_with(&pair[1]);
    let line = |touch: &Touch| {
        let text = format!("touched elements {shared:?} of {PEER} by {}", call(touch));
        vec![Line { rank: touch.rank, text, peer: Some(target) }]
    };
    let title =
        "two one-sided operations conflict: one of them writes, and nothing orders them".into();
    alarm::raise(
        Finding::Messages { title, sections: pair.iter().map(line).collect() },
        post().rank,
    );
}
