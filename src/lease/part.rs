//! How an operation says which elements it reads and which it writes.

use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

#[cfg(feature = "ndarray")]
use super::plain_view::PlainView;
use super::region::Region;
use super::selection::Selection;
use super::staging::{Limit, Staging};
use crate::config::{OnConflict, SETTINGS};
use crate::element::Validator;
use crate::error::{Result, ensure};
use crate::guard::{Span, pages_within};
use crate::sys;

/// Up to this many bytes, a copy costs less than any look at the pages.
pub(super) const BRIEF: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Send,
    /// A send whose buffer a handle owns until the end, so that types alone can guard it.
    OwnedSend,
    /// A send from a buffer of atomics, which safe threads may be writing.
    SharedSend,
    /// An input of no elements, which says that the output holds what is sent.
    InOutput,
    /// MPI may read any of the bytes, and write any.
    Update,
    /// An update of a buffer that a handle owns until the end.
    OwnedUpdate,
    /// MPI writes as many bytes as the status says.
    Receive,
    /// A receive into the start of a buffer that a handle owns. It may use all of the memory.
    OwnedReceive,
    /// The same, into a buffer that the program has not seen yet.
    FreshReceive,
}

impl Role {
    #[inline]
    pub(crate) fn writes(self) -> bool {
        !matches!(self, Self::Send | Self::OwnedSend | Self::SharedSend | Self::InOutput)
    }
}

/// What lending depends on, apart from the part.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Terms {
    /// MPI may register memory, so a slice that it is given must stay writable and mapped.
    pub(crate) registers_memory: bool,
    /// The call takes a displacement for each peer, so their ranges need not lie end to end.
    pub(crate) takes_displacements: bool,
    /// The call cuts the part only at multiples of this many elements, and can take a datatype for
    /// them. It is 0 if they must lie end to end.
    pub(crate) block: usize,
    /// From how many bytes in a row, and how many copy thresholds in all, a datatype is quick.
    pub(crate) least_quick_sub_block: fn() -> (usize, usize),
    /// The bytes of the input and the output together.
    pub(crate) operation_len: usize,
    /// MPI copies the input before any peer reads it.
    pub(crate) copies_input: bool,
    /// MPI leaves out some bytes of each element.
    pub(crate) has_gaps: bool,
    /// The most staging memory that may be in use with a copy, if that counts as such.
    pub(crate) limit: Option<Limit>,
}

/// Whether a `&[T]` of a buffer may be alive, and so in a transfer of plain rsmpi's.
///
/// It is set under [`Region::hold_mappings`] where that matters, or through `&mut`: `Relaxed`.
#[derive(Debug)]
pub(crate) struct SliceRecord(AtomicU8);

impl SliceRecord {
    const LENT: u8 = 1;
    /// A send may have made pages read-only since the last look.
    const SENT: u8 = 2;

    pub(crate) const fn new() -> Self {
        Self(AtomicU8::new(0))
    }

    /// Whether another slice changes nothing.
    #[inline]
    pub(crate) fn is_settled(&self) -> bool {
        self.0.load(Ordering::Relaxed) == Self::LENT
    }

    /// With `is_settled`, later slices need no look either.
    #[inline]
    pub(crate) fn note_slice(&self, is_settled: bool) {
        let sent = if is_settled { 0 } else { Self::SENT };
        self.0.store(Self::LENT | sent, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn note_send(&self) {
        if self.is_settled() {
            self.note_slice(false);
        }
    }

    #[inline]
    pub(crate) fn note_no_slices(&mut self) {
        // A needless store would stall the next move of the buffer, which reads it in wide words.
        if *self.0.get_mut() != 0 {
            *self.0.get_mut() = 0;
        }
    }

    pub(super) fn may_be_lent(&self) -> bool {
        self.0.load(Ordering::Relaxed) & Self::LENT != 0
    }
}

/// A buffer, borrowed for `'a`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Loan<'a> {
    pub(crate) region: &'a Arc<Region>,
    /// The bytes that its elements take.
    pub(crate) in_use: usize,
    /// `None` if the borrow is exclusive.
    pub(crate) slices: Option<&'a SliceRecord>,
    /// The buffer's hints count on the pages that an output shares with other elements staying open.
    pub(crate) spares_neighbours: bool,
}

pub(super) enum Source<'a> {
    Buffer(Loan<'a>),
    /// Memory that is readable for `'a`.
    Slice(*const u8, PhantomData<&'a [u8]>),
    /// The same, at any strides.
    #[cfg(feature = "ndarray")]
    View(Box<PlainView>),
    /// It has been written already, and is the operation's to keep.
    Packed(Box<Staging>),
    /// For an output that is no buffer's, or a part of no elements.
    Nowhere,
}

/// Elements of `size` bytes, which lie within their source, and what an operation does with them.
pub(crate) struct Part<'a> {
    source: Source<'a>,
    selection: Selection<'a>,
    size: usize,
    role: Role,
    /// How many of the elements belong to each peer in turn.
    counts: Option<&'a [usize]>,
    /// For an output whose elements can be invalid.
    validator: Option<&'static Validator>,
    /// The call can reach each of a list of sub-blocks where it lies.
    takes_list: bool,
}

impl<'a> Part<'a> {
    /// # Safety
    /// The elements must be initialized if `role` reads them. If it writes them, the buffer must
    /// be borrowed exclusively, and the part needs a validator unless any bytes are elements.
    #[inline(always)]
    pub(super) unsafe fn of_buffer(
        loan: Option<Loan<'a>>,
        selection: Selection<'a>,
        size: usize,
        role: Role,
    ) -> Self {
        assert!(selection.hull().end * size <= loan.map_or(0, |loan| loan.region.block().len()));
        let source = loan.filter(|_| selection.count() > 0).map_or(Source::Nowhere, Source::Buffer);
        Self { source, selection, size, role, counts: None, validator: None, takes_list: false }
    }

    /// # Safety
    /// `count` elements at `start` must be readable for `'a`, and no safe code may write them.
    #[inline(always)]
    pub(super) unsafe fn of_slice<T>(start: *const T, count: usize) -> Self {
        Self::first::<T>(Source::Slice(start.cast(), PhantomData), count, Role::Send)
    }

    /// # Safety
    /// As for `of_slice`, for the `count` elements of `view`.
    #[cfg(feature = "ndarray")]
    pub(super) unsafe fn of_view<T>(view: PlainView, count: usize) -> Self {
        Self::first::<T>(Source::View(Box::new(view)), count, Role::Send)
    }

    /// Leaves a part of no elements. Where only a slow path needs the part in memory, passing it
    /// this one lets the quick path keep the original in registers.
    #[inline(always)]
    pub(crate) fn take(&mut self) -> Self {
        std::mem::replace(self, Self::first::<u8>(Source::Nowhere, 0, Role::Send))
    }

    /// # Safety
    /// `staging` must hold `count` elements.
    pub(super) unsafe fn packed<T>(staging: Box<Staging>, count: usize) -> Self {
        Self::first::<T>(Source::Packed(staging), count, Role::Send)
    }

    pub(super) fn in_output<T>() -> Self {
        Self::first::<T>(Source::Nowhere, 0, Role::InOutput)
    }

    /// For an operation that needs an input of its own.
    #[inline]
    pub(crate) fn refuse_in_place(&self) -> Result<()> {
        ensure!(
            self.role != Role::InOutput,
            Unsupported,
            "`InPlace` is an input only of a detached gather, all-gather, scatter, reduce, all-reduce or scan"
        );
        Ok(())
    }

    /// Room for `count` elements that start as zeroes, and are read from the operation's outcome.
    #[inline]
    pub(super) fn scratch<T>(count: usize) -> Self {
        Self::first::<T>(Source::Nowhere, count, Role::Update)
    }

    #[inline]
    fn first<T>(source: Source<'a>, count: usize, role: Role) -> Self {
        Self {
            source,
            selection: Selection::first(count),
            size: size_of::<T>(),
            role,
            counts: None,
            validator: None,
            takes_list: false,
        }
    }

    #[inline(always)]
    pub(super) fn validated_by(self, validator: Option<&'static Validator>) -> Self {
        Self { validator, ..self }
    }

    #[inline(always)]
    pub(super) fn validator(&self) -> Option<&'static Validator> {
        self.validator
    }

    #[inline]
    pub(super) fn source(&self) -> &Source<'a> {
        &self.source
    }

    /// What was packed, after which the part must not be used again.
    #[inline]
    pub(super) fn take_packed(&mut self) -> Option<Box<Staging>> {
        match std::mem::replace(&mut self.source, Source::Nowhere) {
            Source::Packed(staging) => Some(staging),
            other => {
                self.source = other;
                None
            }
        }
    }

    #[inline]
    pub(crate) fn loan(&self) -> Option<Loan<'a>> {
        if let Source::Buffer(loan) = self.source { Some(loan) } else { None }
    }

    #[inline]
    pub(crate) fn selection(&self) -> &Selection<'a> {
        &self.selection
    }

    #[inline]
    pub(crate) fn size(&self) -> usize {
        self.size
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.selection.count()
    }

    /// The bytes in the message.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.count().saturating_mul(self.size)
    }

    /// From the first byte to the last.
    #[inline]
    pub(super) fn bytes(&self) -> Span {
        let hull = self.selection.hull();
        hull.start * self.size..hull.end * self.size
    }

    #[inline]
    pub(crate) fn role(&self) -> Role {
        self.role
    }

    /// Whether MPI may read the bytes that it writes, or leave any of them as they are.
    #[inline]
    pub(super) fn is_update(&self) -> bool {
        matches!(self.role, Role::Update | Role::OwnedUpdate)
    }

    /// Whether this output is out of safe code's reach until the operation ends.
    #[inline]
    pub(super) fn is_owned(&self) -> bool {
        matches!(self.role, Role::OwnedUpdate | Role::OwnedReceive | Role::FreshReceive)
    }

    /// The address of an output that no one has seen, which a receive may write without a lease for
    /// as long as the part is borrowed. A registration of the wire view stays valid.
    #[inline(always)]
    pub(crate) fn fresh_room(&self, registers_memory: bool) -> Option<*mut u8> {
        let needs_no_lease = self.role == Role::FreshReceive && self.validator.is_none();
        let block = self.loan().filter(|_| needs_no_lease)?.region.block();
        Some(if registers_memory { block.wire(0) } else { block.user(0) })
    }

    /// Says that MPI writes only the start of the part, and reads none of it.
    #[inline]
    pub(crate) fn receive_only(&mut self) {
        if self.role == Role::Update {
            self.role = Role::Receive;
        }
    }

    /// Says that MPI only reads the part, whose elements must be initialized.
    pub(crate) fn send_only(&mut self) {
        assert!(self.loan().is_none_or(|loan| self.bytes().end <= loan.in_use));
        self.role = Role::Send;
    }

    pub(super) fn split(&mut self, counts: &'a [usize]) -> Result<()> {
        let total = counts.iter().fold(0, |sum, count| count.saturating_add(sum));
        let count = self.count();
        ensure!(
            total == count,
            InvalidLength,
            "the counts add up to {total}, but there are {count} elements"
        );
        self.counts = Some(counts);
        Ok(())
    }

    /// How the elements are divided among the peers, if the program has said.
    pub(crate) fn counts(&self) -> Option<Vec<usize>> {
        self.counts.map(<[usize]>::to_vec).or_else(|| self.selection.counts())
    }

    /// Whether counts of the program's divide it, and not its own list.
    pub(crate) fn is_split(&self) -> bool {
        self.counts.is_some()
    }

    pub(crate) fn set_takes_list(&mut self, takes_list: bool) {
        self.takes_list = takes_list;
    }

    pub(super) fn takes_list(&self) -> bool {
        self.takes_list
    }

    /// The ranges of the peers, if MPI can be given them where they lie though they are apart.
    pub(crate) fn ranges_in_place(&self, terms: Terms) -> Option<&[std::ops::Range<usize>]> {
        let is_allowed = terms.takes_displacements && self.counts.is_none();
        self.selection.range_for_each_peer().filter(|_| is_allowed)
    }

    /// Whether a message of this length is worth protecting under `policy`.
    #[inline]
    pub(super) fn is_worth_protecting(&self, policy: OnConflict) -> bool {
        self.len() >= SETTINGS.copy_threshold()
            || policy == OnConflict::Abort
            || self.role == Role::SharedSend
    }

    /// What a claim covers: the part, or for a receive that may use all of the memory, that.
    #[inline(always)]
    pub(crate) fn claimed_bytes(&self) -> Span {
        match (&self.source, self.role) {
            (Source::Buffer(loan), Role::OwnedReceive | Role::FreshReceive) => {
                0..loan.region.block().len()
            }
            _ => self.bytes(),
        }
    }

    /// Whether lending the part may need the fault handler.
    #[inline]
    pub(crate) fn may_be_protected(&self) -> bool {
        self.loan().is_some_and(|Loan { region, .. }| match region.policy() {
            _ if self.role.writes() && region.is_exposed() => true,
            OnConflict::Snapshot => false,
            policy => self.is_worth_protecting(policy),
        })
    }

    /// Checks that no element is in both this part and `output`.
    pub(crate) fn check_apart(&self, output: &Self) -> Result<()> {
        if let Some(written) = output.sub_block() {
            let is_apart = |span: Span| !written.meets(&span.into());
            let are_apart = match self.sub_block() {
                Some(read) => !read.meets(&written),
                None => self.selection.spans(self.size).into_iter().all(is_apart),
            };
            if are_apart {
                return Ok(());
            }
        }
        let written = output.selection.disjoint_spans(self.size)?;
        let mut shared = None;
        self.selection.for_each_span(self.size, |span| {
            let next = written.get(written.partition_point(|run| run.end <= span.start));
            let overlap = next.filter(|run| run.start < span.end);
            shared = shared.or(overlap.map(|run| run.start.max(span.start) / self.size));
        });
        ensure!(
            shared.is_none(),
            Overlap,
            "the element {} is both sent and received",
            shared.unwrap_or(0)
        );
        Ok(())
    }
}

impl Loan<'_> {
    /// The pages of `bytes` that hold no other element.
    pub(super) fn own_pages(&self, bytes: &Span) -> Span {
        let page = sys::page_size();
        let end =
            if bytes.end >= self.in_use { bytes.end.next_multiple_of(page) } else { bytes.end };
        pages_within(&(bytes.start..end), page)
    }

    /// `pages`, with the unused end of their last huge page: protecting only some of a huge page
    /// would break it up for good.
    pub(super) fn with_unused_end(&self, pages: Span) -> Span {
        let is_last = !pages.is_empty() && pages.end >= self.in_use;
        match is_last && self.region.block().is_huge(pages.end - 1) {
            true => pages.start..pages.end.next_multiple_of(sys::huge_page_size()),
            false => pages,
        }
    }

    /// Puts the elements among `bytes` on huge pages, if they are enough to gain by it.
    #[inline]
    pub(super) fn make_huge(&self, bytes: &Span) {
        let elements = bytes.start..bytes.end.min(self.in_use);
        if elements.len() >= sys::huge_page_size() / 2 {
            self.region.block().make_huge(elements);
        }
    }
}
