//! What the tests share. Rank 0 usually acts, while rank 1 holds back until it is told to go.

use std::fs::File;
use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering};

pub(crate) use guarded_mpi::mpi::topology::SimpleCommunicator;
pub(crate) use guarded_mpi::mpi::traits::*;
pub(crate) use guarded_mpi::mpi::{Rank, Tag, Threading};
pub(crate) use guarded_mpi::{ErrorKind, GuardedVec, OnConflict, Tested, counters, guarded_vec};

pub(crate) use crate::job::{
    Outcome, alone, compile_c, is_on_cm, is_on_intel, open_mpi_has, ranks,
};

/// Bytes that are protected, on huge pages, and too many for MPI to send before they are wanted.
pub(crate) const LARGE: usize = 4 << 20;
/// Bytes that are staged.
pub(crate) const SMALL: usize = 100;
/// Bytes on both sides of the MPIs' eager limit of about a page, and of the copy threshold.
pub(crate) const SIZES: [usize; 6] = [SMALL, 4000, 5000, 70_000, (1 << 20) - 8, (1 << 20) + 5000];
const GO: Tag = 30_000;

pub(crate) fn go(rank: Rank) {
    SimpleCommunicator::world().process_at_rank(rank).send_with_tag(&0u8, GO);
}

pub(crate) fn await_go(rank: Rank) {
    let world = SimpleCommunicator::world();
    until(|| world.process_at_rank(rank).immediate_probe_with_tag(GO).is_some());
    world.process_at_rank(rank).receive_with_tag::<u8>(GO);
}

/// A folder through which ranks signal without MPI. Every rank calls this, and rank 0 owns it.
pub(crate) fn common_folder() -> (std::path::PathBuf, Option<tempfile::TempDir>) {
    let world = SimpleCommunicator::world();
    if world.rank() != 0 {
        let (path, _) = world.process_at_rank(0).receive_vec::<u8>();
        return (String::from_utf8(path).unwrap().into(), None);
    }
    let folder = tempfile::tempdir().unwrap();
    for rank in 1..world.size() {
        world.process_at_rank(rank).send(folder.path().to_str().unwrap().as_bytes());
    }
    (folder.path().into(), Some(folder))
}

/// The job's time limit ends a condition that never holds.
pub(crate) fn until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        std::thread::yield_now();
    }
}

/// Runs `access`, and calls `release` from another thread once it waits or has finished. Returns
/// whether it waited.
pub(crate) fn release_when_held(access: impl FnOnce(), release: impl FnOnce() + Send) -> bool {
    let (waits, finished) = (counters().waits, AtomicBool::new(false));
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            until(|| counters().waits > waits || finished.load(Ordering::SeqCst));
            let was_held = !finished.load(Ordering::SeqCst);
            release();
            was_held
        });
        access();
        finished.store(true, Ordering::SeqCst);
        watcher.join().unwrap()
    })
}

/// Asserts that `access` cannot finish until rank 1 has been told to go.
#[track_caller]
pub(crate) fn assert_held(access: impl FnOnce()) {
    assert!(release_when_held(access, || go(1)), "the access was not held");
}

/// Rank 1's part: once told to go, it receives with plain rsmpi and checks each message.
pub(crate) fn expect_later(messages: &[(usize, u8)]) -> Outcome {
    await_go(0);
    for &(len, value) in messages {
        let message = plain_receive(&SimpleCommunicator::world().process_at_rank(0));
        assert_filled(&message, len, value);
    }
    Ok(())
}

/// The next message with tag 0. rsmpi's `receive_vec` takes it by a matched probe, and on Open MPI's
/// `cm` a synchronous send then never completes, in plain C too.
pub(crate) fn plain_receive<T: Equivalence + Clone + Default>(source: &impl Source) -> Vec<T> {
    let count = source.probe_with_tag(0).count(T::equivalent_datatype());
    let mut message = vec![T::default(); count as usize];
    source.receive_into_with_tag(&mut message[..], 0);
    message
}

/// Rank 1's part: once told to go, it sends with plain rsmpi.
pub(crate) fn send_later(messages: &[(usize, u8)]) -> Outcome {
    await_go(0);
    for &(len, value) in messages {
        SimpleCommunicator::world().process_at_rank(0).send(&vec![value; len]);
    }
    Ok(())
}

#[track_caller]
pub(crate) fn assert_filled(bytes: &[u8], len: usize, value: u8) {
    assert_eq!(bytes.len(), len);
    if bytes != vec![value; len] {
        let at = bytes.iter().position(|&byte| byte != value).unwrap();
        panic!("byte {at} of {len} is {}, not {value}", bytes[at]);
    }
}

#[track_caller]
pub(crate) fn assert_refused<T>(
    result: Result<T, guarded_mpi::Error>,
    kind: ErrorKind,
    text: &str,
) {
    let Err(error) = result else { panic!("it did not fail with {text:?}") };
    assert!(error.kind() == kind && error.to_string().contains(text), "{error:?}");
}

/// The kernel takes no fault, so this fails on a protected page.
pub(crate) fn kernel_zeroes(bytes: &mut [u8]) {
    File::open("/dev/zero").unwrap().read_exact(bytes).unwrap();
}

pub(crate) fn protection<T>(address: *const T) -> region::Protection {
    region::query(address).unwrap().protection()
}

/// A field of `/proc/self/status`, in bytes.
pub(crate) fn memory(field: &str) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() * 1024
}

/// `file:line:` of the line in the caller's file that ends with `// <marker>`.
#[track_caller]
pub(crate) fn site(marker: &str) -> String {
    let file = std::panic::Location::caller().file();
    let source = std::fs::read_to_string(file).unwrap();
    let index = source.lines().position(|line| line.ends_with(&format!("// {marker}"))).unwrap();
    format!("{file}:{}:", index + 1)
}

pub(crate) fn reconfigure(change: impl FnOnce(&mut guarded_mpi::Config)) {
    let mut config = guarded_mpi::config().unwrap();
    change(&mut config);
    guarded_mpi::configure(config);
}

/// A raw pointer that other threads can use.
#[derive(Clone, Copy)]
pub(crate) struct Alias<T>(*mut T);

unsafe impl<T> Send for Alias<T> {}
unsafe impl<T> Sync for Alias<T> {}

impl<T: guarded_mpi::Element> Alias<T> {
    pub(crate) fn of(buffer: &mut GuardedVec<T>) -> Self {
        Self(buffer.as_mut_ptr())
    }

    pub(crate) fn at(self, index: usize) -> *mut T {
        self.0.wrapping_add(index)
    }

    pub(crate) fn write(self, index: usize, value: T) {
        unsafe { self.at(index).write_volatile(value) }
    }

    pub(crate) fn read(self, index: usize) -> T {
        unsafe { self.at(index).read_volatile() }
    }
}
