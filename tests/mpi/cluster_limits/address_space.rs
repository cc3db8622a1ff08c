//! `ulimit -v`.

use super::*;

#[test]
fn two_views_take_twice_the_address_space() {
    for is_limited in [false, true] {
        alone().quiet().run_bare(|| {
            let mut shapes = vec![vec![64 * MIB, 64 * MIB, 100 * MIB, 200 * MIB, 700 * MIB]];
            if is_limited {
                limit_address_space(4096 * MIB);
                // The second would be nearly doubled by huge pages.
                shapes.extend([vec![33 * MIB; 30], vec![MIB + 4096; 900], vec![100_000; 9000]]);
            }
            for lens in shapes {
                let before = memory("VmSize");
                let buffers: Vec<_> =
                    lens.iter().map(|len| GuardedVec::<u8>::zeroed(*len)).collect();
                let (taken, held) = (memory("VmSize") - before, lens.iter().sum::<usize>());
                assert!(taken < held * 9 / 4, "{taken} bytes for {held} in {}", lens.len());
                drop(buffers);
                assert!(memory("VmSize") < before + 200 * MIB);
            }
            Ok(())
        });
    }
}

#[test]
fn idle_memory_is_given_back_before_an_allocation_fails() {
    alone().quiet().run(|world| {
        let me = world.this_process();
        let make_idle_memory = || -> Outcome {
            set_limit(Resource::RLIMIT_AS, usize::MAX);
            drop(GuardedVec::<u8>::zeroed(64 * MIB));
            let ticket = guarded_mpi::detached::isend(&vec![1u8; 32 * MIB], &me, 0)?;
            assert_filled(&plain_receive(&me), 32 * MIB, 1);
            ticket.wait()?;
            Ok(())
        };
        // Each needs both the staging memory and the freed buffer.
        make_idle_memory()?;
        limit_address_space(8 * MIB);
        drop(GuardedVec::<u8>::try_with_capacity(150 * MIB)?);
        make_idle_memory()?;
        limit_address_space(8 * MIB);
        drop(guarded_mpi::Input::<u8>::packed(150 * MIB, |_| {})?);
        Ok(())
    });
}

#[test]
fn a_buffer_works_for_as_long_as_a_vec_would_fit() {
    alone().quiet().run(|world| {
        let (me, mut buffer) = (world.this_process(), guarded_vec![1u8; 100 * MIB]);
        limit_address_space(400 * MIB);
        // There is no room to double, but there is to keep both views.
        buffer.push(1);
        assert!((101 * MIB..200 * MIB).contains(&buffer.capacity()));
        set_limit(Resource::RLIMIT_AS, usize::MAX);
        check_sends_in_place(world, &mut buffer)?;

        limit_address_space(100 * MIB);
        assert_refused(buffer.try_reserve(300 * MIB), ErrorKind::OutOfMemory, "no memory");
        assert!(buffer.len() == 100 * MIB + 1 && is_filled(&buffer, 3));
        let mut with_one_view = guarded_vec![5u8; 70 * MIB];
        let ticket = with_one_view.isend_range(..LARGE, &me, 0)?;
        with_one_view.fill(6);
        assert_filled(&plain_receive(&me), LARGE, 5);
        ticket.wait()?;

        limit_address_space(8 * MIB);
        buffer.truncate(40 * MIB);
        buffer.shrink_to_fit();
        assert_eq!((buffer.capacity(), buffer[40 * MIB - 1]), (40 * MIB, 3));
        Ok(())
    });
}

#[test]
fn a_receive_takes_no_third_view() {
    ranks(2).quiet().run(|world| {
        const LEN: usize = 64 * MIB;
        if world.rank() == 1 {
            return send_later(&[(LEN, 7)]);
        }
        // The helper threads take address space of their own.
        check_receive_holds(world, &mut guarded_vec![0; LARGE])?;
        limit_address_space(1024 * MIB);
        let inbox = GuardedVec::<u8>::with_capacity(LEN);
        let before = memory("VmSize");
        let receiving = inbox.irecv(&world.process_at_rank(1), 0)?;
        assert!(memory("VmSize") < before + LEN / 2);
        go(1);
        assert_filled(&receiving.wait()?.0, LEN, 7);
        Ok(())
    });
}
