//! `ulimit -d`, which counts private memory.

use super::*;

#[test]
fn a_receive_from_any_source_leaves_the_limit_to_the_program() {
    ranks(2).quiet().run(|world| {
        const LEN: usize = 64 << 10;
        if world.rank() == 1 {
            return send_later(&[(LEN, 7)]);
        }
        limit_data(256 * MIB);
        let receiving = GuardedVec::<u8>::with_capacity(LEN).irecv(&world.any_process(), 0)?;
        assert!(vec_fits(200 * MIB));
        go(1);
        assert_filled(&receiving.wait()?.0, LEN, 7);
        assert!(vec_fits(200 * MIB));
        Ok(())
    });
}

#[test]
fn diverts_and_staging_stay_within_the_limit() {
    alone().quiet().run(|world| {
        let me = world.this_process();
        limit_data(256 * MIB);
        check_sends_in_place(world, &mut guarded_vec![0; LARGE])?;

        let mut field = guarded_vec![1u8; 64 * MIB];
        field.set_on_conflict(OnConflict::Snapshot);
        limit_data(32 * MIB);
        assert_refused(field.isend_detached(&me, 0), ErrorKind::OutOfMemory, "no memory");
        assert!(vec_fits(24 * MIB));
        assert!(is_filled(&field, 1));

        // Rounded up to a power of two, this would not fit, and it is not kept afterwards.
        limit_data(160 * MIB);
        drop(guarded_mpi::Input::<u8>::packed(130 * MIB, |_| {})?);
        assert!(vec_fits(150 * MIB));
        Ok(())
    });
}
