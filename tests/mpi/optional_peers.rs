//! The null peer.

use guarded_mpi::OptionalPeer;
use guarded_mpi::mpi::ffi::{MPI_ANY_SOURCE, MPI_PROC_NULL};

use crate::support::*;

#[test]
fn the_edges_of_a_grid_need_no_branch() {
    ranks(3).quiet().run(|world| {
        let line = world.create_cartesian_communicator(&[3], &[false], false).unwrap();
        let (left, right) = line.shift(0, 1);
        let (left, right) = (OptionalPeer::new(&line, left)?, OptionalPeer::new(&line, right)?);
        let own = line.rank() as u8;
        let arrival = left.rank().map(|rank| rank as u8);
        for len in SIZES {
            let mut cells = guarded_vec![own; 2 * len];
            let receiving = cells.irecv_range(..len, &left, 0)?;
            cells.isend_range(len.., &right, 0)?;
            assert_filled(&cells[..len], len, arrival.unwrap_or(own));
            assert_eq!(receiving.wait()?.count(), arrival.map_or(0, |_| len));

            let sends = [cells.send_init_part(len.., &right, 0)?];
            let receives = [cells.recv_init_part(len.., &left, 0)?];
            cells.start_parts(&sends, &receives)?;
            assert_filled(&cells[len..], len, arrival.unwrap_or(own));

            let receiving = guarded_vec![9u8; len].irecv(&left, 0)?;
            guarded_vec![own; len].isend(&right, 0)?.wait()?;
            assert_filled(&receiving.wait()?.0, arrival.map_or(0, |_| len), arrival.unwrap_or(0));
        }
        Ok(())
    });
}

#[test]
fn a_rank_outside_the_communicator_is_refused() {
    alone().run(|world| {
        let comm: &dyn Communicator = world;
        for rank in [1, MPI_ANY_SOURCE, MPI_PROC_NULL, Rank::MIN] {
            let error = OptionalPeer::new(comm, Some(rank)).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::InvalidRank);
        }
        let no_one = OptionalPeer::new(comm, None)?;
        no_one.send(&1);
        assert!(GuardedVec::<i32>::recv(&no_one, 0)?.0.is_empty());
        Ok(())
    });
}
