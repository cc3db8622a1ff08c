//! Starts a case on real ranks, and compares its output with the model's.

use std::ops::Range;

use guarded_mpi::mpi::topology::CartesianCommunicator;
use guarded_mpi::{Error, InPlace, Input, Output, Ticket, detached, topology};

use super::elements::Sample;
use super::model::{Call, Case, Counts, Movement, Reduction, Shape};
use crate::support::*;

pub(super) type Result<T> = std::result::Result<T, Error>;

/// Waits for a case, and says what is wrong with its output.
pub(super) type Check = Box<dyn FnOnce() -> Result<Option<String>>>;

pub(super) struct Communicators<'w> {
    world: &'w SimpleCommunicator,
    ring: CartesianCommunicator,
    line: CartesianCommunicator,
    graph: SimpleCommunicator,
}

impl<'w> Communicators<'w> {
    pub(super) fn new(world: &'w SimpleCommunicator) -> Result<Self> {
        let (rank, ranks) = (world.rank() as usize, world.size() as usize);
        let [ring, line] = [true, false].map(|is_periodic| {
            world.create_cartesian_communicator(&[world.size()], &[is_periodic], false).unwrap()
        });
        let sources = Shape::Graph.sources(rank, ranks).into_iter().flatten();
        let sources: Vec<Rank> = sources.map(|(from, _)| from as Rank).collect();
        let destinations = Shape::Graph.destinations(rank, ranks).into_iter().flatten();
        let destinations: Vec<Rank> = destinations.map(|to| to as Rank).collect();
        Ok(Self { world, ring, line, graph: topology::graph(world, &sources, &destinations)? })
    }

    fn of(&self, shape: Shape) -> &dyn Communicator {
        match shape {
            Shape::Ring => &self.ring,
            Shape::Line => &self.line,
            Shape::Graph => &self.graph,
        }
    }
}

pub(super) fn difference<T: Sample>(got: &[T], expected: &[T]) -> Option<String> {
    if got.len() != expected.len() {
        return Some(format!("{} elements, not {}", got.len(), expected.len()));
    }
    let at = got.iter().zip(expected).position(|(got, expected)| got != expected)?;
    Some(format!("element {at} of {} is {:?}, not {:?}", got.len(), got[at], expected[at]))
}

fn check<T: Sample>(case: Case, rank: usize, ticket: Ticket, output: GuardedVec<T>) -> Check {
    // MPI leaves the first rank's output undefined.
    let is_defined = rank > 0 || case.call != Call::Reduce(Reduction::ExclusiveScan);
    Box::new(move || {
        ticket.wait()?;
        Ok(difference(&output, &case.output(rank)).filter(|_| is_defined))
    })
}

/// An output that is divided as `case` says.
fn divided<'a, T: Sample>(
    case: &Case,
    output: &'a mut GuardedVec<T>,
    places: &'a [Range<usize>],
    counts: &'a [usize],
) -> Result<Output<'a, T>> {
    match case.call.counts() {
        Counts::Split => Output::from(output).split(counts),
        Counts::Apart if !places.is_empty() => output.part_mut(places),
        _ => Ok(output.into()),
    }
}

pub(super) fn start_movement<T: Sample>(case: Case, comms: &Communicators<'_>) -> Result<Check> {
    use Counts::{Equal, Unknown};
    use Movement::*;
    let Call::Move(movement) = case.call else { unreachable!() };
    let (world, rank) = (comms.world, comms.world.rank() as usize);
    let root = world.process_at_rank(case.root as Rank);
    let (mut whole, send_counts) =
        (GuardedVec::from(&case.input::<T>(rank)[..]), case.send_counts(rank));
    let (places, len) = case.places(rank);
    let counts: Vec<usize> = places.iter().map(Range::len).collect();
    if movement == Broadcast {
        return Ok(check(case, rank, detached::ibroadcast(&mut whole, &root)?, whole));
    }
    let input = match movement {
        Scatter(counts) | AllToAll(counts) | NeighborAllToAll(counts, _) if counts != Equal => {
            whole.part(..)?.split(&send_counts)?
        }
        _ => whole.part(..)?,
    };
    if case.call.counts() == Unknown {
        let (output, learnt) = match movement {
            Gather(_) => GuardedVec::gather(input, &root),
            AllGather(_) => GuardedVec::all_gather(input, world),
            _ => GuardedVec::all_to_all(input, world),
        }?;
        assert_eq!(learnt, counts, "{case:?}");
        return Ok(Box::new(move || Ok(difference(&output, &case.output(rank)))));
    }
    let mut buffer = guarded_vec![case.filler::<T>(); len];
    let input = if case.is_in_place { InPlace.into() } else { input };
    let output = if case.only_sends(rank) {
        buffer = case.input(rank).into();
        Output::from(&mut buffer).split(&send_counts)?
    } else {
        if case.is_in_place && !matches!(movement, Scatter(_)) {
            buffer[places[rank].clone()].copy_from_slice(&whole);
        }
        divided(&case, &mut buffer, &places, &counts)?
    };
    let ticket = match movement {
        Broadcast => unreachable!(),
        Gather(Equal) => detached::igather(input, output, &root),
        Gather(_) => detached::igather_varcount(input, output, &root),
        AllGather(Equal) => detached::iall_gather(input, output, world),
        AllGather(_) => detached::iall_gather_varcount(input, output, world),
        Scatter(Equal) => detached::iscatter(input, output, &root),
        Scatter(_) => detached::iscatter_varcount(input, output, &root),
        AllToAll(Equal) => detached::iall_to_all(input, output, world),
        AllToAll(_) => detached::iall_to_all_varcount(input, output, world),
        NeighborAllGather(Equal, shape) => {
            detached::ineighbor_all_gather(input, output, comms.of(shape))
        }
        NeighborAllGather(_, shape) => {
            detached::ineighbor_all_gather_varcount(input, output, comms.of(shape))
        }
        NeighborAllToAll(Equal, shape) => {
            detached::ineighbor_all_to_all(input, output, comms.of(shape))
        }
        NeighborAllToAll(_, shape) => {
            detached::ineighbor_all_to_all_varcount(input, output, comms.of(shape))
        }
    }?;
    Ok(check(case, rank, ticket, buffer))
}

pub(super) fn start_reduction<T: Sample>(case: Case, comms: &Communicators<'_>) -> Result<Check> {
    use Reduction::*;
    let (world, rank) = (comms.world, comms.world.rank() as usize);
    let (root, op) = (world.process_at_rank(case.root as Rank), case.op.operator::<T>());
    let mut whole = GuardedVec::from(&case.input::<T>(rank)[..]);
    let mut buffer = guarded_vec![case.filler::<T>(); case.places(rank).1];
    if case.is_in_place {
        buffer = whole.clone();
    }
    let input = if case.is_in_place { InPlace.into() } else { Input::from(&whole) };
    let output = &mut buffer;
    let ticket = match case.call {
        Call::Reduce(ToRoot) => detached::ireduce(input, output, &root, op),
        Call::Reduce(ToAll) => detached::iall_reduce(input, output, world, op),
        Call::Reduce(Scan) => detached::iscan(input, output, world, op),
        Call::Reduce(ExclusiveScan) => detached::iexclusive_scan(input, output, world, op),
        Call::ReduceScatterBlock => detached::ireduce_scatter_block(input, output, world, op),
        Call::ReduceScatter(_) => {
            let counts = case.send_counts(rank);
            detached::ireduce_scatter(input.split(&counts)?, output, world, op)
        }
        Call::ReduceInPlace => {
            drop(input);
            let ticket = detached::iall_reduce_in_place(&mut whole, world, op)?;
            return Ok(check(case, rank, ticket, whole));
        }
        _ => unreachable!(),
    }?;
    Ok(check(case, rank, ticket, buffer))
}

pub(super) fn start_value<T: Sample>(case: Case, comms: &Communicators<'_>) -> Result<Check> {
    use Reduction::*;
    let Call::ReduceValue(to) = case.call else { unreachable!() };
    let (world, rank) = (comms.world, comms.world.rank() as usize);
    let (root, op) = (world.process_at_rank(case.root as Rank), case.op.operator::<T>());
    let (own, mut expected) = (case.input::<T>(rank)[0], case.output::<T>(rank));
    expected.retain(|_| rank > 0 || to != ExclusiveScan);
    let (always, sometimes) = match to {
        ToAll => (Some(detached::iall_reduce_value(own, world, op)?), None),
        Scan => (Some(detached::iscan_value(own, world, op)?), None),
        ToRoot => (None, Some(detached::ireduce_value(own, &root, op)?)),
        ExclusiveScan => (None, Some(detached::iexclusive_scan_value(own, world, op)?)),
    };
    Ok(Box::new(move || {
        let always = always.map(Ticket::wait).transpose()?;
        let sometimes = sometimes.map(Ticket::wait).transpose()?.flatten();
        Ok(difference(always.or(sometimes).as_slice(), &expected))
    }))
}
