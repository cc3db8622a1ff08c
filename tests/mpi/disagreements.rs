//! Ranks that give a collective different lengths corrupt no memory, and are told what MPI notices.

use std::time::{Duration, Instant};

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::set::Pending;
use guarded_mpi::{Error, Input, Operator, Output, Ticket, detached, topology};

use crate::support::*;

const MARK: u8 = 0x5a;
/// More than the longest excess.
const MARGIN: usize = 3 << 20;

const HANG: Duration = Duration::from_millis(300);

type Start = fn(Input<'_, u8>, Output<'_, u8>, &SimpleCommunicator) -> Result<Ticket, Error>;

fn sum() -> SystemOperation {
    SystemOperation::bitwise_or()
}

fn root(comm: &SimpleCommunicator) -> impl Root + '_ {
    comm.process_at_rank(0)
}

/// Each with the blocks of its input and its output, for two ranks.
const COLLECTIVES: [(&str, [usize; 2], Start); 17] = [
    ("ibroadcast", [0, 1], |_, o, c| detached::ibroadcast(o, &root(c))),
    ("igather", [1, 2], |i, o, c| detached::igather(i, o, &root(c))),
    ("igather_varcount", [1, 2], |i, o, c| detached::igather_varcount(i, o, &root(c))),
    ("iscatter", [2, 1], |i, o, c| detached::iscatter(i, o, &root(c))),
    ("iscatter_varcount", [2, 1], |i, o, c| detached::iscatter_varcount(i, o, &root(c))),
    ("iall_gather", [1, 2], |i, o, c| detached::iall_gather(i, o, c)),
    ("iall_gather_varcount", [1, 2], |i, o, c| detached::iall_gather_varcount(i, o, c)),
    ("iall_to_all", [2, 2], |i, o, c| detached::iall_to_all(i, o, c)),
    ("iall_to_all_varcount", [2, 2], |i, o, c| detached::iall_to_all_varcount(i, o, c)),
    ("ineighbor_all_gather", [1, 2], |i, o, c| detached::ineighbor_all_gather(i, o, c)),
    ("ineighbor_all_to_all", [2, 2], |i, o, c| detached::ineighbor_all_to_all(i, o, c)),
    ("ireduce", [1, 1], |i, o, c| detached::ireduce(i, o, &root(c), sum())),
    ("iall_reduce", [1, 1], |i, o, c| detached::iall_reduce(i, o, c, sum())),
    ("iall_reduce_in_place", [0, 1], |_, o, c| {
        detached::iall_reduce_in_place(o, c, Operator::ordered(|a: u8, b| a | b))
    }),
    ("iscan", [1, 1], |i, o, c| detached::iscan(i, o, c, sum())),
    ("iexclusive_scan", [1, 1], |i, o, c| detached::iexclusive_scan(i, o, c, sum())),
    ("ireduce_scatter_block", [2, 1], |i, o, c| detached::ireduce_scatter_block(i, o, c, sum())),
];

/// On both sides of the eager limits and of the copy threshold.
const LENGTHS: [[usize; 2]; 7] = [
    [4, 5],
    [1, 16_384],
    [32, 2_400_000],
    [5000, 5001],
    [32 << 10, 40_000],
    [70_000, 300_000],
    [1 << 20, 2 << 20],
];

fn disagree_in_every_way(world: &SimpleCommunicator) -> Outcome {
    let (rank, other) = (world.rank(), 1 - world.rank());
    let ones = guarded_vec![1u8; 2 * MARGIN];
    let mut noticed = 0;
    for (name, [inputs, outputs], start) in COLLECTIVES {
        for lengths in LENGTHS.into_iter().flat_map(|[short, long]| [[short, long], [long, short]])
        {
            let (comm, len) =
                (topology::graph(world, &[other; 2], &[other; 2])?, lengths[rank as usize]);
            // An overrun of the library's own heap would land on these, or on malloc's records.
            let heap: Vec<Vec<u8>> = (0..8).map(|_| vec![MARK; len.min(50_000)]).collect();
            let mut room = guarded_vec![MARK; outputs * len + MARGIN];
            let ticket = start(ones.part(..inputs * len)?, room.part_mut(..outputs * len)?, &comm)?;

            // It may never end: if the other rank has failed, or waits for more than was sent.
            let (peer, started) = (comm.process_at_rank(other), Instant::now());
            let is_hopeless = || peer.immediate_probe().is_some() || started.elapsed() > HANG;
            until(|| ticket.is_complete().unwrap() || is_hopeless());
            if let Err(error) = ticket.test() {
                let text = error.to_string();
                let has_length =
                    [len, 2 * len].iter().any(|it| text.contains(&format!(" {it} x u8")));
                let words = [name, "disagreements.rs", "disagree on", "GUARDED_MPI_CHECK"];
                assert!(has_length && words.iter().all(|it| text.contains(it)), "{text}");
                assert!(!text.contains("Invalid comm") && !text.contains("not in list"), "{text}");
                peer.send(&0u8);
                noticed += 1;
            }
            world.barrier();
            assert_filled(&room[outputs * len..], MARGIN, MARK);
            heap.iter().for_each(|bytes| assert_filled(bytes, len.min(50_000), MARK));
            std::mem::forget(comm);
        }
    }
    // Each library notices a broadcast that is too long, and some nothing else.
    assert!(rank == 0 || noticed >= LENGTHS.len(), "only {noticed} were noticed");
    Ok(())
}

/// A collective that has failed on one rank may never end on another, so nothing is finalized.
fn leave(world: &SimpleCommunicator) {
    world.barrier();
    println!("nothing was harmed");
    world.barrier();
    std::process::exit(1)
}

#[test]
fn on_shared_memory() {
    let job = ranks(2).limit(Duration::from_secs(60)).unchecked().env("MALLOC_CHECK_", "3").fails();
    job.prints_times("nothing was harmed", 2)
        .run(|world| disagree_in_every_way(world).map(|()| leave(world)));
}

#[test]
fn over_tcp() {
    if open_mpi_has("btl", "tcp") && !is_on_cm() {
        let job = ranks(2).env("OMPI_MCA_btl", "self,tcp").env("OMPI_MCA_btl_tcp_if_include", "lo");
        let job = job
            .limit(Duration::from_secs(60))
            .unchecked()
            .fails()
            .prints_times("nothing was harmed", 2);
        job.run(|world| disagree_in_every_way(world).map(|()| leave(world)));
    }
}

#[test]
fn with_a_plain_peer() {
    ranks(2).unchecked().promptly().run(|world| {
        for len in [4, 5000, LARGE] {
            if world.rank() == 0 {
                let mut long = vec![1u8; len + MARGIN];
                guarded_mpi::mpi::request::scope(|scope| {
                    root(world).immediate_broadcast_into(scope, &mut long[..]).wait();
                });
                continue;
            }
            let mut room = guarded_vec![MARK; len + MARGIN];
            let waited = detached::ibroadcast(room.part_mut(..len)?, &root(world))?.wait();
            assert!(waited.is_err_and(|error| error.to_string().contains("disagree")));
            assert_filled(&room[len..], MARGIN, MARK);
        }
        Ok(())
    });
}

#[test]
fn a_truncated_receive_says_how_much_room_it_had() {
    ranks(2).quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for room in [3, 5000, LARGE / 8] {
            detached::isend(&vec![1.5; room + 1], &peer, 4)?;
            let failed =
                GuardedVec::<f64>::with_capacity(room).irecv(&peer, 4)?.wait().unwrap_err();
            let expected = format!("room for {room} x f64");
            assert_refused(Err::<(), _>(failed.into()), ErrorKind::Truncated, &expected);
        }
        Ok(())
    });
}
