//! The typed sides of an operation: what it reads, and what it writes.

use std::fmt;
use std::marker::PhantomData;
use std::ptr::NonNull;

use super::part::{Loan, Part, Role};
use super::selection::Selection;
use super::staging::{Staging, limit_for};
use crate::element::{Element, MessageType, Validator};
use crate::error::Result;

/// Elements that an operation reads. They are borrowed only until the call returns.
///
/// It comes from [`GuardedVec::part`](crate::GuardedVec::part), from [`packed`](Self::packed), or
/// by `into` from a reference to a whole `GuardedVec`, a slice, an array, a `Vec` or one value. With
/// the `ndarray` feature, it also comes from a `GuardedArray`, and from any plain array or view.
/// What is not guarded is copied, once.
///
/// # Examples
/// ```
/// # use guarded_mpi::{detached, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// detached::isend(&7, &me, 0)?;
/// assert_eq!(me.receive_vec::<i32>().0, [7]);
/// # #[cfg(feature = "ndarray")] {
/// let plain = guarded_mpi::ndarray::array![[1, 2], [3, 4]];
/// detached::isend(plain.column(1), &me, 0)?;
/// assert_eq!(me.receive_vec::<i32>().0, [2, 4]);
/// # }
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[must_use = "it only names elements; pass it to an operation"]
pub struct Input<'a, T>(Part<'a>, PhantomData<&'a [T]>);

/// Elements that an operation writes. An access to them waits until it has.
///
/// It comes from [`GuardedVec::part_mut`](crate::GuardedVec::part_mut), or by `into` from a
/// mutable reference to a whole `GuardedVec`; a `GuardedArray` has both too. For any other memory,
/// see [`with_plain`](Self::with_plain).
#[must_use = "it only names elements; pass it to an operation"]
pub struct Output<'a, T>(Part<'a>, PhantomData<&'a mut [T]>);

impl<'a, T: Element> Input<'a, T> {
    /// # Safety
    /// `loan` must be a buffer of `T`, in which `selection` is initialized. With
    /// [`Role::OwnedSend`], it must be out of safe code's reach until the operation ends.
    #[inline(always)]
    pub(crate) unsafe fn new(loan: Option<Loan<'a>>, selection: Selection<'a>, role: Role) -> Self {
        assert!(!role.writes());
        // SAFETY: the caller's promise.
        Self(unsafe { Part::of_buffer(loan, selection, size_of::<T>(), role) }, PhantomData)
    }

    /// # Safety
    /// `count` elements at `start` must be readable for `'a`, and no safe code may write them.
    #[inline(always)]
    pub(crate) unsafe fn copied(start: NonNull<T>, count: usize) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { Part::of_slice(start.as_ptr(), count) }, PhantomData)
    }

    /// `axes` are lengths and strides in elements, from the one that runs fastest in the message.
    ///
    /// # Safety
    /// As for `copied`, for the elements that they reach from `first`. Their number, and the bytes
    /// from any to another, must fit an `isize`.
    #[cfg(feature = "ndarray")]
    pub(crate) unsafe fn viewed(
        first: *const T,
        axes: impl Iterator<Item = (usize, isize)> + Clone,
    ) -> Self {
        let count = axes.clone().map(|(len, _)| len).product();
        if count == 0 {
            return Self::from(&[]);
        }
        let view = super::plain_view::PlainView::new(first, axes);
        // SAFETY: the caller's promise.
        Self(unsafe { Part::of_view::<T>(view, count) }, PhantomData)
    }

    #[inline]
    pub(crate) fn is_in_place(&self) -> bool {
        self.0.role() == Role::InOutput
    }

    /// Divides the elements among the peers of a variable-count collective: `counts[0]` for the
    /// first, the next `counts[1]` for the second, and so on.
    ///
    /// # Errors
    /// If the counts do not add up to the number of elements.
    pub fn split(mut self, counts: &'a [usize]) -> Result<Self> {
        self.0.split(counts).map(|()| self)
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.0.count()
    }

    #[inline]
    pub(crate) fn part(&mut self) -> &mut Part<'a> {
        &mut self.0
    }

    #[inline(always)]
    pub(crate) fn into_part(self) -> Part<'a> {
        self.0
    }
}

impl<'a, T: MessageType> Output<'a, T> {
    /// # Safety
    /// `loan` must be a buffer of `T`, borrowed exclusively. Unless `role` only receives,
    /// `selection` must be initialized. With an owned role, the buffer must be out of safe code's
    /// reach until the operation ends, or [`BriefLease::claim`](super::BriefLease::claim).
    #[inline(always)]
    pub(crate) unsafe fn new(loan: Option<Loan<'a>>, selection: Selection<'a>, role: Role) -> Self {
        assert!(role.writes());
        // SAFETY: the caller's promise, and it gets the validator of `T`.
        let part = unsafe { Part::of_buffer(loan, selection, size_of::<T>(), role) };
        Self(part.validated_by(Validator::of::<T>()), PhantomData)
    }

    /// Room for `count` elements in no buffer. They are the operation's outcome.
    pub(crate) fn scratch(count: usize) -> Self {
        Self(Part::scratch::<T>(count).validated_by(Validator::of::<T>()), PhantomData)
    }

    /// The same elements, which must be initialized, for an operation that only reads them.
    pub(crate) fn into_input(mut self) -> Input<'a, T> {
        self.0.send_only();
        Input(self.0, PhantomData)
    }

    /// As [`Input::split`].
    ///
    /// # Errors
    /// If the counts do not add up to the number of elements.
    pub fn split(mut self, counts: &'a [usize]) -> Result<Self> {
        self.0.split(counts).map(|()| self)
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.0.count()
    }

    #[inline]
    pub(crate) fn part(&mut self) -> &mut Part<'a> {
        &mut self.0
    }

    #[inline(always)]
    pub(crate) fn into_part(self) -> Part<'a> {
        self.0
    }
}

impl<'a, T: Element> From<&'a [T]> for Input<'a, T> {
    #[inline]
    fn from(elements: &'a [T]) -> Self {
        // SAFETY: they are borrowed.
        unsafe { Self::copied(NonNull::from(elements).cast(), elements.len()) }
    }
}

impl<'a, T: Element, const N: usize> From<&'a [T; N]> for Input<'a, T> {
    #[inline]
    fn from(elements: &'a [T; N]) -> Self {
        elements.as_slice().into()
    }
}

impl<'a, T: Element> From<&'a Vec<T>> for Input<'a, T> {
    #[inline]
    fn from(elements: &'a Vec<T>) -> Self {
        elements.as_slice().into()
    }
}

impl<'a, T: Element> From<&'a Box<[T]>> for Input<'a, T> {
    #[inline]
    fn from(elements: &'a Box<[T]>) -> Self {
        Self::from(&elements[..])
    }
}

impl<'a, T: Element> From<&'a mut [T]> for Input<'a, T> {
    #[inline]
    fn from(elements: &'a mut [T]) -> Self {
        Self::from(&*elements)
    }
}

impl<'a, T: Element> From<&'a T> for Input<'a, T> {
    #[inline]
    fn from(element: &'a T) -> Self {
        std::slice::from_ref(element).into()
    }
}

/// The input of a [`detached`](crate::detached) collective whose output holds this rank's elements
/// already, as with `MPI_IN_PLACE`.
///
/// | collective | on the root, or on every rank if there is none | on the other ranks, the output is |
/// |---|---|---|
/// | gather and all-gather | the output has room for every block, and this rank's is in its place | this rank's block, which is only read |
/// | scatter | the output holds every block, and is only read | room for this rank's block |
/// | reduce, all-reduce and the scans | the result replaces this rank's elements | this rank's elements, which are only read |
///
/// The `_varcount` forms take it too, and any other operation refuses it. Each rank chooses for
/// itself whether to pass it, except in an all-gather, an all-reduce or a scan, where all or none do.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # use guarded_mpi::mpi::collective::SystemOperation;
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// use guarded_mpi::{InPlace, detached};
///
/// let mut loads = guarded_vec![0.0; world.size() as usize];
/// loads[world.rank() as usize] = 2.5;
/// detached::iall_gather(InPlace, &mut loads, &world)?;
/// assert!(loads.iter().all(|&load| load == 2.5));
///
/// let mut counts = guarded_vec![1, 2];
/// detached::ireduce(InPlace, &mut counts, &world.process_at_rank(0), SystemOperation::sum())?;
/// assert_eq!(counts, [1, 2]);
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
#[derive(Debug, Clone, Copy)]
pub struct InPlace;

impl<T: Element> From<InPlace> for Input<'_, T> {
    #[inline]
    fn from(_: InPlace) -> Self {
        Self(Part::in_output::<T>(), PhantomData)
    }
}

impl<T> fmt::Debug for Input<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Input").field("count", &self.0.count()).finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for Output<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Output").field("count", &self.0.count()).finish_non_exhaustive()
    }
}

/// Staging memory for the elements of [`Input::packed`].
pub(crate) struct PackingRoom<T> {
    staging: Box<Staging>,
    start: *mut T,
    capacity: usize,
}

impl<T: Element> PackingRoom<T> {
    #[inline]
    pub(crate) fn reserve(capacity: usize) -> Result<Self> {
        let mut staging = Box::<Staging>::default();
        let bytes = capacity.saturating_mul(size_of::<T>()).min(isize::MAX as usize);
        let start = staging.reserve_to_send(bytes, Some(limit_for([bytes, 0])))?.cast();
        Ok(Self { staging, start, capacity })
    }

    #[inline]
    pub(crate) fn fill<'a>(self, pack: impl FnOnce(&mut Packer<'_, T>)) -> Input<'a, T> {
        let Self { mut staging, start, capacity } = self;
        let mut packer = Packer { start, capacity, len: 0, _staging: PhantomData };
        pack(&mut packer);
        staging.shrink(capacity * size_of::<T>(), packer.len * size_of::<T>());
        // SAFETY: the packer wrote that many. Its lifetime keeps it from being swapped for another.
        Input(unsafe { Part::packed::<T>(staging, packer.len) }, PhantomData)
    }
}

/// Where the closure of [`Input::packed`] puts the message. Going past the capacity panics.
#[derive(Debug)]
pub struct Packer<'a, T> {
    /// Staging memory for `capacity` elements, which may not be aligned. `len` are written.
    start: *mut T,
    capacity: usize,
    len: usize,
    /// Invariant, so that the packers of two calls are never of one type.
    _staging: PhantomData<fn(&'a ()) -> &'a ()>,
}

impl<T: Element> Packer<'_, T> {
    /// Appends an element.
    #[inline]
    #[track_caller]
    pub fn push(&mut self, element: T) {
        self.extend_from_slice(&[element]);
    }

    /// Appends the elements of a slice.
    #[inline]
    #[track_caller]
    pub fn extend_from_slice(&mut self, elements: &[T]) {
        let capacity = self.capacity;
        assert!(elements.len() <= capacity - self.len, "more than {capacity} elements were packed");
        // SAFETY: there is room, and bytes need no alignment.
        unsafe {
            let target = self.start.add(self.len).cast::<u8>();
            target.copy_from_nonoverlapping(elements.as_ptr().cast(), size_of_val(elements));
        }
        self.len += elements.len();
    }
}

impl<T: Element> Extend<T> for Packer<'_, T> {
    #[inline]
    fn extend<I: IntoIterator<Item = T>>(&mut self, elements: I) {
        elements.into_iter().for_each(|element| self.push(element));
    }
}
