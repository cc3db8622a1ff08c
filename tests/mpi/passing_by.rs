//! What a call that does not wait must still get done.

use guarded_mpi::detached;

use crate::support::*;

#[test]
fn try_recv_finds_what_has_arrived_even_behind_other_messages() {
    ranks(2).quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        let (folder, _owner) = common_folder();
        // The first messages make the connection.
        for _ in 0..20 {
            detached::isend(&[0u8], &peer, 9)?;
            GuardedVec::<u8>::recv(&peer, 9)?;
        }
        // Few enough for any transport to take while the receiver is away.
        for (round, others) in [0, 4].into_iter().enumerate() {
            let [ready, sent] = ["ready", "sent"].map(|it| folder.join(format!("{it} {round}")));
            if world.rank() == 1 {
                until(|| ready.exists());
                for tag in [vec![1; others], vec![0]].concat().repeat(5) {
                    detached::isend(&[7u8; 16], &peer, tag)?.wait()?;
                }
                std::fs::write(sent, "")?;
                continue;
            }
            std::fs::write(ready, "")?;
            until(|| sent.exists());
            std::thread::sleep(std::time::Duration::from_millis(100));
            let drain = |tag| {
                std::iter::from_fn(|| {
                    GuardedVec::<u8>::try_recv(&world.any_process(), tag).unwrap()
                })
                .count()
            };
            assert_eq!([drain(0), drain(1)], [5, 5 * others]);
        }
        world.barrier();
        Ok(())
    });
}

#[test]
fn finished_sends_do_not_keep_their_communicators_behind_standing_receives() {
    alone().quiet().run(|world| {
        let me = world.this_process();
        let _standing: Vec<_> = (0..2000).map(|_| guarded_vec![0u8].irecv(&me, 1)).collect();
        let values = guarded_vec![1u8; 9000];
        // MPICH has room for 2,048.
        for _ in 0..3000 {
            let comm = world.duplicate();
            values.isend_detached(&comm.this_process(), 0)?;
            GuardedVec::<u8>::recv(&comm.this_process(), 0)?;
            assert!(counters().operations_in_flight < 2100);
        }
        Ok(())
    });
}
