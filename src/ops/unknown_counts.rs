//! Collectives whose receivers do not know the counts: those go first, and size the output.

use mpi::Rank;
use mpi::traits::{Communicator, Root};

use crate::calls::{Collective, Counts};
use crate::element::{Element, MessageType, blank};
use crate::error::{Result, ensure};
use crate::lease::{Input, Output};
use crate::progress::Handle;
use crate::vec::GuardedVec;

/// Collectives that make their own output, as [`recv`](Self::recv) does. Each waits, and returns
/// the ranks' elements end to end, with how many came from each.
///
/// The input is any [part](crate::detached#parts). Every rank makes the same call, which matches no
/// other. They fail as the [detached](crate::detached#errors) collectives do, or if there is no
/// memory for the output. The other ranks may then wait for good, so end the job.
impl<T: Element> GuardedVec<T> {
    /// Joins the ranks' inputs, of any lengths, on the root. The others get two empty lists.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{GuardedVec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let (all, counts) = GuardedVec::gather(&[7, 8], &world.process_at_rank(0))?;
    /// assert_eq!(all, [7, 8]);
    /// assert_eq!(counts, [2]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[track_caller]
    pub fn gather<'i>(
        input: impl Into<Input<'i, T>>,
        root: &impl Root,
    ) -> Result<(Self, Vec<usize>)>
    where
        T: MessageType,
    {
        Self::gather_as("gather", input.into(), root.as_communicator(), Some(root.root_rank()))
    }

    /// Joins the ranks' inputs, of any lengths, on every rank.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{GuardedVec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let (all, _counts) = GuardedVec::all_gather(&[7, 8], &world)?;
    /// assert_eq!(all, [7, 8]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[track_caller]
    pub fn all_gather<'i>(
        input: impl Into<Input<'i, T>>,
        comm: &(impl Communicator + ?Sized),
    ) -> Result<(Self, Vec<usize>)>
    where
        T: MessageType,
    {
        Self::gather_as("all_gather", input.into(), comm, None)
    }

    /// To the root if there is one, or else to all.
    #[track_caller]
    pub(super) fn gather_as(
        name: &'static str,
        mut input: Input<'_, T>,
        comm: &(impl Communicator + ?Sized),
        root: Option<Rank>,
    ) -> Result<(Self, Vec<usize>)>
    where
        T: MessageType,
    {
        input.part().refuse_in_place()?;
        let room = Room::gather(Collective::among(name, comm)?.with_root(root)?, input.count())?;
        let collective = Collective::among(name, comm)?.with_root(root)?;
        room.fill(|output| collective.gather(input, output, Counts::Variable))
    }

    /// Sends each rank its block of a [divided](crate::detached#variable-counts) input, and joins
    /// those that arrive.
    ///
    /// # Examples
    /// ```
    /// # use guarded_mpi::{GuardedVec, guarded_vec, mpi::traits::*};
    /// # let universe = guarded_mpi::initialize()?;
    /// # let world = universe.world();
    /// let leaving = guarded_vec![7, 8, 9];
    /// let (arrived, counts) = GuardedVec::all_to_all(leaving.part(1..)?.split(&[2])?, &world)?;
    /// assert_eq!(arrived, [8, 9]);
    /// assert_eq!(counts, [2]);
    /// # Ok::<(), guarded_mpi::Error>(())
    /// ```
    #[track_caller]
    pub fn all_to_all<'i>(
        input: impl Into<Input<'i, T>>,
        comm: &(impl Communicator + ?Sized),
    ) -> Result<(Self, Vec<usize>)>
    where
        T: MessageType,
    {
        let mut input = input.into();
        let room = Room::all_to_all(Collective::among("all_to_all", comm)?, &mut input)?;
        let collective = Collective::among("all_to_all", comm)?;
        room.fill(|output| collective.all_to_all_varcount(input, output))
    }
}

/// An empty buffer whose capacity is the sum of `counts`.
///
/// The ranks tell each other lengths in bytes, so that one which has inferred another element type
/// cannot leave some of the room unwritten.
struct Room<T> {
    buffer: GuardedVec<T>,
    counts: Vec<usize>,
    has_gaps: bool,
}

impl<T: MessageType> Room<T> {
    fn gather(collective: Collective<'_>, count: usize) -> Result<Self> {
        let senders = if collective.is_root() { collective.size() } else { 0 };
        let (has_gaps, mut lengths) = (collective.has_gaps::<T>()?, GuardedVec::zeroed(senders));
        let own = [count.saturating_mul(size_of::<T>())];
        collective.gather((&own).into(), (&mut lengths).into(), Counts::Equal)?.wait()?;
        Self::new(&lengths, has_gaps)
    }

    fn all_to_all(collective: Collective<'_>, input: &mut Input<'_, T>) -> Result<Self> {
        let mut own = collective.counts_of(input)?;
        own.iter_mut().for_each(|count| *count *= size_of::<T>());
        let (has_gaps, mut lengths) = (collective.has_gaps::<T>()?, GuardedVec::zeroed(own.len()));
        collective.all_to_all((&own).into(), (&mut lengths).into())?.wait()?;
        Self::new(&lengths, has_gaps)
    }

    fn new(lengths: &[usize], has_gaps: bool) -> Result<Self> {
        for (rank, bytes) in lengths.iter().enumerate() {
            ensure!(
                bytes.is_multiple_of(size_of::<T>()),
                InvalidLength,
                "rank {rank} sends {bytes} bytes, which is no whole number of {}",
                std::any::type_name::<T>()
            );
        }
        let counts: Vec<usize> = lengths.iter().map(|bytes| bytes / size_of::<T>()).collect();
        let total = counts.iter().fold(0, |sum, count| count.saturating_add(sum));
        Ok(Self { buffer: GuardedVec::try_with_capacity(total)?, counts, has_gaps })
    }

    /// `start` must start a collective that writes all of its output.
    fn fill(
        self,
        start: impl FnOnce(Output<'_, T>) -> Result<Handle>,
    ) -> Result<(GuardedVec<T>, Vec<usize>)> {
        let Self { mut buffer, counts, has_gaps } = self;
        let total = buffer.capacity();
        if has_gaps {
            // They must not show what the memory held before.
            buffer.resize(total, blank());
        } else {
            // SAFETY: the collective writes them all, or the buffer is not returned. Until then
            // they are at most copied as bytes.
            unsafe { buffer.set_received_len(total) };
        }
        start(Output::from(&mut buffer).split(&counts)?)?.wait()?;
        buffer.refresh();
        Ok((buffer, counts))
    }
}
