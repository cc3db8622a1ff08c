//! The sample sort example, against the same program on plain rsmpi.

#[expect(dead_code, reason = "its command line")]
#[path = "../../examples/sort.rs"]
mod example;

use example::{Record, merge, shares, sort_and_sample};
use guarded_mpi::GuardedVec;
use guarded_mpi::mpi::datatype::{Partition, PartitionMut};
use guarded_mpi::mpi::{Count, traits::*};

use crate::World;
use crate::measure::{Comparison, Target, interleave, time};

fn starts(counts: &[Count]) -> Vec<Count> {
    counts.iter().scan(0, |next, count| Some(std::mem::replace(next, *next + count))).collect()
}

fn room_for(counts: &[Count]) -> Vec<Record> {
    vec![Record::default(); counts.iter().sum::<Count>() as usize]
}

fn plain_sort(world: &World, records: &mut [Record]) -> Vec<Record> {
    let own = sort_and_sample(records);
    let mut counts = vec![0; world.size() as usize];
    world.all_gather_into(&(own.len() as Count), &mut counts);
    let mut samples = room_for(&counts);
    let mut blocks = PartitionMut::new(&mut samples, &counts[..], starts(&counts));
    world.all_gather_varcount_into(&own, &mut blocks);

    let sent = shares(records, &mut samples, world.size() as usize);
    let sent: Vec<Count> = sent.into_iter().map(|count| count as Count).collect();
    world.all_to_all_into(&sent, &mut counts);
    let mut share = room_for(&counts);
    world.all_to_all_varcount_into(
        &Partition::new(records, &sent[..], starts(&sent)),
        &mut PartitionMut::new(&mut share, &counts[..], starts(&counts)),
    );
    merge(&mut share);
    share
}

pub(crate) fn run(world: &World) {
    let unsorted: Vec<Record> = example::generate(world, 1_000_000).collect();
    let (mut plain_records, mut records) = (unsorted.clone(), GuardedVec::from(&unsorted[..]));
    let (mut plain_share, mut share) = (Vec::new(), GuardedVec::new());
    let [plain, guarded] = interleave(21, 1, |contender| {
        if contender == 0 {
            plain_share = Vec::new();
            plain_records.copy_from_slice(&unsorted);
            world.barrier();
            time(|| plain_share = plain_sort(world, &mut plain_records))
        } else {
            share = GuardedVec::new();
            records.copy_from_slice(&unsorted);
            world.barrier();
            time(|| share = example::sort(world, &mut records).unwrap())
        }
    });
    assert!(share == plain_share, "the sorts differ");
    Comparison::new(&guarded, &plain)
        .report("sort, a million records a rank: guarded / plain", Target::AtMost(1.0));
}
