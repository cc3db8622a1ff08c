//! The cases of the operations that leave their buffers where they are.

use guarded_mpi::{InPlace, Input, Operator, Output, Ticket, detached};

use super::case::{Buffer, *};
use super::owned::{MOVES, REDUCTIONS};
use crate::support::*;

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

pub(super) fn detached_messages_and_reductions() -> Vec<Case> {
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

pub(super) fn detached_moves() -> Vec<Case> {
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

/// `start` gets the output, with the input copied to `at`. A rank without one passes its input.
fn in_place(
    mut input: Buffer,
    mut output: Buffer,
    at: usize,
    start: impl FnOnce(Output<'_, i64>) -> Result<Ticket>,
) -> Result<Running> {
    let ticket = if output.is_empty() {
        start((&mut input).into())?
    } else {
        output[at..][..input.len()].copy_from_slice(&input);
        start((&mut output).into())?
    };
    Ok(Box::new(|| ticket.wait().map(|()| (Some(input), output))))
}

pub(super) fn in_place_collectives() -> Vec<Case> {
    vec![
        Case {
            name: "ireduce, in place",
            start: |w, i, o| {
                in_place(i, o, 0, |it| detached::ireduce(InPlace, it, &root(w), sum()))
            },
            ..like("ireduce")
        },
        Case {
            name: "igather, in place",
            start: |w, i, o| in_place(i, o, 0, |it| detached::igather(InPlace, it, &root(w))),
            ..like("igather")
        },
        Case {
            name: "iall_gather, in place",
            start: |w, i, o| {
                let at = i.len() * w.rank() as usize;
                in_place(i, o, at, |it| detached::iall_gather(InPlace, it, w))
            },
            ..like("iall_gather")
        },
        Case {
            name: "iscatter, in place",
            lens: |w, n| (on_root(w, n * w.size() as usize), n - on_root(w, n)),
            start: |w, i, o| in_place(i, o, 0, |it| detached::iscatter(InPlace, it, &root(w))),
            reference: |w, i, o| match w.rank() {
                0 => root(w).scatter_into_root(i, &mut vec![0i64; i.len() / w.size() as usize]),
                _ => root(w).scatter_into(o),
            },
            ..SAME
        },
    ]
}

/// For a graph in which every rank is each one's neighbour. rsmpi has no such calls.
pub(super) fn neighbourhood_moves() -> Vec<Case> {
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
