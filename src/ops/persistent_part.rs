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
use crate::error::{BufferError, Result, ensure};
use crate::label::Call;
use crate::lease::{Input, Selection};
use crate::status::Status;
use crate::vec::{GuardedVec, PartIndex};

/// A part bound to a peer and a tag, ready to be started again and again.
///
/// `K` is [`Sending`] or [`Receiving`]. Unlike a [`Persistent`](crate::Persistent) it holds no
/// buffer. Each start borrows one, and acts as [`detached::isend`](crate::detached::isend) or
/// [`irecv`](crate::detached::irecv) does on that part of it. So one request serves both buffers
/// of a solver that swaps them. It can outlive its communicator, as a `Persistent` can. `B` is what
/// it borrows: a `GuardedVec`, or a `GuardedArray` of the shape and order that it was made for.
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
pub struct PersistentPart<T, K, B = GuardedVec<T>> {
    /// Boxed, because MPI's handles differ in size between libraries.
    route: Box<Route>,
    selection: Selection<'static>,
    /// As [`Whole::arrangement`] gives it.
    arrangement: (Box<[usize]>, bool),
    kind: PhantomData<(T, K, fn() -> B)>,
}

/// What a request names a part of.
pub(super) trait Whole<T> {
    fn elements(&self) -> &GuardedVec<T>;

    /// The caller must leave their number as it is.
    fn elements_mut(&mut self) -> &mut GuardedVec<T>;

    /// The shape of an array, and whether it is in Fortran's order.
    fn arrangement(&self) -> (&[usize], bool) {
        (&[], false)
    }
}

impl<T> Whole<T> for GuardedVec<T> {
    fn elements(&self) -> &Self {
        self
    }

    fn elements_mut(&mut self) -> &mut Self {
        self
    }
}

/// The tickets of some sends, and of some receives.
pub(super) type Tickets = (Vec<Ticket>, Vec<Ticket<Status>>);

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
        Ok(PersistentPart::bind(self, &part.select(self.len())?, Route::to::<T>(peer, tag)?))
    }
}

impl<T: Element> GuardedVec<T> {
    /// Makes a [`PersistentPart`] that receives into `part`.
    ///
    /// # Errors
    /// As for [`part_mut`](Self::part_mut) and [`recv_init`](Self::recv_init).
    pub fn recv_init_part<'a>(
        &self,
        part: impl PartIndex<'a>,
        peer: &impl Source,
        tag: Tag,
    ) -> Result<PersistentPart<T, Receiving>>
    where
        T: MessageType,
    {
        Ok(PersistentPart::bind(self, &part.select(self.len())?, Route::from::<T>(peer, tag)?))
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
    where
        T: MessageType,
    {
        start_all(self, sends, receives)
    }
}

#[track_caller]
pub(super) fn start_all<T: MessageType, B: Whole<T>>(
    whole: &mut B,
    sends: &[PersistentPart<T, Sending, B>],
    receives: &[PersistentPart<T, Receiving, B>],
) -> Result<Tickets, BufferError<Tickets>> {
    let mut tickets = (Vec::with_capacity(sends.len()), Vec::with_capacity(receives.len()));
    match start_each(whole, sends, receives, &mut tickets) {
        Ok(()) => Ok(tickets),
        Err(error) => Err(BufferError::new(error, tickets)),
    }
}

#[track_caller]
fn start_each<T: MessageType, B: Whole<T>>(
    whole: &mut B,
    sends: &[PersistentPart<T, Sending, B>],
    receives: &[PersistentPart<T, Receiving, B>],
    (sending, receiving): &mut Tickets,
) -> Result<()> {
    sends.iter().try_for_each(|send| send.check_fit(whole))?;
    receives.iter().try_for_each(|receive| receive.check_fit(whole))?;
    for send in sends {
        sending.push(send.start(whole)?);
    }
    for receive in receives {
        receiving.push(receive.start(whole)?);
    }
    Ok(())
}

#[expect(private_bounds, reason = "sealed")]
impl<T: Element, K, B: Whole<T>> PersistentPart<T, K, B> {
    pub(super) fn bind(whole: &B, selection: &Selection<'_>, route: Route) -> Self {
        let (route, (shape, is_column_major)) = (Box::new(route.limited()), whole.arrangement());
        let arrangement = (shape.into(), is_column_major);
        Self { route, selection: selection.to_owned(), arrangement, kind: PhantomData }
    }

    fn check_fit(&self, whole: &B) -> Result<()> {
        let (made_for, given) = ((&*self.arrangement.0, self.arrangement.1), whole.arrangement());
        let describe = |(shape, is_column_major): (&[usize], bool)| {
            format!("{shape:?} in {} order", if is_column_major { "Fortran's" } else { "C's" })
        };
        ensure!(
            made_for == given,
            InvalidLength,
            "the request is for an array of shape {}, not {}",
            describe(made_for),
            describe(given)
        );
        Selection::resolve(self.selection.hull(), whole.elements().len()).map(drop)
    }
}

#[expect(private_bounds, reason = "sealed")]
impl<T: Element, B: Whole<T>> PersistentPart<T, Sending, B> {
    /// Starts to send the part of `buffer`.
    ///
    /// # Errors
    /// If `buffer` is too short for the part or has another shape, or as any send fails.
    #[track_caller]
    pub fn start(&self, buffer: &B) -> Result<Ticket> {
        self.check_fit(buffer)?;
        self.start_from(buffer.elements().input(self.selection.borrowed()))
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

#[expect(private_bounds, reason = "sealed")]
impl<T: MessageType, B: Whole<T>> PersistentPart<T, Receiving, B> {
    /// Starts to receive into the part of `buffer`.
    ///
    /// # Errors
    /// If `buffer` is too short for the part or has another shape, the part names an element twice, or as any receive
    /// fails.
    #[track_caller]
    pub fn start(&self, buffer: &mut B) -> Result<Ticket<Status>> {
        self.check_fit(buffer)?;
        let output = buffer.elements_mut().output(self.selection.borrowed());
        self.route.receive(Call::here("a persistent receive"), output).map(Ticket::receiving)
    }
}

impl<T, K, B> fmt::Debug for PersistentPart<T, K, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PersistentPart")
            .field("count", &self.selection.count())
            .finish_non_exhaustive()
    }
}
