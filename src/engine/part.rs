//! How an operation says which elements it reads and which it writes.

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::Arc;

use super::region::Region;
use crate::guard::Span;
use crate::{Element, Receivable};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Send,
    /// A send whose buffer a handle owns until the end, so that types alone can guard it.
    OwnedSend,
    /// A send from a buffer of atomics of this size, which safe threads may be writing.
    SharedSend(usize),
    /// MPI writes as many bytes as the status says.
    Receive,
    /// MPI may read any of the bytes, and write any.
    Update,
}

impl Role {
    #[inline]
    pub(super) fn writes(self) -> bool {
        matches!(self, Self::Receive | Self::Update)
    }
}

/// Bytes of a buffer, and what an operation does with them.
pub(super) struct Part<'a> {
    /// `None` for a buffer that has no memory.
    pub(super) region: Option<&'a Arc<Region>>,
    pub(super) bytes: Span,
    /// For a strided part: the runs within `bytes`, in ascending order.
    pub(super) runs: Option<Arc<[Span]>>,
    /// The number of bytes in the message.
    pub(super) len: usize,
    /// Nothing that the buffer uses lies after `bytes`.
    pub(super) is_last: bool,
    pub(super) role: Role,
    /// A receive that does not know how long its message is, and can take any address.
    pub(super) may_overrun: bool,
    /// If the part is staged, it goes to these `len` bytes, which outlive the operation.
    pub(super) staging: Option<*mut u8>,
}

impl<'a> Part<'a> {
    #[inline]
    fn new<T>(
        region: Option<&'a Arc<Region>>,
        range: Range<usize>,
        buffer_len: usize,
        role: Role,
    ) -> Self {
        let bytes = range.start * size_of::<T>()..range.end * size_of::<T>();
        assert!(bytes.end <= region.map_or(0, |region| region.block().len()));
        Self {
            region,
            len: bytes.len(),
            bytes,
            runs: None,
            is_last: range.end >= buffer_len,
            role,
            may_overrun: false,
            staging: None,
        }
    }

    /// The same bytes in another role.
    #[inline]
    pub(super) fn with_role(self, role: Role) -> Self {
        Self { role, ..self }
    }

    #[inline]
    pub(super) fn runs(&self) -> &[Span] {
        self.runs.as_deref().unwrap_or(std::slice::from_ref(&self.bytes))
    }

    #[cfg(feature = "ndarray")]
    fn narrow(&mut self, runs: Vec<Span>) {
        let hull = runs.first().map_or(0, |run| run.start)..runs.last().map_or(0, |run| run.end);
        assert!(hull.end <= self.bytes.end && runs.is_sorted_by(|a, b| a.end <= b.start));
        self.is_last &= hull.end == self.bytes.end;
        self.len = runs.iter().map(Span::len).sum();
        self.bytes = hull;
        self.runs = (runs.len() > 1).then(|| runs.into());
    }
}

/// Elements that an operation reads. The buffer is borrowed for `'a`.
pub(crate) struct Input<'a, T>(pub(super) Part<'a>, PhantomData<T>);

impl<'a, T: Element> Input<'a, T> {
    /// `range` must hold initialized elements.
    #[inline]
    pub(crate) fn new(
        region: Option<&'a Arc<Region>>,
        range: Range<usize>,
        buffer_len: usize,
    ) -> Self {
        Self(Part::new::<T>(region, range, buffer_len, Role::Send), PhantomData)
    }

    /// For a buffer that will be out of safe code's reach until the operation ends.
    #[inline]
    pub(crate) fn owned(mut self) -> Self {
        self.0.role = Role::OwnedSend;
        self
    }

    /// For a buffer that is being used as atomics of the size of `T`.
    pub(crate) fn shared(mut self) -> Self {
        self.0.role = Role::SharedSend(size_of::<T>());
        self
    }

    /// Keeps only `runs`, which are byte ranges in ascending order.
    #[cfg(feature = "ndarray")]
    pub(crate) fn narrow(mut self, runs: Vec<Span>) -> Self {
        self.0.narrow(runs);
        self
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.0.len / size_of::<T>()
    }
}

/// Elements that an operation writes. The buffer is borrowed exclusively for `'a`.
pub(crate) struct Output<'a, T>(pub(super) Part<'a>, PhantomData<T>);

impl<'a, T: Receivable> Output<'a, T> {
    #[inline]
    pub(crate) fn new(
        region: &'a mut Option<Arc<Region>>,
        range: Range<usize>,
        buffer_len: usize,
    ) -> Self {
        Self(Part::new::<T>(region.as_ref(), range, buffer_len, Role::Update), PhantomData)
    }

    /// For a receive into the whole of a buffer: it also claims the unused end of the block.
    #[inline]
    pub(crate) fn owned(mut self) -> Self {
        self.0.bytes.end = self.0.region.map_or(0, |region| region.block().len());
        self
    }

    /// Keeps only `runs`, which are byte ranges in ascending order.
    #[cfg(feature = "ndarray")]
    pub(crate) fn narrow(mut self, runs: Vec<Span>) -> Self {
        self.0.narrow(runs);
        self
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.0.len / size_of::<T>()
    }
}
