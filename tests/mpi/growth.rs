//! Costs follow what is alive. Each is counted at a usual size, and at ten times that.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Wake, Waker};

use nix::sys::resource::{Resource, setrlimit};

use crate::job::Job;
use crate::receive_kinds::{RECEIVE_KINDS, Sender};
use crate::support::*;
use crate::usage::{Work, committed_bytes, descriptors, mappings};

const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;
/// In `u64`s.
const PAGE: usize = 512;

/// Runs `step` up to `usual` and on to ten times that. The second stretch must keep little.
fn assert_nothing_piles_up(usual: usize, mut step: impl FnMut(usize) -> Outcome) -> Outcome {
    (0..usual).try_for_each(&mut step)?;
    let before = (descriptors(), mappings(), memory("VmSize"));
    (usual..10 * usual).try_for_each(&mut step)?;
    let after = (descriptors(), mappings(), memory("VmSize"));
    assert!(
        after.0 <= before.0 + 4 && after.1 <= before.1 + 200 && after.2 <= before.2 + GIB,
        "descriptors, mappings and address space went from {before:?} to {after:?}"
    );
    Ok(())
}

#[test]
fn ever_larger_buffers_leave_no_descriptors_or_address_space_behind() {
    for huge_pages in ["0", "1"] {
        alone().set("HUGE_PAGES", huge_pages).promptly().run_bare(|| {
            assert_nothing_piles_up(80, |step| {
                GuardedVec::<u8>::try_with_capacity((50 + 2 * step) * MIB)?.push(1);
                Ok(())
            })
        });
    }
}

#[test]
fn a_buffer_that_grows_and_shrinks_leaves_nothing_behind() {
    alone().set("HUGE_PAGES", "0").promptly().run_bare(|| {
        let mut buffer = guarded_vec![1u8; SMALL];
        assert_nothing_piles_up(80, |step| {
            buffer.try_reserve((50 + 2 * step) * MIB)?;
            buffer.shrink_to_fit();
            Ok(())
        })?;
        assert_filled(&buffer, SMALL, 1);
        Ok(())
    });
}

#[test]
fn receives_of_ever_new_sizes_leave_nothing_behind() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            return send_later(&[(SMALL, 1); 280]);
        }
        go(1);
        assert_nothing_piles_up(28, |step| {
            let kind = RECEIVE_KINDS[step % RECEIVE_KINDS.len()];
            let receive = kind.post(SMALL + step * 10_300, Sender(world, 1), 0);
            assert_filled(&receive.wait().unwrap().0, SMALL, 1);
            Ok(())
        })
    });
}

#[test]
fn finished_receives_leave_the_address_space_to_the_program() {
    for is_limited in [false, true] {
        ranks(2).run(|world| {
            let before = memory("VmSize");
            if is_limited {
                let limit = (before + 4 * GIB) as u64;
                setrlimit(Resource::RLIMIT_AS, limit, limit)?;
            }
            for pending in [7, 70] {
                if world.rank() == 1 {
                    send_later(&vec![(SMALL, 1); pending])?;
                    continue;
                }
                let kinds = RECEIVE_KINDS.iter().cycle().take(pending);
                let receives: Vec<_> =
                    kinds.map(|kind| kind.post(2 * MIB, Sender(world, 1), 0)).collect();
                go(1);
                for receive in receives {
                    assert_filled(&receive.wait().unwrap().0, SMALL, 1);
                }
                let kept = memory("VmSize").saturating_sub(before);
                assert!(kept < 2 * GIB, "{pending} receives kept {} MiB", kept / MIB);
            }
            Ok(())
        });
    }
}

/// Sends one cell of a table, and diverts its page by a store to the next cell.
fn send_and_store_beside(
    table: &guarded_mpi::Shared<'_, u64>,
    cell: usize,
    world: &SimpleCommunicator,
) -> Outcome {
    let ticket = table.isend_range(cell..=cell, &world.this_process(), 0)?;
    table[cell + 1].fetch_add(1, Ordering::Relaxed);
    assert_eq!(world.this_process().receive::<u64>().0, 0);
    Ok(ticket.wait()?)
}

#[test]
fn mappings_come_back_after_diverts_in_a_shared_table() {
    const RECORDS: usize = 3000;
    for is_sent_again in [true, false] {
        alone().run(|world| {
            let mut cells = guarded_vec![0u64; RECORDS * 2 * PAGE];
            let (table, me) = (cells.shared(), world.this_process());
            let before = mappings();
            for record in 0..RECORDS {
                let cell = record * 2 * PAGE;
                send_and_store_beside(&table, cell, world)?;
                if is_sent_again {
                    let ticket = table.isend_range(cell..cell + 2, &me, 0)?;
                    assert_eq!(me.receive_vec::<u64>().0, [0, 1]);
                    ticket.wait()?;
                }
                if [RECORDS / 10, RECORDS].contains(&(record + 1)) {
                    let now = mappings();
                    assert!(now < before + 1000, "{before} mappings, then {now} at {record}");
                }
            }
            assert_eq!(cells.iter().sum::<u64>(), RECORDS as u64);
            Ok(())
        });
    }
}

#[test]
fn mappings_come_back_after_safe_writes_beside_sends_and_receives() {
    const STRIDE: usize = 4 * PAGE;
    alone().set("COPY_THRESHOLD", "0").run(|world| {
        let (mut field, me) = (guarded_vec![0u64; 2000 * STRIDE], world.this_process());
        assert_nothing_piles_up(200, |step| {
            let (sent, received) = (step * STRIDE, step * STRIDE + 2 * PAGE);
            field.issend_range(sent..=sent, &me, 0)?;
            field[sent + 1] = 1;
            me.receive::<u64>();
            field.irecv_range(received..=received, &me, 0)?;
            field[received + 1] = 1;
            me.send(&1u64);
            Ok(guarded_mpi::wait_all()?)
        })?;
        assert_eq!(field.iter().sum::<u64>(), 3 * 2000);
        Ok(())
    });
}

#[test]
fn the_budget_holds_for_the_mappings_that_the_kernel_has() {
    const BUDGET: usize = 300;
    const BLOCK: usize = 50;
    const PAGES: usize = 100 * BLOCK;
    alone().set("HUGE_PAGES", "0").set("MAPPING_BUDGET", &BUDGET.to_string()).run(|world| {
        let mut cells = guarded_vec![0u64; PAGES * PAGE];
        let table = cells.shared();
        let before = mappings();
        for block in (0..PAGES).step_by(BLOCK) {
            // Pages that were diverted out of order look adjacent, but the kernel keeps them apart.
            for parity in [0, 1] {
                for page in (block + parity..block + BLOCK).step_by(2) {
                    send_and_store_beside(&table, page * PAGE, world)?;
                }
            }
            let now = mappings();
            assert!(now < before + 2 * BUDGET, "{before} mappings, then {now} at page {block}");
        }
        assert_eq!(cells.iter().sum::<u64>(), PAGES as u64);
        Ok(())
    });
}

#[test]
fn appending_waits_only_for_the_spare_room_that_it_writes() {
    alone().set("ON_CONFLICT", "copy").run(|world| {
        let (me, mut buffer) = (world.this_process(), guarded_vec![1u8; 2 * LARGE]);
        let appends: [fn(&mut GuardedVec<u8>); 3] = [
            |buffer| (0..SMALL).for_each(|_| buffer.push(2)),
            |buffer| buffer.extend([2; SMALL]),
            |buffer| buffer.extend_from_slice(&[2; SMALL]),
        ];
        for append in appends {
            buffer.resize(2 * LARGE, 1);
            buffer.fill(1);
            let ticket = buffer.issend_range(LARGE.., &me, 0)?;
            let before = counters();
            buffer.truncate(LARGE - SMALL);
            append(&mut buffer);
            assert_eq!(counters().diverts, before.diverts);
            append(&mut buffer);
            assert!(counters().diverts > before.diverts && counters().faults == before.faults);
            assert_filled(&plain_receive(&me), LARGE, 1);
            ticket.wait()?;
            assert_filled(&buffer[LARGE - SMALL..], 2 * SMALL, 2);
        }
        Ok(())
    });
}

#[test]
fn a_large_idle_buffer_grows_in_place_and_stays_guarded() {
    alone().set("ON_CONFLICT", "copy").quiet().run(|world| {
        let (me, mut buffer) = (world.this_process(), guarded_vec![1u8; LARGE]);
        let start = buffer.as_ptr();
        for len in [2 * LARGE, 4 * LARGE] {
            buffer.resize(len, 1);
            assert_eq!((buffer.as_ptr(), counters().buffer_bytes), (start, len as u64));
            let ticket = buffer.issend_range(.., &me, 0)?;
            Alias::of(&mut buffer).write(len - 1, 2);
            assert_filled(&plain_receive(&me), len, 1);
            ticket.wait()?;
            assert_eq!(std::mem::replace(&mut buffer[len - 1], 1), 2);
            // The written page rejoins.
            let ticket = buffer.issend_range(.., &me, 0)?;
            assert_filled(&plain_receive(&me), len, 1);
            ticket.wait()?;
            if counters().bytes_rejoined == 0 {
                break; // Where memory is registered with a network it does not, and the buffer moves.
            }
        }
        // It must not grow over its neighbour.
        let neighbour = guarded_vec![3u8; LARGE];
        buffer.resize(8 * LARGE, 1);
        assert_filled(&neighbour, LARGE, 3);
        assert_filled(&buffer, 8 * LARGE, 1);
        drop((buffer, neighbour));
        assert_eq!(counters().buffer_bytes, 0);
        Ok(())
    });
}

#[test]
fn unused_capacity_commits_nothing() {
    alone().run_bare(|| {
        for capacity in [200 * MIB, 2000 * MIB] {
            let before = committed_bytes();
            let _empty = GuardedVec::<u8>::with_capacity(capacity);
            let mut grown = guarded_vec![1u8; SMALL];
            grown.reserve(capacity);
            grown.push(1);
            let added = committed_bytes().saturating_sub(before);
            assert!(added < 16 * MIB, "{} MiB for a capacity of {capacity}", added / MIB);
        }
        Ok(())
    });
}

#[test]
fn a_short_message_into_a_roomy_buffer_commits_little() {
    ranks(2).run(|world| {
        // MPI takes memory of its own for the first large message.
        match world.rank() {
            0 => _ = plain_receive::<u8>(&world.process_at_rank(1)),
            _ => world.process_at_rank(0).send(&vec![0u8; LARGE]),
        }
        for capacity in [200 * MIB, 2000 * MIB] {
            for len in [SMALL, 70_000, LARGE] {
                if world.rank() == 1 {
                    send_later(&[(len, 1)])?;
                    continue;
                }
                let before = committed_bytes();
                let roomy = GuardedVec::<u8>::with_capacity(capacity);
                let receiving = roomy.irecv(&world.any_process(), 0)?;
                let while_pending = committed_bytes();
                go(1);
                let (message, _) = receiving.wait()?;
                assert_filled(&message, len, 1);
                let added = committed_bytes().max(while_pending).saturating_sub(before);
                assert!(added < 24 * MIB, "{} MiB for {len} bytes in {capacity}", added / MIB);
            }
        }
        Ok(())
    });
}

/// One rank that may post very many receives. On libfabric, plain C stalls at 2,048 by default.
fn crowded() -> Job {
    alone().env("FI_OFI_RXM_RX_SIZE", "262144").promptly()
}

/// Ten times the operations may take twenty times the work, where a quadratic cost takes a hundred.
fn assert_linear(usual: usize, task: impl Fn(usize) -> Outcome) -> Outcome {
    let [small, large] = [usual, 10 * usual].map(|count| Work::of(|| task(count).unwrap()));
    assert!(
        large.requests_tested <= 20 * (small.requests_tested + usual)
            && large.bytes_allocated <= 20 * (small.bytes_allocated + 1000 * usual)
            && large.mprotect_calls <= 20 * (small.mprotect_calls + usual),
        "{small:?}, and then {large:?}"
    );
    Ok(())
}

/// Posts a receive for each cell, and reads each one when its message has been sent.
fn read_cells_as_they_arrive(world: &SimpleCommunicator, count: usize) -> Outcome {
    let (mut cells, me) = (guarded_vec![usize::MAX; count], world.this_process());
    for index in 0..count {
        cells.irecv_range(index..=index, &me, 0)?;
    }
    for index in 0..count {
        me.send(&index);
        assert_eq!(cells[index], index);
    }
    Ok(())
}

#[test]
fn reading_pending_ranges_one_by_one_takes_linear_work() {
    crowded().run(|world| {
        assert_linear(300, |count| read_cells_as_they_arrive(world, count))?;
        // A search among the ranges shows in no count, but would not end within the limit.
        read_cells_as_they_arrive(world, 150_000)
    });
}

#[test]
fn waiting_for_handles_one_by_one_takes_linear_work() {
    crowded().run(|world| {
        assert_linear(300, |count| {
            let me = world.this_process();
            let receives: Vec<_> =
                (0..count).map(|_| guarded_vec![0usize].irecv(&me, 0).unwrap()).collect();
            for (index, receiving) in receives.into_iter().enumerate() {
                guarded_vec![index].isend(&me, 0)?.wait()?;
                assert_eq!(receiving.wait()?.0, [index]);
            }
            Ok(())
        })
    });
}

#[cfg(feature = "ndarray")]
#[test]
fn a_receive_for_each_column_takes_linear_work() {
    use guarded_mpi::ndarray::s;
    const ROWS: usize = 64;
    crowded().run(|world| {
        let receive_columns = |columns: usize| -> Outcome {
            let (mut grid, me) = (guarded_vec![usize::MAX; ROWS * columns], world.this_process());
            for column in 0..columns {
                grid.irecv_part((ROWS, columns), s![.., column], &me, 0)?;
            }
            for column in 0..columns {
                me.send(&[column; ROWS][..]);
                let cells = grid.view_part((ROWS, columns), s![.., column])?;
                assert!(cells.iter().all(|&cell| cell == column));
            }
            Ok(())
        };
        assert_linear(60, receive_columns)?;
        // A search among the columns shows in no count, but would not end within the limit.
        receive_columns(20_000)
    });
}

#[test]
fn many_awaiting_tasks_take_linear_work_and_one_wake_up_each() {
    #[derive(Default)]
    struct Task(AtomicUsize);

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Ordering::SeqCst);
        }
    }

    crowded().run(|world| {
        let await_receives = |count: usize| -> Outcome {
            let me = world.this_process();
            let mut tasks = Vec::new();
            for _ in 0..count {
                let task = Arc::new(Task::default());
                let waker = Waker::from(task.clone());
                let mut future = guarded_vec![0usize].irecv(&me, 0)?.into_future();
                assert!(Pin::new(&mut future).poll(&mut Context::from_waker(&waker)).is_pending());
                tasks.push((task, future));
            }
            // Half of the messages come one by one, and the rest all at once.
            let mut tasks = tasks.into_iter().enumerate();
            for (index, (_, future)) in tasks.by_ref().take(count / 2) {
                me.send(&index);
                assert_eq!(pollster::block_on(future)?.0, [index]);
            }
            (count / 2..count).for_each(|index| me.send(&index));
            for (index, (task, future)) in tasks {
                until(|| task.0.load(Ordering::SeqCst) > 0);
                assert_eq!(pollster::block_on(future)?.0, [index]);
                assert_eq!(task.0.load(Ordering::SeqCst), 1);
            }
            Ok(())
        };
        assert_linear(300, await_receives)?;
        // The helper thread's work shows in no count, but would not end within the limit.
        await_receives(60_000)
    });
}

#[cfg(feature = "ndarray")]
#[test]
fn a_view_needs_no_memory() {
    use guarded_mpi::ndarray::s;
    alone().run(|world| {
        for len in [MIB, 10 * MIB] {
            let mut image = guarded_vec![0u8; len];
            for is_beside_a_receive in [false, true] {
                if is_beside_a_receive {
                    image.irecv_range(1..2, &world.this_process(), 0)?;
                }
                let work = Work::of(|| {
                    assert_eq!(image.view_part(len, s![..;2]).unwrap().len(), len / 2);
                    image.view_part_mut((len / 4, 4), s![.., 2]).unwrap()[0usize] = 1;
                });
                assert!(work.bytes_allocated < 16 << 10, "{work:?} for {len} bytes");
            }
            world.this_process().send(&1u8);
            guarded_mpi::wait_all()?;
        }
        Ok(())
    });
}
