//! Operations that outlive their communicator, and callbacks that use the crate.

use std::cell::Cell;
use std::rc::Rc;

use guarded_mpi::mpi::attribute::CommAttribute;
use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::ffi;
use guarded_mpi::mpi::topology::{AnyCommunicator, InterCommunicator};

use crate::job::Job;
use crate::receive_kinds::{RECEIVE_KINDS, Sender};
use crate::support::*;

const LENS: [usize; 3] = [SMALL, 70_000, (1 << 20) + 5000];

/// Two ranks on each layer that this MPI has. Freed memory is overwritten, so that a use shows.
fn on_each_layer() -> Vec<Job> {
    let tunables = "glibc.malloc.tcache_count=0:glibc.malloc.perturb=90";
    let job = || ranks(2).env("GLIBC_TUNABLES", tunables).promptly();
    let mut jobs = vec![job()];
    if open_mpi_has("pml", "ucx") {
        let ucx = job().env("OMPI_MCA_pml", "ucx").env("OMPI_MCA_pml_ucx_tls", "any");
        jobs.push(ucx.env("OMPI_MCA_pml_ucx_devices", "any"));
    }
    jobs
}

/// Rank 0 drops the communicator under a receive, and only then does rank 1 send.
fn receive_after_the_drop(world: &SimpleCommunicator, excess: usize) -> Outcome {
    for kind in RECEIVE_KINDS {
        for len in LENS {
            let comm = world.duplicate();
            if world.rank() == 1 {
                await_go(0);
                let sending = guarded_vec![1u8; len + excess].isend(&comm.process_at_rank(0), 0)?;
                drop(comm);
                sending.wait()?;
                continue;
            }
            let receive = kind.post(len, Sender(&comm, 1), 0);
            drop(comm);
            go(1);
            match receive.wait() {
                Ok((message, _)) => assert_filled(&message, len + excess, 1),
                Err(error) => assert!(excess > 0 && error == ErrorKind::Truncated, "{error:?}"),
            }
        }
    }
    Ok(())
}

#[test]
fn a_send_and_a_receive_outlive_their_communicator() {
    for job in on_each_layer() {
        job.quiet().run(|world| receive_after_the_drop(world, 0));
    }
}

#[test]
fn a_receive_fails_cleanly_after_its_communicator_was_dropped() {
    for job in on_each_layer() {
        job.quiet().run(|world| receive_after_the_drop(world, 5000));
    }
}

#[test]
fn collectives_outlive_their_communicator() {
    for job in on_each_layer() {
        job.quiet().run(|world| {
            for len in LENS.repeat(3) {
                let comm = world.duplicate();
                if world.rank() == 1 {
                    await_go(0);
                }
                let own = |len| guarded_vec![world.rank() as u8 + 1; len];
                let summing = own(len).iall_reduce_in_place(&comm, SystemOperation::sum())?;
                let copying = own(len).ibroadcast(&comm.process_at_rank(1))?;
                let gathering = own(len).iall_gather(own(2 * len), &comm)?;
                let barrier = guarded_mpi::ibarrier(&comm)?;
                drop(comm);
                if world.rank() == 0 {
                    go(1);
                }
                assert_filled(&summing.wait()?, len, 3);
                assert_filled(&copying.wait()?, len, 2);
                assert!(gathering.wait()?.1 == [vec![1; len], vec![2; len]].concat());
                barrier.wait()?;
            }
            Ok(())
        });
    }
}

#[test]
fn persistent_requests_outlive_their_communicator() {
    for job in on_each_layer() {
        job.quiet().run(|world| {
            for len in LENS {
                let comm = world.duplicate();
                let peer = comm.process_at_rank(1 - world.rank());
                let mut send = guarded_vec![0u8; len].send_init(&peer, 0)?;
                let mut receive = guarded_vec![0u8; len].recv_init(&peer, 0)?;
                drop(comm);
                // It would take the place of a communicator that was really freed.
                let successor = world.duplicate();
                for round in 1..=3 {
                    send.fill(round);
                    let (sending, receiving) = (send.start()?, receive.start()?);
                    (send, receive) = (sending.wait()?, receiving.wait()?.0);
                    assert_filled(&receive, len, round);
                    assert!(successor.any_process().immediate_probe().is_none());
                }
            }
            Ok(())
        });
    }
}

/// Joins the two ranks, each as a group of its own.
fn inter_communicator(world: &SimpleCommunicator) -> InterCommunicator {
    let other = 1 - world.rank();
    unsafe {
        let mut raw = ffi::RSMPI_COMM_NULL;
        ffi::MPI_Intercomm_create(ffi::RSMPI_COMM_SELF, 0, world.as_raw(), other, 77, &mut raw);
        InterCommunicator::from_raw(raw)
    }
}

/// Intel MPI crashes in `MPI_Comm_disconnect` if a request is pending. This fails once it does not.
fn disconnect_crashes_plain_c() -> bool {
    if is_on_intel() {
        let job = ranks(2).promptly().fails().prints("disconnecting");
        let program = compile_c("disconnect.c");
        job.prints("Segmentation fault").program(&program, [""; 0]);
        println!("ruled out: this MPI crashes in disconnect.c, which is plain C");
    }
    is_on_intel()
}

#[test]
fn dropping_an_inter_communicator_does_not_wait_for_dropped_handles() {
    if disconnect_crashes_plain_c() {
        return;
    }
    ranks(2).promptly().quiet().run(|world| {
        for len in LENS {
            let inter = inter_communicator(world);
            let peer = inter.process_at_rank(0);
            let mut buffer = guarded_vec![world.rank() as u8; len];
            drop(buffer.clone().send_init(&peer, 1)?);
            drop(buffer.clone().recv_init(&peer, 1)?);
            drop(buffer.clone().irecv(&peer, 2)?);
            if world.rank() == 0 {
                buffer.isend_detached(&peer, 0)?;
            } else {
                buffer.irecv_range(.., &peer, 0)?;
            }
            drop(inter);
            assert_filled(&buffer, len, 0);
        }
        Ok(())
    });
}

#[test]
fn dropping_an_inter_communicator_does_not_wait_for_live_handles() {
    if disconnect_crashes_plain_c() {
        return;
    }
    ranks(2).promptly().quiet().run(|world| {
        for len in LENS {
            let inter = inter_communicator(world);
            let peer = inter.process_at_rank(0);
            let receiving = guarded_vec![0u8; len].irecv(&peer, 0)?;
            let sending = guarded_vec![1u8; len].isend(&peer, 0)?;
            drop(inter);
            sending.wait()?;
            assert_filled(&receiving.wait()?.0, len, 1);
        }
        Ok(())
    });
}

#[test]
fn a_persistent_request_cannot_start_after_its_inter_communicator_was_dropped() {
    ranks(2).promptly().run(|world| {
        for (len, has_run) in LENS.into_iter().flat_map(|len| [(len, false), (len, true)]) {
            let inter = inter_communicator(world);
            let mut send = guarded_vec![1u8; len].send_init(&inter.process_at_rank(0), 0)?;
            let mut receive = guarded_vec![1u8; len].recv_init(&inter.process_at_rank(0), 0)?;
            if has_run {
                let (sending, receiving) = (send.start()?, receive.start()?);
                (send, receive) = (sending.wait()?, receiving.wait()?.0);
            }
            drop(inter);
            // MPI may hand out the old requests' handles again.
            let successor = guarded_vec![2u8; 8].send_init(&world.this_process(), 5)?;
            assert_filled(&send.start().unwrap_err().into_buffer().into_buffer(), len, 1);
            assert_filled(&receive.start().unwrap_err().into_buffer().into_buffer(), len, 1);
            assert!(world.this_process().immediate_probe_with_tag(5).is_none());
            let sending = successor.start()?;
            assert_filled(&world.this_process().receive_vec_with_tag(5).0, 8, 2);
            sending.wait()?;
        }
        Ok(())
    });
}

/// An attribute that runs some code when MPI deletes it.
#[derive(Clone)]
struct OnDelete(Rc<Cell<Option<Callback>>>);

type Callback = Box<dyn FnOnce()>;

impl CommAttribute for OnDelete {}

impl Drop for OnDelete {
    fn drop(&mut self) {
        if let Some(callback) = self.0.take() {
            callback();
        }
    }
}

/// MPICH runs the callback inside whichever call ends the communicator's last request.
fn run_when_a_communicator_ends(
    world: &SimpleCommunicator,
    make_callback: impl Fn(usize) -> Callback,
) -> Outcome {
    for (len, is_detached) in LENS.into_iter().flat_map(|len| [(len, false), (len, true)]) {
        let (callback, has_run) = (make_callback(len), Rc::new(Cell::new(false)));
        let reporter = has_run.clone();
        let callback_and_report: Callback = Box::new(move || {
            callback();
            reporter.set(true);
        });
        let mut comm = world.duplicate();
        comm.set_attr(OnDelete(Rc::new(Cell::new(Some(callback_and_report)))));
        let mut buffer = guarded_vec![0u8; len];
        let ticket = buffer.irecv_range(.., &comm.this_process(), 0)?;
        comm.this_process().send(&vec![1u8; len]);
        drop(comm);
        if is_detached {
            drop(ticket);
        } else {
            ticket.wait()?;
        }
        assert_filled(&buffer, len, 1);
        until(|| guarded_mpi::progress().is_ok() && has_run.get());
    }
    Ok(guarded_mpi::wait_all()?)
}

#[test]
fn an_attribute_callback_may_drop_handles() {
    alone().promptly().quiet().run(|world| {
        run_when_a_communicator_ends(world, |len| {
            let receiving = guarded_vec![0u8; len].irecv(&world.any_process(), 8).unwrap();
            let request = guarded_vec![0u8; len].send_init(&world.this_process(), 8).unwrap();
            Box::new(move || drop((receiving, request)))
        })
    });
}

/// MPICH after 4.0 runs such a callback under its lock, and ends a plain C program whose callback
/// calls MPI. The crate expects the same of MPICH's relatives.
fn locks_callbacks() -> bool {
    let version = guarded_mpi::mpi::environment::library_version().unwrap();
    let is_mpich_4_0 = version.starts_with("MPICH")
        && version.split_whitespace().nth(2).is_some_and(|it| it.starts_with("4.0"));
    ["MPICH", "MVAPICH", "Intel"].iter().any(|name| version.starts_with(name))
        && !is_mpich_4_0
        && guarded_mpi::mpi::environment::threading_support() == Threading::Multiple
}

#[test]
fn an_attribute_callback_may_start_operations_and_wait() {
    for level in [Threading::Multiple, Threading::Funneled] {
        alone().threading(level).promptly().quiet().run(|world| {
            let make_callback = if locks_callbacks() { refused_farewell } else { farewell };
            run_when_a_communicator_ends(world, make_callback)
        });
    }
}

fn farewell(len: usize) -> Callback {
    let world = SimpleCommunicator::world();
    let receiving = guarded_vec![0u8; len].irecv(&world.this_process(), 8).unwrap();
    Box::new(move || {
        let mut farewell = guarded_vec![2u8; len];
        farewell.isend_detached(&world.this_process(), 8).unwrap();
        farewell.fill(3);
        assert_filled(&receiving.wait().unwrap().0, len, 2);
        guarded_mpi::ibarrier(&world).unwrap().wait().unwrap();
    })
}

/// Where MPI cannot be called, each call says so, and no buffer is lost.
fn refused_farewell(len: usize) -> Callback {
    const CAUSE: &str = "attribute callback";
    let world = SimpleCommunicator::world();
    let receiving = guarded_vec![0u8; len].irecv(&world.this_process(), 8).unwrap();
    Box::new(move || {
        let sent = guarded_vec![2u8; len].isend(&world.this_process(), 8);
        let (error, unsent) = sent.unwrap_err().into_parts();
        assert_refused::<()>(Err(error), ErrorKind::Unsupported, CAUSE);
        assert_filled(&unsent, len, 2);
        let (error, pending) = receiving.wait().unwrap_err().into_parts();
        assert_refused::<()>(Err(error), ErrorKind::Unsupported, CAUSE);
        assert_refused(pending.slice(..), ErrorKind::Unsupported, CAUSE);
    })
}

#[test]
fn a_receive_that_mpi_has_not_been_given_survives_the_drop_of_its_inter_communicator() {
    if disconnect_crashes_plain_c() {
        return;
    }
    ranks(2).unchecked().promptly().run(|world| {
        let bridge = inter_communicator(world);
        let peer = bridge.process_at_rank(0);
        if world.rank() == 1 {
            await_go(0);
            peer.synchronous_send(&[1u8; SMALL][..]);
            peer.synchronous_send(&[2u8; SMALL][..]);
            return Ok(());
        }
        let first = GuardedVec::<u8>::new().irecv_append(&peer, 0)?;
        let second = guarded_vec![0u8; SMALL].irecv(&peer, 0)?;
        go(1);
        drop(bridge);
        assert_filled(&first.wait()?.0, SMALL, 1);
        assert_filled(&second.wait()?.0, SMALL, 2);
        Ok(())
    });
}
