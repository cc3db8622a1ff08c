//! What every collective shares: its communicator, its root, and the way in which it starts.

use std::any::Any;
use std::cell::Cell;
use std::ffi::{c_int, c_void};

use mpi::Rank;
use mpi::ffi::{self, MPI_Comm, MPI_Datatype, MPI_Request};
use mpi::traits::{Communicator, Root};

use super::blocks::Blocks;
use super::pairwise::{Listed, Pairwise, Partners, Side};
use super::shape;
use crate::check::{self, Shape};
use crate::element::Element;
use crate::error::{Result, ensure};
use crate::label::{Call, Label, Peers};
use crate::lease::{BriefInput, BriefOutput, Input, Part};
use crate::progress::{Family, Handle, Launch, Plan, enter, launch, launch_brief};
use crate::wire::{Comm, Layout, Neighbourhood, Permit, Slab};

/// A collective that is about to start on a communicator, which it borrows.
pub(crate) struct Collective<'c> {
    permit: Permit,
    call: Call,
    comm: Comm,
    root: Option<Rank>,
    is_reduction: bool,
    /// While the check is on, from `describe` until the request is made.
    shape: Cell<Option<Box<Shape>>>,
    _borrow: std::marker::PhantomData<&'c ()>,
}

/// What an operation reads and writes on this rank.
#[derive(Default)]
pub(super) struct Sides<'p, 'i, 'o> {
    pub(super) input: Option<&'p mut Part<'i>>,
    pub(super) output: Option<&'p mut Part<'o>>,
    pub(super) blocks: Option<Division>,
    pub(super) movement: Movement,
    /// It must outlive the operation.
    pub(super) kept: Option<Box<dyn Any + Send>>,
}

/// What decides whether a call can take a sub-block in place.
#[derive(Clone, Copy, Default)]
pub(super) struct Movement {
    /// The elements in each block of a side that has no counts.
    count: usize,
    /// MPI may send from the output.
    forwards: bool,
    is_among_neighbours: bool,
}

/// What the counts and displacements of a side are in: elements, or the slabs of a sub-block.
#[derive(Clone, Copy)]
pub(super) struct Unit {
    pub(super) datatype: MPI_Datatype,
    slab: Option<c_int>,
}

impl Unit {
    #[inline(always)]
    fn new(slab: Option<&Slab<'_>>, element: MPI_Datatype) -> Self {
        let datatype = slab.map_or(element, Slab::datatype);
        Self { datatype, slab: slab.map(|slab| slab.elements() as c_int) }
    }

    /// How many make a block of `elements`.
    #[inline(always)]
    pub(super) fn count(self, elements: c_int) -> c_int {
        self.slab.map_or(elements, |slab| elements / slab)
    }
}

/// How the sides of a variable-count collective are divided.
pub(super) struct Division {
    /// For the input and the output. A side that is not divided has no blocks.
    pub(super) blocks: [Blocks; 2],
    /// How many of the datatype make an element.
    pub(super) units: usize,
    /// Whether the call takes displacements for each side.
    pub(super) takes_displacements: [bool; 2],
}

/// What the MPI call is given.
pub(super) struct Arguments {
    pub(super) send: *mut c_void,
    pub(super) receive: *mut c_void,
    pub(super) sent: Unit,
    /// For the output, in a call that may send from there.
    pub(super) forwarded: Unit,
    /// For the output, in a call that never does.
    pub(super) received: Unit,
    pub(super) send_counts: *const c_int,
    pub(super) send_starts: *const c_int,
    pub(super) receive_counts: *const c_int,
    pub(super) receive_starts: *const c_int,
    pub(super) root: Rank,
    pub(super) comm: MPI_Comm,
    pub(super) request: *mut MPI_Request,
}

impl<'c> Collective<'c> {
    #[inline(always)]
    #[track_caller]
    pub(crate) fn rooted(name: &'static str, root: &'c impl Root) -> Result<Self> {
        Self::among(name, root.as_communicator())?.with_root(Some(root.root_rank()))
    }

    #[inline(always)]
    pub(crate) fn with_root(self, root: Option<Rank>) -> Result<Self> {
        root.iter().try_for_each(|root| self.comm.check_rank(&self.permit, *root))?;
        Ok(Self { root, ..self })
    }

    #[inline(always)]
    #[track_caller]
    pub(crate) fn among(
        name: &'static str,
        comm: &'c (impl Communicator + ?Sized),
    ) -> Result<Self> {
        let (call, permit) = (Call::here(name), enter()?);
        let comm = Comm::of(&permit, comm)?;
        ensure!(!comm.is_inter(), Unsupported, "{name} is not available on an inter-communicator");
        Ok(Self {
            permit,
            call,
            comm,
            root: None,
            is_reduction: false,
            shape: Cell::new(None),
            _borrow: std::marker::PhantomData,
        })
    }

    #[inline(always)]
    pub(super) fn reducing(self) -> Self {
        Self { is_reduction: true, ..self }
    }

    /// Tells the check what the ranks must agree on. Every collective does, before `start`.
    #[inline(always)]
    pub(super) fn describe(&self, shape: impl FnOnce() -> Shape) {
        if check::is_on() {
            std::hint::cold_path();
            self.shape.set(Some(Box::new(shape())));
        }
    }

    /// The root, or without one, every rank.
    pub(super) fn roots(&self) -> std::ops::Range<usize> {
        self.root.map_or(0..self.size(), |root| root as usize..root as usize + 1)
    }

    pub(super) fn permit(&self) -> &Permit {
        &self.permit
    }

    pub(super) fn name(&self) -> &'static str {
        self.call.name
    }

    #[inline]
    pub(crate) fn rank(&self) -> usize {
        self.comm.place(&self.permit).0 as usize
    }

    #[inline]
    pub(crate) fn size(&self) -> usize {
        self.comm.place(&self.permit).1 as usize
    }

    pub(crate) fn neighbourhood(&self) -> Result<Neighbourhood> {
        self.comm.neighbourhood(&self.permit)
    }

    /// Whether MPI leaves out some bytes of a `T`. It fails if `T` cannot be sent.
    pub(crate) fn has_gaps<T: Element>(&self) -> Result<bool> {
        Layout::of::<T>(&self.permit).map(|layout| !layout.gaps().is_empty())
    }

    /// How many elements of `input` each rank gets in a variable-count collective.
    pub(crate) fn counts_of<T: Element>(&self, input: &mut Input<'_, T>) -> Result<Vec<usize>> {
        let blocks = Blocks::of("send", input.part(), self.size())?;
        Ok((0..blocks.peers()).map(|rank| blocks.count(rank)).collect())
    }

    pub(super) fn has_root(&self) -> bool {
        self.root.is_some()
    }

    /// Without a root, every rank plays its part.
    #[inline]
    pub(crate) fn is_root(&self) -> bool {
        self.root.is_none_or(|root| root as usize == self.rank())
    }

    /// # Safety
    /// The sides must hold elements of `T`. `call` must start one collective, and their lengths
    /// must keep it inside them.
    #[inline(always)]
    pub(super) unsafe fn start<T: Element>(
        self,
        sides: Sides<'_, '_, '_>,
        call: impl FnOnce(Arguments) -> c_int,
    ) -> Result<Handle> {
        let (layout, mut call) = (Layout::of::<T>(&self.permit)?, Some(call));
        let mut call_once = |arguments| call.take().expect("it is called once")(arguments);
        // SAFETY: the caller's promise.
        unsafe {
            match sides.brief().filter(|_| layout.is_dense() && !self.comm.needs_anchor()) {
                Some((input, output)) => self.start_brief(layout, input, output, &mut call_once),
                None => {
                    let Sides { input, output, blocks, movement, kept } = sides;
                    let (mut input, mut output) = (input.map(Part::take), output.map(Part::take));
                    let (input, output) = (input.as_mut(), output.as_mut());
                    self.start_with(
                        layout,
                        Sides { input, output, blocks, movement, kept },
                        &mut call_once,
                    )
                }
            }
        }
    }

    #[inline(always)]
    fn plan(&self, layout: &'static Layout, takes_displacements: [bool; 2]) -> Plan {
        let label = Label { call: self.call, peers: self.root.map_or(Peers::All, Peers::Root) };
        Plan {
            label,
            family: Family::Collective,
            layout,
            takes_displacements,
            blocks: [0; 2],
            is_reduction: self.is_reduction,
            is_limited: true,
        }
    }

    /// # Safety
    /// As for `start`, with the layout of `T`, which must be dense.
    unsafe fn start_brief(
        &self,
        layout: &'static Layout,
        input: Option<BriefInput<'_>>,
        output: Option<BriefOutput<'_>>,
        call: &mut dyn FnMut(Arguments) -> c_int,
    ) -> Result<Handle> {
        // SAFETY: the caller's promise.
        unsafe {
            launch_brief(&self.permit, &self.plan(layout, [false; 2]), input, output, |launch| {
                self.request(launch, [std::ptr::null(); 4], [None; 2], call)
            })
        }
    }

    /// # Safety
    /// As for `start`, with the layout of `T`.
    unsafe fn start_with(
        &self,
        layout: &'static Layout,
        sides: Sides<'_, '_, '_>,
        call: &mut dyn FnMut(Arguments) -> c_int,
    ) -> Result<Handle> {
        let block_lens = if self.is_reduction { [0; 2] } else { sides.block_lens(layout) };
        let partners = self.partners(&sides)?;
        let Sides { mut input, mut output, blocks, kept, .. } = sides;
        let plan =
            self.plan(layout, blocks.as_ref().map_or([false; 2], |it| it.takes_displacements));
        let plan = Plan { blocks: block_lens, ..plan };
        let lists =
            Side::both(input.as_deref_mut(), output.as_deref_mut(), &plan, partners.is_some());
        launch(&self.permit, &plan, input, output, |launch| {
            if let Some(anchor) = self.comm.anchor(launch.permit())? {
                launch.keep(Box::new(anchor));
            }
            kept.into_iter().for_each(|value| launch.keep(value));
            let are_packed = launch.are_packed();
            let listed = [0, 1].map(|at| lists[at].listed.as_ref().filter(|_| !are_packed[at]));
            if let (Some(partners), Some(division)) = (&partners, &blocks)
                && listed.iter().any(|it| matches!(it, Some(Listed::Unlike)))
            {
                let least = self.longest_list_of_peers();
                let pairwise = Pairwise::new(launch, &lists, &division.blocks, partners, least)?;
                // SAFETY: the caller's promise, and the blocks are those of its own call.
                return unsafe {
                    self.request(launch, [std::ptr::null(); 4], [None; 2], &mut |a| {
                        pairwise.start([a.send, a.receive], a.comm, a.request)
                    })
                };
            }
            let (mut input_slab, mut output_slab) = (launch.input_slab()?, launch.output_slab()?);
            // Slabs are counted in the order of the message, wherever they lie.
            let mut is_input_in_order = are_packed[0] || input_slab.is_some();
            let mut is_output_in_order = are_packed[1] || output_slab.is_some();
            if let Some(Listed::Alike { rows, is_regular }) = listed[0] {
                input_slab = Some(Slab::to_send(launch.permit(), layout, rows)?);
                is_input_in_order = *is_regular;
            }
            if let Some(Listed::Alike { rows, is_regular }) = listed[1] {
                output_slab = Some(Slab::to_receive(launch.permit(), layout, rows)?);
                is_output_in_order = *is_regular;
            }
            if input_slab.is_some() || output_slab.is_some() {
                input_slab = Some(Slab::beside_another(launch.permit(), layout, input_slab)?);
            }
            let slabs = [input_slab.as_ref(), output_slab.as_ref()];
            let arrays = match &blocks {
                Some(Division { blocks: [sent, received], units, .. }) => {
                    let arrays = sent
                        .arrays(is_input_in_order, *units, slabs[0])
                        .chain(received.arrays(is_output_in_order, *units, slabs[1]));
                    let (first, skip) = (launch.keep_arrays(arrays), 2 * sent.peers());
                    [0, sent.peers(), skip, skip + received.peers()]
                        .map(|at| first.wrapping_add(at))
                }
                None => [std::ptr::null(); 4],
            };
            // SAFETY: the caller's promise, and the operation keeps the arrays.
            unsafe { self.request(launch, arrays, slabs, call) }
        })
    }

    /// Who exchanges the blocks, if a side is a large list and may have a datatype for each.
    fn partners(&self, sides: &Sides<'_, '_, '_>) -> Result<Option<Partners>> {
        let (Some(input), Some(output), Some(division)) =
            (&sides.input, &sides.output, &sides.blocks)
        else {
            return Ok(None);
        };
        if self.is_reduction || input.large_list().or(output.large_list()).is_none() {
            return Ok(None);
        }
        let partners = match sides.movement.is_among_neighbours {
            true => {
                let neighbourhood = self.neighbourhood()?;
                if !neighbourhood.matches_alike_with_datatypes(&self.permit)? {
                    return Ok(None);
                }
                Partners::Neighbours(neighbourhood.destinations.len())
            }
            false => Partners::Ranks(self.roots(), self.size()),
        };
        Ok(partners.can_go_pairwise(&division.blocks).then_some(partners))
    }

    /// Open MPI 4.1 reads a datatype for each neighbour where it should for each rank.
    fn longest_list_of_peers(&self) -> usize {
        let neighbours = |it: Neighbourhood| it.sources.len().max(it.destinations.len());
        self.neighbourhood().map_or(0, neighbours).max(self.size())
    }

    /// # Safety
    /// As for `start`. The operation must keep the arrays, and whatever keeps the communicator.
    #[inline(always)]
    unsafe fn request(
        &self,
        launch: &mut Launch<'_>,
        [send_counts, send_starts, receive_counts, receive_starts]: [*const c_int; 4],
        [input_slab, output_slab]: [Option<&Slab<'_>>; 2],
        call: &mut dyn FnMut(Arguments) -> c_int,
    ) -> Result<()> {
        if let Some(watch) = launch.watch() {
            let shape = self.shape.take().expect("every collective describes itself");
            watch.agree(&self.permit, &self.comm, *shape)?;
        }
        let (send, receive) = (launch.input(), launch.output());
        let (datatype, root) = (launch.layout().datatype(), self.root.unwrap_or(0));
        let receiving = launch.layout().receiving();
        // SAFETY: the caller's promise, and the operation keeps the input and the output.
        unsafe {
            launch.request(&self.comm, |request| {
                call(Arguments {
                    send,
                    receive,
                    sent: Unit::new(input_slab, datatype),
                    forwarded: Unit::new(output_slab, datatype),
                    received: Unit::new(output_slab, receiving),
                    send_counts,
                    send_starts,
                    receive_counts,
                    receive_starts,
                    root,
                    comm: self.comm.raw(),
                    request,
                })
            })
        }
    }

    pub(crate) fn barrier(self) -> Result<Handle> {
        self.describe(|| shape::same("barrier", 0));
        // SAFETY: a barrier uses no memory.
        unsafe { self.start::<u8>(Sides::default(), |a| ffi::MPI_Ibarrier(a.comm, a.request)) }
    }
}

impl<'p, 'i, 'o> Sides<'p, 'i, 'o> {
    #[inline]
    pub(super) fn new(input: Option<&'p mut Part<'i>>, output: Option<&'p mut Part<'o>>) -> Self {
        Self { input, output, blocks: None, movement: Movement::default(), kept: None }
    }

    /// For a call that only moves blocks, and takes each side in its [`Unit`]. A side without counts
    /// has `count` elements in each.
    #[inline]
    pub(super) fn moving(self, count: c_int) -> Self {
        Self { movement: Movement { count: count as usize, ..Movement::default() }, ..self }
    }

    /// Says that the blocks are the neighbours', and not the ranks'.
    pub(super) fn among_neighbours(self) -> Self {
        Self { movement: Movement { is_among_neighbours: true, ..self.movement }, ..self }
    }

    /// Says whether MPI may pass on what it has received, from the output.
    #[inline]
    pub(super) fn forwarding(self, forwards: bool) -> Self {
        Self { movement: Movement { forwards, ..self.movement }, ..self }
    }

    /// For each side that is a sub-block, a number that divides the length of each of its blocks.
    /// It is 0 where MPI needs the elements end to end.
    fn block_lens(&self, layout: &Layout) -> [usize; 2] {
        let Movement { count, forwards, .. } = self.movement;
        let shortest = || self.blocks.as_ref()?.blocks[1].shortest();
        let may_be_in_place = [
            self.input.as_ref().is_some_and(|part| part.is_sub_block()),
            self.output.as_ref().is_some_and(|part| part.is_sub_block())
                && (!forwards || Slab::can_forward(layout, shortest())),
        ];
        let divisor = |side: usize| self.blocks.as_ref()?.blocks[side].common_divisor();
        [0, 1].map(|side| {
            if may_be_in_place[side] && Slab::suits_collectives() {
                divisor(side).unwrap_or(count)
            } else {
                0
            }
        })
    }

    /// The parts, if there are any, all are brief, and the operation needs nothing else.
    #[inline(always)]
    fn brief(&self) -> Option<(Option<BriefInput<'i>>, Option<BriefOutput<'o>>)> {
        let has_parts = self.input.is_some() || self.output.is_some();
        (has_parts && self.blocks.is_none() && self.kept.is_none()).then_some(())?;
        let input = if let Some(part) = &self.input { Some(part.brief_input()?) } else { None };
        let output = if let Some(part) = &self.output { Some(part.brief_output()?) } else { None };
        Some((input, output))
    }

    /// For a call that takes counts and displacements for each side that has blocks.
    pub(super) fn divided(self, sent: Option<Blocks>, received: Option<Blocks>) -> Self {
        let takes_displacements = [sent.is_some(), received.is_some()];
        let blocks = [sent.unwrap_or_default(), received.unwrap_or_default()];
        Self { blocks: Some(Division { blocks, units: 1, takes_displacements }), ..self }
    }
}
