//! What works around a library's fault still matches the ordinary call of a plain rank.
//!
//! A plain rank gets no work-around, so it is given only what its library gets right.

use std::ffi::{c_int, c_void};

use guarded_mpi::detached;
use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::{ffi, request};

use super::elements::{Leading, Op, Packed, Ragged, Sample, Trailing, mix};
use super::running::difference;
use crate::support::*;

/// On both sides of the switches between the algorithms of a reduction.
const LENS: [usize; 3] = [5, 3000, 70_000];

#[track_caller]
fn assert_same<T: Sample>(got: &[T], expected: &[T]) {
    assert_eq!(difference(got, expected), None);
}

/// Reduces values below 50, which no library gets wrong. The odd ranks are plain.
fn reduce_small<T: Sample + From<u8>>(
    world: &SimpleCommunicator,
    op: Op,
    system: SystemOperation,
) -> Outcome {
    let (rank, size) = (world.rank() as usize, world.size() as usize);
    let value = |rank: usize, at: usize| T::from((mix((at * size + rank) as u64) % 50) as u8);
    for len in LENS {
        let own: Vec<T> = (0..len * size).map(|at| value(rank, at)).collect();
        let up_to = |end: usize| -> Vec<T> {
            let combined =
                |at| (0..end).map(|it| value(it, at)).reduce(|a, b| T::combine(op, a, b));
            (0..own.len()).filter_map(combined).collect()
        };
        let root = world.process_at_rank(2);
        let [mut all, mut rooted, mut scan, mut share] =
            [size, size, size, 1].map(|blocks| GuardedVec::<T>::zeroed(len * blocks));
        if rank % 2 == 1 {
            request::scope(|scope| {
                let requests = [
                    world.immediate_all_reduce_into(scope, &own[..], &mut all[..], system),
                    world.immediate_scan_into(scope, &own[..], &mut scan[..], system),
                    world.immediate_reduce_scatter_block_into(
                        scope,
                        &own[..],
                        &mut share[..],
                        system,
                    ),
                ];
                root.immediate_reduce_into(scope, &own[..], system).wait();
                requests.into_iter().for_each(|request| _ = request.wait());
            });
        } else {
            detached::iall_reduce(&own, &mut all, world, system)?;
            detached::iscan(&own, &mut scan, world, system)?;
            detached::ireduce_scatter_block(&own, &mut share, world, system)?;
            detached::ireduce(&own, &mut rooted, &root, system)?;
            guarded_mpi::wait_all()?;
        }
        let expected = up_to(size);
        assert_same(&all, &expected);
        assert_same(&scan, &up_to(rank + 1));
        assert_same(&share, &expected[rank * len..][..len]);
        if root.is_self() {
            assert_same(&rooted, &expected);
        }
    }
    Ok(())
}

#[test]
fn corrected_integer_reductions_match_plain_ones() {
    ranks(4).unchecked().quiet().run(|world| {
        reduce_small::<u8>(world, Op::Sum, SystemOperation::sum())?;
        reduce_small::<u32>(world, Op::Max, SystemOperation::max())
    });
}

fn values<T: Sample>(elements: std::ops::Range<usize>) -> Vec<T> {
    elements.map(|at| T::new(mix(at as u64), Op::Ordered)).collect()
}

#[test]
fn padded_blocks_are_gathered_and_scattered_with_plain_ranks() {
    ranks(4).unchecked().quiet().run(|world| {
        let (rank, size) = (world.rank() as usize, world.size() as usize);
        // Only rank 2 is not plain. Those that would forward blocks as bytes send them to it.
        let (us, first, next) = [2, 0, 1].map(|rank| world.process_at_rank(rank)).into();
        for len in [5, 3000] {
            let (all, own) =
                (values::<Ragged>(0..len * size), values(rank * len..(rank + 1) * len));
            let (mut gathered, mut share) =
                (GuardedVec::zeroed(all.len()), GuardedVec::zeroed(len));
            if us.is_self() {
                detached::igather(&own, &mut gathered, &us)?.wait()?;
                assert_same(&gathered, &all);
            } else {
                request::scope(|scope| _ = us.immediate_gather_into(scope, &own[..]).wait());
            }
            for root in [first, next] {
                if us.is_self() {
                    detached::iscatter(&all, &mut share, &root)?.wait()?;
                    assert_same(&share, &own);
                    share.fill(all[0]);
                    continue;
                }
                request::scope(|scope| match root.is_self() {
                    true => {
                        _ = root.immediate_scatter_into_root(scope, &all[..], &mut share[..]).wait()
                    }
                    false => _ = root.immediate_scatter_into(scope, &mut share[..]).wait(),
                });
            }
        }
        Ok(())
    });
}

/// The body of a plain rank's operator.
unsafe fn combine<T: Sample>(op: Op, earlier: *mut c_void, later: *mut c_void, count: c_int) {
    let (earlier, later) = (earlier.cast::<T>(), later.cast::<T>());
    for at in 0..count as usize {
        unsafe { *later.add(at) = T::combine(op, *earlier.add(at), *later.add(at)) };
    }
}

#[test]
fn an_ordered_reduce_scatter_of_padded_structs_matches_a_plain_one() {
    unsafe extern "C" fn compose(
        earlier: *mut c_void,
        later: *mut c_void,
        count: *mut c_int,
        _: *mut ffi::MPI_Datatype,
    ) {
        unsafe { combine::<Packed>(Op::Ordered, earlier, later, *count) }
    }
    fn share_of<T: Sample>(rank: usize, len: usize) -> Vec<T> {
        let [lower, upper] =
            [0, 2].map(|block| values((block + rank) * len..(block + rank + 1) * len));
        lower.into_iter().zip(upper).map(|(a, b)| T::combine(Op::Ordered, a, b)).collect()
    }

    ranks(2).unchecked().quiet().run(|world| {
        for len in LENS {
            if world.rank() == 0 {
                let (own, mut share) = (values::<Trailing>(0..2 * len), GuardedVec::zeroed(len));
                detached::ireduce_scatter_block(&own, &mut share, world, Op::Ordered.operator())?;
                assert_same(&share, &share_of(0, len));
                continue;
            }
            // The same fields, without the padding that would corrupt this rank's heap.
            let (own, mut share) = (values::<Packed>(2 * len..4 * len), values::<Packed>(0..len));
            unsafe {
                let (mut op, mut datatype) = (ffi::RSMPI_SUM, ffi::RSMPI_DATATYPE_NULL);
                let (fields, mut request) =
                    (Packed::equivalent_datatype(), ffi::RSMPI_REQUEST_NULL);
                ffi::MPI_Op_create(Some(compose), false.into(), &mut op);
                ffi::MPI_Type_create_resized(
                    fields.as_raw(),
                    0,
                    size_of::<Packed>() as _,
                    &mut datatype,
                );
                ffi::MPI_Type_commit(&mut datatype);
                let (send, receive, comm) =
                    (own.as_ptr().cast(), share.as_mut_ptr().cast(), world.as_raw());
                ffi::MPI_Ireduce_scatter_block(
                    send,
                    receive,
                    len as c_int,
                    datatype,
                    op,
                    comm,
                    &mut request,
                );
                ffi::MPI_Wait(&mut request, ffi::RSMPI_STATUS_IGNORE);
            }
            assert_same(&share, &share_of(1, len));
        }
        Ok(())
    });
}

#[test]
fn a_reduction_of_elements_with_a_leading_gap_matches_a_plain_one() {
    unsafe extern "C" fn add(
        earlier: *mut c_void,
        later: *mut c_void,
        count: *mut c_int,
        _: *mut ffi::MPI_Datatype,
    ) {
        unsafe { combine::<u64>(Op::Commutative, earlier, later, *count) }
    }

    ranks(3).unchecked().quiet().run(|world| {
        let root = world.process_at_rank(0);
        for len in LENS {
            if world.rank() < 2 {
                let (own, mut sums) = (values::<Leading>(0..len), GuardedVec::zeroed(len));
                detached::ireduce(&own, &mut sums, &root, Op::Commutative.operator())?.wait()?;
                let add = |a, b| Leading::combine(Op::Commutative, a, b);
                let expected: Vec<_> = own.iter().map(|&it| add(add(it, it), it)).collect();
                assert!(!root.is_self() || sums == expected);
                continue;
            }
            // The same words, without the gap that would corrupt this rank's heap.
            let own = values::<u64>(0..len);
            unsafe {
                let (mut op, mut request) = (ffi::RSMPI_SUM, ffi::RSMPI_REQUEST_NULL);
                ffi::MPI_Op_create(Some(add), true.into(), &mut op);
                let (send, none, word) =
                    (own.as_ptr().cast(), std::ptr::null_mut(), ffi::RSMPI_UINT64_T);
                ffi::MPI_Ireduce(
                    send,
                    none,
                    len as c_int,
                    word,
                    op,
                    0,
                    world.as_raw(),
                    &mut request,
                );
                ffi::MPI_Wait(&mut request, ffi::RSMPI_STATUS_IGNORE);
            }
        }
        Ok(())
    });
}

#[test]
fn padded_structs_arrive_whole_from_a_rank_that_sends_them_as_bytes() {
    ranks(2).unchecked().quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for len in LENS {
            let sent = values::<Ragged>(0..len);
            if world.rank() == 1 {
                let bytes = world.pack(&sent[..]);
                (0..2).for_each(|_| peer.send(&bytes[..]));
                continue;
            }
            assert_same(&GuardedVec::zeroed(len).irecv(&peer, 0)?.wait()?.0, &sent);
            assert_same(&GuardedVec::recv(&peer, 0)?.0, &sent);
        }
        Ok(())
    });
}
