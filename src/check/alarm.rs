//! One report for the whole job. Ranks send what they find to one of them, the editor, which waits
//! a moment for more, prints it and ends the job.
//!
//! The editor is rank 0. Below `MPI_THREAD_MULTIPLE` that may never look. Then every finder
//! tries the next few ranks in the same order, then a rank that is involved, and at last itself.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mpi::Rank;

use super::judge::collective::{self, Account};
use super::judge::report::{self, Line};
use super::letters::{Finding, Letter};
use super::post::post;
use crate::sys::{self, lock};
use crate::wire::{Permit, end_job};

/// How long an editor has to say that it has heard.
const SILENCE: Duration = Duration::from_millis(700);
const FIRST_EDITORS: Rank = 3;
/// How long it waits for other ranks to find the same, and for the rest of a collective's.
const GATHERING: Duration = Duration::from_millis(500);
const GATHERING_ACCOUNTS: Duration = Duration::from_secs(2);
const MOST_WARNINGS: usize = 8;

/// Findings that have yet to be sent, each with its deputy.
static RAISED: Mutex<Vec<(Finding, Rank)>> = Mutex::new(Vec::new());
/// The lock above orders what it stands for: `Relaxed`.
static IS_RAISED: AtomicBool = AtomicBool::new(false);

/// Has the job ended, with a report on `finding`.
pub(super) fn raise(finding: Finding, deputy: Rank) {
    lock(&RAISED).push((finding, deputy));
    IS_RAISED.store(true, Ordering::Relaxed);
}

#[inline]
pub(super) fn is_raised() -> bool {
    IS_RAISED.load(Ordering::Relaxed)
}

/// This rank's part, as a finder and as an editor.
pub(super) struct Alarms {
    /// Its findings, the editors that are left to ask, and when the next is asked.
    unheard: Vec<(Finding, std::vec::IntoIter<Rank>, Instant)>,
    gathered: Vec<Finding>,
    first_came: Option<Instant>,
    warned: BTreeSet<String>,
}

impl Alarms {
    pub(super) const fn new() -> Self {
        Self {
            unheard: Vec::new(),
            gathered: Vec::new(),
            first_came: None,
            warned: BTreeSet::new(),
        }
    }

    /// Whether the job is about to end.
    pub(super) fn is_ringing(&self) -> bool {
        is_raised() || self.first_came.is_some()
    }

    pub(super) fn note_heard(&mut self) {
        self.unheard.clear();
    }

    pub(super) fn gather(&mut self, permit: &Permit, sender: Rank, finding: Finding) {
        if let Finding::Warning { text } = finding {
            if self.warned.len() < MOST_WARNINGS && self.warned.insert(text.clone()) {
                print(&text);
            }
            return;
        }
        post().send_letter(permit, sender, &Letter::Heard {});
        self.first_came.get_or_insert_with(Instant::now);
        self.gathered.push(finding);
    }

    pub(super) fn advance(&mut self, permit: &Permit) {
        let raised = std::mem::take(&mut *lock(&RAISED));
        for (finding, deputy) in raised {
            let editors = (0..FIRST_EDITORS.min(post().size)).chain([deputy, post().rank]);
            self.unheard.push((finding, editors.collect::<Vec<_>>().into_iter(), Instant::now()));
        }
        for (finding, editors, due) in &mut self.unheard {
            if *due <= Instant::now()
                && let Some(editor) = editors.next()
            {
                post().send_letter(permit, editor, &Letter::Alarm { finding: finding.clone() });
                *due = Instant::now() + SILENCE;
            }
        }
        if let Some(text) = self.first_came.and_then(|time| compose(&self.gathered, time.elapsed()))
        {
            print(&text);
            end_job(1);
        }
    }
}

fn print(text: &str) {
    sys::write_stderr(&format!("guarded-mpi: check: {text}\n"));
}

/// The report on the first finding and those like it. `None` while more of them may come.
fn compose(findings: &[Finding], waited: Duration) -> Option<String> {
    match findings.first()? {
        Finding::Deadlock { text } | Finding::Warning { text } => Some(text.clone()),
        Finding::Collective { account: first } => {
            let accounts = findings.iter().filter_map(|finding| match finding {
                Finding::Collective { account } if account.comm == first.comm => Some(account),
                _ => None,
            });
            let mut accounts: Vec<&Account> = accounts.collect();
            let number = accounts.iter().map(|it| it.number).min()?;
            accounts.retain(|it| it.number == number);
            accounts.sort_by_key(|it| it.terms.rank);
            accounts.dedup_by_key(|it| it.terms.rank);
            let is_whole = accounts.len() as u64 == first.size;
            (is_whole || waited >= GATHERING_ACCOUNTS).then(|| collective::explain(&accounts))
        }
        Finding::Messages { title: first, sections } if waited >= GATHERING => {
            let mut all: Vec<Vec<Line>> = vec![Vec::new(); sections.len()];
            for finding in findings {
                if let Finding::Messages { title, sections } = finding
                    && title == first
                {
                    all.iter_mut().zip(sections).for_each(|(all, own)| all.extend_from_slice(own));
                }
            }
            Some(report::block(first, &all.iter().map(Vec::as_slice).collect::<Vec<_>>()))
        }
        Finding::Messages { .. } => None,
    }
}
