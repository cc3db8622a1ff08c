//! Each operation gives what it should, at every size and for every part, and bad input is refused.

use guarded_mpi::{Input, Strided, set};

use super::*;

fn transfers(world: &SimpleCommunicator) -> Outcome {
    let (me, size) = (world.rank(), world.size());
    let (next, previous) = ((me + 1) % size, (me + size - 1) % size);
    let bytes = |rank: Rank, len: usize| {
        let period: Vec<u8> = (0..251).map(|byte| byte ^ rank as u8).collect();
        GuardedVec::from(&period.repeat(len / 251 + 1)[..len])
    };
    // The last takes every stripe at once.
    let sizes = SIZES.into_iter().chain([0, 1, LARGE]).chain((size == 2).then_some(17 << 20));
    let mut window = open::<u8, Local>(GuardedVec::zeroed(sizes.clone().max().unwrap() + 3));
    for (round, len) in sizes.enumerate() {
        window[..len + 3].fill(9);
        let writing = window.begin::<Writing>()?;
        let mut source = bytes(me, len);
        if round % 2 == 0 {
            writing.at(next)?.put(&source, 1..1 + len)?;
            source.fill(0);
        } else {
            assert_eq!(writing.at(next)?.put_owned(source, 1..1 + len)?.wait()?.len(), len);
        }
        let reading = writing.begin::<Reading>()?;
        assert!(reading[1..1 + len] == bytes(previous, len)[..], "{len}");
        assert_eq!([reading[0], reading[len + 1]], [9, 9]);
        let mut back = guarded_vec![7; len + 2];
        reading.at(next)?.get(back.part_mut(1..1 + len)?, 1..1 + len)?;
        let owned = reading.at(next)?.get_owned(guarded_vec![7; len], 1..1 + len)?;
        assert!(back[1..1 + len] == bytes(me, len)[..] && back[0] == 7 && back[len + 1] == 7);
        assert!(owned.wait()? == bytes(me, len));
        window = reading.begin()?;
    }
    Ok(())
}

fn parts(world: &SimpleCommunicator) -> Outcome {
    let next = (world.rank() + 1) % world.size();
    let window = open::<u32, Writing>(guarded_vec![0; 12]);
    let (target, column) = (window.at(next)?, Strided::row_major([3, 4], [0..3, 1..2]));
    let source = guarded_vec![1, 2, 3, 4, 5, 6];
    let tickets = [
        target.put(source.part(&[5, 0, 2])?, &column)?,
        target.put(Input::packed(3, |packer| packer.extend([7, 8, 9]))?, &[10..12, 0..0, 2..3])?,
        target.put(source.part(1..3)?, &[4, 0])?,
    ];
    set::finish_all(tickets)?;
    target.flush()?;
    let mut seen = guarded_vec![0; 6];
    pollster::block_on(target.get(seen.part_mut(&[5, 3, 1])?, &[9, 1, 9])?.into_future())?;
    assert_eq!(seen, [0, 3, 0, 6, 0, 3]);
    assert_eq!(window.into_inner()?, [3, 6, 9, 0, 2, 1, 0, 0, 0, 3, 7, 8]);
    Ok(())
}

/// A field that the datatype leaves out keeps its value, as in a receive.
fn gaps(world: &SimpleCommunicator) -> Outcome {
    use guarded_mpi::mpi::datatype::{UncommittedDatatypeRef, UserDatatype};
    #[derive(Debug, Clone, Copy, PartialEq, bytemuck::AnyBitPattern)]
    #[repr(C)]
    struct Cell {
        sent: u16,
        kept: u16,
        also_sent: f64,
    }
    unsafe impl Equivalence for Cell {
        type Out = UserDatatype;
        fn equivalent_datatype() -> UserDatatype {
            let types: [UncommittedDatatypeRef; 2] =
                [u16::equivalent_datatype().into(), f64::equivalent_datatype().into()];
            UserDatatype::structured(&[1, 1], &[0, 8], &types)
        }
    }
    let cell = |sent, kept| Cell { sent, kept, also_sent: sent.into() };
    let window = open::<Cell, Writing>(guarded_vec![cell(0, 5); 4]);
    let target = window.at((world.rank() + 1) % world.size())?;
    target.put(&[cell(1, 9), cell(2, 9)], ..2)?;
    target.put(&[cell(3, 9)], &[3])?;
    target.flush()?;
    assert_eq!(
        target.get_owned(guarded_vec![cell(0, 6); 2], &[3, 0])?.wait()?,
        [cell(3, 6), cell(1, 6)]
    );
    assert_eq!(window.into_inner()?, [cell(1, 5), cell(2, 5), cell(0, 5), cell(3, 5)]);
    Ok(())
}

/// Every rank combines scrambled numbers into rank 0's. Many sums overflow, and many pairs differ in
/// their top bit, which some libraries get wrong.
macro_rules! check_numbers {
    ($world:expr, $($n:ty),*: $operators:tt) => {$(check_numbers!(@one $world, $n, $operators);)*};
    (@one $world:expr, $n:ty, [$($name:ident: $combine:expr),*]) => {{
        let operators = [$((SystemOperation::$name(), stringify!($name), $combine as fn($n, $n) -> $n)),*];
        accumulates($world, &operators, |bits| bits as $n)?;
    }};
}

fn accumulates<T: Receivable + guarded_mpi::AtomicElement + PartialEq + std::fmt::Debug>(
    world: &SimpleCommunicator,
    operators: &[(SystemOperation, &str, Combine<T>)],
    from_bits: fn(i64) -> T,
) -> Outcome {
    const LEN: usize = 70;
    let is_real = std::any::type_name::<T>().starts_with('f');
    let value = |rank: Rank, index: usize| {
        let bits = ((index * 7 + (rank + 1) as usize) as i64).wrapping_mul(0x1e37_79b9_7f4a_7c15);
        from_bits(if index % 5 == rank as usize {
            0
        } else if is_real {
            bits >> 60
        } else {
            bits
        })
    };
    let len = if world.rank() == 0 { LEN * operators.len() + 1 } else { 0 };
    let window = open::<T, Atomic>(GuardedVec::from_fn(len, |index| value(9, index % LEN)));
    let (target, last) = (window.at(0)?, LEN * operators.len());
    for (start, (operator, ..)) in (0..).step_by(LEN).zip(operators) {
        let own = GuardedVec::from_fn(LEN, |index| value(world.rank(), index));
        // A library may have other ways with one element, and with a few.
        for piece in [0..1, 1..2, 2..9] {
            target.accumulate(
                &own[piece.clone()],
                start + piece.start..start + piece.end,
                *operator,
            )?;
        }
        target.accumulate_owned(own[9..].into(), start + 9..start + LEN, *operator)?.wait()?;
    }
    if world.rank() == world.size() - 1 {
        let [a, b, sum] = [2, 3, 5].map(from_bits);
        assert_eq!(target.swap(last, a)?, value(9, 0));
        assert_eq!([target.fetch_add(last, b)?, target.compare_and_swap(last, a, b)?], [a, sum]);
        assert_eq!([target.compare_and_swap(last, sum, b)?, target.load(last)?], [sum, b]);
    }
    for (results, (_, name, combine)) in window.into_inner()?.chunks(LEN).zip(operators) {
        let expected = |index| {
            (0..world.size()).fold(value(9, index), |a, rank| combine(a, value(rank, index)))
        };
        assert_eq!(
            results,
            (0..LEN).map(expected).collect::<Vec<_>>(),
            "{name} of {}",
            std::any::type_name::<T>()
        );
    }
    Ok(())
}

fn arithmetic(world: &SimpleCommunicator) -> Outcome {
    check_numbers!(world, u8, i8, u16, i16, u32, i32, u64, i64, usize, isize: [
        sum: |a, b| a.wrapping_add(b), product: |a, b| a.wrapping_mul(b), min: Ord::min, max: Ord::max,
        logical_and: |a, b| (a != 0 && b != 0).into(), logical_or: |a, b| (a != 0 || b != 0).into(),
        logical_xor: |a, b| ((a != 0) != (b != 0)).into(),
        bitwise_and: |a, b| a & b, bitwise_or: |a, b| a | b, bitwise_xor: |a, b| a ^ b
    ]);
    check_numbers!(world, f32, f64: [sum: |a, b| a + b, product: |a, b| a * b, min: |a, b| a.min(b), max: |a, b| a.max(b)]);
    Ok(())
}

/// Every kind of atomic meets every other on the same elements, from two threads of each rank.
fn contention(world: &SimpleCommunicator, rounds: u64) -> Outcome {
    const LONG: usize = 20_000;
    let window = open::<u64, Atomic>(guarded_vec![0; if world.rank() == 0 { LONG } else { 0 }]);
    let work = || -> Result<Vec<u64>, guarded_mpi::Error> {
        let (target, mut tickets) = (window.at(0)?, Vec::new());
        for _ in 0..rounds {
            tickets.push(target.fetch_add(0, 1)?);
            target.accumulate(&[1, 2, 4], &[1, 2, 1], SystemOperation::sum())?;
            let mut seen = target.fetch_add(1, 1)?;
            while let found = target.compare_and_swap(1, seen, seen + 1)?
                && found != seen
            {
                seen = found;
            }
        }
        target.accumulate(&vec![1; LONG - 1], 1.., SystemOperation::sum())?;
        Ok(tickets)
    };
    let tickets = std::thread::scope(|scope| {
        [scope.spawn(work), scope.spawn(work)].map(|it| it.join().unwrap())
    });
    let own: GuardedVec<u64> = tickets.into_iter().flat_map(Result::unwrap).collect();
    let (counts, workers) = (window.into_inner()?, 2 * world.size() as u64);
    let mut all = guarded_vec![0; (workers * rounds) as usize];
    guarded_mpi::detached::iall_gather(&own, &mut all, world)?.wait()?;
    all.sort();
    assert!(all.iter().copied().eq(0..workers * rounds), "a ticket was given twice");
    if world.rank() == 0 {
        assert_eq!(counts[..3], [rounds, 7 * rounds + 1, 2 * rounds + 1].map(|it| it * workers));
        assert!(counts[3..].iter().all(|count| *count == workers));
    }
    Ok(())
}

/// A put that was flushed can be read by a third rank that has only been told so.
fn completion(world: &SimpleCommunicator) -> Outcome {
    let (me, last) = (world.rank(), world.size() - 1);
    let window = open::<u8, Writing>(GuardedVec::zeroed(if me == last { LARGE } else { 0 }));
    if me == 0 {
        window.at(last)?.put(&guarded_vec![5; LARGE], ..)?;
        window.flush()?;
        go(1);
    } else if me == 1 {
        await_go(0);
        assert_filled(
            &window.at(last)?.get_owned(GuardedVec::zeroed(LARGE), ..)?.wait()?,
            LARGE,
            5,
        );
    }
    window.into_inner()?;
    Ok(())
}

fn bad_input(world: &SimpleCommunicator) -> Outcome {
    let (me, size) = (world.rank(), world.size());
    let window = open::<f64, Writing>(guarded_vec![1.0; 2 * me as usize]);
    assert!(window.lens().iter().copied().eq((0..size as usize).map(|rank| 2 * rank)));
    assert_refused(window.at(size), ErrorKind::InvalidRank, "is not in a window of");
    assert_refused(window.at(-1), ErrorKind::InvalidRank, "rank -1");
    window.at(0)?.put(&[0.0; 0], ..)?.wait()?;
    assert_refused(window.at(0)?.put(&[2.0], ..1), ErrorKind::OutOfBounds, "0..1");
    if size > 1 {
        let (target, mut two) = (window.at(1)?, guarded_vec![2.0; 2]);
        assert_refused(target.put(&two, 1..3), ErrorKind::OutOfBounds, "1..3");
        assert_refused(target.put(&two, &[0, usize::MAX]), ErrorKind::OutOfBounds, "index");
        assert_refused(
            target.get(&mut two, 1..),
            ErrorKind::InvalidLength,
            "2 elements on this rank, but 1",
        );
        assert_refused(
            target.put(guarded_mpi::InPlace, ..),
            ErrorKind::InvalidLength,
            "0 elements",
        );
        assert_refused(target.put(&two, &[1, 1]), ErrorKind::Overlap, "element 1 of rank 1 twice");
        assert_refused(target.get(two.part_mut(&[0, 0])?, ..), ErrorKind::Overlap, "twice");
        assert_refused(
            target.accumulate(&two, .., SystemOperation::bitwise_or()),
            ErrorKind::Mpi,
            "f64",
        );
        let failed = target.put_owned(two, 2..4).unwrap_err();
        assert_eq!(
            target.get_owned(failed.into_buffer(), ..1).unwrap_err().into_buffer(),
            [2.0; 2]
        );
    }
    let window = window.begin::<Atomic>()?;
    assert_refused(
        window.at(0)?.fetch_add(0, 1.0),
        ErrorKind::OutOfBounds,
        "the 0 elements of rank 0",
    );
    assert!(window.into_inner()?.iter().all(|value| *value == 1.0));
    Ok(())
}

#[test]
fn transfers_of_every_size_and_part() {
    for count in [1, 2, 3] {
        ranks(count).quiet().run(|world| {
            both_ways(|_| {
                transfers(world)?;
                parts(world)?;
                gaps(world)?;
                bad_input(world)?;
                if world.size() == 3 { completion(world) } else { Ok(()) }
            })
        });
    }
}

#[test]
fn every_operator_on_every_number() {
    ranks(2).quiet().run(|world| both_ways(|_| arithmetic(world)));
}

#[test]
fn no_atomic_update_is_lost() {
    ranks(2)
        .quiet()
        .run(|world| both_ways(|is_mapped| contention(world, if is_mapped { 20_000 } else { 30 })));
}

#[test]
fn a_window_works_at_every_threading_level_and_outlives_its_communicator() {
    for level in [Threading::Funneled, Threading::Serialized] {
        ranks(2).threading(level).quiet().run(|world| {
            both_ways(|_| {
                let reversed = world.split_by_color_with_key(
                    guarded_mpi::mpi::topology::Color::with_value(0),
                    -world.rank(),
                );
                let window =
                    Window::new(guarded_vec![0], &reversed.unwrap())?.begin::<Writing>()?;
                window.at(1 - window.rank())?.put(&[10 + window.rank()], ..)?;
                if level == Threading::Funneled {
                    let put = || {
                        assert_refused(
                            window.at(0).unwrap().put(&[1], ..),
                            ErrorKind::WrongThread,
                            "Funneled",
                        )
                    };
                    std::thread::scope(|scope| _ = scope.spawn(put));
                }
                assert_eq!(window.into_inner()?, [10 + world.rank()]);
                parts(world)
            })
        });
    }
}
