//! Raw pointers: into a window, and into the buffer of a pending put or get.

use region::Protection;

use super::*;

#[test]
fn the_pages_allow_what_the_phase_does() {
    ranks(2).quiet().run(|world| {
        both_ways(|_| {
            let mut window = open::<u8, Local>(guarded_vec![1; 10_000]);
            let raw = window.as_mut_ptr().wrapping_add(9999);
            let window = window.begin::<Reading>()?;
            assert!(protection(raw) == Protection::READ && unsafe { raw.read() } == 1);
            let window = window.begin::<Writing>()?;
            assert_eq!(protection(raw), Protection::NONE);
            window.at(1 - world.rank())?.put(&[2], 9999..)?;
            let window = window.begin::<Atomic>()?;
            assert_eq!(protection(raw), Protection::NONE);
            let window = window.begin::<Locking>()?;
            let (first, second) = (window.read()?, window.read()?);
            drop(first);
            assert!(protection(raw) == Protection::READ && second[9999] == 2);
            drop(second);
            assert_eq!(protection(raw), Protection::NONE);
            let own = window.write()?;
            unsafe { raw.write(3) };
            drop(own);
            assert_eq!(protection(raw), Protection::NONE);
            let mut buffer = window.into_inner()?;
            assert!(protection(raw) == Protection::READ_WRITE && buffer[9999] == 3);
            assert_eq!(buffer.as_mut_ptr().wrapping_add(9999), raw);
            Ok(())
        })
    });
}

#[test]
fn a_raw_access_in_the_wrong_phase_is_reported_with_the_line_that_began_it() {
    let reported = |phase: &str, marker| {
        let job = alone()
            .fails()
            .prints("hit a window at byte offset 40, which its phase does not allow");
        job.prints(format!("The phase {phase} began at {}", site(marker)))
    };
    reported("Reading", "reading").run(|world| {
        let mut window = Window::new(guarded_vec![0u32; 20], world)?;
        let raw = window.as_mut_ptr();
        let _window = window.begin::<Reading>()?; // reading
        unsafe { raw.add(10).write_volatile(1) };
        Ok(())
    });
    reported("Atomic", "atomic").run(|world| {
        let window = Window::new(guarded_vec![0u32; 20], world)?;
        let from_a_slice = window[..].as_ptr();
        let window = window.begin::<Writing>()?;
        let _window = window.begin::<Atomic>()?; // atomic
        unsafe { from_a_slice.add(10).read_volatile() };
        Ok(())
    });
}

#[test]
fn the_buffer_of_a_pending_put_or_get_is_guarded() {
    ranks(2).set("MAP_WINDOWS", "0").quiet().run(|world| {
        let (window, peer) = (open::<u8, Writing>(GuardedVec::zeroed(LARGE)), 1 - world.rank());
        let mut buffer = guarded_vec![1u8; LARGE];
        let (raw, faults) = (Alias::of(&mut buffer), counters().faults);
        let putting = window.at(peer)?.put_owned(buffer, ..)?;
        assert_eq!(protection(raw.at(0)), Protection::READ);
        raw.write(LARGE - 1, 2);
        let buffer = putting.wait()?;
        assert_eq!(buffer[LARGE - 1], 2);

        let window = window.begin::<Reading>()?;
        assert_filled(&window, LARGE, 1);
        let getting = window.at(peer)?.get_owned(buffer, ..)?;
        assert_eq!(protection(raw.at(0)), Protection::NONE);
        assert_eq!(raw.read(LARGE - 1), 1);
        assert_eq!(counters().faults, faults + 2);
        drop(getting);
        window.into_inner()?;
        Ok(())
    });
    for way in ["0", "1"] {
        let job = ranks(2).set("MAP_WINDOWS", way).set("ON_CONFLICT", "abort").fails();
        let report = format!("put on the window of rank 1 (started at {}", site("put"));
        job.prints(report).run(|world| {
            let window = open::<u8, Writing>(guarded_vec![0; 4]);
            let mut buffer = guarded_vec![1; 4];
            if world.rank() == 0 {
                window.at(0)?.get(&mut buffer, ..)?.wait()?;
                buffer[0] += 1;
                window.at(1)?.put(&buffer, ..)?;
                window.flush()?;
                buffer[0] += 1;
                let _ticket = window.at(1)?.put(&buffer, ..)?; // put
                buffer[0] = 2;
            }
            window.into_inner()?;
            Ok(())
        });
    }
}

/// The window must show what the program wrote, and must not change what a send has yet to read.
#[test]
fn a_buffer_that_has_been_diverted_or_is_in_flight_becomes_a_window() {
    ranks(2).set("ON_CONFLICT", "copy").quiet().run(|world| {
        both_ways(|_| {
            for is_received_first in [true, false] {
                let (peer, mut buffer) =
                    (world.process_at_rank(1 - world.rank()), guarded_vec![1u8; LARGE]);
                let (ticket, start) =
                    (guarded_mpi::detached::issend(&buffer, &peer, 0)?, buffer.as_ptr());
                buffer[5] = 2;
                let receive = || -> Outcome {
                    assert_filled(&GuardedVec::<u8>::recv(&peer, 0)?.0, LARGE, 1);
                    Ok(ticket.wait()?)
                };
                meet(world);
                let (early, late) =
                    if is_received_first { (Some(receive), None) } else { (None, Some(receive)) };
                early.map_or(Ok(()), |receive| receive())?;
                let window = open::<u8, Local>(buffer);
                assert_eq!(window.as_ptr() == start, is_received_first);
                let window = window.begin::<Writing>()?;
                assert_eq!(
                    window.at(peer.rank())?.get_owned(guarded_vec![0; 2], 4..6)?.wait()?,
                    [1, 2]
                );
                window.at(peer.rank())?.put(&[3], 6..7)?;
                assert_eq!(window.into_inner()?[4..8], [1, 2, 3, 1]);
                late.map_or(Ok(()), |receive| receive())?;
            }
            Ok(())
        })
    });
}
