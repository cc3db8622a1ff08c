//! Persistent sends and receives of parts, in the detached form.

#![expect(clippy::type_complexity, reason = "aliases would hide the signatures")]

use std::fmt;
use std::marker::PhantomData;

use mpi::Tag;
use mpi::traits::{Destination, Source};

use super::handle_kinds::{Receiving, Sending};
use super::ticket::Ticket;
use crate::calls::Route;
use crate::element::{Element, MessageType};
use crate::error::{BufferError, Result};
use crate::label::Call;
use crate::lease::{Input, Selection};
use crate::status::Status;
use crate::vec::{GuardedVec, PartIndex};

/// A part bound to a peer and a tag, ready to be started again and again.
///
/// `K` is [`Sending`] or [`Receiving`]. Unlike a [`Persistent`](crate::Persistent) it holds no
/// buffer. Each start borrows one, and acts as [`detached::isend`](crate::detached::isend) or
/// [`irecv`](crate::detached::irecv) does on that part of it. So one request serves both buffers
/// of a solver that swaps them. It can outlive its communicator, as a `Persistent` can.
///
/// # Examples
/// ```
/// # use guarded_mpi::{guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// # let me = world.this_process();
/// let mut values = guarded_vec![1, 2, 3, 0, 0];
/// let boundary = values.send_init_part(&[2, 0], &me, 0)?;
/// let ghosts = values.recv_init_part(3.., &me, 0)?;
/// for step in 1..=3 {
///     values[0] = step;
///     ghosts.start(&mut values)?;
///     boundary.start(&values)?;
///     assert_eq!(values[3..], [3, step]);
/// }
/// # Ok::<(), guarded_mpi::Error>(())
/// ```
pub struct PersistentPart<T, K> {
    /// Boxed, because MPI's handles differ in size between libraries.
    route: Box<Route>,
    selection: Selection<'static>,
    kind: PhantomData<(T, K)>,
}

impl<T: Element> GuardedVec<T> {
    /// Makes a [`PersistentPart`] that sends `part`. An open range ends at the present length.
    ///
    /// # Errors
    /// As for [`part`](Self::part) and [`send_init`](Self::send_init).
    pub fn send_init_part<'a>(
        &self,
        part: impl PartIndex<'a>,
        peer: &impl Destination,
        tag: Tag,
    ) -> Result<PersistentPart<T, Sending>> {
        Ok(PersistentPart::bind(&part.select(self.len())?, Route::to::<T>(peer, tag)?))
    }
}

impl<T: MessageType> GuardedVec<T> {
    /// Makes a [`PersistentPart`] that receives into `part`.
    ///
    /// # Errors
    /// As for [`part_mut`](Self::part_mut) and [`recv_init`](Self::recv_init).
    pub fn recv_init_part<'a>(
        &self,
        part: impl PartIndex<'a>,
        peer: &impl Source,
        tag: Tag,
    ) -> Result<PersistentPart<T, Receiving>> {
        Ok(PersistentPart::bind(&part.select(self.len())?, Route::from::<T>(peer, tag)?))
    }

    /// Starts each of `sends` and then each of `receives` on this buffer, and returns their
    /// tickets. So the sends carry the elements as they were, even those that are received into.
    ///
    /// # Errors
    /// If a part is out of bounds, nothing is started. After any other failure, the error holds
    /// the tickets of the requests before the one that failed, and those go on.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let mut ring = guarded_vec![0, 1, 2, 0];
    /// let sends = [ring.send_init_part(1..2, &me, 0)?, ring.send_init_part(2..3, &me, 1)?];
    /// let receives = [ring.recv_init_part(3.., &me, 0)?, ring.recv_init_part(..1, &me, 1)?];
    /// ring.start_parts(&sends, &receives)?;
    /// assert_eq!(ring, [2, 1, 2, 1]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[track_caller]
    pub fn start_parts(
        &mut self,
        sends: &[PersistentPart<T, Sending>],
        receives: &[PersistentPart<T, Receiving>],
    ) -> Result<(Vec<Ticket>, Vec<Ticket<Status>>), BufferError<(Vec<Ticket>, Vec<Ticket<Status>>)>>
    {
        let mut tickets = (Vec::with_capacity(sends.len()), Vec::with_capacity(receives.len()));
        match self.start_each(sends, receives, &mut tickets) {
            Ok(()) => Ok(tickets),
            Err(error) => Err(BufferError::new(error, tickets)),
        }
    }

    #[track_caller]
    fn start_each(
        &mut self,
        sends: &[PersistentPart<T, Sending>],
        receives: &[PersistentPart<T, Receiving>],
        (sending, receiving): &mut (Vec<Ticket>, Vec<Ticket<Status>>),
    ) -> Result<()> {
        sends.iter().try_for_each(|send| send.check_bounds(self))?;
        receives.iter().try_for_each(|receive| receive.check_bounds(self))?;
        for send in sends {
            sending.push(send.start(self)?);
        }
        for receive in receives {
            receiving.push(receive.start(self)?);
        }
        Ok(())
    }
}

impl<T: Element, K> PersistentPart<T, K> {
    fn bind(selection: &Selection<'_>, route: Route) -> Self {
        let route = Box::new(route.limited());
        Self { route, selection: selection.to_owned(), kind: PhantomData }
    }

    fn check_bounds(&self, buffer: &GuardedVec<T>) -> Result<()> {
        Selection::resolve(self.selection.hull(), buffer.len()).map(drop)
    }
}

impl<T: Element> PersistentPart<T, Sending> {
    /// Starts to send the part of `buffer`.
    ///
    /// # Errors
    /// If `buffer` is too short for the part, or as any send fails.
    #[track_caller]
    pub fn start(&self, buffer: &GuardedVec<T>) -> Result<Ticket> {
        self.check_bounds(buffer)?;
        self.start_from(buffer.input(self.selection.borrowed()))
    }

    /// Starts to send all of `input` in place of the part, to the same peer with the same tag.
    ///
    /// # Errors
    /// As any send fails.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{GuardedVec, Input, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// # let me = world.this_process();
    /// let request = GuardedVec::new().send_init_part(.., &me, 0)?;
    /// request.start_from(&[1, 2])?;
    /// request.start_from(Input::packed(3, |packer| packer.extend(3..6))?)?;
    /// assert_eq!(me.receive_vec::<i32>().0, [1, 2]);
    /// assert_eq!(me.receive_vec::<i32>().0, [3, 4, 5]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[track_caller]
    pub fn start_from<'a>(&self, input: impl Into<Input<'a, T>>) -> Result<Ticket> {
        self.route.send(Call::here("a persistent send"), input.into()).map(Ticket::new)
    }
}

impl<T: MessageType> PersistentPart<T, Receiving> {
    /// Starts to receive into the part of `buffer`.
    ///
    /// # Errors
    /// If `buffer` is too short for the part, the part names an element twice, or as any receive
    /// fails.
    #[track_caller]
    pub fn start(&self, buffer: &mut GuardedVec<T>) -> Result<Ticket<Status>> {
        self.check_bounds(buffer)?;
        let output = buffer.output(self.selection.borrowed());
        self.route.receive(Call::here("a persistent receive"), output).map(Ticket::receiving)
    }
}

impl<T, K> fmt::Debug for PersistentPart<T, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PersistentPart")
            .field("count", &self.selection.count())
            .finish_non_exhaustive()
    }
}
