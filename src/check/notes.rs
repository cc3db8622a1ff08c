//! The note that goes ahead of each message, with its type and the line that sent it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{LazyLock, Mutex, MutexGuard};

use mpi::{Rank, Tag};

use super::judge::deadlock::Unreceived;
use super::judge::digest;
use super::judge::ledger::{Envelope, Ledger, Message, Note};
use super::judge::report::{Line, PEER};
use super::judge::signature::Signature;
use super::letters::{Letter, Origin};
use super::lineage::{self, Lineage};
use super::post::post;
use super::types::Type;
use crate::guard::Rows;
use crate::sys::lock;
use crate::wire::Permit;

/// Each takes a probe, so no more than this many envelopes are looked at.
const MOST_UNRECEIVED: usize = 4096;

static LEDGER: LazyLock<Mutex<Ledger>> = LazyLock::new(|| Mutex::new(Ledger::new()));
/// The lines that other ranks have told this one of, by rank and number.
static ORIGINS: Mutex<BTreeMap<(Rank, u32), Origin>> = Mutex::new(BTreeMap::new());
/// What this rank has told which other once and for all.
static TOLD: Mutex<BTreeSet<(Rank, u32)>> = Mutex::new(BTreeSet::new());

/// A message that is about to be sent.
pub(super) struct Sending<'a> {
    pub(super) lineage: &'a Lineage,
    /// In the world.
    pub(super) peer: Rank,
    pub(super) tag: Tag,
    pub(super) element: Type,
    pub(super) address: *const u8,
    pub(super) count: usize,
    /// Set if the elements are a sub-block in place.
    pub(super) rows: Option<&'a Rows>,
}

pub(super) fn ledger() -> MutexGuard<'static, Ledger> {
    lock(&LEDGER)
}

impl Sending<'_> {
    /// Sends its note. `origin` describes the line with that `number`, for a peer that is new to it.
    ///
    /// # Safety
    /// The elements must be readable.
    pub(super) unsafe fn announce(
        &self,
        permit: &Permit,
        number: u32,
        origin: impl FnOnce() -> Origin,
    ) {
        let Self { lineage, peer, tag, element, address, count, rows } = *self;
        // SAFETY: the caller's promise.
        let Some(sample) = (unsafe { element.sample_within(permit, rows, address, count) }) else {
            return announce_unnoted(permit, lineage, peer);
        };
        if lock(&TOLD).insert((peer, number)) {
            post().send_letter(permit, peer, &Letter::Origin { number, origin: origin() });
        }
        let envelope = Envelope { comm: lineage.id, source: post().rank, tag };
        let message = Message { envelope, bytes: (count * element.packed) as u64, sample };
        post().send_note(
            permit,
            peer,
            &Note { message, signature: element.signature, origin: number },
        );
    }
}

/// Tells `peer` of the world that messages from here may come with no note.
pub(super) fn announce_unnoted(permit: &Permit, lineage: &Lineage, peer: Rank) {
    if lock(&lineage.warned).insert(peer) {
        post().send_letter(permit, peer, &Letter::Unnoted { comm: lineage.id });
    }
}

pub(super) fn learn_origin(sender: Rank, number: u32, origin: Origin) {
    lock(&ORIGINS).insert((sender, number), origin);
}

/// Enters the notes that have come from `source`, or from any rank.
pub(super) fn take_in(permit: &Permit, source: Option<Rank>) {
    while let Some(note) = post().next_note(permit, source) {
        let sender = note.message.envelope.source;
        ledger().add(note);
        if source.is_none() {
            // Under UCX, a look at any source passes every unreceived message of the program.
            take_in(permit, Some(sender));
        }
    }
}

/// A number for a line, from the addresses of what describes it.
#[inline]
pub(super) fn origin_number(addresses: [usize; 3]) -> u32 {
    digest(addresses.into_iter().map(|address| address as u64)) as u32
}

/// Such as "4 x i32, tag 7" and "isend at main.rs:3:9".
pub(super) fn describe(note: &Note) -> (String, String) {
    let Message { envelope: Envelope { comm, source, tag }, bytes, .. } = note.message;
    let (what, call) = match lock(&ORIGINS).get(&(source, note.origin)) {
        Some(Origin { call, site, element, element_bytes }) => {
            let what = format!("{} x {element}", bytes / element_bytes.max(&1));
            (
                what,
                if site.is_empty() {
                    format!("a plain {call}")
                } else {
                    format!("{call} at {site}")
                },
            )
        }
        None => (format!("{bytes} bytes"), "a send".into()),
    };
    (format!("{what}, tag {tag}{}", lineage::on(comm)), call)
}

/// The messages that have come and that no receive has matched.
pub(super) fn unreceived(permit: &Permit) -> Vec<Unreceived> {
    let found = |note: &Note, is_alone: bool| {
        let (envelope, (what, call)) = (note.message.envelope, describe(note));
        let text = format!("has not received {what}, which {PEER} sent by {call}");
        let line = Line { rank: post().rank, text, peer: Some(envelope.source) };
        Unreceived { envelope, is_alone, line }
    };
    let look = |(note, notes): (Note, usize)| {
        let envelope @ Envelope { comm, source, tag } = note.message.envelope;
        match Lineage::live(comm).and_then(|it| it.probe(permit, Some((source, tag)))) {
            Some(probed) => probed.map(|_| found(&note, notes == 1)),
            // On a communicator that has been freed, only the note is left to go by.
            None if ledger().may_be_stale(envelope) => None,
            None => Some(found(&note, false)),
        }
    };
    let envelopes = ledger().envelopes();
    let mut all: Vec<_> = envelopes.into_iter().take(MOST_UNRECEIVED).filter_map(look).collect();
    // A message may have no note, or one that has been forgotten.
    for (envelope, bytes) in lineage::all_live().iter().filter_map(|it| it.probe(permit, None)?) {
        if all.iter().all(|it| it.envelope != envelope) {
            let message = Message { envelope, bytes, sample: 0 };
            all.push(found(&Note { message, signature: Signature::ANY, origin: 0 }, false));
        }
    }
    all
}
