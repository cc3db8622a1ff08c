//! Where the MPIs differ from the standard or from each other, the crate gives one answer.

use guarded_mpi::mpi::collective::SystemOperation as Op;
use guarded_mpi::mpi::ffi::MPI_PROC_NULL;
use guarded_mpi::{ANY_TAG, Receivable};

use crate::receive_kinds::{RECEIVE_KINDS, Sender};
use crate::support::*;

fn assert_undefined<T: Receivable>(world: &SimpleCommunicator, op: Op) {
    let root = world.process_at_rank(0);
    let values = |len| guarded_vec![T::zeroed(); len];
    let in_place = values(2).iall_reduce_in_place(world, op);
    assert_eq!(in_place.err().map(|failed| failed.kind()), Some(ErrorKind::Mpi));
    for started in [
        values(2).iall_reduce(values(2), world, op),
        values(2).ireduce(values(2), &root, op),
        values(2).iscan(values(2), world, op),
        values(2).iexclusive_scan(values(2), world, op),
        values(2).ireduce_scatter_block(values(1), world, op),
        values(2).ireduce_scatter(&[1, 1], values(1), world, op),
    ] {
        assert_eq!(started.err().map(|failed| failed.kind()), Some(ErrorKind::Mpi));
    }
}

#[test]
fn an_undefined_reduction_is_refused_before_mpi_sees_it() {
    #[derive(Clone, Copy, Equivalence, bytemuck::AnyBitPattern)]
    struct Point(f64, f64);

    ranks(2).env("OMPI_MCA_mpi_param_check", "0").promptly().run(|world| {
        // Had MPI seen one of rank 0's calls, the ranks would be out of step below.
        if world.rank() == 0 {
            let logical = [Op::logical_and(), Op::logical_or(), Op::logical_xor()];
            let bitwise = [Op::bitwise_and(), Op::bitwise_or(), Op::bitwise_xor()];
            for op in logical.into_iter().chain(bitwise) {
                assert_undefined::<f32>(world, op);
                assert_undefined::<f64>(world, op);
            }
            for op in [Op::sum(), Op::max(), Op::bitwise_or()] {
                assert_undefined::<Point>(world, op);
            }
            #[cfg(feature = "complex")]
            for op in [Op::min(), Op::max(), Op::logical_and(), Op::bitwise_and()] {
                assert_undefined::<guarded_mpi::num_complex::Complex64>(world, op);
            }
        }
        assert_eq!(guarded_vec![1.5].iall_reduce_in_place(world, Op::sum())?.wait()?, [3.0]);
        Ok(())
    });
}

/// Rank 0 gives 6 and rank 1 gives 3.
fn assert_results<T>(world: &SimpleCommunicator, results: &[(Op, i8)]) -> Outcome
where
    T: Receivable + PartialEq + std::fmt::Debug + TryFrom<i8, Error: std::fmt::Debug>,
{
    let number = |value: i8| T::try_from(value).unwrap();
    for &(op, result) in results {
        let own = guarded_vec![number(if world.rank() == 0 { 6 } else { 3 })];
        assert_eq!(own.iall_reduce_in_place(world, op)?.wait()?, [number(result)]);
    }
    Ok(())
}

#[test]
fn every_defined_reduction_is_accepted() {
    ranks(2).run(|world| {
        let arithmetic = [(Op::max(), 6), (Op::min(), 3), (Op::sum(), 9), (Op::product(), 18)];
        let logical = [(Op::logical_and(), 1), (Op::logical_or(), 1), (Op::logical_xor(), 0)];
        let bitwise = [(Op::bitwise_and(), 2), (Op::bitwise_or(), 7), (Op::bitwise_xor(), 5)];
        let all = [&arithmetic[..], &logical, &bitwise].concat();
        assert_results::<f32>(world, &arithmetic)?;
        assert_results::<f64>(world, &arithmetic)?;
        assert_results::<u8>(world, &all)?;
        assert_results::<i16>(world, &all)?;
        assert_results::<i32>(world, &all)?;
        assert_results::<u64>(world, &all)?;
        assert_results::<usize>(world, &all)?;
        #[cfg(feature = "complex")]
        for (op, re, im) in [(Op::sum(), 0.0, 2.0), (Op::product(), -1.0, 0.0)] {
            use guarded_mpi::num_complex::Complex64;
            let result = guarded_vec![Complex64::I].iall_reduce_in_place(world, op)?.wait()?;
            assert_eq!(result, [Complex64::new(re, im)]);
        }
        Ok(())
    });
}

#[test]
fn a_receive_from_the_null_peer_has_the_standard_s_status() {
    alone().promptly().run(|world| {
        let nobody = Sender(world, MPI_PROC_NULL);
        let mut statuses = vec![GuardedVec::<u8>::recv(&nobody, 3)?.1];
        for kind in RECEIVE_KINDS {
            for room in SIZES {
                statuses.push(kind.post(room, nobody, 3).wait().unwrap().1);
            }
        }
        for status in statuses {
            let seen = (status.source_rank(), status.tag(), status.count());
            assert_eq!(seen, (MPI_PROC_NULL, ANY_TAG, 0));
        }
        Ok(())
    });
}

#[test]
fn mvapich2_is_refused_where_its_registration_cache_could_go_stale() {
    const SWITCH: &str = "MV2_USE_LAZY_MEM_UNREGISTER";
    const NAME: &str = "MVAPICH2 Version      :\t2.3.7\nMVAPICH2 Device       :\tch3:mrail\n";
    for cache in ["1", "0"] {
        alone().env(crate::overruns::DISGUISE, NAME).env(SWITCH, cache).run_bare(|| {
            let has_card =
                std::fs::read_dir("/sys/class/infiniband").is_ok_and(|it| it.count() > 0);
            let started = guarded_mpi::initialize();
            if has_card && cache == "1" {
                assert_refused(started, ErrorKind::Unsupported, &format!("set {SWITCH}=0"));
            } else {
                started?;
            }
            Ok(())
        });
    }
}
