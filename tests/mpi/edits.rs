//! `Vec`'s methods on a buffer that is in flight.

use std::io::Write;

use guarded_mpi::ArrayOf;

use crate::support::*;

type Edit = fn(&mut GuardedVec<u8>);

/// Each edit, with its text.
macro_rules! edits {
    ($($edit:expr,)*) => { [$(($edit as Edit, stringify!($edit)),)*] };
}

/// Long enough to be sent in place.
const LEN: usize = 3 << 19;

#[test]
#[rustfmt::skip]
fn an_edit_leaves_the_message_intact_and_its_warning_names_its_line() {
    let edits = edits![
        |v| { v.clear(); v.resize(9, 2) },
        |v| { v.clear(); v.resize_with(9, || 2) },
        |v| { v.clear(); v.push(2) },
        |v| { v.clear(); v.extend([2; 9]) },
        |v| { v.clear(); v.extend_from_slice(&[2; 9]) },
        |v| { v.clear(); write!(v, "{LEN}").unwrap() },
        |v| { v.clear(); v.spare_capacity_mut()[0].write(2); },
        |v| { v.clear(); v.splice(.., [2, 2]); },
        |v| { v.truncate(5); v.extend_from_within(1..) },
        |v| v.retain(|it| it % 2 == 0),
        |v| v.dedup_by_key(|it| *it / 2),
        |v| _ = v.drain(1..4),
        |v| _ = v.extract_if(.., |it| *it == 1).count(),
        |v| _ = v.pop_if(|it| std::mem::replace(it, 9) > 0),
        |v| _ = v.insert_mut(0, 2),
        |v| std::mem::take(v).leak().fill(2),
    ];
    let source = include_str!("edits.rs").replace(' ', "");
    let job = edits.iter().fold(alone().set("PATIENCE", "1ms"), |job, (_, text)| {
        let text = text.replace([' ', '\n'], "");
        let line = source.lines().position(|line| line.starts_with(&text)).unwrap() + 1;
        job.prints(format!("a write at {}:{line}:", file!()))
    });
    job.prints_times("a write at", edits.len()).run(|world| {
        let (me, message) = (world.this_process(), Vec::from_iter((0..LEN).map(|it| it as u8)));
        for (edit, text) in edits {
            let mut buffer = GuardedVec::with_capacity(LEN + 1);
            buffer.extend_from_slice(&message);
            let mut expected = buffer.clone();
            buffer.issend_range(.., &me, 0)?;
            edit(&mut buffer);
            edit(&mut expected);
            assert!(plain_receive::<u8>(&me) == message && buffer == expected, "{text}");
        }
        Ok(())
    });
}

#[test]
fn an_edit_waits_only_for_the_elements_that_it_touches() {
    ranks(2).quiet().run(|world| {
        if world.rank() == 1 {
            expect_later(&[(LEN, 1)])?;
            return (0..3).try_for_each(|_| send_later(&[(4, 7)]));
        }
        let peer = world.process_at_rank(1);
        let mut buffer = guarded_vec![1u8; LEN];
        buffer.isend_detached(&peer, 0)?;
        assert_eq!((buffer.drain(9..).count(), buffer.drain(..).count()), (LEN - 9, 9));
        assert_eq!(counters().waits, 0);
        go(1);

        let mut buffer = GuardedVec::from_iter(0..9u8);
        buffer.irecv_range(..4, &peer, 0)?;
        buffer.drain(4..6);
        buffer.splice(5..6, [0, 0]);
        buffer.extract_if(4.., |it| *it == 6).count();
        assert_held(|| buffer.extend_from_within(3..5));
        assert_eq!(buffer, [7, 7, 7, 7, 0, 0, 8, 7, 0]);

        buffer.irecv_range(5.., &peer, 0)?;
        assert_held(|| _ = buffer.drain(..3));
        assert_eq!(buffer, [7, 0, 7, 7, 7, 7]);

        let mut pairs = guarded_vec![ArrayOf([0u8; 2]); 4];
        pairs.irecv_range(1..3, &peer, 0)?;
        assert_eq!(pairs[3], ArrayOf([0; 2]));
        let items = pairs.into_flattened();
        assert_eq!(items[1] + items[6], 0);
        assert_held(|| assert_eq!(items[3], 7));
        assert_eq!(items, [0, 0, 7, 7, 7, 7, 0, 0]);
        Ok(())
    });
}
