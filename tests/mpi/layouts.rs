//! Datatypes that do not fit their Rust type, or that leave some of its bytes out.

use bytemuck::{AnyBitPattern, Pod, Zeroable};
use guarded_mpi::Receivable;
use guarded_mpi::mpi::datatype::UserDatatype;

use crate::support::*;

/// Gives a type a datatype of `u64`s at these byte offsets.
macro_rules! words_at {
    ($type:ty, $offsets:expr) => {
        unsafe impl Equivalence for $type {
            type Out = UserDatatype;

            fn equivalent_datatype() -> UserDatatype {
                UserDatatype::heterogeneous_indexed_block(1, &$offsets, &u64::equivalent_datatype())
            }
        }
    };
}

/// Rust puts these 5 bytes apart, and MPI 8.
#[derive(Clone, Copy, Equivalence, Pod, Zeroable)]
#[repr(C, packed)]
struct Packed(u32, u8);

fn assert_receives_are_refused<T: Receivable>(world: &SimpleCommunicator) {
    let me = world.this_process();
    for len in [1, 1000, LARGE / size_of::<T>()] {
        let buffer = || guarded_vec![T::zeroed(); len];
        let refusals = [
            buffer().irecv(&me, 0).err().map(|failed| failed.kind()),
            buffer().irecv_range(.., &me, 0).err().map(|error| error.kind()),
            buffer().irecv_from_each(&[me], 0).err().map(|failed| failed.kind()),
            buffer().recv_init(&me, 0).err().map(|failed| failed.kind()),
            buffer().iall_gather(buffer(), world).err().map(|failed| failed.kind()),
            buffer().iall_to_all(buffer(), world).err().map(|failed| failed.kind()),
        ];
        assert_eq!(refusals, [Some(ErrorKind::Unsupported); 6], "{}", std::any::type_name::<T>());
    }
    guarded_vec![1u8; 80].isend_detached(&me, 0).unwrap();
    let refusal = GuardedVec::<T>::recv(&me, 0).err().map(|error| error.kind());
    assert_eq!(refusal, Some(ErrorKind::Unsupported));
    assert_filled(&me.receive_vec().0, 80, 1);
}

fn assert_is_refused<T: Receivable>(world: &SimpleCommunicator) {
    let me = world.this_process();
    for len in [1, 1000, LARGE / size_of::<T>()] {
        let buffer = || guarded_vec![T::zeroed(); len];
        let refusals = [
            buffer().isend(&me, 0).err().map(|failed| failed.kind()),
            buffer().isend_range(.., &me, 0).err().map(|error| error.kind()),
            buffer().send_init(&me, 0).err().map(|failed| failed.kind()),
            buffer().ibroadcast(&me).err().map(|failed| failed.kind()),
        ];
        assert_eq!(refusals, [Some(ErrorKind::Unsupported); 4], "{}", std::any::type_name::<T>());
    }
    assert_receives_are_refused::<T>(world);
}

#[test]
fn a_datatype_that_reaches_outside_its_element_is_refused() {
    #[derive(Clone, Copy, Equivalence, AnyBitPattern)]
    struct ArrayOfPacked([Packed; 4]);
    #[derive(Clone, Copy, AnyBitPattern)]
    #[repr(C)]
    struct EndsLate([u64; 2]);
    words_at!(EndsLate, [0, 9]);
    #[derive(Clone, Copy, AnyBitPattern)]
    #[repr(C)]
    struct StartsEarly([u64; 2]);
    words_at!(StartsEarly, [-8, 0]);
    // Its extent is the element's size.
    #[derive(Clone, Copy, AnyBitPattern)]
    #[repr(C)]
    struct Shifted([u64; 2]);
    words_at!(Shifted, [8, 16]);

    alone().promptly().run(|world| {
        assert_is_refused::<ArrayOfPacked>(world);
        assert_is_refused::<EndsLate>(world);
        assert_is_refused::<StartsEarly>(world);
        assert_is_refused::<Shifted>(world);
        Ok(())
    });
}

#[test]
fn a_datatype_that_covers_a_byte_twice_cannot_be_received() {
    #[derive(Clone, Copy, AnyBitPattern)]
    #[repr(C)]
    struct Repeated([u64; 2]);
    words_at!(Repeated, [0, 0]);
    // The array's second item runs into the next field, and yet the whole fits.
    #[derive(Clone, Copy, Equivalence, AnyBitPattern)]
    #[repr(C)]
    struct PackedThenBytes([Packed; 2], [u8; 30]);

    alone().promptly().run(|world| {
        assert_receives_are_refused::<Repeated>(world);
        assert_receives_are_refused::<PackedThenBytes>(world);
        Ok(())
    });
}

#[test]
fn packed_elements_arrive_whole_and_stay_in_their_range() {
    alone().run(|world| {
        for len in SIZES.map(|bytes| bytes / size_of::<Packed>()) {
            let mut items = guarded_vec![Packed::zeroed(); len + 2];
            items.irecv_range(1..=len, &world.this_process(), 0)?;
            guarded_vec![Packed(u32::MAX, 255); len].isend_detached(&world.this_process(), 0)?;
            assert_filled(bytemuck::cast_slice(&items[1..=len]), 5 * len, 255);
            assert_filled(bytemuck::cast_slice(&[items[0], items[len + 1]]), 10, 0);
        }
        Ok(())
    });
}

/// Only the second and the fourth word travel.
#[derive(Debug, Clone, Copy, PartialEq, AnyBitPattern)]
#[repr(C)]
struct Cell([u64; 5]);
words_at!(Cell, [8, 24]);

const SENT: Cell = Cell([5, 1, 5, 2, 5]);
const OLD: Cell = Cell([7, 0, 8, 0, 9]);
const UPDATED: Cell = Cell([7, 1, 8, 2, 9]);
const NEW: Cell = Cell([0, 1, 0, 2, 0]);

#[track_caller]
fn assert_cells(cells: &[Cell], len: usize, expected: Cell) {
    assert_eq!(cells.len(), len);
    assert_eq!(cells.iter().find(|&&cell| cell != expected), None, "among {len} of {expected:?}");
}

/// Leaves bytes that are not zero in the memory that the next buffers and copies will reuse.
fn soil_free_memory(len: usize) -> Outcome {
    let world = SimpleCommunicator::world();
    let bytes = || guarded_vec![0xddu8; len * size_of::<Cell>()];
    let receiving = bytes().irecv(&world.this_process(), 9)?;
    bytes().isend(&world.this_process(), 9)?.wait()?;
    receiving.wait()?;
    Ok(())
}

#[test]
fn a_receive_keeps_the_bytes_that_its_datatype_leaves_out() {
    ranks(2).run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for len in SIZES.map(|bytes| bytes / size_of::<Cell>()) {
            let old = || guarded_vec![OLD; len];
            let send = || guarded_vec![SENT; len].isend_detached(&peer, 0);
            soil_free_memory(len)?;

            send()?;
            assert_cells(&old().irecv(&peer, 0)?.wait()?.0, len, UPDATED);
            send()?;
            assert_cells(&old().irecv_from_each(&[peer], 0)?.wait()?.0, len, UPDATED);

            let mut field = guarded_vec![OLD; len + 2];
            send()?;
            field.irecv_range(1..=len, &peer, 0)?;
            field[0] = SENT;
            assert_cells(&field[1..=len], len, UPDATED);
            assert_eq!([field[0], field[len + 1]], [SENT, OLD]);

            let mut request = guarded_vec![SENT; len].recv_init(&peer, 0)?;
            for (before, after) in [(OLD, UPDATED), (Cell([0; 5]), NEW)] {
                request.fill(before);
                send()?;
                request = request.start()?.wait()?.0;
                assert_cells(&request, len, after);
            }

            #[cfg(feature = "ndarray")]
            {
                let mut grid = guarded_vec![OLD; 2 * len];
                send()?;
                grid.irecv_part((len, 2), guarded_mpi::ndarray::s![.., 1], &peer, 0)?;
                assert!(grid.chunks(2).all(|row| row == [OLD, UPDATED]));
            }
        }
        Ok(())
    });
}

#[test]
fn a_collective_keeps_the_bytes_that_its_datatype_leaves_out() {
    ranks(2).run(|world| {
        let root = world.process_at_rank(0);
        for len in SIZES.map(|bytes| bytes / size_of::<Cell>()) {
            let sent = |blocks: usize| guarded_vec![SENT; blocks * len];
            let old = |blocks: usize| guarded_vec![OLD; blocks * len];
            soil_free_memory(len)?;
            if root.is_self() {
                assert_cells(&sent(1).ibroadcast(&root)?.wait()?, len, SENT);
                assert_cells(&sent(1).igather(old(2), &root)?.wait()?.1, 2 * len, UPDATED);
            } else {
                assert_cells(&old(1).ibroadcast(&root)?.wait()?, len, UPDATED);
                sent(1).igather(old(0), &root)?.wait()?;
            }
            assert_cells(&sent(2).iscatter(old(1), &root)?.wait()?.1, len, UPDATED);
            assert_cells(&sent(1).iall_gather(old(2), world)?.wait()?.1, 2 * len, UPDATED);
            assert_cells(&sent(2).iall_to_all(old(2), world)?.wait()?.1, 2 * len, UPDATED);
        }
        Ok(())
    });
}

#[test]
fn bytes_that_a_datatype_leaves_out_are_zero_in_new_elements() {
    ranks(2).run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        for len in SIZES.map(|bytes| bytes / size_of::<Cell>()) {
            let message = guarded_vec![SENT; len];
            for _ in 0..3 {
                message.isend_detached(&peer, 0)?;
            }
            soil_free_memory(len)?;
            assert_cells(&GuardedVec::recv(&peer, 0)?.0, len, NEW);
            soil_free_memory(len)?;
            assert_cells(&GuardedVec::with_capacity(len).irecv(&peer, 0)?.wait()?.0, len, NEW);

            let mut shortened = guarded_vec![OLD; len];
            shortened.truncate(1);
            let (cells, _) = shortened.irecv(&peer, 0)?.wait()?;
            assert_eq!(cells[0], UPDATED);
            assert_cells(&cells[1..], len - 1, NEW);
        }
        Ok(())
    });
}
