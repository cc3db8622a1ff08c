//! Once a buffer's pointer has been handed out, its receives hold raw accesses at every size.

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::{BufferError, InFlight, kind::Exchanging};

use crate::receive_kinds::{RECEIVE_KINDS, Sender};
use crate::support::*;
use crate::usage::Work;

/// Asserts that a raw increment comes after the arrival of a 40. It leaves a 42.
#[track_caller]
fn increment_after_arrival(alias: Alias<u8>, index: usize) {
    assert_held(|| alias.write(index, alias.read(index) + 2));
}

#[track_caller]
fn assert_incremented(bytes: &[u8], index: usize) {
    assert_eq!(bytes[index], 42);
    assert_filled(&bytes[..index], index, 40);
    assert_filled(&bytes[index + 1..], bytes.len() - index - 1, 40);
}

/// Runs `receive` on rank 0 for each size, for the first and the last byte. Rank 1 sends 40s.
fn at_every_size(
    world: &SimpleCommunicator,
    receive: impl Fn(GuardedVec<u8>, usize) -> Outcome,
) -> Outcome {
    for len in SIZES {
        for index in [0, len - 1] {
            match world.rank() {
                0 => receive(guarded_vec![0; len], index)?,
                _ => send_later(&[(len, 40)])?,
            }
        }
    }
    Ok(())
}

#[test]
fn an_owned_receive_holds_a_raw_access() {
    ranks(2).promptly().quiet().run(|world| {
        at_every_size(world, |mut buffer, index| {
            let alias = Alias::of(&mut buffer);
            let receiving = buffer.irecv(&world.any_process(), 0)?;
            increment_after_arrival(alias, index);
            assert_incremented(&receiving.wait()?.0, index);
            Ok(())
        })?;
        at_every_size(world, |mut buffer, index| {
            let alias = Alias::of(&mut buffer);
            let collecting = buffer.irecv_shards(world, 1..2, 0)?;
            assert_held(|| alias.write(index, 42));
            assert_incremented(&collecting.wait()?.0, index);
            Ok(())
        })
    });
}

#[test]
fn a_detached_receive_holds_a_raw_access_whenever_the_pointer_was_taken() {
    ranks(2).promptly().quiet().run(|world| {
        for is_taken_first in [true, false] {
            at_every_size(world, |mut buffer, index| {
                let early = is_taken_first.then(|| Alias::of(&mut buffer));
                buffer.irecv_range(.., &world.process_at_rank(1), 0)?;
                increment_after_arrival(early.unwrap_or_else(|| Alias::of(&mut buffer)), index);
                assert_incremented(&buffer, index);
                Ok(())
            })?;
        }
        Ok(())
    });
}

#[test]
fn a_const_pointer_counts_as_handed_out() {
    ranks(2).promptly().quiet().run(|world| {
        for is_taken_first in [true, false] {
            at_every_size(world, |mut buffer, index| {
                let early = is_taken_first.then(|| buffer.as_ptr());
                buffer.irecv_range(.., &world.process_at_rank(1), 0)?;
                let pointer = early.unwrap_or_else(|| buffer.as_ptr());
                let mut seen = 0;
                assert_held(|| seen = unsafe { pointer.add(index).read_volatile() });
                assert_eq!(seen, 40);
                Ok(())
            })?;
        }
        Ok(())
    });
}

#[test]
fn a_persistent_receive_holds_a_raw_access_whenever_the_pointer_was_taken() {
    ranks(2).promptly().quiet().run(|world| {
        for is_taken_first in [true, false] {
            at_every_size(world, |mut buffer, index| {
                let early = is_taken_first.then(|| buffer.as_mut_ptr());
                let mut request = buffer.recv_init(&world.process_at_rank(1), 0)?;
                let pointer = early.unwrap_or_else(|| request.as_mut_ptr());
                let started = request.start()?;
                assert_held(|| unsafe { pointer.add(index).write_volatile(42) });
                assert_incremented(&started.wait()?.0, index);
                Ok(())
            })?;
        }
        Ok(())
    });
}

#[test]
fn a_range_holds_raw_accesses_on_its_inner_pages_beside_a_busy_neighbour() {
    ranks(2).promptly().quiet().run(|world| {
        for len in [4 * region::page::size(), 300_000, LARGE] {
            if world.rank() == 1 {
                send_later(&[(len, 40)])?;
                continue;
            }
            let mut field = guarded_vec![0u8; len + 48];
            let alias = Alias::of(&mut field);
            field.irecv_range(24..24 + len, &world.process_at_rank(1), 0)?;
            alias.write(23, 1);
            field[24 + len] = 2;
            increment_after_arrival(alias, 24 + len / 2);
            assert_incremented(&field[24..24 + len], len / 2);
            assert_eq!((field[23], field[24 + len]), (1, 2));
        }
        Ok(())
    });
}

#[cfg(feature = "ndarray")]
#[test]
fn a_strided_part_holds_raw_accesses_on_the_pages_that_it_fills() {
    ranks(2).promptly().quiet().run(|world| {
        let width = 4 * region::page::size();
        if world.rank() == 1 {
            return send_later(&[(3 * width, 40)]);
        }
        let mut grid = guarded_vec![0u8; 3 * 2 * width];
        let alias = Alias::of(&mut grid);
        let left_half = guarded_mpi::ndarray::s![.., ..width];
        grid.irecv_part((3, 2 * width), left_half, &world.process_at_rank(1), 0)?;
        increment_after_arrival(alias, 2 * width + width / 2);
        assert_incremented(&grid[2 * width..3 * width], width / 2);
        Ok(())
    });
}

#[test]
fn a_receive_into_elements_being_sent_holds_a_raw_access() {
    ranks(2).promptly().quiet().run(|world| {
        at_every_size(world, |mut buffer, index| {
            let alias = Alias::of(&mut buffer);
            buffer.issend_range(.., &world.this_process(), 1)?;
            buffer.irecv_range(.., &world.process_at_rank(1), 0)?;
            let mut seen = 0;
            assert_held(|| seen = alias.read(index));
            assert_eq!(seen, 40);
            let mut sent = vec![1u8; buffer.len()];
            world.this_process().receive_into_with_tag(&mut sent[..], 1);
            assert_filled(&sent, buffer.len(), 0);
            alias.write(index, 42);
            assert_incremented(&buffer, index);
            Ok(())
        })
    });
}

#[test]
fn a_collective_s_output_holds_a_raw_access() {
    type Bytes = GuardedVec<u8>;
    type Started = Result<InFlight<u8, Exchanging>, BufferError<(Bytes, Bytes)>>;
    // Each fills rank 0's output with 40s.
    let collectives: [fn(Bytes, usize, &SimpleCommunicator) -> Started; 7] = [
        |out, len, world| guarded_vec![20; len].iall_reduce(out, world, SystemOperation::sum()),
        |out, len, world| {
            guarded_vec![20; len].ireduce(out, &world.process_at_rank(0), SystemOperation::sum())
        },
        |out, len, world| {
            guarded_vec![20; 2 * len].ireduce_scatter_block(out, world, SystemOperation::sum())
        },
        |out, len, world| guarded_vec![40; len / 2].igather(out, &world.process_at_rank(0)),
        |out, len, world| guarded_vec![40; len / 2].iall_gather(out, world),
        |out, len, world| guarded_vec![40; 2 * len].iscatter(out, &world.process_at_rank(1)),
        |out, len, world| guarded_vec![40; len].iall_to_all(out, world),
    ];
    ranks(2).promptly().quiet().run(|world| {
        for len in SIZES {
            for start in collectives {
                let mut output = guarded_vec![0; len];
                if world.rank() == 1 {
                    await_go(0);
                    start(output, len, world)?.wait()?;
                    continue;
                }
                let alias = Alias::of(&mut output);
                let pending = start(output, len, world)?;
                increment_after_arrival(alias, len - 1);
                assert_incremented(&pending.wait()?.1, len - 1);
            }
        }
        Ok(())
    });
}

#[test]
fn a_collective_in_place_holds_a_raw_access() {
    ranks(2).promptly().quiet().run(|world| {
        let start = |buffer: GuardedVec<u8>, is_broadcast| match is_broadcast {
            true => buffer.ibroadcast(&world.process_at_rank(1)),
            false => buffer.iall_reduce_in_place(world, SystemOperation::sum()),
        };
        for len in SIZES {
            for is_broadcast in [true, false] {
                if world.rank() == 1 {
                    await_go(0);
                    start(guarded_vec![40; len], is_broadcast)?.wait()?;
                    continue;
                }
                let mut buffer = guarded_vec![0; len];
                let alias = Alias::of(&mut buffer);
                let pending = start(buffer, is_broadcast)?;
                increment_after_arrival(alias, 0);
                assert_incremented(&pending.wait()?, 0);
            }
        }
        Ok(())
    });
}

#[test]
fn a_program_that_takes_no_pointer_pays_for_no_protection() {
    ranks(2).run(|world| {
        let other = 1 - world.rank();
        let exchange = || {
            for len in [SMALL, 4000, 5000, 70_000] {
                let ones = || guarded_vec![1u8; len];
                for kind in RECEIVE_KINDS {
                    let receive = kind.post(len, Sender(world, other), 0);
                    ones().isend(&world.process_at_rank(other), 0).unwrap().wait().unwrap();
                    assert_filled(&receive.wait().unwrap().0, len, 1);
                }
                let summing = ones().iall_reduce(ones(), world, SystemOperation::sum()).unwrap();
                assert_filled(&summing.wait().unwrap().1, len, 2);
            }
        };
        // A buffer that is gone must not pass its history on.
        for len in SIZES {
            Alias::of(&mut guarded_vec![0u8; len]);
        }
        // In the first round, MPI may protect memory of its own.
        exchange();
        assert_eq!(Work::of(exchange).protections, 0);

        // With a pointer, the count does move.
        let mut buffer = guarded_vec![0u8; LARGE];
        Alias::of(&mut buffer);
        let work = Work::of(|| drop(buffer.irecv(&world.this_process(), 0)));
        assert!(work.protections > 0);
        Ok(())
    });
}
