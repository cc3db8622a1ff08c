//! What a case says about an operation, and the pieces that cases are made of.

use guarded_mpi::kind::{Exchanging, Kind};
use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::datatype::{Partition, PartitionMut};
use guarded_mpi::mpi::point_to_point::send_receive_into;
use guarded_mpi::mpi::topology::Process;
use guarded_mpi::{InFlight, Receiving, Sending};

use crate::support::*;

pub(super) type World = SimpleCommunicator;
pub(super) type Buffer = GuardedVec<i64>;
pub(super) type Result<T> = std::result::Result<T, guarded_mpi::Error>;
/// Owns the handles, and waits for them. It returns the input, if any is left, and the output.
pub(super) type Running = Box<dyn FnOnce() -> Result<(Option<Buffer>, Buffer)>>;

pub(super) const THRESHOLD: usize = 1024;
pub(super) const POISON: i64 = -1;

#[derive(Clone, Copy)]
pub(super) struct Case {
    pub(super) name: &'static str,
    /// The lengths of the input and the output, for blocks of about `n` elements.
    pub(super) lens: fn(&World, usize) -> (usize, usize),
    pub(super) start: fn(&World, Buffer, Buffer) -> Result<Running>,
    pub(super) reference: fn(&World, &[i64], &mut [i64]),
    /// How many receives a drop cancels.
    pub(super) cancels: usize,
}

pub(super) fn next(world: &World) -> Process<'_> {
    world.process_at_rank((world.rank() + 1) % world.size())
}

pub(super) fn previous(world: &World) -> Process<'_> {
    world.process_at_rank((world.rank() + world.size() - 1) % world.size())
}

pub(super) fn root(world: &World) -> Process<'_> {
    world.process_at_rank(0)
}

pub(super) fn sum() -> SystemOperation {
    SystemOperation::sum()
}

pub(super) fn ring(world: &World, input: &[i64], output: &mut [i64]) {
    for chunk in output.chunks_mut(input.len()) {
        send_receive_into(input, &next(world), chunk, &previous(world));
    }
}

/// Rank `r` has `n + r` elements in the variable-count collectives.
pub(super) fn uneven(world: &World, n: usize) -> Vec<usize> {
    (n..n + world.size() as usize).collect()
}

pub(super) fn own(world: &World, n: usize) -> usize {
    n + world.rank() as usize
}

pub(super) fn uneven_from_own(world: &World, len: usize) -> Vec<usize> {
    uneven(world, len - world.rank() as usize)
}

pub(super) fn total(world: &World, n: usize) -> usize {
    uneven(world, n).iter().sum()
}

pub(super) fn on_root(world: &World, len: usize) -> usize {
    if world.rank() == 0 { len } else { 0 }
}

pub(super) fn layout(counts: &[usize]) -> (Vec<i32>, Vec<i32>) {
    let starts = (0..counts.len()).map(|rank| counts[..rank].iter().sum::<usize>() as i32);
    (counts.iter().map(|&count| count as i32).collect(), starts.collect())
}

pub(super) fn split<'a>(
    buffer: &'a [i64],
    counts: &[usize],
) -> Partition<'a, [i64], Vec<i32>, Vec<i32>> {
    let (counts, starts) = layout(counts);
    Partition::new(buffer, counts, starts)
}

pub(super) fn split_mut<'a>(
    buffer: &'a mut [i64],
    counts: &[usize],
) -> PartitionMut<'a, [i64], Vec<i32>, Vec<i32>> {
    let (counts, starts) = layout(counts);
    PartitionMut::new(buffer, counts, starts)
}

pub(super) fn exchange(handle: InFlight<i64, Exchanging>) -> Result<Running> {
    Ok(Box::new(|| Ok(handle.wait().map(|(input, output)| (Some(input), output))?)))
}

pub(super) fn pair<K: Kind<Buffers<i64> = Buffer, Output<i64> = (Buffer, S)>, S>(
    receiving: InFlight<i64, K>,
    sending: InFlight<i64, Sending>,
) -> Result<Running> {
    Ok(Box::new(|| Ok((Some(sending.wait()?), receiving.wait()?.0))))
}

pub(super) fn receive(world: &World, output: Buffer) -> Result<InFlight<i64, Receiving>> {
    Ok(output.irecv(&previous(world), 0)?)
}

pub(super) const SAME: Case = Case {
    name: "",
    lens: |_, n| (n, n),
    start: |_, _, _| unreachable!(),
    reference: ring,
    cancels: 0,
};
