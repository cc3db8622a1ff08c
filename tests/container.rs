//! `GuardedVec` against `Vec`. It needs no MPI job.

use std::borrow::Cow;
use std::collections::{BinaryHeap, HashSet, VecDeque};
use std::io::{IoSlice, Write};
use std::mem::forget;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;

use guarded_mpi::{GuardedVec, guarded_vec};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_edits_give_what_vec_gives(edits in vec((0..29u8, 0..3000usize, any::<u32>()), 0..40)) {
        let (mut ours, mut theirs) = (GuardedVec::<u32>::new(), Vec::<u32>::new());
        macro_rules! both {
            (|$v:ident| $edit:expr) => { prop_assert_eq!({ let $v = &mut ours; $edit }, { let $v = &mut theirs; $edit }) };
        }
        for (edit, size, value) in edits {
            let (gap, index) = (size % (theirs.len() + 1), size.checked_rem(theirs.len()));
            let range = gap..gap + value as usize % (theirs.len() - gap + 1);
            let some = value as usize % 5;
            match (edit, index) {
                (0, _) => both!(|v| v.push(value)),
                (1, _) => both!(|v| v.pop()),
                (2, _) => both!(|v| v.extend((0..size as u32).filter(|n| n % 3 > 0))),
                (3, _) => both!(|v| v.extend_from_slice(&vec![value; size])),
                (4, _) => both!(|v| v.resize(size, value)),
                (5, _) => both!(|v| v.truncate(size)),
                (6, _) => both!(|v| { v.reserve(size * 200); v.capacity() >= v.len() + size * 200 }),
                (7, _) => both!(|v| { v.shrink_to_fit(); v.capacity() }),
                (8, _) => both!(|v| v.insert(gap, value)),
                (9, _) => both!(|v| v.retain(|element| element % 4 != value % 4)),
                (10, _) => both!(|v| v.split_off(gap)),
                (11, _) => both!(|v| v[gap..].reverse()),
                (12, _) => both!(|v| { let mut other = v.clone(); v.append(&mut other); v.truncate(5000); other }),
                (13, Some(index)) => both!(|v| v.remove(index)),
                (14, Some(index)) => both!(|v| v.swap_remove(index)),
                (15, Some(index)) => both!(|v| std::mem::replace(&mut v[index], value)),
                (16, _) => both!(|v| { let mut drain = v.drain(range.clone()); (drain.nth(some), drain.next_back(), drain.len(), format!("{drain:?}")) }),
                (17, _) => both!(|v| v.splice(range.clone(), (0..size as u32).filter(|n| n % 3 > 0)).rev().take(some).collect::<Vec<_>>()),
                (18, _) => both!(|v| v.extract_if(range.clone(), |it| { *it /= 2; *it % 3 == 0 }).take(some * 99).collect::<Vec<_>>()),
                (19, _) => both!(|v| v.retain_mut(|it| { *it /= 2; *it % 3 > 0 })),
                (20, _) => both!(|v| v.dedup()),
                (21, _) => both!(|v| v.dedup_by_key(|it| *it / 7)),
                (22, _) => both!(|v| v.dedup_by(|it, kept| { *kept ^= 1; *it < *kept })),
                (23, _) => both!(|v| v.extend_from_within(range.clone())),
                (24, _) => both!(|v| v.pop_if(|it| { *it /= 2; *it % 2 == 0 })),
                (25, _) => both!(|v| { v.shrink_to_fit(); v.try_reserve_exact(999).unwrap(); v.shrink_to(size); v.capacity() }),
                (26, _) => both!(|v| { *v.push_mut(value) ^= 1; *v.insert_mut(gap, value) ^= 2 }),
                (27, _) => both!(|v| { let mut next = 0; v.resize_with(size, || { next += 1; next }) }),
                _ => both!(|v| v.clone().into_iter().rev().collect::<Vec<_>>()),
            }
            prop_assert_eq!(&ours, &theirs);
            prop_assert!(ours.as_ptr().addr().is_multiple_of(region::page::size()));
        }
    }
}

#[test]
fn conversions_and_traits_follow_vec() {
    let values = guarded_vec![3u8, 1, 2];
    assert_eq!(format!("{values:?}"), "[3, 1, 2]");
    assert_eq!(Vec::from(GuardedVec::from(values.to_vec())), values);
    assert!(values.cmp(&GuardedVec::from(&[3, 1])).is_gt());
    assert_eq!(values.iter().copied().collect::<GuardedVec<_>>(), values);
    assert!(HashSet::from([values.clone()]).contains(&[3, 1, 2][..]));
    let mut text = GuardedVec::default();
    write!(text, "{}", 42).unwrap();
    assert_eq!(text, b"42");
}

#[test]
fn the_standard_collections_convert_and_compare() {
    let (values, expected) = (|| guarded_vec![3u8, 1, 2], [3u8, 1, 2]);
    let mut queue = VecDeque::from([1, 2]);
    queue.push_front(3);
    assert_eq!(queue, values());
    assert_eq!(VecDeque::from(values()), queue);
    assert_eq!(GuardedVec::from(queue), expected);
    assert_eq!(GuardedVec::from(BinaryHeap::from(values()))[0], 3);
    assert_eq!(GuardedVec::from(Cow::from(values())), expected);
    assert!(matches!(Cow::from(&values()), cow @ Cow::Borrowed(_) if cow == values()));
    assert_eq!(*Box::<[u8]>::from(values()), expected);
    assert_eq!(*Rc::<[u8]>::from(values()), *Arc::<[u8]>::from(values()));
    assert_eq!(<[u8; 3]>::try_from(values()), Ok(expected));
    assert_eq!(<[u8; 2]>::try_from(values()), Err(values()));
    assert_eq!(String::try_from(GuardedVec::from("é")).unwrap(), "é");
    assert!(String::try_from(guarded_vec![255u8]).is_err());
    assert_eq!(GuardedVec::from(c"ab".to_owned()), GuardedVec::from(String::from("ab")));
    let mut text = GuardedVec::new();
    assert_eq!(text.write_vectored(&[IoSlice::new(b"ab"), IoSlice::new(b"c")]).unwrap(), 3);
    assert_eq!(text, b"abc".to_owned().as_mut_slice());
    assert!(text != b"abd");

    let mut pairs = GuardedVec::with_capacity(3);
    pairs.push(guarded_mpi::ArrayOf([1, 2]));
    let mut items = pairs.into_flattened();
    assert_eq!(items.capacity(), 6);
    items.extend(3..5000);
    assert!(items.into_iter().eq(1..5000));
}

/// Does the same to both containers, and compares them even after a panic.
macro_rules! assert_ends_as_vec_does {
    ($(|$v:ident| $edit:expr;)*) => {$(
        let (mut ours, mut theirs) = (GuardedVec::from_iter(0..9), Vec::from_iter(0..9));
        let panicked = [
            catch_unwind(AssertUnwindSafe(|| { let $v = &mut ours; $edit })).is_err(),
            catch_unwind(AssertUnwindSafe(|| { let $v = &mut theirs; $edit })).is_err(),
        ];
        assert_eq!((panicked[0], ours.to_vec()), (panicked[1], theirs), "{}", stringify!($edit));
    )*};
}

#[test]
fn a_panic_or_a_leak_leaves_what_it_leaves_of_a_vec() {
    let is_odd = |value: &i32| if *value == 5 { panic!() } else { value % 2 == 1 };
    assert_ends_as_vec_does! {
        |v| v.retain(is_odd);
        |v| v.retain_mut(|it| { *it += 1; is_odd(it) });
        |v| v.dedup_by(|it, _| is_odd(it));
        |v| v.extract_if(1..7, |it| is_odd(it)).count();
        |v| v.drain(2..7).filter(is_odd).count();
        |v| drop(v.splice(1..7, (2..9).filter(is_odd)));
        |v| v.resize_with(20, { let mut all = (0..9).filter(is_odd); move || all.next().unwrap() });
        |v| v.pop_if(|it| { *it = 5; is_odd(it) });
        |v| forget(v.drain(2..4));
        |v| forget(v.splice(2..4, [7]));
        |v| { let mut odd = v.extract_if(.., |it| is_odd(it)); odd.next(); forget(odd) };
        |v| drop(v.drain(2..10));
        |v| drop(v.splice(10.., []));
        |v| drop(v.extract_if(..=9, |_| true));
        |v| v.extend_from_within(5..10);
    }
}

#[test]
fn bad_indices_panic_as_vec_s_do() {
    let misuses: [fn(&mut GuardedVec<u8>); 6] = [
        |v| v[2] = 0,
        |v| v[usize::MAX] = 0,
        |v| v[1..3].fill(0),
        |v| v.insert(3, 0),
        |v| _ = v.remove(2),
        |v| v.reserve(usize::MAX),
    ];
    for misuse in misuses {
        assert!(catch_unwind(|| misuse(&mut guarded_vec![1, 2])).is_err());
    }
}

#[test]
fn a_panicking_initializer_exposes_no_element() {
    let mut values = guarded_vec![1u8];
    assert!(catch_unwind(AssertUnwindSafe(|| values.resize_with(9, || panic!()))).is_err());
    assert_eq!(values, [1]);
}

/// Counts up, claims `hint` as its length, and at `end` returns one `None` and then goes on.
struct Liar {
    next: u32,
    end: u32,
    hint: usize,
}

impl Iterator for Liar {
    type Item = u32;

    fn next(&mut self) -> Option<u32> {
        self.next += 1;
        Some(self.next - 1).filter(|value| *value != self.end)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.hint, Some(self.hint))
    }
}

/// In `u32`s: on both sides of a page, and of half a huge page and a whole one.
const LENS: [u32; 10] = [0, 1, 1023, 1024, 1025, 262_143, 262_144, 524_288, 524_289, 1_300_000];

#[test]
fn an_iterator_that_lies_about_its_length_gives_what_it_yields() {
    for (end, hint) in LENS.into_iter().flat_map(|end| [0, 1, 1024, 600_000].map(|it| (end, it))) {
        let mut values = GuardedVec::from_iter(Liar { next: 0, end, hint });
        values.extend(Liar { next: end, end: 2 * end, hint });
        assert!(values.iter().copied().eq(0..2 * end), "{end} elements, and a hint of {hint}");
    }
    assert!(catch_unwind(|| GuardedVec::from_iter(Liar { next: 0, end: 1, hint: !0 })).is_err());
}

#[test]
fn an_iterator_that_ignores_a_break_writes_nothing_past_the_capacity() {
    struct Unstoppable;

    impl Iterator for Unstoppable {
        type Item = u32;

        fn next(&mut self) -> Option<u32> {
            Some(1)
        }

        fn try_for_each<F: FnMut(u32) -> R, R>(&mut self, mut visit: F) -> R {
            loop {
                visit(1);
            }
        }
    }

    let mut values = GuardedVec::with_capacity(10);
    assert!(catch_unwind(AssertUnwindSafe(|| values.extend(Unstoppable))).is_err());
    assert_eq!(values, [1; 10]);
}

#[test]
fn an_iterator_that_panics_leaves_what_it_had_yielded() {
    for end in LENS {
        let mut values = GuardedVec::new();
        let failing = (0..2_000_000).inspect(|value| assert!(*value < end));
        assert!(catch_unwind(AssertUnwindSafe(|| values.extend(failing))).is_err());
        assert!(values.iter().copied().eq(0..end));
    }
}

#[test]
fn every_way_to_fill_crosses_huge_pages_alike() {
    for len in LENS {
        let expected = Vec::from_iter(0..len);
        let collected = GuardedVec::from_iter(0..len);
        assert!(collected == expected && collected.capacity() == expected.len());
        assert!(collected.clone() == expected);
        assert!(GuardedVec::from_fn(expected.len(), |index| index as u32) == expected);
        let (mut pushed, mut extended) = (GuardedVec::new(), GuardedVec::new());
        expected.iter().for_each(|value| pushed.push(*value));
        expected.chunks(100_003).for_each(|chunk| extended.extend_from_slice(chunk));
        assert!(pushed == expected && extended == expected);
        extended.extend_from_within(..);
        assert!(extended == expected.repeat(2));
        // An element that does not divide a page.
        let triples = (0..len).map(|value| guarded_mpi::ArrayOf([value; 3]));
        assert!(GuardedVec::from_iter(triples.clone()).into_iter().eq(triples));
    }
}

#[test]
fn buffers_share_no_page() {
    let buffers = vec![guarded_vec![0u8]; 100];
    let pages: HashSet<_> =
        buffers.iter().map(|buffer| buffer.as_ptr().addr() / region::page::size()).collect();
    assert_eq!(pages.len(), buffers.len());
}
