//! The cases of the operations that own their buffers.

use super::case::{Buffer, *};
use crate::support::*;

pub(super) const POINT_TO_POINT: &[Case] = &[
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

pub(super) const REDUCTIONS: &[Case] = &[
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

pub(super) const MOVES: &[Case] = &[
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
