//! Waiting for any, some or all.

use std::collections::BTreeMap;

use guarded_mpi::kind::Either;
use guarded_mpi::set::{self, Pending};
use guarded_mpi::{InFlight, Ticket};

use crate::support::*;

#[test]
fn positions_name_exactly_the_complete_operations() {
    alone().run(|world| {
        let me = world.this_process();
        let mut handles = BTreeMap::new();
        for tag in 0..5 {
            handles.insert(tag, guarded_vec![0].irecv(&me, tag)?);
        }
        assert_eq!(
            (set::test_any(handles.values())?, set::test_some(handles.values())?),
            (None, vec![])
        );
        for tag in [3, 1] {
            me.synchronous_send_with_tag(&tag, tag);
        }
        assert_eq!(
            (set::wait_any(handles.values())?, set::wait_some(handles.values())?),
            (Some(1), vec![1, 3])
        );
        assert!(!set::test_all(handles.values())?);
        for tag in [0, 2, 4] {
            me.send_with_tag(&tag, tag);
        }
        set::wait_all(handles.values())?;
        assert!(set::test_all(handles.values())?);
        for (tag, handle) in handles {
            let (buffer, status) = handle.wait()?;
            assert_eq!((buffer[0], status.tag()), (tag, tag));
        }
        let none: [Ticket; 0] = [];
        assert_eq!(
            (set::wait_any(&none)?, set::wait_some(&none)?, set::test_all(&none)?),
            (None, vec![], true)
        );
        Ok(())
    });
}

#[test]
fn sends_and_receives_made_in_a_loop_share_a_collection() {
    ranks(4).run(|world| {
        let mut handles: Vec<InFlight<u8, Either>> = Vec::new();
        let mut boxed: Vec<Box<dyn Pending>> = vec![Box::new(guarded_mpi::ibarrier(world)?)];
        for peer in (0..4).map(|rank| world.process_at_rank(rank)) {
            handles.push(guarded_vec![world.rank() as u8; LARGE].isend(&peer, 0)?.into());
            handles.push(GuardedVec::with_capacity(LARGE).irecv(&peer, 0)?.into());
            boxed.push(Box::new(guarded_vec![0u8].irecv(&peer, 1)?));
            boxed.push(Box::new(guarded_vec![0u8].issend_range(.., &peer, 1)?));
        }
        let mut sources = Vec::new();
        while let Some(position) = set::wait_any(&handles)? {
            let (buffer, status) = handles.swap_remove(position).wait()?;
            assert_filled(
                &buffer,
                LARGE,
                status.map_or(world.rank(), |status| status.source_rank()) as u8,
            );
            sources.extend(status.map(|status| status.source_rank()));
        }
        sources.sort_unstable();
        set::wait_all(&boxed)?;
        assert_eq!((sources, counters().operations_in_flight), (vec![0, 1, 2, 3], 0));
        Ok(())
    });
}

#[test]
fn wait_any_serves_every_busy_handle_in_turn() {
    alone().run(|world| {
        let me = world.this_process();
        // A send that is complete at once must not starve the receives either.
        let start = |position: usize| -> Result<Ticket, guarded_mpi::Error> {
            let sending = guarded_vec![0u8].isend_detached(&me, position as Tag)?;
            let receiving = guarded_vec![0u8].irecv_range(.., &me, position as Tag)?;
            Ok(if position == 0 { sending } else { receiving.into() })
        };
        let mut tickets = (0..4).map(start).collect::<Result<Vec<_>, _>>()?;
        let mut served = Vec::new();
        for round in 0..12 {
            set::wait_all(&tickets)?;
            let found =
                if round % 2 == 0 { set::wait_any(&tickets) } else { set::test_any(&tickets) };
            let position = found?.unwrap();
            std::mem::replace(&mut tickets[position], start(position)?).wait()?;
            served.push(position);
        }
        assert_eq!(served, [0, 1, 2, 3].repeat(3));
        Ok(())
    });
}
