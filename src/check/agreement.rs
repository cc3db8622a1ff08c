//! The sum that travels beside each collective, and shows every rank whether all of them agree.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use mpi::{Rank, ffi};

use super::alarm;
use super::judge::collective::{Account, Block, Terms};
use super::judge::deadlock::CollectiveId;
use super::judge::{digest, digest_bytes};
use super::letters::Finding;
use super::lineage::Lineage;
use super::post::post;
use super::types::Type;
use crate::error::Result;
use crate::label::{Label, Peers};
use crate::sys::lock;
use crate::wire::{Arrival, Comm, Layout, Permit, Request};

/// Those that are not known to be agreed. It keeps the memory that MPI uses.
static OPEN: Mutex<BTreeMap<CollectiveId, Arc<Agreement>>> = Mutex::new(BTreeMap::new());

/// What the ranks of a collective must agree on, apart from the root and the element type.
#[derive(Debug)]
pub(crate) struct Shape {
    /// Calls that match each other have the same.
    pub(crate) kind: &'static str,
    pub(crate) operator: Option<&'static str>,
    /// The operator takes whole elements, so an array does not match its items.
    pub(crate) is_function: bool,
    pub(crate) lengths: Lengths,
}

/// In elements.
#[derive(Debug)]
pub(crate) enum Lengths {
    Same(usize),
    /// For each block: the peer, which of the blocks between the two it is, and its length.
    Pairs {
        sent: Vec<(Rank, u32, usize)>,
        received: Vec<(Rank, u32, usize)>,
    },
}

pub(super) struct Agreement {
    pub(super) id: CollectiveId,
    pub(super) lineage: Arc<Lineage>,
    label: Label,
    layout: &'static Layout,
    operator: Option<&'static str>,
    count: Option<usize>,
    terms: Terms,
    /// MPI reads the first and writes the second. The request orders them: `Relaxed`.
    share_and_sum: [AtomicU64; 2],
    request: Mutex<Option<Request>>,
    /// It guards no memory: `Relaxed`.
    is_agreed: AtomicBool,
}

impl Agreement {
    /// Just before the collective itself starts. `None` if there is nothing to check.
    pub(super) fn start(
        permit: &Permit,
        comm: &Comm,
        label: Label,
        layout: &'static Layout,
        shape: Shape,
    ) -> Result<Option<Arc<Self>>> {
        let Some(lineage) = Lineage::of(permit, comm).filter(|it| it.peers.len() > 1) else {
            return Ok(None);
        };
        let terms = terms(&lineage, label, Type::of(permit, layout), &shape);
        let agreement = Arc::new(Self {
            id: CollectiveId { comm: lineage.id, number: lineage.next_collective() },
            lineage,
            label,
            layout,
            operator: shape.operator,
            count: if let Lengths::Same(count) = shape.lengths { Some(count) } else { None },
            share_and_sum: [terms.share(), 0].map(AtomicU64::new),
            terms,
            request: Mutex::new(None),
            is_agreed: AtomicBool::new(false),
        });
        let [share, sum] = agreement.share_and_sum.each_ref().map(|word| word.as_ptr().cast());
        // SAFETY: the permit allows the call, and `OPEN` keeps both words until it has completed.
        let request = unsafe {
            let (word, add) = (ffi::RSMPI_UINT64_T, ffi::RSMPI_SUM);
            Request::new(|it| ffi::MPI_Iallreduce(share, sum, 1, word, add, comm.raw(), it))
        }?;
        *lock(&agreement.request) = Some(request);
        lock(&OPEN).insert(agreement.id, Arc::clone(&agreement));
        Ok(Some(agreement))
    }

    #[inline]
    pub(super) fn is_agreed(&self) -> bool {
        self.is_agreed.load(Ordering::Relaxed)
    }

    /// Tests the sum, and raises the alarm if it is wrong.
    pub(super) fn poll(&self, permit: &Permit) {
        let Ok(mut request) = self.request.try_lock() else { return };
        let Some(pending) = request.as_mut() else { return };
        let (true, tested) = pending.test(permit, false, &mut Arrival::new()) else { return };
        *request = None;
        let sum = self.share_and_sum[1].load(Ordering::Relaxed);
        // It fails if it has met a collective that did not come through this crate.
        if tested.is_ok() && self.terms.are_agreed(sum, self.lineage.peers.len()) {
            self.is_agreed.store(true, Ordering::Relaxed);
            lock(&OPEN).remove(&self.id);
        } else {
            let first_member = self.lineage.peers[0];
            alarm::raise(Finding::Collective { account: self.account(permit) }, first_member);
        }
    }

    /// Such as "iall_reduce of 4 x f64 by sum".
    pub(super) fn call(&self) -> String {
        let mut text = self.label.call.name.to_owned();
        match self.count {
            Some(0) if self.terms.common[0] == digest_bytes(b"barrier") => {}
            Some(count) => text += &format!(" of {count} x {}", self.layout.name()),
            None => text += &format!(" of {}", self.layout.name()),
        }
        text.extend(self.operator.map(|operator| format!(" by {operator}")));
        if let Peers::Root(root) = self.label.peers {
            text += &format!(" with root {root}");
        }
        text
    }

    fn account(&self, permit: &Permit) -> Account {
        Account {
            comm: self.id.comm,
            number: self.id.number,
            comm_name: self.lineage.to_string(),
            size: self.lineage.peers.len() as u64,
            terms: self.terms.clone(),
            call: format!("{} at {}", self.call(), self.label.call.site),
            element: self.layout.name().into(),
            element_bytes: Type::of(permit, self.layout).packed as u64,
        }
    }
}

fn terms(lineage: &Lineage, label: Label, element: Type, shape: &Shape) -> Terms {
    let blocks = |list: &[(Rank, u32, usize)]| -> Vec<Block> {
        let block = |&(peer, edge, count): &(Rank, u32, usize)| {
            let bytes = (count * element.packed) as u64;
            Some(Block { peer: lineage.peer(peer)?, edge, bytes }).filter(|_| count > 0)
        };
        list.iter().filter_map(block).collect()
    };
    let (count, sent, received) = match &shape.lengths {
        Lengths::Same(count) => (*count, Vec::new(), Vec::new()),
        Lengths::Pairs { sent, received } => (0, blocks(sent), blocks(received)),
    };
    let whole = if shape.is_function { element.packed as u64 } else { 0 };
    let common = vec![
        digest_bytes(shape.kind.as_bytes()),
        if let Peers::Root(root) = label.peers { root as u64 } else { u64::MAX },
        digest_bytes(shape.operator.unwrap_or_default().as_bytes()),
        if count > 0 { digest([element.signature.root, whole]) } else { 0 },
        (count * element.packed) as u64,
    ];
    Terms { rank: post().rank, common, signature: element.signature, sent, received }
}

/// So that a rank gives its account even if it is not waiting for the collective.
pub(super) fn poll_open(permit: &Permit) {
    /// A communicator's first disagreement is the one to report.
    const EACH: u64 = 4;
    let mut chosen: Vec<Arc<Agreement>> = Vec::new();
    let mut oldest = None::<CollectiveId>;
    for (id, agreement) in lock(&OPEN).iter() {
        let oldest = *oldest.insert(oldest.filter(|it| it.comm == id.comm).unwrap_or(*id));
        if id.number < oldest.number + EACH {
            chosen.push(Arc::clone(agreement));
        }
    }
    chosen.iter().for_each(|agreement| agreement.poll(permit));
}
