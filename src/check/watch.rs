//! What an operation carries while the check is on, and when it may end.

use std::fmt::Display;
use std::ptr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mpi::{Rank, Tag, ffi};
use smallvec::SmallVec;

use super::agreement::{Agreement, Shape};
use super::judge::ledger::{Doubt, Envelope, Message, Note, Verdict};
use super::judge::report::{Line, PEER};
use super::letters::{Finding, Origin};
use super::lineage::Lineage;
use super::notes::{self, Sending, ledger};
use super::post::{is_on, post};
use super::talk::note_talk;
use super::types::Type;
use super::waits::Awaited;
use super::{alarm, desk};
use crate::error::Result;
use crate::guard::Rows;
use crate::label::{Label, Peers};
use crate::wire::{Comm, Layout, Permit};

/// A note is sent before its message. One that has not come this long after the message never will.
const LATEST_NOTE: Duration = Duration::from_millis(250);

pub(crate) struct Watch {
    label: Label,
    layout: &'static Layout,
    /// One for each request of a send or a receive. `None` for one that is not checked.
    legs: SmallVec<[Option<Leg>; 1]>,
    agreement: Option<Arc<Agreement>>,
    /// The messages that have been received, and whose notes have not been found.
    arrivals: SmallVec<[Arrived; 1]>,
    is_blamed: bool,
    /// Set if each message is a sub-block in place.
    rows: Option<Arc<Rows>>,
}

struct Leg {
    lineage: Arc<Lineage>,
    /// In the communicator.
    peer: Rank,
    address: *const u8,
    count: usize,
}

// SAFETY: the address is of memory that the operation keeps.
unsafe impl Send for Leg {}

struct Arrived {
    envelope: Envelope,
    /// `None` if it did not fit its receive.
    message: Option<Message>,
    missed_since: Option<Instant>,
}

impl Watch {
    #[inline(never)]
    pub(crate) fn new(label: Label, layout: &'static Layout) -> Box<Self> {
        note_talk_of(&label);
        let (legs, arrivals) = (SmallVec::new(), SmallVec::new());
        Box::new(Self {
            label,
            layout,
            legs,
            agreement: None,
            arrivals,
            is_blamed: false,
            rows: None,
        })
    }

    /// Says that the elements lie in `rows`, and not end to end.
    pub(crate) fn set_rows(&mut self, rows: Option<Arc<Rows>>) {
        self.rows = rows;
    }

    fn tag(&self) -> Tag {
        match self.label.peers {
            Peers::To(.., tag) | Peers::From(.., tag) => tag,
            _ => unreachable!("only sends and receives have legs"),
        }
    }

    /// Before the request that sends `count` elements at `address` is made.
    ///
    /// # Safety
    /// They must be readable.
    pub(crate) unsafe fn send(
        &mut self,
        permit: &Permit,
        comm: &Comm,
        peer: Rank,
        address: *const u8,
        count: usize,
    ) {
        self.expect(permit, comm, peer, address, count);
        let Some(Some(Leg { lineage, .. })) = self.legs.last() else { return };
        let Some(peer) = lineage.peer(peer) else { return };
        let (call, layout) = (self.label.call, self.layout);
        let element = Type::of(permit, layout);
        let addresses = [
            ptr::from_ref(call.site).addr(),
            call.name.as_ptr().addr(),
            ptr::from_ref(layout).addr(),
        ];
        let origin = || Origin {
            call: call.name.into(),
            site: call.site.to_string(),
            element: layout.name().into(),
            element_bytes: element.packed as u64,
        };
        let rows = self.rows.as_deref();
        let sending = Sending { lineage, peer, tag: self.tag(), element, address, count, rows };
        // SAFETY: the caller's promise.
        unsafe { sending.announce(permit, notes::origin_number(addresses), origin) };
    }

    /// For the request that receives up to `count` elements at `address`.
    pub(crate) fn expect(
        &mut self,
        permit: &Permit,
        comm: &Comm,
        peer: Rank,
        address: *const u8,
        count: usize,
    ) {
        let lineage = Lineage::of(permit, comm).filter(|_| peer != ffi::MPI_PROC_NULL);
        self.legs.push(lineage.map(|lineage| Leg { lineage, peer, address, count }));
    }

    /// For a receive that starts again, now that its length is known.
    pub(crate) fn forget_requests(&mut self) {
        self.legs.clear();
    }

    /// Before the request of a collective is made.
    pub(crate) fn agree(&mut self, permit: &Permit, comm: &Comm, shape: Shape) -> Result<()> {
        self.agreement = Agreement::start(permit, comm, self.label, self.layout, shape)?;
        Ok(())
    }

    /// Request number `leg` has taken a message: `count` elements, or with `None`, one that did not fit.
    ///
    /// # Safety
    /// Those elements must still be where MPI put them.
    pub(crate) unsafe fn note_arrival(
        &mut self,
        permit: &Permit,
        leg: usize,
        (source, tag): (Rank, Tag),
        count: Option<usize>,
    ) {
        let Some(Some(Leg { lineage, address, .. })) = self.legs.get(leg) else { return };
        // The status of a receive that has failed may be anything.
        let Some(source) = lineage.peer(source).filter(|_| tag >= 0) else {
            return ledger().doubt(Doubt::Receives(lineage.id, None));
        };
        let (envelope, element) =
            (Envelope { comm: lineage.id, source, tag }, Type::of(permit, self.layout));
        let message = count.and_then(|count| {
            // SAFETY: the caller's promise.
            let sample =
                unsafe { element.sample_within(permit, self.rows.as_deref(), *address, count) }?;
            Some(Message { envelope, bytes: (count * element.packed) as u64, sample })
        });
        self.arrivals.push(Arrived { envelope, message, missed_since: None });
    }

    /// Whether the operation's requests may be tested. Those of a collective on which the ranks
    /// differ never are.
    pub(crate) fn is_agreed(&self, permit: &Permit) -> bool {
        let Some(agreement) = self.agreement.as_ref().filter(|it| !it.is_agreed()) else {
            return true;
        };
        agreement.poll(permit);
        if alarm::is_raised() {
            desk::serve(permit);
        }
        agreement.is_agreed()
    }

    /// Whether the operation, whose requests have completed, may end. One that has received another
    /// type than was sent never does.
    pub(crate) fn is_cleared(&mut self, permit: &Permit) -> bool {
        note_talk_of(&self.label);
        while !self.is_blamed
            && let Some(mut arrived) = self.arrivals.pop()
        {
            if !self.clear(permit, &mut arrived) {
                self.arrivals.push(arrived);
                break;
            }
        }
        let is_cleared = self.arrivals.is_empty();
        if !is_cleared {
            desk::serve(permit);
        }
        is_cleared
    }

    fn clear(&mut self, permit: &Permit, arrived: &mut Arrived) -> bool {
        let Arrived { envelope: envelope @ Envelope { comm, source, tag }, message, .. } = *arrived;
        let signature = Type::of(permit, self.layout).signature;
        let verdict = loop {
            let note = post().next_note(permit, Some(source));
            // Nearly always, the next note is its own.
            if note.is_some_and(|note| Some(note.message) == message && note.signature == signature)
            {
                return true;
            }
            let mut ledger = ledger();
            note.into_iter().for_each(|note| ledger.add(note));
            let verdict = match message {
                Some(message) => ledger.receive(message, signature),
                None => ledger.misfit(envelope, signature),
            };
            if note.is_none() || matches!(verdict, Verdict::Passed) {
                break verdict;
            }
        };
        match verdict {
            Verdict::Passed if message.is_some() => return true,
            Verdict::Passed => {}
            _ if arrived.missed_since.get_or_insert_with(Instant::now).elapsed() < LATEST_NOTE => {
                return false;
            }
            Verdict::Suspect(note) => {
                self.blame(&note);
                return false;
            }
            Verdict::NoNote => ledger().doubt(Doubt::Sends(comm, Some(source))),
        }
        // Its note, if it has one, stays behind.
        ledger().doubt(Doubt::Receives(comm, Some(tag)));
        true
    }

    #[cold]
    fn blame(&mut self, note: &Note) {
        let (sender, receiver) = (note.message.envelope.source, post().rank);
        let ((what, call), own) = (notes::describe(note), self.label.call);
        let sent = format!("sent {what}, to {PEER}, by {call}");
        let received = format!(
            "received it as {}, from {PEER}, by {} at {}",
            self.layout.name(),
            own.name,
            own.site
        );
        let sections = vec![
            vec![Line { rank: sender, text: sent, peer: Some(receiver) }],
            vec![Line { rank: receiver, text: received, peer: Some(sender) }],
        ];
        let title = "a message was received as another element type than was sent".into();
        alarm::raise(Finding::Messages { title, sections }, receiver);
        self.is_blamed = true;
    }

    /// What the operation needs of other ranks, once `completed` of its requests have. `None` if it
    /// may end by itself. `how` is such as "waits for".
    pub(crate) fn awaited(
        &self,
        permit: &Permit,
        completed: usize,
        how: &dyn Display,
    ) -> Option<Awaited> {
        let call = self.label.call;
        if let Some(agreement) = &self.agreement {
            return (!agreement.is_agreed()).then(|| Awaited::collective(how, call, agreement));
        }
        let Leg { lineage, peer, count, .. } = self.legs.get(completed)?.as_ref()?;
        let bytes = count * Type::of(permit, self.layout).packed;
        Some(match self.label.peers {
            Peers::To(..) => {
                Awaited::receiver(how, call, lineage, lineage.peer(*peer)?, self.tag(), bytes)
            }
            _ => Awaited::message(how, call, lineage, *peer, self.tag(), bytes),
        })
    }
}

fn note_talk_of(label: &Label) {
    if !matches!(label.peers, Peers::Window(_)) {
        note_talk();
    }
}

/// For an error about a message that stays queued: what its sender says of it, if the check is on.
#[cold]
pub(crate) fn sender_of(
    permit: &Permit,
    comm: &Comm,
    (source, tag): (Rank, Tag),
    bytes: usize,
) -> Option<String> {
    /// The note was sent first, but on another communicator, so it may be seen later.
    const LATEST_NOTE: Duration = Duration::from_millis(100);
    let lineage = is_on().then(|| Lineage::of(permit, comm))??;
    let envelope = Envelope { comm: lineage.id, source: lineage.peer(source)?, tag };
    let started = Instant::now();
    let note = loop {
        desk::serve(permit);
        let note = ledger().with(envelope).find(|note| note.message.bytes == bytes as u64).copied();
        if note.is_some() || started.elapsed() >= LATEST_NOTE {
            break note?;
        }
    };
    let (what, call) = notes::describe(&note);
    Some(format!("rank {} sent {what}, by {call}", envelope.source))
}
