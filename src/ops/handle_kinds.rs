//! The kinds of [`InFlight`](crate::InFlight) handle: what each holds, and what `wait` returns.

use std::marker::PhantomData;

use crate::element::Element;
use crate::progress::Outcome;
use crate::status::Status;
use crate::vec::GuardedVec;

/// The second parameter of [`InFlight`](crate::InFlight). Only this crate implements it.
#[expect(private_bounds, reason = "sealed")]
pub trait Kind: Finish + Sized + 'static {
    /// What the handle holds, and what an error gives back.
    type Buffers<T: Element>;
    /// What the operation returns.
    type Output<T: Element>;
}

pub(crate) trait Finish {
    /// Whether a receive of this kind has its buffer's capacity for room.
    const FILLS_CAPACITY: bool = false;

    /// # Safety
    /// `outcome` must be that of the operation that was started on `buffers`.
    unsafe fn output<T: Element>(buffers: Self::Buffers<T>, outcome: Outcome) -> Self::Output<T>
    where
        Self: Kind;

    /// The buffers in an output, and the status of its first message.
    fn split<T: Element>(output: Self::Output<T>) -> (Self::Buffers<T>, Option<Status>)
    where
        Self: Kind;

    /// The buffer that the operation may use without a claim, or without the hints showing one.
    fn at_stake<T: Element>(buffers: &mut Self::Buffers<T>) -> &mut GuardedVec<T>
    where
        Self: Kind;
}

macro_rules! kinds {
    ($($kind:ty: $holds:ty => $output:ty {
        output: |$buffers:ident, $outcome:pat_param| $finish:expr,
        split: |$whole:pat_param| $split:expr,
        $(at_stake: $field:tt,)?
        $(fills_capacity: $fills:literal,)?
    })*) => {$(
        impl Kind for $kind {
            type Buffers<T: Element> = $holds;
            type Output<T: Element> = $output;
        }

        impl Finish for $kind {
            $(const FILLS_CAPACITY: bool = $fills;)?

            #[inline(always)]
            unsafe fn output<T: Element>($buffers: $holds, $outcome: Outcome) -> $output {
                $finish
            }

            fn split<T: Element>($whole: $output) -> ($holds, Option<Status>) {
                $split
            }

            fn at_stake<T: Element>(buffers: &mut $holds) -> &mut GuardedVec<T> {
                &mut (*buffers)$(.$field)?
            }
        }
    )*};
}

/// A send. The handle derefs to `&[T]`, and `wait` returns the buffer.
#[derive(Debug)]
pub enum Sending {}

/// A receive. `wait` returns the buffer, at the length that arrived, and the [`Status`].
#[derive(Debug)]
pub enum Receiving {}

/// A send or a receive, so that one collection can hold both. Make one with `into`.
/// `wait` returns the buffer and, for a receive, the [`Status`].
#[derive(Debug)]
pub enum Either {}

/// A receive from several peers. `wait` returns the buffer, and a [`Status`] for each in order.
#[derive(Debug)]
pub enum Collecting {}

/// A collective on one buffer. `wait` returns it.
#[derive(Debug)]
pub enum Updating {}

/// A collective from one buffer into another. `wait` returns `(send, receive)`.
#[derive(Debug)]
pub enum Exchanging {}

/// A started [`Persistent`](crate::Persistent) request. `wait` returns it and, for a receive, the [`Status`].
#[derive(Debug)]
pub struct Started<K>(PhantomData<K>);

/// An operation of kind `K` that holds a [`GuardedArray`](crate::GuardedArray) of dimension `D` for each buffer. `wait`
/// returns what it does for `K`, with the shapes.
#[cfg(feature = "ndarray")]
#[derive(Debug)]
pub struct Shaped<K, D>(PhantomData<(K, D)>);

kinds! {
    Sending: GuardedVec<T> => GuardedVec<T> {
        output: |buffer, _| refreshed(buffer),
        split: |buffer| (buffer, None),
    }
    Receiving: GuardedVec<T> => (GuardedVec<T>, Status) {
        output: |buffer, outcome| {
            let (status, len) = outcome.status_and_len().expect("a receive has a status");
            // SAFETY: the caller's promise.
            (unsafe { received(buffer, len) }, status)
        },
        split: |(buffer, status)| (buffer, Some(status)),
        fills_capacity: true,
    }
    Either: GuardedVec<T> => (GuardedVec<T>, Option<Status>) {
        output: |buffer, outcome| match outcome.status_and_len() {
            // SAFETY: the caller's promise; only a receive has a status.
            Some((status, len)) => (unsafe { received(buffer, len) }, Some(status)),
            None => (refreshed(buffer), None),
        },
        split: |output| output,
        fills_capacity: true,
    }
    Collecting: GuardedVec<T> => (GuardedVec<T>, Vec<Status>) {
        output: |buffer, outcome| (refreshed(buffer), outcome.statuses().to_vec()),
        split: |(buffer, statuses)| (buffer, statuses.first().copied()),
    }
    Updating: GuardedVec<T> => GuardedVec<T> {
        output: |buffer, _| refreshed(buffer),
        split: |buffer| (buffer, None),
    }
    Exchanging: (GuardedVec<T>, GuardedVec<T>) => (GuardedVec<T>, GuardedVec<T>) {
        output: |buffers, _| (refreshed(buffers.0), refreshed(buffers.1)),
        split: |buffers| (buffers, None),
        at_stake: 1,
    }
}

#[inline(always)]
fn refreshed<T: Element>(mut buffer: GuardedVec<T>) -> GuardedVec<T> {
    buffer.refresh();
    buffer
}

/// # Safety
/// A receive into `buffer` must be complete, and have left its first `len` elements initialized.
#[inline(always)]
pub(super) unsafe fn received<T: Element>(mut buffer: GuardedVec<T>, len: usize) -> GuardedVec<T> {
    // SAFETY: the caller's promise.
    unsafe { buffer.set_received_len(len) };
    buffer
}
