//! Reaches other ranks through MPI's windows: one for the elements, and one for the boards.
//!
//! Every atomic goes through MPI, those on this rank's own memory too, because the processor's
//! atomics are not atomic against a network card's.

use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::sync::{Arc, Mutex};

use mpi::ffi::{self, MPI_Aint, MPI_Datatype, MPI_Op, MPI_Request};

use super::arithmetic::{Arithmetic, Fetch};
use super::motion::Motion;
use crate::error::Result;
use crate::guard::Access;
use crate::lease::Selection;
use crate::progress::{Launch, Service, spin_until, test_all};
use crate::report;
use crate::sys::lock;
use crate::wire::{Arrival, Comm, Layout, Permit, Pieces, Request, Win, checked};

/// One call moves at most this many bytes, so that every count fits an `int`.
const MOST_BYTES: usize = 1 << 30;

const LOOSE_COMPARE_AND_SWAP: u64 = 1 << 8;

pub(super) struct ByMpi {
    /// Each pending operation holds a reference.
    pub(super) elements: Arc<Win>,
    boards: Win,
    layout: &'static Layout,
    /// A bit for each of `suspects` that some rank's library gets wrong on more than one element,
    /// and `LOOSE_COMPARE_AND_SWAP`.
    flaws: u64,
    service: Mutex<Service>,
}

fn suspects() -> [MPI_Op; 3] {
    // SAFETY: the constants are never written.
    unsafe { [ffi::RSMPI_SUM, ffi::RSMPI_MIN, ffi::RSMPI_MAX] }
}

/// Tries this rank's operators out, which mends those that can be. A peer's accumulate may use them.
pub(super) fn own_flaws(permit: &Permit, win: &Win, layout: &Layout) -> u64 {
    let is_flawed =
        |op| layout.scalar_for(op).is_ok_and(|it| it.trusted(permit, op).ok() != Some(op));
    let operators: u64 =
        suspects().into_iter().enumerate().map(|(bit, op)| u64::from(is_flawed(op)) << bit).sum();
    if win.has_sound_compare_and_swap(layout.size()) {
        operators
    } else {
        operators | LOOSE_COMPARE_AND_SWAP
    }
}

impl ByMpi {
    pub(super) fn new(
        permit: &Permit,
        [boards, elements]: [Win; 2],
        layout: &'static Layout,
        flaws: u64,
    ) -> Self {
        let service = Mutex::new(Service::new(permit));
        Self { elements: Arc::new(elements), boards, layout, flaws, service }
    }

    /// Whether a compare-and-swap must hold the target's lock, and every other atomic must share it.
    pub(super) fn needs_lock_for_atomics(&self) -> bool {
        self.flaws & LOOSE_COMPARE_AND_SWAP != 0
    }

    /// Says whether other ranks may use the elements.
    pub(super) fn set_busy(&self, is_busy: bool) {
        lock(&self.service).set_urgent(is_busy);
    }

    pub(super) fn access(
        &self,
        permit: &Permit,
        rank: usize,
        word: usize,
        access: Access,
    ) -> Result<usize> {
        // SAFETY: the constants are never written, and the word is on every rank's board.
        unsafe {
            let (op, value) = match access {
                Access::Load => (self.boards.no_op, 0),
                Access::Store(value) => (self.boards.replace, value),
                Access::Add(amount) => (ffi::RSMPI_SUM, amount),
            };
            let place = (rank, word * size_of::<usize>());
            exchange(permit, &self.boards, place, (op, ffi::RSMPI_UINT64_T), value as u64)
                .map(|it| it as usize)
        }
    }

    /// # Safety
    /// `index` must be in bounds, the elements must be numbers, and the phase must allow it.
    pub(super) unsafe fn fetch(
        &self,
        permit: &Permit,
        fetch: Fetch,
        rank: usize,
        index: usize,
    ) -> Result<u64> {
        let (win, size) = (&self.elements, self.layout.size());
        // SAFETY: the caller's promise, and the constants are never written. The flush comes before
        // the three words go.
        unsafe {
            let (op, value) = match fetch {
                Fetch::Load => (win.no_op, 0),
                Fetch::Add(value) => (ffi::RSMPI_SUM, value),
                Fetch::Swap(value) => (win.replace, value),
                Fetch::CompareAndSwap { current, new } if self.needs_lock_for_atomics() => {
                    let old = self.fetch(permit, Fetch::Load, rank, index)?;
                    if old != current {
                        return Ok(old);
                    }
                    (win.replace, new)
                }
                Fetch::CompareAndSwap { current, new } => {
                    let bits = [
                        ffi::RSMPI_UINT8_T,
                        ffi::RSMPI_UINT16_T,
                        ffi::RSMPI_UINT32_T,
                        ffi::RSMPI_UINT64_T,
                    ];
                    let (bits, mut old) = (bits[size.ilog2() as usize], 0u64);
                    let [new, current] = [&raw const new, &raw const current].map(|it| it.cast());
                    let (result, at) = ((&raw mut old).cast(), (index * size) as MPI_Aint);
                    checked(|| {
                        ffi::MPI_Compare_and_swap(
                            new,
                            current,
                            result,
                            bits,
                            rank as c_int,
                            at,
                            win.raw(),
                        )
                    })?;
                    or_die(win.flush(permit, Some(rank)));
                    return Ok(old);
                }
            };
            exchange(permit, win, (rank, index * size), (op, self.layout.datatype()), value)
        }
    }

    /// Adds the requests that move the elements `remote` of `rank`.
    ///
    /// # Safety
    /// `remote` must be in bounds, and the phase or a lock must allow `motion`. The launch must have as
    /// many elements, end to end. Unless `has_repeats`, no element may be written twice.
    pub(super) unsafe fn start(
        &self,
        launch: &mut Launch<'_>,
        motion: Motion,
        (rank, remote): (usize, &Selection<'_>),
        has_repeats: bool,
    ) -> Result<()> {
        let (size, most) = (self.layout.size(), (MOST_BYTES / self.layout.size()).max(1));
        let mut local =
            if matches!(motion, Motion::Get) { launch.output() } else { launch.input() };
        if let Motion::Accumulate(arithmetic) = motion {
            let is_flawed = suspects()
                .iter()
                .position(|op| *op == arithmetic.op)
                .is_some_and(|bit| self.flaws >> bit & 1 == 1);
            if is_flawed || has_repeats {
                let most = if is_flawed { 1 } else { most };
                // SAFETY: the caller's promise.
                return unsafe {
                    self.accumulate_piecemeal(
                        launch.permit(),
                        arithmetic,
                        (rank, remote),
                        local,
                        most,
                    )
                };
            }
        }
        launch.keep(Box::new(Arc::clone(&self.elements)));
        let (mut batch, mut batched) = (Vec::<Range<usize>>::new(), 0);
        let mut send_off = |batch: &[Range<usize>], count: usize| {
            // SAFETY: the caller's promise, and these are the next elements.
            unsafe { self.request(launch, motion, rank, batch, local) }?;
            local = local.wrapping_byte_add(count * size);
            Ok(())
        };
        if remote.is_range() && remote.count() <= most {
            return send_off(&[remote.hull()], remote.count());
        }
        for_each_piece(remote, most, |piece| {
            if batched + piece.len() > most {
                send_off(&std::mem::take(&mut batch), std::mem::take(&mut batched))?;
            }
            batched += piece.len();
            match batch.last_mut() {
                Some(last) if last.end == piece.start => last.end = piece.end,
                _ => batch.push(piece),
            }
            Ok(())
        })?;
        send_off(&batch, batched)
    }

    /// # Safety
    /// As for `start`, for `runs`, which are not empty, and the elements at `local`.
    unsafe fn request(
        &self,
        launch: &mut Launch<'_>,
        motion: Motion,
        rank: usize,
        runs: &[Range<usize>],
        local: *mut c_void,
    ) -> Result<()> {
        let size = self.layout.size();
        // SAFETY: the caller's promise, and the operation keeps the elements. The datatypes are live.
        unsafe {
            let (unit, per_element) = match motion {
                Motion::Accumulate(arithmetic) => (arithmetic.datatype, 1),
                _ if self.layout.is_dense() => (ffi::RSMPI_UINT8_T, size),
                _ => (self.layout.datatype(), 1),
            };
            let units = |run: &Range<usize>| (run.len() * per_element) as c_int;
            let start = |run: &Range<usize>| (run.start * size) as MPI_Aint;
            let (count, pieces) = (
                runs.iter().map(units).sum(),
                (runs.len() > 1).then(|| {
                    let (counts, starts): (Vec<_>, Vec<_>) =
                        runs.iter().map(|run| (units(run), start(run))).unzip();
                    Pieces::new(launch.permit(), unit, &counts, &starts)
                }),
            );
            let pieces = pieces.transpose()?;
            let (at, times, shape) = match &pieces {
                Some(pieces) => (0, 1, pieces.datatype()),
                None => (start(&runs[0]), count, unit),
            };
            let (rank, win) = (rank as c_int, self.elements.raw());
            launch.request(&Comm::WORLD, |it: *mut MPI_Request| match motion {
                Motion::Put => ffi::MPI_Rput(local, count, unit, rank, at, times, shape, win, it),
                Motion::Get => ffi::MPI_Rget(local, count, unit, rank, at, times, shape, win, it),
                Motion::Accumulate(Arithmetic { op, .. }) => {
                    ffi::MPI_Raccumulate(local, count, unit, rank, at, times, shape, op, win, it)
                }
            })?;
        }
        let is_scattered =
            (runs.len() > 1 || !self.layout.is_dense()) && !matches!(motion, Motion::Accumulate(_));
        if self.elements.needs_flush(is_scattered) {
            let win = Arc::clone(&self.elements);
            launch.confirm_with(move |permit| or_die(win.flush(permit, Some(rank))));
        }
        Ok(())
    }

    /// One call for each piece of at most `most` elements. They may be millions, so they have no
    /// requests, and are waited for here.
    ///
    /// # Safety
    /// As for `start`, for the elements at `local`.
    unsafe fn accumulate_piecemeal(
        &self,
        permit: &Permit,
        Arithmetic { op, datatype, .. }: Arithmetic,
        (rank, remote): (usize, &Selection<'_>),
        mut local: *mut c_void,
        most: usize,
    ) -> Result<()> {
        const CALLS_BETWEEN_FLUSHES: usize = 4096;
        let (size, win, mut calls) = (self.layout.size(), &self.elements, 0);
        let started = for_each_piece(remote, most, |piece| {
            let (count, at) = (piece.len() as c_int, (piece.start * size) as MPI_Aint);
            // SAFETY: the caller's promise, and a flush follows.
            checked(|| unsafe {
                ffi::MPI_Accumulate(
                    local,
                    count,
                    datatype,
                    rank as c_int,
                    at,
                    count,
                    datatype,
                    op,
                    win.raw(),
                )
            })?;
            (local, calls) = (local.wrapping_byte_add(piece.len() * size), calls + 1);
            if calls % CALLS_BETWEEN_FLUSHES == 0 { win.flush(permit, Some(rank)) } else { Ok(()) }
        });
        or_die(win.flush(permit, Some(rank)));
        started
    }

    /// Every rank calls it.
    ///
    /// # Safety
    /// The link must not be used again.
    pub(super) unsafe fn free(&self, permit: &Permit) -> Result<()> {
        spin_until(|| {
            if Arc::strong_count(&self.elements) == 1 {
                return Some(());
            }
            test_all(permit);
            None
        });
        // SAFETY: no request is left, and the caller's promise.
        unsafe { self.elements.free(permit).and(self.boards.free(permit)) }
    }
}

/// Calls `visit` with the runs of `selection`, cut into pieces of at most `most` elements.
fn for_each_piece(
    selection: &Selection<'_>,
    most: usize,
    mut visit: impl FnMut(Range<usize>) -> Result<()>,
) -> Result<()> {
    selection.try_for_each_run(|run| {
        run.clone().step_by(most).try_for_each(|start| visit(start..run.end.min(start + most)))
    })
}

/// Combines `value` with one number, and gives what that was. It waits for a request, because a
/// flush would spin without letting another rank on this core run.
///
/// # Safety
/// The displacement must be that of such a number, of at most 8 bytes.
unsafe fn exchange(
    permit: &Permit,
    win: &Win,
    (rank, at): (usize, usize),
    (op, datatype): (MPI_Op, MPI_Datatype),
    value: u64,
) -> Result<u64> {
    let (mut old, given) = (0u64, c_int::from(op != win.no_op));
    let (value, result) = ((&raw const value).cast(), (&raw mut old).cast());
    // SAFETY: the permit allows the call, and both words stay until it has completed.
    let mut request = unsafe {
        Request::new(|it| {
            let (rank, at) = (rank as c_int, at as MPI_Aint);
            ffi::MPI_Rget_accumulate(
                value,
                given,
                datatype,
                result,
                1,
                datatype,
                rank,
                at,
                1,
                datatype,
                op,
                win.raw(),
                it,
            )
        })
    }?;
    spin_until(|| match request.test(permit, false, &mut Arrival::new()) {
        (true, tested) => Some(tested),
        (false, tested) => {
            or_die(tested);
            None
        }
    })?;
    if win.needs_flush(false) {
        or_die(win.flush(permit, Some(rank)));
    }
    Ok(old)
}

/// For a failure after which MPI may still use memory that is about to go.
fn or_die(result: Result<()>) {
    if let Err(error) = result {
        report::die(format_args!(
            "MPI failed, and may still be using the buffer of a one-sided operation: {error}"
        ));
    }
}
