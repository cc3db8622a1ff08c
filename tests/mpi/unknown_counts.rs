//! Collectives that size their own output, and the sparse exchange.

use guarded_mpi::Input;

use crate::reductions::Padded;
use crate::support::*;

#[test]
fn the_output_is_sized_for_what_arrives() {
    for count in [1, 3] {
        ranks(count).quiet().run(|world| {
            let (comm, size): (&dyn Communicator, _) = (world, world.size() as usize);
            let (rank, root) = (world.rank() as usize, world.process_at_rank(world.size() - 1));
            for n in [0, 1, 700, 140_000] {
                let block = |from: usize, to: usize| -> Vec<usize> {
                    (0..n * ((from + 2 * to + 1) % 3)).map(|at| 100 * at + 10 * from + to).collect()
                };
                let check = |(all, counts): (GuardedVec<usize>, Vec<usize>), to| {
                    let blocks: Vec<_> = (0..size).map(|from| block(from, to)).collect();
                    assert!(all == blocks.concat() && blocks.iter().map(Vec::len).eq(counts));
                };
                check(GuardedVec::all_gather(&block(rank, 0), comm)?, 0);
                let own = GuardedVec::from([vec![0], block(rank, 1)].concat());
                match GuardedVec::gather(own.part(1..)?, &root)? {
                    gathered if rank == size - 1 => check(gathered, 1),
                    (all, counts) => assert!(all.is_empty() && counts.is_empty()),
                }
                let blocks: Vec<_> = (0..size).map(|to| block(rank, to)).collect();
                let (own, counts) =
                    (GuardedVec::from(blocks.concat()), blocks.iter().map(Vec::len));
                let counts: Vec<usize> = counts.collect();
                check(GuardedVec::all_to_all(Input::from(&own).split(&counts)?, comm)?, rank);
            }
            Ok(())
        });
    }
}

#[test]
fn a_large_output_is_not_copied_and_padding_shows_no_old_memory() {
    ranks(2).quiet().run(|world| {
        let own = guarded_vec![7u8; LARGE];
        let before = counters();
        let (all, _) = GuardedVec::all_gather(&own, world)?;
        assert_filled(&all, 2 * LARGE, 7);
        // The one copy each way is of the counts.
        assert_eq!(counters().receives_copied, before.receives_copied + 1);
        assert_eq!(counters().sends_copied, before.sends_copied + 1);
        drop(all);

        let element = Padded { small: 1, large: 2.0, last: 3 };
        let len = LARGE / size_of::<Padded>();
        let (all, _) = GuardedVec::all_gather(&vec![element; len], world)?;
        assert!(all == vec![element; 2 * len]);
        assert_eq!(unsafe { all.as_ptr().add(len).cast::<u8>().add(1).read_volatile() }, 0);
        Ok(())
    });
}

#[test]
fn unknown_counts_are_checked_too() {
    ranks(2).quiet().promptly().run(|world| {
        let result = GuardedVec::all_to_all(Input::from(&[1, 2]).split(&[2])?, world);
        assert_refused(result, ErrorKind::InvalidLength, "1 counts for 2 ranks");
        // Rank 1 announces one `i32`, as it would if it had inferred that type.
        if world.rank() == 0 {
            let result = GuardedVec::all_gather(&[1u64], world);
            assert_refused(result, ErrorKind::InvalidLength, "rank 1 sends 4 bytes");
        } else {
            guarded_mpi::detached::iall_gather(&[4usize], &mut guarded_vec![0; 2], world)?
                .wait()?;
        }
        Ok(())
    });
}

#[test]
fn a_sparse_exchange_can_be_repeated_at_once_with_one_tag() {
    for count in [1, 4] {
        ranks(count).quiet().run(|world| {
            // Every rank can work out what each one sends: some messages to any rank, or none.
            let plan = |round: u64, from: Rank| -> Vec<(Rank, Vec<u64>)> {
                let mut random = fastrand::Rng::with_seed(100 * round + from as u64);
                let message = |index| {
                    let len =
                        [0, 1, 5, 900, 140_000][random.usize(..if round < 8 { 5 } else { 4 })];
                    (random.i32(0..world.size()), vec![10 * round + index; len])
                };
                (0..(round + from as u64) % 4).map(message).collect()
            };
            for round in 0..100 {
                let own = plan(round, world.rank());
                let messages = own.iter().map(|(to, elements)| (*to, elements));
                let arrived = GuardedVec::sparse_exchange(messages, world as &dyn Communicator, 3)?;
                let expected = (0..world.size()).flat_map(|from| {
                    let for_us =
                        plan(round, from).into_iter().filter(|(to, _)| *to == world.rank());
                    for_us.map(move |(_, elements)| (from, elements))
                });
                assert!(
                    arrived.iter().map(|(from, it)| (*from, it.to_vec())).eq(expected),
                    "{round}"
                );
            }
            Ok(())
        });
    }
}

#[test]
fn a_sparse_exchange_with_a_bad_rank_or_tag_sends_nothing() {
    ranks(2).quiet().promptly().run(|world| {
        let peer = 1 - world.rank();
        let result = GuardedVec::sparse_exchange([(peer, &[1]), (2, &[1])], world, 0);
        assert_refused(result, ErrorKind::InvalidRank, "rank 2");
        let result = GuardedVec::sparse_exchange([(peer, &[1])], world, guarded_mpi::ANY_TAG);
        assert_refused(result, ErrorKind::InvalidTag, "tag");
        let arrived = GuardedVec::sparse_exchange([(peer, &[2])], world, 0)?;
        assert_eq!(arrived, [(peer, guarded_vec![2])]);
        Ok(())
    });
}
