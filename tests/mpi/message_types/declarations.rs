//! What can be declared. `.ci/package` compiles a declaration in a crate that depends only on us.

use std::fmt::Debug;
use std::marker::PhantomData;

use guarded_mpi::{ArrayOf, MessageType, Unchecked, detached};

use super::*;

message_type! {
    #[derive(Debug, Clone, Copy, PartialEq, Default)]
    pub(crate) enum Plain {
        First,
        /// A variant takes attributes.
        #[default]
        Second
    }

    #[derive(Debug, Clone, Copy, PartialEq)]
    #[repr(i32)]
    enum Signed { Down = -1, Up = 1 << 20, }

    #[derive(Debug, Clone, Copy, PartialEq)]
    enum Only { One }

    #[derive(Debug, Clone, Copy, PartialEq)]
    struct Unit;

    #[derive(Debug, Clone, Copy, PartialEq)]
    struct Letter(pub(crate) char, #[doc = "So does a field."] Plain);

    #[derive(Debug, Clone, Copy, PartialEq)]
    #[repr(C, packed)]
    struct Packed { flag: bool, sign: Signed, letter: char }

    #[derive(Debug, Clone, Copy, PartialEq)]
    #[repr(align(64))]
    struct Aligned(u8);

    #[derive(Debug, Clone, Copy, PartialEq)]
    struct Everything {
        grid: [[Letter; 2]; 3],
        pairs: [(bool, (f32, u8)); 2],
        aligned: [Aligned; 2],
        packed: Packed,
        without_bytes: (Only, Unit, PhantomData<str>, [f64; 0]),
        derived: Derived,
        wrapped: ArrayOf<Unchecked<bool>, 2>,
        r#type: usize,
    }
}

message_type! {
    #[derive(Debug, Clone, Copy, PartialEq)]
    struct Bounded<T: Into<Option<T>> + Debug, U = Cell<u8, u8>, const N: usize = { 1 + 1 },>
    where
        U: PartialEq<U>,
    {
        items: [T; N],
        other: U,
    }

    #[derive(Debug, Clone, Copy, PartialEq)]
    struct Wrapper<const N: usize, T: Into<Option<T>>>([T; N]) where T: Debug;
}

#[derive(Debug, Clone, Copy, PartialEq, Equivalence, bytemuck::AnyBitPattern)]
struct Derived {
    mass: f64,
    charge: i8,
}

/// Through our operations, and as a slice through rsmpi's.
fn assert_travels<T: MessageType + PartialEq + Debug>(value: T) -> Outcome {
    let world = SimpleCommunicator::world();
    let me = world.this_process();
    detached::isend(&[value; 3], &me, 0)?;
    let (mut received, _) = GuardedVec::<T>::recv(&me, 0)?;
    assert_eq!(received, [value; 3]);
    received.fill(GuardedVec::zeroed(1)[0]);
    detached::isend(&[value; 3], &me, 0)?;
    me.receive_into(&mut received[..]);
    assert_eq!(received, [value; 3]);
    Ok(())
}

#[test]
fn every_form_of_declaration_travels() {
    alone().run(|world| {
        assert_travels(Everything {
            grid: [[Letter('é', Plain::First), Letter('𝄞', Plain::Second)]; 3],
            pairs: [(true, (0.5, 1)), (false, (1.5, 2))],
            aligned: [Aligned(3), Aligned(4)],
            packed: Packed { flag: true, sign: Signed::Down, letter: 'x' },
            without_bytes: (Only::One, Unit, PhantomData, []),
            derived: Derived { mass: 2.5, charge: -1 },
            wrapped: ArrayOf([true.into(), false.into()]),
            r#type: 9,
        })?;
        assert_travels(Aligned(5))?;
        let other = Cell { phase: 1, heat: 2, is_wall: [3; 3] };
        assert_travels::<Bounded<_>>(Bounded { items: [Wrapper([true, false]); 2], other })?;

        let me = world.this_process();
        detached::isend(&[Signed::Down, Signed::Up], &me, 0)?;
        assert_eq!(GuardedVec::<i32>::recv(&me, 0)?.0, [-1, 1 << 20]);
        assert!(Signed::equivalent_datatype().as_raw() == i32::equivalent_datatype().as_raw());
        detached::isend(&[1u8, 2], &me, 0)?;
        assert_invalid_at(GuardedVec::<Plain>::recv(&me, 0), 1);

        message_type! {
            #[derive(Clone, Copy)]
            struct Code(u32, u8);
        }
        detached::isend(&[Code(0xD7FF, 0), Code(0xD800, 0)], &me, 0)?;
        assert_invalid_at(GuardedVec::<Letter>::recv(&me, 0), 1);
        Ok(())
    });
}

#[test]
fn unchecked_values_compare_and_hash_by_their_bytes() {
    let [no, yes] = [false, true].map(Unchecked::new);
    let two: Unchecked<bool> = bytemuck::pod_read_unaligned(&[2]);
    assert!(no == Unchecked::default() && no < yes && yes < two);
    assert!(yes == true && two != true && two != false);
    assert_eq!(std::collections::HashSet::from([no, yes, two, yes]).len(), 3);
}
