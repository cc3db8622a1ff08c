//! The notes that describe the messages on their way to this rank, and which message each is for.
//!
//! A plain receive takes a message and leaves its note, so the order of the notes proves nothing.
//! A note is found by its message's envelope, length and a sample of its bytes. A receive is blamed
//! only if none of the notes that could be its own has its type.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Instant;

use super::codec::record;
use super::signature::Signature;
use super::{CommId, Rank, Tag, digest};

/// From this many notes on, the older ones that a plain receive may have left are forgotten.
const CROWD: usize = 4096;
/// Any note is forgotten rather than keep more than this many.
const MOST: usize = 1 << 18;
const DOUBT_BITS: usize = 1 << 20;
/// A shorter message takes no time to speak of.
const LONG_MESSAGE: u64 = 64 << 10;

record! {
    #[derive(Copy, PartialEq, Eq, PartialOrd, Ord)]
    struct Envelope {
        comm: CommId,
        source: Rank,
        tag: Tag,
    }
}

record! {
    /// What both ends know of a message.
    #[derive(Copy, PartialEq, Eq, PartialOrd, Ord)]
    struct Message {
        envelope: Envelope,
        bytes: u64,
        sample: u32,
    }
}

record! {
    /// With MPI's own header, its 40 bytes are one cache line to pass to another core.
    #[derive(Copy)]
    struct Note {
        message: Message,
        signature: Signature,
        /// The sender's number for the line that sent it.
        origin: u32,
    }
}

/// What the notes do not show.
#[derive(Debug, Clone, Copy)]
pub(in crate::check) enum Doubt {
    /// Messages from this source, or with `None` from some, may have no note.
    Sends(CommId, Option<Rank>),
    /// A note for such a message has been forgotten.
    Forgotten(Envelope, u64),
    /// Messages with this tag, or with `None` with any, may have been received and left their notes.
    Receives(CommId, Option<Tag>),
}

#[derive(Debug)]
pub(in crate::check) enum Verdict {
    /// Its type is right, or that cannot be known.
    Passed,
    /// This is its note, unless another is yet to come.
    Suspect(Note),
    NoNote,
}

type Key = (Message, u64);

pub(in crate::check) struct Ledger {
    /// By their message and their order. A long one's has the time when it came.
    notes: BTreeMap<Key, (Note, Option<Instant>)>,
    added: u64,
    thin_at: usize,
    /// A bit for each, by its hash. One that is set by chance only spares a mistake.
    doubts: Vec<u64>,
}

impl Doubt {
    fn place(self) -> (usize, u64) {
        let number = |value: Option<i32>| value.map_or(u64::MAX, |value| value as u64);
        let hash = match self {
            Self::Sends(comm, source) => digest([0, comm, number(source)]),
            Self::Receives(comm, tag) => digest([1, comm, number(tag)]),
            Self::Forgotten(Envelope { comm, source, tag }, bytes) => {
                digest([2, comm, source as u64, tag as u64, bytes])
            }
        };
        (hash as usize % DOUBT_BITS / 64, 1 << (hash % 64))
    }
}

fn all_of(envelope: Envelope) -> RangeInclusive<Key> {
    let key = |end: u64| (Message { envelope, bytes: end, sample: end as u32 }, end);
    key(0)..=key(u64::MAX)
}

impl Ledger {
    pub(in crate::check) fn new() -> Self {
        Self { notes: BTreeMap::new(), added: 0, thin_at: CROWD, doubts: vec![0; DOUBT_BITS / 64] }
    }

    pub(in crate::check) fn doubt(&mut self, doubt: Doubt) {
        let (word, bit) = doubt.place();
        self.doubts[word] |= bit;
        if let Doubt::Sends(comm, Some(_)) = doubt {
            self.doubt(Doubt::Sends(comm, None));
        }
    }

    pub(in crate::check) fn doubts(&self, doubt: Doubt) -> bool {
        let (word, bit) = doubt.place();
        self.doubts[word] & bit != 0
    }

    /// Whether a note with this envelope may be that of a message which has been received.
    pub(in crate::check) fn may_be_stale(&self, Envelope { comm, tag, .. }: Envelope) -> bool {
        self.doubts(Doubt::Receives(comm, None)) || self.doubts(Doubt::Receives(comm, Some(tag)))
    }

    pub(in crate::check) fn add(&mut self, note: Note) {
        self.added += 1;
        let came = (note.message.bytes >= LONG_MESSAGE).then(Instant::now);
        self.notes.insert((note.message, self.added), (note, came));
        if self.notes.len() >= self.thin_at {
            self.thin();
        }
    }

    #[cold]
    fn thin(&mut self) {
        let (is_full, recent) = (self.notes.len() >= MOST, self.added - CROWD as u64 / 2);
        for (key @ (Message { envelope, bytes, .. }, order), entry) in
            std::mem::take(&mut self.notes)
        {
            if order <= recent && (is_full || self.may_be_stale(envelope)) {
                self.doubt(Doubt::Forgotten(envelope, bytes));
            } else {
                self.notes.insert(key, entry);
            }
        }
        self.thin_at = (2 * self.notes.len()).clamp(CROWD, MOST);
    }

    /// Takes the note of a message that has been received as `signature`, if it has that type.
    pub(in crate::check) fn receive(&mut self, message: Message, signature: Signature) -> Verdict {
        let Message { envelope: envelope @ Envelope { comm, source, tag }, bytes, .. } = message;
        let mut candidates = self.notes.range((message, 0)..=(message, u64::MAX));
        let first = candidates.clone().next().map(|(_, (note, _))| *note);
        let own = candidates.find(|(_, (note, _))| bytes == 0 || note.signature == signature);
        if let Some(key) = own.map(|(key, _)| *key) {
            self.notes.remove(&key);
            return Verdict::Passed;
        }
        // Untyped bytes could be anyone's, so no note is taken for them.
        let mut candidates = self.notes.range((message, 0)..=(message, u64::MAX));
        if candidates.any(|(_, (note, _))| note.signature.matches(signature))
            || self.doubts(Doubt::Sends(comm, Some(source)))
            || self.doubts(Doubt::Forgotten(envelope, bytes))
        {
            self.doubt(Doubt::Receives(comm, Some(tag)));
            return Verdict::Passed;
        }
        first.map_or(Verdict::NoNote, Verdict::Suspect)
    }

    /// For a message that did not fit its receive, of which only the envelope is known.
    pub(in crate::check) fn misfit(&self, envelope: Envelope, signature: Signature) -> Verdict {
        let is_unsure = self.may_be_stale(envelope)
            || self.doubts(Doubt::Sends(envelope.comm, Some(envelope.source)));
        if is_unsure || self.with(envelope).any(|note| note.signature.matches(signature)) {
            return Verdict::Passed;
        }
        self.with(envelope).next().map_or(Verdict::NoNote, |note| Verdict::Suspect(*note))
    }

    pub(in crate::check) fn with(&self, envelope: Envelope) -> impl Iterator<Item = &Note> {
        self.notes.range(all_of(envelope)).map(|(_, (note, _))| note)
    }

    /// Each envelope that has notes, with the newest of them and their number.
    pub(in crate::check) fn envelopes(&self) -> Vec<(Note, usize)> {
        let all: Vec<_> = self.notes.iter().collect();
        let runs = all.chunk_by(|(a, _), (b, _)| a.0.envelope == b.0.envelope);
        let newest = runs.filter_map(|run| {
            let (_, (note, _)) = run.iter().max_by_key(|((_, order), _)| order)?;
            Some((*note, run.len()))
        });
        newest.collect()
    }

    /// The long messages that may be on their way, and when their notes came.
    pub(in crate::check) fn long_messages(&self) -> impl Iterator<Item = (&Message, Instant)> {
        self.notes.values().filter_map(|(note, came)| Some((&note.message, (*came)?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn note(tag: Tag, sample: u32, root: u64) -> Note {
        let message = Message { envelope: Envelope { comm: 1, source: 0, tag }, bytes: 8, sample };
        Note { message, signature: Signature { root }, origin: 0 }
    }

    #[test]
    fn two_messages_that_are_received_in_the_wrong_order_are_found() {
        let (mut ledger, first, second) = (Ledger::new(), note(0, 1, 10), note(0, 2, 20));
        [first, second].into_iter().for_each(|note| ledger.add(note));
        assert!(matches!(ledger.receive(first.message, second.signature), Verdict::Suspect(_)));
        assert!(matches!(ledger.receive(second.message, second.signature), Verdict::Passed));
        assert!(matches!(ledger.receive(second.message, second.signature), Verdict::NoNote));
    }

    /// Few samples and types, so that most messages look alike. Receives complete out of order.
    #[test]
    fn plain_receives_cause_no_blame_and_their_notes_do_not_pile_up() {
        let (mut ledger, mut random) = (Ledger::new(), fastrand::Rng::with_seed(7));
        let mut on_their_way = Vec::new();
        for _ in 0..200_000 {
            let sent = note(random.i32(0..3), random.u32(0..50), random.u64(0..4));
            ledger.add(sent);
            on_their_way.push(sent);
            while on_their_way.len() > random.usize(0..3000) {
                let Note { message, signature, .. } =
                    on_their_way.swap_remove(random.usize(0..on_their_way.len()));
                if message.envelope.tag > 0 && random.bool() {
                    ledger.doubt(Doubt::Receives(1, Some(message.envelope.tag)));
                } else {
                    assert!(matches!(ledger.receive(message, signature), Verdict::Passed));
                }
            }
            assert!(ledger.notes.len() < 3 * CROWD);
        }
        // Another tag is checked as well as ever.
        let wrong = note(9, 1, 10);
        ledger.add(wrong);
        assert!(matches!(
            ledger.receive(wrong.message, Signature { root: 3 }),
            Verdict::Suspect(_)
        ));
    }
}
