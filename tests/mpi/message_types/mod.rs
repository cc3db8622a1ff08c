//! Types from `message_type!`. Safe code never sees a value of one that is invalid.

#![forbid(unsafe_code)]

mod collectives;
mod declarations;
mod messages;

use guarded_mpi::{Error, message_type};

use crate::support::*;

message_type! {
    /// Zeroes are none of these, and nor is a mixture of their bytes.
    #[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
    #[repr(u16)]
    enum Phase {
        Solid = 0x0101,
        Liquid = 0x0202,
    }

    /// It has padding inside, and at its end.
    #[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
    #[repr(C)]
    struct Cell<P, B> {
        phase: P,
        heat: u64,
        is_wall: [B; 3],
    }
}

type Good = Cell<Phase, bool>;
/// The same message, from a rank that may put anything in it.
type Raw = Cell<u16, u8>;

const OLD: Good = Cell { phase: Phase::Liquid, heat: u64::MAX, is_wall: [true; 3] };
/// Elements that are brief, staged, in place, and protected.
const LENS: [usize; 4] = [3, 150, 3000, 50_000];

fn good(index: usize) -> Good {
    let phase = [Phase::Solid, Phase::Liquid][index % 2];
    Cell { phase, heat: index as u64, is_wall: [false, true, index.is_multiple_of(3)] }
}

fn raw(cell: Good) -> Raw {
    Cell { phase: cell.phase as u16, heat: cell.heat, is_wall: cell.is_wall.map(u8::from) }
}

/// Its last two elements are invalid, each in another field.
fn spoilt(len: usize) -> Vec<Raw> {
    let mut cells: Vec<Raw> = (0..len).map(good).map(raw).collect();
    (cells[len - 2].phase, cells[len - 1].is_wall[1]) = (0x0102, 2);
    cells
}

/// What that becomes.
fn repaired(len: usize) -> Vec<Good> {
    let mut cells: Vec<Good> = (0..len).map(good).collect();
    (cells[len - 2].phase, cells[len - 1].is_wall[1]) = (Phase::Solid, false);
    cells
}

/// The bytes as MPI reads them, since Rust may assume that each value is valid.
fn bytes_of(cells: &[Good]) -> Vec<Raw> {
    let alone = SimpleCommunicator::self_comm();
    let mut bytes = vec![raw(OLD); cells.len()];
    let me = alone.this_process();
    guarded_mpi::mpi::point_to_point::send_receive_into(cells, &me, &mut bytes[..], &me);
    bytes
}

#[track_caller]
fn assert_holds(cells: &[Good], expected: &[Good]) {
    assert!(bytes_of(cells).into_iter().eq(expected.iter().copied().map(raw)));
}

#[track_caller]
fn assert_invalid_at<T>(result: Result<T, Error>, index: usize) {
    assert_refused(result, ErrorKind::InvalidData, &format!("at index {index} is not a valid"));
}
