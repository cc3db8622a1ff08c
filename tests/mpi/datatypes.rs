//! Elements other than numbers, and other ranks than ours.

use bytemuck::AnyBitPattern;

use crate::job::launcher;
use crate::support::*;

fn round_trip<T: guarded_mpi::Receivable + PartialEq>(
    world: &SimpleCommunicator,
    element: impl Fn(usize) -> T,
) -> Outcome {
    let peer = world.process_at_rank(1 - world.rank());
    for len in [3, LARGE / size_of::<T>()] {
        let sending = GuardedVec::from_fn(len, &element).isend(&peer, 0)?;
        let (received, status) = GuardedVec::<T>::recv(&peer, 0)?;
        assert!(status.count() == len && received == sending.wait()?);
    }
    Ok(())
}

#[test]
fn derived_structs_keep_their_padding_and_alignment() {
    #[derive(Clone, Copy, PartialEq, Equivalence, AnyBitPattern)]
    struct Padded(u8, [f64; 2], u16);
    #[derive(Clone, Copy, PartialEq, Equivalence, AnyBitPattern)]
    #[repr(align(32))]
    struct Aligned(u32);

    ranks(2).run(|world| {
        round_trip(world, |index| Padded(index as u8, [index as f64; 2], 7))?;
        round_trip(world, |index| Aligned(index as u32))
    });
}

#[cfg(feature = "complex")]
#[test]
fn complex_numbers_are_elements() {
    ranks(2).run(|world| {
        round_trip(world, |index| guarded_mpi::num_complex::Complex64::new(index as f64, -1.0))
    });
}

#[test]
fn booleans_can_be_sent() {
    alone().run(|world| {
        guarded_vec![true, false].isend_detached(&world.this_process(), 0)?;
        assert_eq!(world.this_process().receive_vec::<bool>().0, [true, false]);
        Ok(())
    });
}

#[test]
fn the_other_rank_can_be_a_c_program() {
    const LEN: usize = 1 << 20;
    if let Ok(role) = std::env::var("GUARDED_TEST_C_PEER") {
        let talk = || -> Outcome {
            let universe = guarded_mpi::initialize()?;
            let world = universe.world();
            let mut values = GuardedVec::from_fn(LEN, |index| index as f64);
            values.isend_detached(&world.process_at_rank(1), 1)?;
            assert_held(|| Alias::of(&mut values).write(LEN - 1, -1.0));
            let (doubled, _) = values.irecv(&world.process_at_rank(1), 2)?.wait()?;
            assert!(doubled.into_iter().eq((0..LEN).map(|index| 2.0 * index as f64)));
            let sum = guarded_mpi::mpi::collective::SystemOperation::sum();
            println!(
                "{role} has {:?}",
                guarded_vec![40i32].iall_reduce_in_place(&world, sum)?.wait()?
            );
            Ok(())
        };
        return talk().unwrap();
    }
    let peer = compile_c("peer.c");
    let mut command = launcher();
    command.args(["-n", "1"]).arg(std::env::current_exe().unwrap());
    command
        .args([
            "datatypes::the_other_rank_can_be_a_c_program",
            "--exact",
            "--nocapture",
            ":",
            "-n",
            "1",
        ])
        .arg(&peer);
    alone()
        .unchecked()
        .env("GUARDED_TEST_C_PEER", "Rust")
        .prints("Rust has [42]")
        .prints("C has 42")
        .supervise(command);
}
