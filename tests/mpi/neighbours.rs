//! Graphs, grids, and the collectives among neighbours.

use guarded_mpi::{Input, detached, topology};

use crate::support::*;

/// Checks each collective, given for each source which of its blocks is meant for this rank.
fn check(comm: &dyn Communicator, meant: &[usize]) -> Outcome {
    let topology::Neighbors { sources, destinations, .. } = topology::neighbors(comm)?;
    let (rank, label) = (comm.rank(), |rank: Rank, block: usize| 100 * rank + block as Rank);
    let heard = |value: &dyn Fn(Rank, usize) -> Rank, len: &dyn Fn(usize) -> usize| -> Vec<Rank> {
        let blocks = sources.iter().zip(meant);
        blocks
            .flat_map(|(from, &block)| vec![from.map_or(-1, |it| value(it, block)); len(block)])
            .collect()
    };
    for n in [1, 70_000] {
        let mut output = guarded_vec![-1; n * sources.len()];
        detached::ineighbor_all_gather(&vec![rank; n], &mut output, comm)?;
        assert!(output == heard(&|from, _| from, &|_| n));

        let blocks = 0..destinations.len();
        let input: Vec<Rank> = blocks.clone().flat_map(|it| vec![label(rank, it); n]).collect();
        detached::ineighbor_all_to_all(&input, &mut output, comm)?;
        assert!(output == heard(&label, &|_| n), "{:?}", &output[..meant.len()]);

        let sent: Vec<usize> = blocks.clone().map(|block| n + block).collect();
        let received: Vec<usize> = meant.iter().map(|block| n + block).collect();
        let input: Vec<Rank> = blocks.flat_map(|it| vec![label(rank, it); n + it]).collect();
        let mut output = guarded_vec![-1; received.iter().sum()];
        let ends =
            received.iter().scan(0, |end, len| Some(std::mem::replace(end, *end + len)..*end));
        let ranges: Vec<_> = ends.collect();
        let input = Input::from(&input).split(&sent)?;
        detached::ineighbor_all_to_all_varcount(input, output.part_mut(&ranges)?, comm)?;
        assert!(output == heard(&label, &|block| n + block));
    }
    Ok(())
}

#[test]
fn what_goes_down_an_axis_arrives_from_above_however_short_the_axis() {
    for (count, shape) in [(1, [1, 1, 1]), (2, [1, 2, 1]), (3, [3, 1, 1]), (4, [2, 1, 2])] {
        ranks(count).quiet().run(|world| {
            for periodic in [[true; 3], [false, true, false], [false; 3]] {
                let grid = world.create_cartesian_communicator(&shape, &periodic, false).unwrap();
                let shifts = (0..3).flat_map(|axis| <[_; 2]>::from(grid.shift(axis, 1)));
                let found = topology::neighbors(&grid)?;
                assert!(
                    found.sources == shifts.collect::<Vec<_>>()
                        && found.sources == found.destinations
                );
                check(&grid, &[1, 0, 3, 2, 5, 4])?;
            }
            Ok(())
        });
    }
}

#[test]
fn a_graph_keeps_the_order_of_its_lists_and_of_parallel_edges() {
    ranks(4).quiet().run(|world| {
        // Rank 2 only receives, and rank 3 has no neighbours.
        let (sources, destinations, meant): (&[Rank], &[Rank], &[usize]) = match world.rank() {
            0 => (&[1, 0], &[2, 1, 0, 1, 1], &[1, 2]),
            1 => (&[0, 0, 0], &[2, 0], &[1, 3, 4]),
            2 => (&[1, 0], &[], &[0, 0]),
            _ => (&[], &[], &[]),
        };
        let graph = topology::graph(world, sources, destinations)?;
        let found = topology::neighbors(&graph)?;
        assert!(found.sources.iter().flatten().eq(sources));
        assert!(found.destinations.iter().flatten().eq(destinations));
        check(&graph, meant)
    });
}

#[test]
fn lists_that_disagree_are_an_error_on_every_rank() {
    ranks(3).quiet().promptly().run(|world| {
        let only =
            |rank: Rank, list: &'static [Rank]| if world.rank() == rank { list } else { &[] };
        let refused = |sources, destinations, text| {
            assert_refused(
                topology::graph(world, sources, destinations),
                ErrorKind::InvalidRank,
                text,
            );
        };
        refused(&[], only(0, &[2]), "rank 0 lists rank 2 as a destination 1 time(s)");
        refused(only(1, &[2, 2]), only(2, &[1]), "rank 1 lists rank 2 as a source 2 time(s)");
        refused(only(1, &[3]), &[], "rank 1 lists rank 3, which is not in");
        refused(&[], only(2, &[-1]), "rank 2 lists rank -1, which is not in");
        topology::graph(world, only(1, &[2]), only(2, &[1]))?;
        Ok(())
    });
}

#[test]
fn neighbourhood_collectives_check_their_communicator_and_lengths() {
    use ErrorKind::{InvalidLength, Unsupported};
    alone().quiet().run(|world| {
        let mut v = guarded_vec![0; 4];
        assert_refused(topology::neighbors(world), Unsupported, "no neighbours");
        assert_refused(detached::ineighbor_all_gather(&[1], &mut v, world), Unsupported, "graph");
        let twice = topology::graph(world, &[0, 0], &[0, 0])?;
        let result = detached::ineighbor_all_gather(&[1], &mut v, &twice);
        assert_refused(result, InvalidLength, "has 4 elements, but the collective needs 2");
        let result = detached::ineighbor_all_to_all(&[1, 2, 3], &mut v, &twice);
        assert_refused(result, InvalidLength, "send buffer has 3");
        let result =
            detached::ineighbor_all_gather_varcount(&[1], v.part_mut(..)?.split(&[4])?, &twice);
        assert_refused(result, InvalidLength, "1 counts for 2");
        // Without `_varcount`, ranges are only elements in turn.
        detached::ineighbor_all_to_all(&[1, 2, 3, 4], v.part_mut(&[3..4, 0..3])?, &twice)?;
        assert_eq!(v, [2, 3, 4, 1]);
        Ok(())
    });
}

#[test]
fn starting_one_does_not_wait_for_a_thread_that_is_making_a_communicator() {
    for job in [ranks(2), ranks(2).threading(Threading::Multiple)] {
        job.promptly().run(|world| {
            let ring = world.create_cartesian_communicator(&[2], &[true], false).unwrap();
            let duplicate = || drop(SimpleCommunicator::world().duplicate());
            let early = (world.rank() == 0).then(|| std::thread::spawn(duplicate));
            // No event tells that the thread is inside the call.
            std::thread::sleep(std::time::Duration::from_millis(200));
            let mut ghosts = guarded_vec![0; 2];
            detached::ineighbor_all_to_all(&[1, 2], &mut ghosts, &ring)?.wait()?;
            assert_eq!(ghosts, [2, 1]);
            early.map_or_else(duplicate, |thread| thread.join().unwrap());
            Ok(())
        });
    }
}
