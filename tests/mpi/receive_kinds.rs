//! Every way to start a receive behind one interface, so that a test can try them all.

use guarded_mpi::{BufferError, Status};

use crate::support::*;

/// What a buffer holds before its message arrives.
const UNTOUCHED: u8 = 0xee;
/// Bytes on each side of a range: more than a page, and off a page boundary.
const MARGIN: usize = 4096 + 24;

/// A source that may also be any rank, or the null peer.
#[derive(Clone, Copy)]
pub(crate) struct Sender<'a>(pub(crate) &'a SimpleCommunicator, pub(crate) Rank);

impl<'a> Sender<'a> {
    pub(crate) fn any(comm: &'a SimpleCommunicator) -> Self {
        Self(comm, comm.any_process().source_rank())
    }
}

impl AsCommunicator for Sender<'_> {
    type Out = SimpleCommunicator;

    fn as_communicator(&self) -> &SimpleCommunicator {
        self.0
    }
}

unsafe impl Source for Sender<'_> {
    fn source_rank(&self) -> Rank {
        self.1
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum ReceiveKind {
    Whole,
    SpareCapacity,
    InnerRange,
    FinalRange,
    Persistent,
    FromEach,
    #[cfg(feature = "ndarray")]
    Column,
}

pub(crate) const RECEIVE_KINDS: &[ReceiveKind] = &[
    ReceiveKind::Whole,
    ReceiveKind::SpareCapacity,
    ReceiveKind::InnerRange,
    ReceiveKind::FinalRange,
    ReceiveKind::Persistent,
    ReceiveKind::FromEach,
    #[cfg(feature = "ndarray")]
    ReceiveKind::Column,
];

type Arrival = Result<(Vec<u8>, Status), ErrorKind>;

/// A pending receive.
pub(crate) struct Posted(Box<dyn FnOnce() -> Arrival>);

impl Posted {
    fn new(wait: impl FnOnce() -> Arrival + 'static) -> Self {
        Self(Box::new(wait))
    }

    /// Returns the message, having checked that the rest of the buffer is untouched.
    pub(crate) fn wait(self) -> Arrival {
        self.0()
    }
}

fn kind_of<B>(failed: BufferError<B>) -> ErrorKind {
    failed.kind()
}

impl ReceiveKind {
    pub(crate) fn is_strided(self) -> bool {
        match self {
            #[cfg(feature = "ndarray")]
            Self::Column => true,
            _ => false,
        }
    }

    /// Starts a receive with room for `room` bytes.
    pub(crate) fn post(self, room: usize, sender: Sender<'_>, tag: Tag) -> Posted {
        let filled = |len| guarded_vec![UNTOUCHED; len];
        match self {
            Self::Whole => post_owned(filled(room), sender, tag),
            Self::SpareCapacity => post_owned(GuardedVec::with_capacity(room), sender, tag),
            Self::InnerRange => post_range(filled(MARGIN + room + MARGIN), room, sender, tag),
            Self::FinalRange => post_range(filled(MARGIN + room), room, sender, tag),
            Self::Persistent => {
                let started = filled(room).recv_init(&sender, tag).unwrap().start().unwrap();
                Posted::new(move || {
                    let (request, status) = started.wait().map_err(kind_of)?;
                    Ok((request[..status.count()].to_vec(), status))
                })
            }
            Self::FromEach => {
                let collecting = filled(room).irecv_from_each(&[sender], tag).unwrap();
                Posted::new(move || {
                    let (buffer, statuses) = collecting.wait().map_err(kind_of)?;
                    Ok((buffer[..statuses[0].count()].to_vec(), statuses[0]))
                })
            }
            #[cfg(feature = "ndarray")]
            Self::Column => post_column(filled(2 * room), sender, tag),
        }
    }
}

fn post_owned(buffer: GuardedVec<u8>, sender: Sender<'_>, tag: Tag) -> Posted {
    let receiving = buffer.irecv(&sender, tag).unwrap();
    Posted::new(move || {
        let (buffer, status) = receiving.wait().map_err(kind_of)?;
        Ok((buffer.to_vec(), status))
    })
}

fn post_range(mut buffer: GuardedVec<u8>, room: usize, sender: Sender<'_>, tag: Tag) -> Posted {
    let end = MARGIN + room;
    let ticket = buffer.irecv_range(MARGIN..end, &sender, tag).unwrap();
    Posted::new(move || {
        let result = ticket.wait();
        assert_filled(&buffer[..MARGIN], MARGIN, UNTOUCHED);
        assert_filled(&buffer[end..], buffer.len() - end, UNTOUCHED);
        let status = result.map_err(|error| error.kind())?;
        Ok((buffer[MARGIN..][..status.count()].to_vec(), status))
    })
}

#[cfg(feature = "ndarray")]
fn post_column(mut grid: GuardedVec<u8>, sender: Sender<'_>, tag: Tag) -> Posted {
    let first_column = guarded_mpi::ndarray::s![.., 0];
    let ticket = grid.irecv_part((grid.len() / 2, 2), first_column, &sender, tag).unwrap();
    Posted::new(move || {
        let result = ticket.wait();
        let (rows, _) = grid.as_chunks::<2>();
        assert!(rows.iter().all(|row| row[1] == UNTOUCHED));
        let status = result.map_err(|error| error.kind())?;
        Ok((rows[..status.count()].iter().map(|row| row[0]).collect(), status))
    })
}
