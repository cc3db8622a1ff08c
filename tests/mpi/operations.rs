//! Every operation against its blocking rsmpi counterpart, and under every kind of abuse.

use guarded_mpi::kind::{Exchanging, Kind};
use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::datatype::{Partition, PartitionMut};
use guarded_mpi::mpi::point_to_point::send_receive_into;
use guarded_mpi::mpi::topology::{Color, Process};
use guarded_mpi::{
    InFlight, Input, Operator, Output, Receiving, Sending, Ticket, detached, topology,
};

use crate::support::*;

type World = SimpleCommunicator;
type Buffer = GuardedVec<i64>;
type Result<T> = std::result::Result<T, guarded_mpi::Error>;
/// Owns the handles, and waits for them. It returns the input, if any is left, and the output.
type Running = Box<dyn FnOnce() -> Result<(Option<Buffer>, Buffer)>>;

const THRESHOLD: usize = 1024;
const POISON: i64 = -1;

#[derive(Clone, Copy)]
struct Case {
    name: &'static str,
    /// The lengths of the input and the output, for blocks of about `n` elements.
    lens: fn(&World, usize) -> (usize, usize),
    start: fn(&World, Buffer, Buffer) -> Result<Running>,
    reference: fn(&World, &[i64], &mut [i64]),
    /// How many receives a drop cancels.
    cancels: usize,
}

fn next(world: &World) -> Process<'_> {
    world.process_at_rank((world.rank() + 1) % world.size())
}

fn previous(world: &World) -> Process<'_> {
    world.process_at_rank((world.rank() + world.size() - 1) % world.size())
}

fn root(world: &World) -> Process<'_> {
    world.process_at_rank(0)
}

fn sum() -> SystemOperation {
    SystemOperation::sum()
}

fn ring(world: &World, input: &[i64], output: &mut [i64]) {
    for chunk in output.chunks_mut(input.len()) {
        send_receive_into(input, &next(world), chunk, &previous(world));
    }
}

/// Rank `r` has `n + r` elements in the variable-count collectives.
fn uneven(world: &World, n: usize) -> Vec<usize> {
    (n..n + world.size() as usize).collect()
}

fn own(world: &World, n: usize) -> usize {
    n + world.rank() as usize
}

fn uneven_from_own(world: &World, len: usize) -> Vec<usize> {
    uneven(world, len - world.rank() as usize)
}

fn total(world: &World, n: usize) -> usize {
    uneven(world, n).iter().sum()
}

fn on_root(world: &World, len: usize) -> usize {
    if world.rank() == 0 { len } else { 0 }
}

fn layout(counts: &[usize]) -> (Vec<i32>, Vec<i32>) {
    let starts = (0..counts.len()).map(|rank| counts[..rank].iter().sum::<usize>() as i32);
    (counts.iter().map(|&count| count as i32).collect(), starts.collect())
}

fn split<'a>(buffer: &'a [i64], counts: &[usize]) -> Partition<'a, [i64], Vec<i32>, Vec<i32>> {
    let (counts, starts) = layout(counts);
    Partition::new(buffer, counts, starts)
}

fn split_mut<'a>(
    buffer: &'a mut [i64],
    counts: &[usize],
) -> PartitionMut<'a, [i64], Vec<i32>, Vec<i32>> {
    let (counts, starts) = layout(counts);
    PartitionMut::new(buffer, counts, starts)
}

fn exchange(handle: InFlight<i64, Exchanging>) -> Result<Running> {
    Ok(Box::new(|| Ok(handle.wait().map(|(input, output)| (Some(input), output))?)))
}

fn pair<K: Kind<Buffers<i64> = Buffer, Output<i64> = (Buffer, S)>, S>(
    receiving: InFlight<i64, K>,
    sending: InFlight<i64, Sending>,
) -> Result<Running> {
    Ok(Box::new(|| Ok((Some(sending.wait()?), receiving.wait()?.0))))
}

fn receive(world: &World, output: Buffer) -> Result<InFlight<i64, Receiving>> {
    Ok(output.irecv(&previous(world), 0)?)
}

const SAME: Case = Case {
    name: "",
    lens: |_, n| (n, n),
    start: |_, _, _| unreachable!(),
    reference: ring,
    cancels: 0,
};

const POINT_TO_POINT: &[Case] = &[
    Case {
        name: "isend, irecv",
        start: |w, i, o| pair(receive(w, o)?, i.isend(&next(w), 0)?),
        cancels: 1,
        ..SAME
    },
    Case {
        name: "issend",
        start: |w, i, o| pair(receive(w, o)?, i.issend(&next(w), 0)?),
        cancels: 1,
        ..SAME
    },
    Case {
        name: "isend_range, irecv_range",
        start: |w, i, mut o| {
            let tickets = (o.irecv_range(.., &previous(w), 0)?, i.isend_range(.., &next(w), 0)?);
            Ok(Box::new(|| tickets.0.wait().and(tickets.1.wait()).map(|()| (Some(i), o))))
        },
        ..SAME
    },
    Case {
        name: "isend_to_each, irecv_from_each",
        lens: |_, n| (n, 2 * n),
        start: |w, i, o| {
            pair(
                o.irecv_from_each(&[previous(w), previous(w)], 0)?,
                i.isend_to_each(&[next(w), next(w)], 0)?,
            )
        },
        cancels: 2,
        ..SAME
    },
    Case {
        name: "isend_shards, irecv_shards",
        start: |w, i, o| {
            let [from, to] = [previous(w), next(w)].map(|peer| peer.rank()..peer.rank() + 1);
            pair(o.irecv_shards(w, from, 0)?, i.isend_shards(w, to, 0)?)
        },
        cancels: 1,
        ..SAME
    },
    Case {
        name: "persistent",
        start: |w, i, o| {
            let (receiving, sending) =
                (o.recv_init(&previous(w), 0)?.start()?, i.send_init(&next(w), 0)?.start()?);
            Ok(Box::new(|| {
                Ok((Some(sending.wait()?.into_buffer()), receiving.wait()?.0.into_buffer()))
            }))
        },
        cancels: 1,
        ..SAME
    },
];

const REDUCTIONS: &[Case] = &[
    Case {
        name: "ireduce",
        lens: |w, n| (n, on_root(w, n)),
        start: |w, i, o| exchange(i.ireduce(o, &root(w), sum())?),
        reference: |w, i, o| {
            if w.rank() == 0 {
                root(w).reduce_into_root(i, o, sum())
            } else {
                root(w).reduce_into(i, sum())
            }
        },
        ..SAME
    },
    Case {
        name: "iall_reduce",
        start: |w, i, o| exchange(i.iall_reduce(o, w, sum())?),
        reference: |w, i, o| w.all_reduce_into(i, o, sum()),
        ..SAME
    },
    Case {
        name: "iall_reduce_in_place",
        start: |w, i, mut o| {
            o.copy_from_slice(&i);
            let handle = o.iall_reduce_in_place(w, sum())?;
            std::mem::forget(i);
            Ok(Box::new(|| Ok((None, handle.wait()?))))
        },
        reference: |w, i, o| w.all_reduce_into(i, o, sum()),
        ..SAME
    },
    Case {
        name: "iscan",
        start: |w, i, o| exchange(i.iscan(o, w, sum())?),
        reference: |w, i, o| w.scan_into(i, o, sum()),
        ..SAME
    },
    Case {
        name: "iexclusive_scan",
        start: |w, i, o| exchange(i.iexclusive_scan(o, w, sum())?),
        reference: |w, i, o| w.exclusive_scan_into(i, o, sum()),
        ..SAME
    },
    Case {
        name: "ireduce_scatter_block",
        lens: |w, n| (n * w.size() as usize, n),
        start: |w, i, o| exchange(i.ireduce_scatter_block(o, w, sum())?),
        reference: |w, i, o| w.reduce_scatter_block_into(i, o, sum()),
        ..SAME
    },
    Case {
        name: "ireduce_scatter",
        lens: |w, n| (total(w, n), own(w, n)),
        start: |w, i, o| exchange(i.ireduce_scatter(&uneven_from_own(w, o.len()), o, w, sum())?),
        // rsmpi has no such call.
        reference: |w, i, o| {
            let mut all = i.to_vec();
            w.all_reduce_into(i, &mut all, sum());
            let start = layout(&uneven_from_own(w, o.len())).1[w.rank() as usize] as usize;
            o.copy_from_slice(&all[start..start + o.len()]);
        },
        ..SAME
    },
];

const MOVES: &[Case] = &[
    Case {
        name: "ibroadcast",
        lens: |w, n| (on_root(w, n), n - on_root(w, n)),
        start: |w, i, o| {
            let (is_root, handle) =
                (w.rank() == 0, if w.rank() == 0 { i } else { o }.ibroadcast(&root(w))?);
            Ok(Box::new(move || {
                Ok(handle.wait().map(|buffer| {
                    if is_root { (Some(buffer), Buffer::new()) } else { (None, buffer) }
                })?)
            }))
        },
        reference: |w, i, o| {
            if w.rank() == 0 {
                root(w).broadcast_into(&mut i.to_vec())
            } else {
                root(w).broadcast_into(o)
            }
        },
        ..SAME
    },
    Case {
        name: "igather",
        lens: |w, n| (n, on_root(w, n * w.size() as usize)),
        start: |w, i, o| exchange(i.igather(o, &root(w))?),
        reference: |w, i, o| {
            if w.rank() == 0 { root(w).gather_into_root(i, o) } else { root(w).gather_into(i) }
        },
        ..SAME
    },
    Case {
        name: "igather_varcount",
        lens: |w, n| (own(w, n), on_root(w, total(w, n))),
        start: |w, i, o| {
            let counts = if w.rank() == 0 { uneven(w, i.len()) } else { Vec::new() };
            exchange(i.igather_varcount(o, &counts, &root(w))?)
        },
        reference: |w, i, o| match w.rank() {
            0 => root(w).gather_varcount_into_root(i, &mut split_mut(o, &uneven(w, i.len()))),
            _ => root(w).gather_varcount_into(i),
        },
        ..SAME
    },
    Case {
        name: "iall_gather",
        lens: |w, n| (n, n * w.size() as usize),
        start: |w, i, o| exchange(i.iall_gather(o, w)?),
        reference: |w, i, o| w.all_gather_into(i, o),
        ..SAME
    },
    Case {
        name: "iall_gather_varcount",
        lens: |w, n| (own(w, n), total(w, n)),
        start: |w, i, o| {
            let counts = uneven_from_own(w, i.len());
            exchange(i.iall_gather_varcount(o, &counts, w)?)
        },
        reference: |w, i, o| {
            w.all_gather_varcount_into(i, &mut split_mut(o, &uneven_from_own(w, i.len())))
        },
        ..SAME
    },
    Case {
        name: "iscatter",
        lens: |w, n| (on_root(w, n * w.size() as usize), n),
        start: |w, i, o| exchange(i.iscatter(o, &root(w))?),
        reference: |w, i, o| {
            if w.rank() == 0 { root(w).scatter_into_root(i, o) } else { root(w).scatter_into(o) }
        },
        ..SAME
    },
    Case {
        name: "iscatter_varcount",
        lens: |w, n| (on_root(w, total(w, n)), own(w, n)),
        start: |w, i, o| {
            exchange(i.iscatter_varcount(&uneven_from_own(w, o.len()), o, &root(w))?)
        },
        reference: |w, i, o| match w.rank() {
            0 => root(w).scatter_varcount_into_root(&split(i, &uneven(w, o.len())), o),
            _ => root(w).scatter_varcount_into(o),
        },
        ..SAME
    },
    Case {
        name: "iall_to_all",
        lens: |w, n| (n * w.size() as usize, n * w.size() as usize),
        start: |w, i, o| exchange(i.iall_to_all(o, w)?),
        reference: |w, i, o| w.all_to_all_into(i, o),
        ..SAME
    },
    Case {
        name: "iall_to_all_varcount",
        lens: |w, n| (total(w, n), own(w, n) * w.size() as usize),
        start: |w, i, o| {
            let each = o.len() / w.size() as usize;
            exchange(i.iall_to_all_varcount(
                &uneven_from_own(w, each),
                o,
                &vec![each; w.size() as usize],
                w,
            )?)
        },
        reference: |w, i, o| {
            let each = o.len() / w.size() as usize;
            w.all_to_all_varcount_into(
                &split(i, &uneven_from_own(w, each)),
                &mut split_mut(o, &vec![each; w.size() as usize]),
            );
        },
        ..SAME
    },
];

type Detach = fn(&World, Input<'_, i64>, Output<'_, i64>, [usize; 2]) -> Result<Ticket>;

/// `start` gets the whole of both buffers, and their lengths.
fn detach(world: &World, input: Buffer, mut output: Buffer, start: Detach) -> Result<Running> {
    let lens = [input.len(), output.len()];
    let ticket = start(world, (&input).into(), (&mut output).into(), lens)?;
    Ok(Box::new(|| ticket.wait().map(|()| (Some(input), output))))
}

/// A detached operation, with the lengths and the reference of the case that `like` names.
macro_rules! detached_case {
    ($name:literal like $like:literal, $start:expr) => {
        Case { name: $name, start: |w, i, o| detach(w, i, o, $start), ..like($like) }
    };
    ($name:literal, $start:expr) => {
        Case {
            name: concat!("detached::", $name),
            start: |w, i, o| detach(w, i, o, $start),
            ..like($name)
        }
    };
}

fn like(name: &str) -> Case {
    *REDUCTIONS.iter().chain(MOVES).find(|case| case.name == name).unwrap()
}

fn detached_messages_and_reductions() -> Vec<Case> {
    vec![
        Case {
            name: "detached::isend, irecv",
            start: |w, i, mut o| {
                let receiving = detached::irecv(&mut o, &previous(w), 0)?;
                let sending = detached::isend(&i, &next(w), 0)?;
                Ok(Box::new(|| receiving.wait().and(sending.wait()).map(|()| (Some(i), o))))
            },
            ..SAME
        },
        Case {
            name: "detached::issend",
            start: |w, i, mut o| {
                let receiving = detached::irecv(&mut o, &previous(w), 0)?;
                let sending = detached::issend(&i, &next(w), 0)?;
                Ok(Box::new(|| receiving.wait().and(sending.wait()).map(|()| (Some(i), o))))
            },
            ..SAME
        },
        detached_case!("ireduce", |w, i, o, _| detached::ireduce(i, o, &root(w), sum())),
        detached_case!("iall_reduce", |w, i, o, _| detached::iall_reduce(i, o, w, sum())),
        detached_case!("a Rust function" like "iall_reduce", |w, i, o, _| {
            detached::iall_reduce(i, o, w, Operator::ordered(i64::wrapping_add))
        }),
        Case {
            name: "detached::iall_reduce_in_place",
            start: |w, i, mut o| {
                o.copy_from_slice(&i);
                let ticket = detached::iall_reduce_in_place(&mut o, w, sum())?;
                Ok(Box::new(|| ticket.wait().map(|()| (Some(i), o))))
            },
            ..like("iall_reduce_in_place")
        },
        detached_case!("iscan", |w, i, o, _| detached::iscan(i, o, w, sum())),
        detached_case!("iexclusive_scan", |w, i, o, _| detached::iexclusive_scan(i, o, w, sum())),
        detached_case!("ireduce_scatter_block", |w, i, o, _| {
            detached::ireduce_scatter_block(i, o, w, sum())
        }),
        detached_case!("ireduce_scatter", |w, i, o, [_, len]| {
            detached::ireduce_scatter(i.split(&uneven_from_own(w, len))?, o, w, sum())
        }),
    ]
}

fn detached_moves() -> Vec<Case> {
    vec![
        Case {
            name: "detached::ibroadcast",
            start: |w, mut i, mut o| {
                let buffer = if w.rank() == 0 { &mut i } else { &mut o };
                let ticket = detached::ibroadcast(buffer, &root(w))?;
                Ok(Box::new(|| ticket.wait().map(|()| (Some(i), o))))
            },
            ..like("ibroadcast")
        },
        detached_case!("igather", |w, i, o, _| detached::igather(i, o, &root(w))),
        detached_case!("igather_varcount", |w, i, o, [len, _]| {
            let counts = if w.rank() == 0 { uneven(w, len) } else { Vec::new() };
            detached::igather_varcount(i, o.split(&counts)?, &root(w))
        }),
        detached_case!("iall_gather", |w, i, o, _| detached::iall_gather(i, o, w)),
        detached_case!("iall_gather_varcount", |w, i, o, [len, _]| {
            detached::iall_gather_varcount(i, o.split(&uneven_from_own(w, len))?, w)
        }),
        detached_case!("iscatter", |w, i, o, _| detached::iscatter(i, o, &root(w))),
        detached_case!("iscatter_varcount", |w, i, o, [_, len]| {
            let counts = if w.rank() == 0 { uneven(w, len) } else { Vec::new() };
            detached::iscatter_varcount(i.split(&counts)?, o, &root(w))
        }),
        detached_case!("iall_to_all", |w, i, o, _| detached::iall_to_all(i, o, w)),
        detached_case!("iall_to_all_varcount", |w, i, o, [_, len]| {
            let counts = uneven_from_own(w, len / w.size() as usize);
            detached::iall_to_all_varcount(i.split(&counts)?, o, w)
        }),
    ]
}

/// For a graph in which every rank is each one's neighbour. rsmpi has no such calls.
fn neighbourhood_moves() -> Vec<Case> {
    vec![
        detached_case!("ineighbor_all_gather" like "iall_gather", |w, i, o, _| {
            detached::ineighbor_all_gather(i, o, w)
        }),
        detached_case!("ineighbor_all_gather_varcount" like "iall_gather_varcount", |w, i, o, [len, _]| {
            detached::ineighbor_all_gather_varcount(i, o.split(&uneven_from_own(w, len))?, w)
        }),
        detached_case!("ineighbor_all_to_all" like "iall_to_all", |w, i, o, _| {
            detached::ineighbor_all_to_all(i, o, w)
        }),
        detached_case!("ineighbor_all_to_all_varcount" like "iall_to_all_varcount", |w, i, o, [_, len]| {
            let counts = uneven_from_own(w, len / w.size() as usize);
            detached::ineighbor_all_to_all_varcount(i.split(&counts)?, o, w)
        }),
    ]
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Abuse {
    None,
    WriteInput,
    ReadOutput,
    WriteOutput,
    Drop,
    Forget,
}

/// The actor starts first and abuses the operation. The others start once it is held or done.
fn check(
    world: &World,
    case: &Case,
    input: &[i64],
    expected: &[i64],
    actor: Rank,
    abuse: Abuse,
) -> Result<()> {
    let context = format!(
        "{}, {} elements, rank {} of {}, {abuse:?} by {actor}",
        case.name,
        input.len(),
        world.rank(),
        world.size()
    );
    let (mut input, mut expected) = (input.to_vec(), expected.to_vec());
    let (mut send, mut receive) = (Buffer::from(&input[..]), guarded_vec![0; expected.len()]);
    let (source, target) = (Alias::of(&mut send), Alias::of(&mut receive));
    let abuse = if world.rank() == actor { abuse } else { Abuse::None };
    let release = || (0..World::world().size()).filter(|&rank| rank != actor).for_each(go);
    if world.rank() != actor {
        await_go(actor);
    }
    let before = counters();
    let running = (case.start)(world, send, receive)?;
    let is_closed = counters().receives_protected > before.receives_protected;
    // The alias has exposed the buffer, so a receive of any size is protected.
    assert_eq!(is_closed, !expected.is_empty(), "{context}");
    let is_unspecified = case.name.ends_with("iexclusive_scan") && world.rank() == 0;

    let (sent, received) = match abuse {
        Abuse::Drop => {
            drop(running);
            release();
            // What the cancelled receives would have taken is still there.
            let messages = if world.size() > 1 { case.cancels } else { 0 };
            let late: Vec<i64> =
                (0..messages).flat_map(|_| plain_receive(&previous(world))).collect();
            assert!(messages == 0 || late == expected, "{context}");
            until(|| guarded_mpi::progress().unwrap() == 0);
            return Ok(());
        }
        Abuse::Forget => {
            std::mem::forget(running);
            release();
            until(|| guarded_mpi::progress().unwrap() == 0);
            (None, Buffer::from_fn(expected.len(), |index| target.read(index)))
        }
        _ if world.rank() != actor => running()?,
        _ => {
            let (last_in, last_out) = (input.len().checked_sub(1), expected.len().checked_sub(1));
            let access = || match (abuse, last_in, last_out) {
                (Abuse::WriteInput, Some(last), _) => {
                    source.write(last, POISON);
                    input[last] = POISON;
                }
                (Abuse::ReadOutput, _, Some(last)) => {
                    let seen = target.read(last);
                    assert!(!is_closed || is_unspecified || seen == expected[last], "{context}");
                }
                (Abuse::WriteOutput, _, Some(last)) => {
                    target.write(last, POISON);
                    // A held write lands after the message. A staged message replaces the write.
                    if is_closed {
                        expected[last] = POISON;
                    }
                }
                _ => {}
            };
            release_when_held(access, release);
            let should_fault = match abuse {
                Abuse::WriteInput => counters().sends_protected > before.sends_protected,
                Abuse::ReadOutput | Abuse::WriteOutput => is_closed,
                _ => false,
            };
            // With no peer to hold back, the operation may be over already.
            let has_faulted = counters().faults > before.faults;
            assert!(has_faulted == should_fault || world.size() == 1, "{context}");
            running()?
        }
    };
    assert!(sent.is_none_or(|sent| sent == input), "{context}: the input changed");
    assert!(is_unspecified || received == expected, "{context}: wrong output");
    Ok(())
}

fn check_all(world: &World, cases: &[Case]) -> Outcome {
    reconfigure(|config| config.copy_threshold = THRESHOLD * size_of::<i64>());
    for case in cases {
        for n in [3, 20_000] {
            let (input_len, output_len) = (case.lens)(world, n);
            let input: Vec<i64> = (0..input_len as i64)
                .map(|index| 7 * index + 1_000_000 * i64::from(world.rank() + 1))
                .collect();
            let mut expected = vec![0; output_len];
            (case.reference)(world, &input, &mut expected);
            for actor in [0, world.size() - 1] {
                for abuse in [
                    Abuse::None,
                    Abuse::WriteInput,
                    Abuse::ReadOutput,
                    Abuse::WriteOutput,
                    Abuse::Drop,
                    Abuse::Forget,
                ] {
                    check(world, case, &input, &expected, actor, abuse)?;
                    // The next round's messages must not meet this one's receives.
                    guarded_mpi::ibarrier(world)?.wait()?;
                    assert!(world.size() > 1 || drain(world) <= case.cancels);
                }
            }
        }
    }
    Ok(())
}

fn drain(world: &World) -> usize {
    std::iter::from_fn(|| Buffer::try_recv(&world.this_process(), 0).unwrap()).count()
}

#[test]
fn point_to_point_operations_match_rsmpi_under_abuse() {
    for count in [1, 2, 4] {
        ranks(count).quiet().run(|world| check_all(world, POINT_TO_POINT));
    }
}

#[test]
fn reductions_match_rsmpi_under_abuse() {
    for count in [1, 2, 4] {
        ranks(count).quiet().run(|world| check_all(world, REDUCTIONS));
    }
}

#[test]
fn other_collectives_match_rsmpi_under_abuse() {
    for count in [1, 2, 4] {
        ranks(count).quiet().run(|world| check_all(world, MOVES));
    }
}

#[test]
fn detached_messages_and_reductions_match_rsmpi_under_abuse() {
    for count in [1, 2, 4] {
        ranks(count).quiet().run(|world| check_all(world, &detached_messages_and_reductions()));
    }
}

#[test]
fn other_detached_collectives_match_rsmpi_under_abuse() {
    for count in [1, 2, 4] {
        ranks(count).quiet().run(|world| check_all(world, &detached_moves()));
    }
}

#[test]
fn neighbourhood_collectives_match_rsmpi_under_abuse() {
    for count in [1, 2, 4] {
        ranks(count).quiet().run(|world| {
            let everyone: Vec<Rank> = (0..world.size()).collect();
            check_all(&topology::graph(world, &everyone, &everyone)?, &neighbourhood_moves())
        });
    }
}

#[test]
fn collectives_take_empty_buffers() {
    ranks(2).run(|world| {
        assert!(Buffer::new().iall_reduce(Buffer::new(), world, sum())?.wait()?.1.is_empty());
        assert!(Buffer::new().iall_to_all(Buffer::new(), world)?.wait()?.1.is_empty());
        let own = guarded_vec![5; world.rank() as usize];
        assert_eq!(own.iall_gather_varcount(guarded_vec![0], &[0, 1], world)?.wait()?.1, [5]);
        Ok(())
    });
}

#[test]
fn a_barrier_completes_only_once_every_rank_has_started_it() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            await_go(0);
            world.immediate_barrier().wait();
            return Ok(());
        }
        let ticket = guarded_mpi::ibarrier(world)?;
        assert!((0..1000).all(|_| !guarded_mpi::set::test_all([&ticket]).unwrap()));
        go(1);
        Ok(ticket.wait()?)
    });
}

#[test]
fn uneven_shards_go_out_and_come_back() {
    ranks(4).run(|world| {
        for len in [2, 11, LARGE / 8 + 1] {
            let whole = Buffer::from_fn(len, |index| index as i64);
            if world.rank() > 0 {
                let (shard, _) = Buffer::recv(&root(world), 0)?;
                assert_eq!(shard.len(), (len + 3 - world.rank() as usize) / 3);
                shard.isend(&root(world), 0)?.wait()?;
                continue;
            }
            let sending = whole.isend_shards(world, 1..4, 0)?;
            let (back, statuses) = guarded_vec![-1; len].irecv_shards(world, 1..4, 0)?.wait()?;
            assert!(
                back == sending.wait()?
                    && statuses.iter().map(|status| status.source_rank()).eq(1..4)
            );
        }
        Ok(())
    });
}

#[test]
fn a_persistent_pair_carries_new_data_at_each_start_whichever_way_it_is_guarded() {
    ranks(2).set("ON_CONFLICT", "copy").run(|world| {
        let duplicate = world.duplicate();
        let mut outgoing = guarded_vec![0u8; LARGE].send_init(&next(&duplicate), 0)?;
        let mut incoming = guarded_vec![0u8; LARGE].recv_init(&previous(&duplicate), 0)?;
        drop(duplicate);
        for step in 1..=6 {
            reconfigure(|config| {
                config.copy_threshold = if step % 3 == 0 { usize::MAX } else { 0 }
            });
            outgoing.fill(step);
            let alias = outgoing.as_mut_ptr();
            let (receiving, sending) = (incoming.start()?, outgoing.start()?);
            unsafe { alias.write_volatile(99) };
            (outgoing, (incoming, _)) = (sending.wait()?, receiving.wait()?);
            assert_filled(&incoming, LARGE, step);
            assert_eq!(outgoing[0], 99);
        }
        assert_eq!((counters().sends_protected, counters().sends_copied), (4, 2));
        Ok(())
    });
}

#[test]
fn a_communicator_can_be_dropped_while_operations_on_it_are_pending() {
    ranks(4).run(|world| {
        let split = || world.split_by_color(Color::with_value(world.rank() % 2)).unwrap();
        let torus = world.create_cartesian_communicator(&[2, 2], &[true, true], false).unwrap();
        fn check(comm: impl Communicator) -> Outcome {
            let (rank, size) = (comm.rank(), comm.size());
            // The others start only once rank 0 has dropped its communicator.
            let world = World::world();
            if world.rank() > 0 {
                await_go(0);
            }
            let receiving = guarded_vec![0u8; LARGE].irecv(&comm.any_process(), 0)?;
            guarded_vec![size as u8; LARGE]
                .isend_detached(&comm.process_at_rank((rank + 1) % size), 0)?;
            let summing = guarded_vec![1i64; 50_000].iall_reduce_in_place(&comm, sum())?;
            drop(comm);
            if world.rank() == 0 {
                (1..4).for_each(go);
            }
            assert_filled(&receiving.wait()?.0, LARGE, size as u8);
            assert_eq!(summing.wait()?[49_999], i64::from(size));
            Ok(guarded_mpi::wait_all()?)
        }
        check(split()).and(check(world.duplicate())).and(check(torus))
    });
}
