//! A warning names the program's line, whichever way the access came. `edits` has more writes.

use std::borrow::{Borrow, BorrowMut};
use std::hash::{BuildHasher, RandomState};
use std::hint::black_box;
use std::panic::Location;

use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::mpi::topology::Process;
use guarded_mpi::{MaybeInFlight, detached, set};

use crate::stderr_log::StderrLog;
use crate::support::*;

type Buffer = GuardedVec<u8>;
type Access = fn(Buffer, &Process<'_>);
type Start = fn(&mut Buffer, &Process<'_>);

const LEN: usize = 4;
/// That of the message which is held back.
const LATE: Tag = 9;

/// `file:line:` of the caller, and the function on that line.
#[track_caller]
fn here<F>(function: F) -> (String, F) {
    (format!("{}:{}:", file!(), Location::caller().line()), function)
}

/// Runs `access` on a buffer whose message comes only once a warning has been printed.
fn warning_for(start: Start, access: Access) -> String {
    let (world, log) = (SimpleCommunicator::world(), tempfile::NamedTempFile::new().unwrap());
    let (me, mut buffer) = (world.this_process(), guarded_vec![0; LEN]);
    let _redirected = StderrLog::start(log.path());
    let printed = || std::fs::read_to_string(log.path()).unwrap();
    start(&mut buffer, &me);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            until(|| printed().ends_with('\n'));
            SimpleCommunicator::world().this_process().send_with_tag(&[1u8; LEN], LATE);
        });
        access(buffer, &me);
    });
    printed()
}

#[test]
#[rustfmt::skip]
fn a_wait_for_a_receive_names_the_line_of_the_access_and_of_the_receive() {
    let starts: &[(String, Start)] = &[
        here(|v, me| _ = v.irecv_range(.., me, LATE)),
        here(|v, me| _ = detached::irecv(v, me, LATE)),
        here(|v, me| _ = v.recv_init_part(.., me, LATE).unwrap().start(v)),
        here(|v, me| _ = v.start_parts(&[], &[v.recv_init_part(.., me, LATE).unwrap()])),
        #[cfg(feature = "ndarray")]
        here(|v, me| _ = v.irecv_part(LEN, guarded_mpi::ndarray::s![..], me, LATE)),
    ];
    let accesses: &[(String, Access)] = &[
        here(|v, _| _ = black_box(v[0])),
        here(|mut v, _| v[0] = 2),
        here(|v, _| _ = &v[1..]),
        here(|mut v, _| v[1..].fill(2)),
        here(|v, _| _ = v.first()),
        here(|mut v, _| v.reverse()),
        here(|v, _| _ = v.slice(..)),
        here(|mut v, _| _ = v.slice_mut(..)),
        here(|v, _| _ = AsRef::<[u8]>::as_ref(&v)),
        here(|mut v, _| _ = AsMut::<[u8]>::as_mut(&mut v)),
        here(|v, _| _ = Borrow::<[u8]>::borrow(&v)),
        here(|mut v, _| _ = BorrowMut::<[u8]>::borrow_mut(&mut v)),
        here(|v, _| _ = v.clone()),
        here(|v, _| Buffer::new().clone_from(&v)),
        here(|v, _| _ = v == [1; LEN]),
        here(|v, _| _ = v.cmp(&Buffer::new())),
        here(|v, _| _ = Vec::from(v)),
        here(|v, _| _ = v.into_boxed_slice()),
        here(|v, _| for it in &v { black_box(it); }),
        here(|mut v, _| for it in &mut v { *it += 1 }),
        here(|v, _| for it in v { black_box(it); }),
        here(|v, _| _ = v.into_iter().next_back()),
        here(|v, _| _ = v.into_iter().as_slice()),
        here(|mut v, _| _ = v.pop()),
        here(|mut v, _| v.insert(0, 2)),
        here(|mut v, _| _ = v.remove(0)),
        here(|mut v, _| _ = v.swap_remove(0)),
        here(|mut v, _| _ = v.split_off(1)),
        here(|mut v, _| Buffer::new().append(&mut v)),
        here(|mut v, _| _ = v.drain(..)),
        here(|mut v, _| _ = v.shared()),
        here(|v, _| _ = v.into_unchecked().into_checked()),
        // Through a library's code, which does not track its caller.
        here(|v, _| _ = black_box(format!("{v:?}"))),
        here(|v, _| _ = black_box(v < Buffer::new())),
        here(|v, _| assert!(Some(v).is_some_and(|v| [&v] != [&guarded_vec![0; LEN]]))),
        here(|v, _| _ = black_box(v.to_owned())),
        here(|v, _| _ = black_box(TryInto::<[u8; LEN]>::try_into(v))),
        here(|v, _| _ = black_box(RandomState::new().hash_one(&v))),
        here(|v, _| _ = black_box(v.into_iter().sum::<u8>())),
        here(|v, _| _ = black_box(v.into_iter().clone())),
        here(|v, _| _ = black_box((0..2).zip(&v).count())),
        here(|v, _| _ = black_box(SimpleCommunicator::world().pack(&v))),
        // Handles.
        here(|v, me| _ = v.send_init(me, 0).unwrap().first()),
        here(|v, me| v.recv_init(me, 0).unwrap().fill(2)),
        // Operations that read the buffer.
        here(|v, me| { _ = v.isend(me, 0); take(me) }),
        here(|v, me| { _ = v.issend(me, 0); take(me) }),
        here(|v, me| { _ = v.isend_detached(me, 0); take(me) }),
        here(|v, me| { _ = v.isend_range(1.., me, 0); take(me) }),
        here(|v, me| { _ = v.isend_to_each(&[*me], 0); take(me) }),
        here(|v, me| { _ = detached::isend(&v, me, 0); take(me) }),
        here(|v, me| { _ = v.send_init(me, 0).unwrap().start(); take(me) }),
        here(|v, me| { _ = set::start_all([v.send_init(me, 0).unwrap()]); take(me) }),
        here(|v, me| { _ = v.send_init_part(.., me, 0).unwrap().start(&v); take(me) }),
        here(|v, me| { _ = MaybeInFlight::<u8>::new(v).start(|v| v.isend(me, 0)); take(me) }),
        here(|v, me| _ = v.igather(Buffer::zeroed(LEN), me).unwrap().wait()),
        here(|v, me| _ = v.ireduce(Buffer::zeroed(LEN), me, SystemOperation::max()).unwrap().wait()),
        here(|v, me| _ = detached::iscatter(&v, &mut Buffer::zeroed(LEN), me).unwrap().wait()),
        here(|v, me| _ = Buffer::gather(&v, me)),
        here(|v, _| _ = Buffer::all_gather(&v, &SimpleCommunicator::world())),
        here(|v, _| _ = Buffer::sparse_exchange([(0, &v)], &SimpleCommunicator::world(), 0)),
        #[cfg(feature = "ndarray")]
        here(|v, _| _ = v.view(LEN)),
        #[cfg(feature = "ndarray")]
        here(|mut v, _| _ = v.view_part_mut(LEN, guarded_mpi::ndarray::s![1..])),
        #[cfg(feature = "ndarray")]
        here(|v, _| _ = black_box(shaped(v)[[1, 1]])),
        #[cfg(feature = "ndarray")]
        here(|v, _| shaped(v)[[1, 1]] = 2),
        #[cfg(feature = "ndarray")]
        here(|v, _| _ = shaped(v).slice(guarded_mpi::ndarray::s![.., 1])),
        #[cfg(feature = "ndarray")]
        here(|v, _| _ = shaped(v).view_mut()),
        #[cfg(feature = "ndarray")]
        here(|v, _| _ = black_box(format!("{:?}", shaped(v)))),
        #[cfg(feature = "ndarray")]
        here(|v, me| { _ = shaped(v).isend(me, 0); take(me) }),
        here(|v, _| _ = guarded_mpi::window::Window::new(v, &SimpleCommunicator::world())),
    ];
    alone().unchecked().set("PATIENCE", "1ms").run(|_| {
        for ((access_line, access), (start_line, start)) in accesses.iter().zip(starts.iter().cycle()) {
            let warning = warning_for(*start, *access);
            let names = |words: &str, line| warning.contains(&format!("{words} at {line}"));
            assert!(names("an access", access_line) && names("started", start_line), "{access_line} {warning}");
        }
        Ok(())
    });
}

#[cfg(feature = "ndarray")]
fn shaped(buffer: Buffer) -> guarded_mpi::GuardedArray<u8, guarded_mpi::ndarray::Ix2> {
    guarded_mpi::GuardedArray::from_shape_vec((2, 2), buffer).unwrap()
}

fn take(me: &Process<'_>) {
    plain_receive::<u8>(me);
}
