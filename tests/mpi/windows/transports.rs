//! What depends on how MPI reaches a target.

use super::*;

/// Rank 1 makes no MPI call until rank 0 has finished with its elements.
#[test]
fn a_target_that_computes_serves_its_peers() {
    ranks(2).quiet().run(|world| {
        both_ways(|_| {
            let (folder, _owner) = common_folder();
            let window = open::<u8, Locking>(guarded_vec![1; LARGE]);
            if world.rank() == 0 {
                until(|| folder.join("computing").exists());
                let lock = window.lock_exclusive(1)?;
                assert_filled(&lock.get_owned(GuardedVec::zeroed(LARGE), ..)?.wait()?, LARGE, 1);
                lock.put(&[2], ..1)?;
                lock.accumulate(&[2], 1..2, SystemOperation::sum())?;
                drop(lock);
                std::fs::write(folder.join("done"), "")?;
            } else {
                std::fs::write(folder.join("computing"), "")?;
                until(|| folder.join("done").exists());
                assert_eq!(window.read()?[..3], [2, 3, 1]);
            }
            window.into_inner()?;
            Ok(())
        })
    });
}

/// Rank 1 needs rank 0's message before it can come to the meeting, or release the lock.
#[test]
fn a_wait_on_a_mapped_window_keeps_messages_moving() {
    ranks(2).quiet().promptly().run(|world| {
        let (window, peer) =
            (open::<u8, Locking>(guarded_vec![0]), world.process_at_rank(1 - world.rank()));
        let lock = (world.rank() == 1).then(|| window.lock_exclusive(0).unwrap());
        meet(world);
        if world.rank() == 0 {
            let sending = guarded_mpi::detached::issend(&guarded_vec![1u8; LARGE], &peer, 0)?;
            let receiving = guarded_vec![0u8; LARGE].irecv(&peer, 0)?;
            drop(window.read()?);
            sending.wait()?;
            receiving.wait()?;
        } else {
            GuardedVec::<u8>::recv(&peer, 0)?;
            guarded_mpi::detached::issend(&guarded_vec![1u8; LARGE], &peer, 0)?.wait()?;
        }
        drop(lock);
        window.into_inner()?;
        Ok(())
    });
}

#[test]
fn without_a_one_sided_transport_the_error_names_the_setting() {
    // Only Open MPI can be left without one. Its `sm` component makes no window of given memory.
    let has_none = open_mpi_has("osc", "sm");
    ranks(2).env("OMPI_MCA_osc", "sm").env("HAS_NONE", has_none.to_string()).run(|world| {
        // A mapped window needs none.
        open::<u8, Writing>(guarded_vec![1]).into_inner()?;
        reconfigure(|config| config.map_windows = world.rank() == 0);
        match Window::new(guarded_vec![1u8], world) {
            Ok(window) => assert!(
                std::env::var("HAS_NONE")? == "false"
                    && format!("{window:?}").contains("is_mapped: false")
            ),
            Err(failed) => {
                let (error, buffer) = failed.into_parts();
                assert_refused(Err::<(), _>(error), ErrorKind::Unsupported, "OMPI_MCA_osc=ucx");
                assert_eq!(buffer, [1]);
            }
        }
        Ok(())
    });
}

/// One of MPI's calls moves at most that much.
#[test]
fn a_put_of_more_than_a_gibibyte_arrives_whole() {
    const LEN: usize = (1 << 30) + 5;
    const MARKS: [usize; 4] = [0, (1 << 30) - 1, 1 << 30, LEN - 1];
    ranks(2).set("MAP_WINDOWS", "0").quiet().run(|world| {
        let window = open::<u8, Writing>(GuardedVec::zeroed(world.rank() as usize * (LEN + 2)));
        if world.rank() == 0 {
            let mut source = GuardedVec::zeroed(LEN);
            MARKS.into_iter().zip(1..).for_each(|(index, mark)| source[index] = mark);
            window.at(1)?.put(&source, 1..1 + LEN)?;
        }
        let own = window.into_inner()?;
        assert!(
            own.is_empty()
                || (MARKS.map(|index| own[1 + index]) == [1, 2, 3, 4] && own[LEN + 1] == 0)
        );
        Ok(())
    });
}
