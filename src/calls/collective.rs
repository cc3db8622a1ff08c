//! What every collective shares: its communicator, its root, and the way in which it starts.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::Arc;

use mpi::Rank;
use mpi::ffi::{self, MPI_Comm, MPI_Datatype, MPI_Request};
use mpi::traits::{Communicator, Root};
use smallvec::SmallVec;

use super::blocks::Blocks;
use super::large::{self, Detour};
use super::pairwise::{Listed, Pairwise, Partners, Side, can_go_pairwise};
use super::shape;
use super::sides::{Division, Movement, Sides};
use crate::check::{self, Shape};
use crate::element::Element;
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::label::{Call, Label, Peers};
use crate::lease::{BriefInput, BriefOutput, Input, Part};
use crate::progress::{Family, Handle, Launch, Plan, enter, launch, launch_brief};
use crate::wire::{Comm, LargeCall, Layout, Neighbourhood, Permit, Slab, Varying, library};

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

/// What the counts and displacements of a side are in: elements, or the slabs of a sub-block.
#[derive(Clone, Copy)]
pub(super) struct Unit {
    pub(super) datatype: MPI_Datatype,
    slab: Option<usize>,
}

impl Unit {
    #[inline(always)]
    fn new(slab: Option<&Slab<'_>>, element: MPI_Datatype) -> Self {
        let datatype = slab.map_or(element, Slab::datatype);
        Self { datatype, slab: slab.map(Slab::elements) }
    }

    /// How many make a block of `elements`. A block that is too long for an `int` has a slab.
    #[inline(always)]
    pub(super) fn count(self, elements: usize) -> c_int {
        self.slab.map_or(elements, |slab| elements / slab) as c_int
    }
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

    /// For a step of the program's `call`.
    pub(crate) fn called_as(self, call: Call) -> Self {
        Self { call, ..self }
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

    /// The value of `MPI_IN_PLACE`.
    pub(super) fn in_place(&self) -> Result<*mut c_void> {
        let unknown = "the value of MPI_IN_PLACE is not known for this MPI";
        library().in_place().ok_or_else(|| Error::new(ErrorKind::Unsupported, unknown))
    }

    /// Without a root, every rank plays its part.
    #[inline]
    pub(crate) fn is_root(&self) -> bool {
        self.root.is_none_or(|root| root as usize == self.rank())
    }

    /// # Safety
    /// The sides must hold elements of `T`. `call` must start one collective each time, and their
    /// lengths must keep it inside them.
    #[inline(always)]
    pub(super) unsafe fn start<T: Element>(
        self,
        sides: Sides<'_, '_, '_>,
        mut call: impl FnMut(Arguments) -> c_int,
    ) -> Result<Handle> {
        let layout = Layout::of::<T>(&self.permit)?;
        // SAFETY: the caller's promise.
        unsafe {
            match sides.brief().filter(|_| layout.is_dense() && !self.comm.needs_anchor()) {
                Some((input, output)) => self.start_brief(layout, input, output, &mut call),
                None => {
                    let Sides { input, output, blocks, movement, kept, repeats } = sides;
                    let (mut input, mut output) = (input.map(Part::take), output.map(Part::take));
                    let (input, output) = (input.as_mut(), output.as_mut());
                    let sides = Sides { input, output, blocks, movement, kept, repeats };
                    self.start_with(layout, sides, &mut call)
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
                self.agree(launch)?;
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
        let detour = self.detour(&sides)?;
        let must_go_pairwise = matches!(detour, Some(Detour::Pairwise));
        let partners = self.partners(&sides, detour)?;
        let runs = if self.is_reduction { [None; 2] } else { sides.runs(detour) };
        let plan =
            Plan { blocks: block_lens, ..self.plan(layout, sides.takes_displacements(detour)) };
        let Sides { mut input, mut output, blocks, movement, kept, repeats } = sides;
        let lists = Side::both(
            input.as_deref_mut(),
            output.as_deref_mut(),
            &plan,
            partners.is_some(),
            must_go_pairwise,
        );
        launch(&self.permit, &plan, input, output, |launch| {
            if let Some(anchor) = self.comm.anchor(launch.permit())? {
                launch.keep(Box::new(anchor));
            }
            kept.into_iter().for_each(|value| launch.keep(value));
            let are_packed = launch.are_packed();
            let listed = [0, 1].map(|at| lists[at].listed.as_ref().filter(|_| !are_packed[at]));
            if let (Some(partners), Some(division)) = (&partners, &blocks)
                && (must_go_pairwise || listed.iter().any(|it| matches!(it, Some(Listed::Unlike))))
            {
                // SAFETY: the caller's promise.
                return unsafe {
                    self.request_pairwise(launch, &lists, division, partners, movement)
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
            if let (None, Some(elements)) = (&input_slab, runs[0]) {
                input_slab = Some(large::run(launch.permit(), layout, elements, true)?);
            }
            if let (None, Some(elements)) = (&output_slab, runs[1]) {
                let may_send = movement.forwards && !Slab::can_forward(layout, None);
                output_slab = Some(large::run(launch.permit(), layout, elements, may_send)?);
            }
            if input_slab.is_some() || output_slab.is_some() {
                input_slab = Some(Slab::beside_another(launch.permit(), layout, input_slab)?);
            }
            let slabs = [input_slab.as_ref(), output_slab.as_ref()];
            let mut arrays = [std::ptr::null(); 4];
            if let Some(Division { blocks: [sent, received], units, .. }) = &blocks {
                let values = (
                    sent.arrays(is_input_in_order, *units, slabs[0]),
                    received.arrays(is_output_in_order, *units, slabs[1]),
                );
                if let Some(Detour::LargeCall(call)) = detour {
                    // SAFETY: the caller's promise.
                    return unsafe { self.request_large(launch, call, values, slabs, movement) };
                }
                let ints: Result<SmallVec<[c_int; 64]>> =
                    values.0.chain(values.1).map(large::int).collect();
                let (first, skip) = (launch.keep_arrays(ints?.into_iter()), 2 * sent.peers());
                arrays = [0, sent.peers(), skip, skip + received.peers()]
                    .map(|at| first.wrapping_add(at));
            }
            self.agree(launch)?;
            // SAFETY: the caller's promise, and the operation keeps the arrays.
            (0..=repeats).try_for_each(|_| unsafe { self.request(launch, arrays, slabs, call) })
        })
    }

    /// Makes the call with a datatype for each peer.
    ///
    /// # Safety
    /// As for `start`. The blocks must be those of its own call.
    unsafe fn request_pairwise(
        &self,
        launch: &mut Launch<'_>,
        lists: &[Side; 2],
        division: &Division,
        partners: &Partners,
        movement: Movement,
    ) -> Result<()> {
        let mut blocks = Pairwise::blocks(launch, lists, &division.blocks, partners);
        let (own, size) = ((self.rank(), movement.in_place.is_some()), launch.layout().size());
        let lead =
            movement.varying.and_then(|it| large::amend_pairwise(it, &mut blocks, own, size));
        let pairwise = Pairwise::new(launch, blocks, partners, self.longest_list_of_peers())?;
        self.agree(launch)?;
        // SAFETY: the caller's promise.
        unsafe {
            self.request(launch, [std::ptr::null(); 4], [None; 2], &mut |a| {
                let send = lead.map_or(a.send, |lead| a.receive.wrapping_byte_sub(lead));
                pairwise.start([send, a.receive], a.comm, a.request)
            })
        }
    }

    /// Makes MPI 4's form of the call. `values` are the counts and the displacements of each side.
    ///
    /// # Safety
    /// As for `request_pairwise`.
    unsafe fn request_large(
        &self,
        launch: &mut Launch<'_>,
        call: LargeCall,
        values: (impl Iterator<Item = usize>, impl Iterator<Item = usize>),
        slabs: [Option<&Slab<'_>>; 2],
        movement: Movement,
    ) -> Result<()> {
        let whole = |side: usize| movement.count / slabs[side].map_or(1, Slab::elements);
        let counts =
            Arc::new([large::counts(values.0, || whole(0)), large::counts(values.1, || whole(1))]);
        launch.keep(Box::new(Arc::clone(&counts)));
        self.agree(launch)?;
        // SAFETY: the caller's promise, and the operation keeps the counts.
        unsafe {
            self.request(launch, [std::ptr::null(); 4], slabs, &mut |a| {
                let (send, receive) = match (movement.in_place, movement.varying) {
                    (Some(in_place), Some(Varying::Scatter)) => (a.send, in_place),
                    (in_place, _) => (in_place.unwrap_or(a.send), a.receive),
                };
                let into = if movement.forwards { a.forwarded } else { a.received };
                call.start(
                    (send, &counts[0], a.sent.datatype),
                    (receive, &counts[1], into.datatype),
                    (a.root, a.comm),
                    a.request,
                )
            })
        }
    }

    /// `None` unless a count or a displacement is too large for the ordinary call.
    fn detour(&self, sides: &Sides<'_, '_, '_>) -> Result<Option<Detour>> {
        let (Some(varying), Some(division)) = (sides.movement.varying, &sides.blocks) else {
            return Ok(None);
        };
        let matches_pairwise = || self.neighbourhood()?.matches_alike_with_datatypes(&self.permit);
        Detour::choose(varying, &division.blocks, self.rank(), matches_pairwise)
    }

    /// Who exchanges the blocks, if the call may have a datatype for each: because a side is a large
    /// list, or as a detour.
    fn partners(
        &self,
        sides: &Sides<'_, '_, '_>,
        detour: Option<Detour>,
    ) -> Result<Option<Partners>> {
        let (Some(varying), Some(division)) = (sides.movement.varying, &sides.blocks) else {
            return Ok(None);
        };
        let has_list = sides.input.as_ref().is_some_and(|part| part.large_list().is_some())
            || sides.output.as_ref().is_some_and(|part| part.large_list().is_some());
        let is_forced = matches!(detour, Some(Detour::Pairwise));
        if !is_forced && !has_list {
            return Ok(None);
        }
        let partners = match varying {
            Varying::NeighborAllGather | Varying::NeighborAllToAll => {
                let neighbourhood = self.neighbourhood()?;
                if !neighbourhood.matches_alike_with_datatypes(&self.permit)? {
                    return Ok(None);
                }
                Partners::Neighbours(neighbourhood.destinations.len())
            }
            _ => Partners::Ranks(self.roots(), self.size()),
        };
        Ok((is_forced || can_go_pairwise(varying, &division.blocks, self.rank()))
            .then_some(partners))
    }

    /// Open MPI 4.1 reads a datatype for each neighbour where it should for each rank.
    fn longest_list_of_peers(&self) -> usize {
        let neighbours = |it: Neighbourhood| it.sources.len().max(it.destinations.len());
        self.neighbourhood().map_or(0, neighbours).max(self.size())
    }

    /// Starts the check's comparison of the ranks. It comes once, just before the first request.
    #[inline(always)]
    fn agree(&self, launch: &mut Launch<'_>) -> Result<()> {
        let Some(watch) = launch.watch() else { return Ok(()) };
        let shape = self.shape.take().expect("every collective describes itself");
        watch.agree(&self.permit, &self.comm, *shape)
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
