//! Collectives on which the ranks differ.

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::{Input, Operator, detached, topology};

use super::{reported, went_on};
use crate::support::*;

#[test]
fn in_kind() {
    let texts = ["on which one it is", "ranks 0, 2: ibarrier at", &site("barrier"), &site("sum")];
    reported(3, &texts).run(|world| match world.rank() {
        1 => went_on(detached::iall_reduce_value(1, world, SystemOperation::sum())?.wait()), // sum
        _ => went_on(guarded_mpi::ibarrier(world)?.wait()), // barrier
    });
}

#[test]
fn in_the_root_on_each_row_of_a_grid() {
    let texts = ["collective 2 of a communicator from MPI_Comm_split: on its root", "with root 1"];
    reported(4, &texts).run(|world| {
        let row =
            world.split_by_color(guarded_mpi::mpi::topology::Color::with_value(world.rank() / 2));
        let row = row.unwrap();
        guarded_mpi::ibarrier(&row)?.wait()?;
        went_on(guarded_vec![0u8; 4].ibroadcast(&row.this_process())?.wait())
    });
}

#[test]
fn in_the_operator_at_every_threading_level() {
    for level in [Threading::Single, Threading::Serialized, Threading::Multiple] {
        let texts = ["on its operator", "rank 0: iall_reduce_value of 1 x i32 by sum", "by max"];
        reported(2, &texts).threading(level).run(|world| {
            let operators = [SystemOperation::sum(), SystemOperation::max()];
            went_on(detached::iall_reduce_value(2, world, operators[world.rank() as usize])?.wait())
        });
    }
    reported(2, &["by an ordered function", "by a commutative function"]).run(|world| {
        let operators = [Operator::ordered(i32::max), Operator::commutative(i32::max)];
        went_on(detached::iall_reduce_value(2, world, &operators[world.rank() as usize])?.wait())
    });
}

#[test]
fn in_the_element_type() {
    reported(2, &["on its element type", "of 4 x f32", "of 4 x i32"]).run(|world| {
        let root = world.process_at_rank(0);
        match world.rank() {
            0 => went_on(guarded_vec![1f32; 4].ibroadcast(&root)?.wait()),
            _ => went_on(guarded_vec![1i32; 4].ibroadcast(&root)?.wait()),
        }
    });
}

#[test]
fn in_length_where_mpi_notices_and_where_it_does_not() {
    for lengths in [[4, 5], [LARGE, 4], [0, 4]] {
        reported(2, &["on its length", "iall_reduce_in_place of 4 x u8"]).run(|world| {
            let mut sums = guarded_vec![1u8; lengths[world.rank() as usize]];
            let ticket = detached::iall_reduce_in_place(&mut sums, world, SystemOperation::sum())?;
            // An access holds the result back, as a wait does.
            went_on(sums.slice(..).and(ticket.wait()))
        });
    }
}

#[test]
fn in_the_length_of_one_pair() {
    let texts = ["rank 2: sends 1 x u64 to rank 1", "rank 1: expects 2 x u64 from rank 2"];
    for form in 0..4 {
        reported(3, &texts).prints_times("expects", 1).run(|world| {
            let expected = [1, 1, if world.rank() == 1 { 2 } else { 1 }];
            let mut room = guarded_vec![0u64; expected.iter().sum()];
            let output = room.part_mut(..)?.split(&expected)?;
            let ticket = match form {
                0 => detached::iall_to_all_varcount(&[7; 3], output, world),
                1 => detached::iall_gather_varcount(&[7], output, world),
                2 => detached::igather_varcount(&[7], output, &world.process_at_rank(1)),
                _ => {
                    let all = topology::graph(world, &[0, 1, 2], &[0, 1, 2])?;
                    let input = Input::from(&[7; 3]).split(&[1; 3])?;
                    detached::ineighbor_all_to_all_varcount(input, output, &all)
                }
            };
            went_on(ticket?.wait())
        });
    }
}

#[test]
fn in_which_way_round_a_repeated_neighbour_s_blocks_go() {
    reported(2, &["sends 1 x u8", "expects 2 x u8"]).run(|world| {
        let ring = world.create_cartesian_communicator(&[2], &[true], false).unwrap();
        let (input, mut room) = (Input::from(&[7u8; 3]).split(&[1, 2])?, guarded_vec![0; 3]);
        let output = room.part_mut(..)?.split(&[1, 2])?;
        went_on(detached::ineighbor_all_to_all_varcount(input, output, &ring)?.wait())
    });
}

#[test]
fn one_that_a_rank_never_calls() {
    let texts = [
        "ranks 0, 1: waits for ibarrier, collective 1 of the world",
        "rank 2: has finished",
        "rank 2: has not called collective 1",
    ];
    reported(3, &texts).run(|world| match world.rank() {
        2 => Ok(()),
        _ => went_on(guarded_mpi::ibarrier(world)?.wait()),
    });
}
