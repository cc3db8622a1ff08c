//! What an operation that succeeded has to show.

use std::mem::MaybeUninit;

use crate::element::MessageType;
use crate::failure::Failure;
use crate::status::Status;

pub(super) type Ending = Result<Outcome, Failure>;

#[derive(Debug, Default)]
pub(crate) enum Outcome {
    #[default]
    Nothing,
    Received(Status),
    /// The message went after this many elements of its buffer.
    Appended(Status, usize),
    /// In the order of the messages.
    ReceivedMany(Vec<Status>),
    /// The bytes of an element that was no buffer's, whose gaps are zeroes.
    Value(Box<[MaybeUninit<u8>]>),
}

impl From<Option<Status>> for Outcome {
    #[inline(always)]
    fn from(status: Option<Status>) -> Self {
        status.map_or(Self::Nothing, Self::Received)
    }
}

impl Outcome {
    #[inline]
    pub(super) fn push(&mut self, status: Status) {
        match self {
            Self::Received(first) => *self = Self::ReceivedMany(vec![*first, status]),
            Self::ReceivedMany(statuses) => statuses.push(status),
            _ => *self = Self::Received(status),
        }
    }

    /// One for each message that was received.
    #[inline]
    pub(crate) fn statuses(&self) -> &[Status] {
        match self {
            Self::Received(status) | Self::Appended(status, _) => std::slice::from_ref(status),
            Self::ReceivedMany(statuses) => statuses,
            Self::Nothing | Self::Value(_) => &[],
        }
    }

    /// The status of the first message, unless none was received.
    #[inline]
    pub(crate) fn status(&self) -> Option<Status> {
        self.statuses().first().copied()
    }

    /// The status of a receive into a whole buffer, and the length that this has now.
    #[inline]
    pub(crate) fn status_and_len(&self) -> Option<(Status, usize)> {
        match *self {
            Self::Appended(status, start) => Some((status, start + status.count)),
            _ => self.status().map(|status| (status, status.count)),
        }
    }

    /// # Safety
    /// A value must have come from an operation on elements of type `T`.
    pub(crate) unsafe fn value<T: MessageType>(&self) -> Option<T> {
        let Self::Value(bytes) = self else { return None };
        assert_eq!(bytes.len(), size_of::<T>());
        // SAFETY: the output made the bytes valid before they were copied here.
        Some(unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
    }
}
