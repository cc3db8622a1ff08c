//! Receiving types for which some bytes are invalid.

use bytemuck::{AnyBitPattern, CheckedBitPattern, NoUninit};
use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::{Unchecked, detached};

use crate::support::*;

#[derive(Debug, Clone, Copy, PartialEq, CheckedBitPattern, NoUninit)]
#[repr(u16)]
enum Phase {
    Solid = 1,
    Liquid = 700,
}

#[test]
fn a_bad_bool_is_an_error_that_names_its_index_and_holds_the_buffer() {
    ranks(2).quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for len in SIZES {
            if world.rank() == 1 {
                peer.send(&vec![true; len]);
                let mut bytes = vec![1u8; len];
                (bytes[len - 9], bytes[len - 1]) = (2, 255);
                peer.send(&bytes);
                continue;
            }
            let (flags, status) = GuardedVec::<bool>::recv_checked(&peer, 0)?;
            assert!(flags == vec![true; len] && status.count() == len);

            let (error, mut flags) =
                GuardedVec::<bool>::recv_checked(&peer, 0).unwrap_err().into_parts();
            assert_eq!(error.kind(), ErrorKind::InvalidData);
            assert!(error.to_string().contains(&format!("index {} ", len - 9)), "{error}");
            assert!(flags[len - 9].bits() == 2 && flags[len - 9].get().is_err());
            flags[len - 9..].fill(false.into());
            let address = flags.as_ptr().addr();
            let flags = flags.into_checked()?;
            assert_eq!((flags.as_ptr().addr(), flags.len(), flags[len - 1]), (address, len, false));
        }
        let failed = GuardedVec::<bool>::recv_checked(&peer, -7).unwrap_err();
        assert!(failed.kind() == ErrorKind::InvalidTag && failed.into_buffer().is_empty());
        Ok(())
    });
}

#[test]
fn the_check_waits_for_a_pending_receive() {
    for len in [SMALL, LARGE] {
        ranks(2).run(|world| {
            if world.rank() == 1 {
                return send_later(&[(len, 3)]);
            }
            let mut flags = guarded_vec![false; len + 5].into_unchecked();
            flags.irecv_range(5.., &world.process_at_rank(1), 0)?;
            assert_held(|| {
                assert!(flags.into_checked().unwrap_err().to_string().contains("index 5 "));
            });
            Ok(())
        });
    }
}

#[test]
fn a_conversion_keeps_a_pending_send_guarded() {
    ranks(2).run(|world| {
        if world.rank() == 1 {
            return expect_later(&[(LARGE, 1)]);
        }
        let flags = guarded_vec![true; LARGE];
        flags.isend_detached(&world.process_at_rank(1), 0)?;
        let mut flags = flags.into_unchecked().into_checked()?;
        assert_held(|| flags[LARGE - 1] = false);
        Ok(())
    });
}

#[test]
fn enums_and_flags_go_through_collectives_parts_and_structs() {
    #[derive(Clone, Copy, Equivalence, AnyBitPattern)]
    struct Cell {
        heat: f64,
        phase: Unchecked<Phase>,
    }

    ranks(2).run(|world| {
        let phases = [Phase::Solid, Phase::Liquid];
        let (rank, peer) = (world.rank() as usize, world.process_at_rank(1 - world.rank()));
        for len in [3, LARGE / 4 + 1] {
            let own = guarded_vec![Unchecked::new(phases[rank]); len];
            let (_, all) = own.iall_gather(GuardedVec::zeroed(2 * len), world)?.wait()?;
            assert_eq!(Unchecked::check(&all)?[len - 1..=len], phases);
        }

        let mut spread = GuardedVec::<Unchecked<Phase>>::zeroed(3);
        detached::irecv(spread.part_mut(&[2, 0])?, &peer, 0)?;
        detached::isend(Unchecked::from_values(&phases), &peer, 0)?;
        assert_eq!((spread[0].get()?, spread[2].get()?), (Phase::Liquid, Phase::Solid));
        assert!(Unchecked::check(&spread).unwrap_err().to_string().contains("index 1 "));

        guarded_vec![Cell { heat: 1.5, phase: Phase::Liquid.into() }].isend_detached(&peer, 1)?;
        let cell = GuardedVec::<Cell>::recv(&peer, 1)?.0[0];
        assert_eq!((cell.heat, cell.phase.get()?), (1.5, Phase::Liquid));

        let flags = guarded_vec![true, rank == 0].into_unchecked();
        let flags = flags.iall_reduce_in_place(world, SystemOperation::logical_and())?.wait()?;
        assert_eq!(flags.into_checked()?, [true, false]);
        Ok(())
    });
}
