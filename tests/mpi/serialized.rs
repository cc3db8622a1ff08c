//! Serializable values.

mod samples;
mod values;

use guarded_mpi::{ANY_TAG, OptionalPeer, serialized};
use serde::{Deserialize, Serialize};

use crate::support::*;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Task {
    Solve { name: String, tolerance: Option<f64>, cells: Vec<u32> },
    Stop,
}

fn task(bytes: usize) -> Task {
    Task::Solve { name: "x".repeat(bytes), tolerance: Some(1e-9), cells: vec![7, u32::MAX] }
}

fn with_checksum(body: &[u8]) -> Vec<u8> {
    [body, &crc32fast::hash(body).to_le_bytes()].concat()
}

#[test]
fn values_of_every_size_arrive_and_an_oversized_one_stays_queued() {
    ranks(2).quiet().run(|world| {
        let peer = world.process_at_rank(1 - world.rank());
        assert!(serialized::try_recv::<Task>(&peer, 9, usize::MAX)?.is_none());
        for bytes in SIZES {
            let len = serialized::encode(&task(bytes))?.len();
            serialized::isend(&task(bytes), &peer, 3)?;
            let error = serialized::recv::<Task>(&peer, 3, len - 1).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::InvalidLength);
            let numbers = format!("has {len} bytes, and the limit is {}", len - 1);
            assert!(error.to_string().contains(&numbers), "{error}");
            let (value, status) = serialized::recv::<Task>(&world.any_process(), ANY_TAG, len)?;
            assert!(value == task(bytes));
            assert_eq!((status.source_rank(), status.tag(), status.count()), (peer.rank(), 3, len));
        }
        Ok(())
    });
}

#[test]
fn a_damaged_or_mistyped_message_is_an_error_and_the_next_one_arrives() {
    alone().run(|world| {
        let me = world.this_process();
        let refusal = || {
            let error = serialized::recv::<Task>(&me, 0, usize::MAX).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::InvalidData);
            error.to_string()
        };
        for bytes in [SMALL, LARGE] {
            let mut message = serialized::encode(&task(bytes))?;
            message[bytes / 2] ^= 1;
            message.isend_detached(&me, 0)?;
            let text = refusal();
            assert!(text.contains("checksum") && text.contains("peer 0, tag 0"), "{text}");
        }
        serialized::isend(&[1.5, 2.5], &me, 0)?;
        assert!(refusal().contains("does not hold a mpi::serialized::Task"));
        serialized::isend(&Task::Stop, &me, 0)?;
        assert_eq!(serialized::recv::<Task>(&me, 0, 100)?.0, Task::Stop);
        assert!(serialized::recv::<Task>(&OptionalPeer::new(world, None)?, 0, 100).is_err());
        Ok(())
    });
}

#[test]
fn every_flipped_bit_and_every_cut_is_noticed() {
    let message = serialized::encode(&task(5)).unwrap().to_vec();
    for at in 0..message.len() {
        assert!(serialized::decode::<Task>(&message[..at]).is_err());
        for bit in 0..8 {
            let mut damaged = message.clone();
            damaged[at] ^= 1 << bit;
            assert!(serialized::decode::<Task>(&damaged).is_err());
        }
    }
}

#[test]
fn a_right_checksum_does_not_excuse_a_bad_body() {
    let refusal = |body: &[u8]| {
        serialized::decode::<ciborium::Value>(&with_checksum(body)).unwrap_err().to_string()
    };
    assert!(refusal(&[]).contains("ends too soon"));
    assert!(refusal(&[1, 2, 3]).contains("2 bytes are left over"));
    // A list that claims 2^62 items, and then lists within lists.
    assert!(refusal(&[0x9b, 0x40, 0, 0, 0, 0, 0, 0, 0]).contains("ends too soon"));
    assert!(refusal(&[0x81; 10_000]).contains("nests too deeply"));
}

#[test]
fn a_value_that_refuses_to_be_serialized_is_an_error() {
    let cell = std::cell::RefCell::new(1);
    let _borrowed = cell.borrow_mut();
    assert_eq!(serialized::encode(&cell).unwrap_err().kind(), ErrorKind::InvalidData);
}

/// It cannot be serialized if it is 1, and panics at that if it is 2.
#[derive(Debug, PartialEq, Deserialize)]
struct Fussy(u8);

impl Serialize for Fussy {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            1 => Err(serde::ser::Error::custom("not today")),
            2 => std::panic::resume_unwind(Box::new(())),
            value => serializer.serialize_newtype_struct("Fussy", &value),
        }
    }
}

#[test]
fn values_are_broadcast_and_gathered_and_one_that_fails_holds_up_no_rank() {
    for count in [1, 3] {
        ranks(count).promptly().quiet().run(|world| {
            let (rank, last) = (world.rank() as usize, count - 1);
            let root = world.process_at_rank(last as Rank);
            for bytes in [0, SMALL, LARGE / 2] {
                let all: Vec<Task> = (0..count).map(|rank| task(bytes * (rank + 1))).collect();
                assert!(serialized::broadcast(Some(&all[rank]), &root)? == all[last]);
                assert!(serialized::all_gather(&all[rank], world)? == all);
                let gathered = serialized::gather(&all[rank], &root)?;
                assert!(gathered == all[..if rank == last { count } else { 0 }]);
            }

            let (own, first) = (Fussy((rank == 0).into()), world.process_at_rank(0));
            let cause = if rank == 0 { "not today" } else { "rank 0 could not serialize" };
            let invalid = ErrorKind::InvalidData;
            assert_refused(serialized::all_gather(&own, world), invalid, cause);
            assert_refused(serialized::broadcast(Some(&own), &first), invalid, cause);
            match serialized::gather(&own, &root) {
                gathered if rank == 0 || rank == last => assert_refused(gathered, invalid, cause),
                gathered => assert!(gathered?.is_empty()),
            }
            let cause = if rank == 0 { "has no value" } else { cause };
            assert_refused(serialized::broadcast::<Task>(None, &first), invalid, cause);

            let own = Fussy(if rank == 0 { 2 } else { 0 });
            let gather = std::panic::AssertUnwindSafe(|| serialized::all_gather(&own, world));
            match std::panic::catch_unwind(gather) {
                Ok(gathered) => assert_refused(gathered, invalid, "rank 0 could not serialize"),
                Err(_) => assert_eq!(rank, 0),
            }
            assert_eq!(serialized::all_gather(&rank, world)?, Vec::from_iter(0..count));
            Ok(())
        });
    }
}
