//! What is decoded is what was encoded. These tests need no MPI job.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use ciborium::Value;
use ciborium::tag::{Captured, Required};
use guarded_mpi::serialized::{decode, encode};
use serde::de::{IgnoredAny, Visitor};
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::samples::*;
use super::with_checksum;
use crate::support::{ErrorKind, assert_refused};

/// `Debug` tells `Some(None)` from `None`, and the bytes tell one NaN from another.
#[track_caller]
fn assert_decodes_to<T: Sample>(message: &[u8], value: &T) {
    let decoded = decode::<T>(message).unwrap_or_else(|error| panic!("{value:?}: {error}"));
    assert_eq!(format!("{decoded:?}"), format!("{value:?}"));
    assert!(encode(&decoded).unwrap()[..] == *message, "{value:?}");
}

#[track_caller]
fn assert_kept(value: impl Sample) {
    let message = encode(&value).unwrap();
    assert_decodes_to(&message, &value);
    decode::<IgnoredAny>(&message).unwrap();
}

/// The last three are read by serde before it knows their types.
#[track_caller]
fn assert_kept_anywhere<T: Sample>(make: impl Fn() -> T) {
    assert_kept(make());
    assert_kept((Some(make()), None::<T>, Some(Newtype(Some(make()))), Pair(1, make())));
    assert_kept([External::Newtype(make()), External::Tuple(1, make()), External::Unit]);
    assert_kept((External::Struct { value: make() }, Adjacent::Newtype(make())));
    assert_kept((Required::<_, 9>(make()), Some(Captured(None, make()))));
    assert_kept(Internal::Struct { value: make() });
    assert_kept(Untagged::Struct { value: make() });
    assert_kept(Flattened { id: 1, rest: Field { value: make() } });
}

#[test]
fn the_release_s_messages_decode_and_its_values_keep_their_bytes() {
    struct Released(std::str::Lines<'static>);
    impl Check for Released {
        fn check(&mut self, value: impl Sample) {
            let line = self.0.next().unwrap();
            let byte = |at| u8::from_str_radix(&line[at..at + 2], 16).unwrap();
            let message: Vec<u8> = (0..line.len()).step_by(2).map(byte).collect();
            assert!(encode(&value).unwrap() == message, "{value:?}");
            assert_decodes_to(&message, &value);
        }
    }
    let mut released = Released(include_str!("released.hex").lines());
    each_sample(&mut released);
    assert!(released.0.next().is_none());
}

#[test]
fn an_option_around_a_null_is_kept() {
    assert_kept_anywhere(|| ());
    assert_kept_anywhere(|| None::<u8>);
    assert_kept_anywhere(|| Some(None::<u8>));
    assert_kept_anywhere(|| [None, Some(None), Some(Some(None)), Some(Some(Some(())))]);
    assert_kept_anywhere(|| (Some(Unit), Some(Newtype(Newtype(()))), Some(PhantomData::<u8>)));
    assert_kept_anywhere(|| BTreeMap::from([(None, 1), (Some(None), 2), (Some(Some(0)), 3)]));
    assert_kept((Some(Value::Null), Some(Untagged::<u8>::Nothing)));
    assert!(decode::<Option<u8>>(&encode(&Some(None::<u8>)).unwrap()).is_err());
}

#[test]
fn a_chain_of_options_is_kept_or_refused() {
    #[derive(Debug, Serialize, Deserialize)]
    struct Chain(Option<Box<Chain>>);
    let chain = |len| (0..len).fold(Chain(None), |rest, _| Chain(Some(Box::new(rest))));
    [0, 1, 2, 224].into_iter().for_each(|len| assert_kept(chain(len)));
    assert_refused(encode(&chain(225)), ErrorKind::InvalidData, "nest too deeply");
    // No link takes a byte of this message, so only the limit ends the search for the last.
    assert_refused(decode::<Chain>(&encode(&1).unwrap()), ErrorKind::InvalidData, "too deeply");
}

#[test]
fn a_nan_keeps_its_bits() {
    for bits in [0x7f80_0001, 0xffa0_0000, 0x7fc0_0001, 0xffff_ffff] {
        let nan = f32::from_bits(bits);
        assert_eq!(decode::<f32>(&encode(&nan).unwrap()).unwrap().to_bits(), bits);
        assert_kept_anywhere(|| nan);
    }
    for bits in [0x7ff0 << 48 | 1, 0xfff4 << 48, 0x7ff0 << 48 | 1 << 29, u64::MAX] {
        let nan = f64::from_bits(bits);
        assert_eq!(decode::<f64>(&encode(&nan).unwrap()).unwrap().to_bits(), bits);
    }
}

/// Asks for text or bytes in way number `HOW`, and takes them only borrowed.
#[derive(Debug)]
struct Asked<const HOW: u8>(Vec<u8>);

impl<'de, const HOW: u8> Deserialize<'de> for Asked<HOW> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Contents;
        impl Visitor<'_> for Contents {
            type Value = Vec<u8>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("text or bytes")
            }

            fn visit_str<E>(self, text: &str) -> Result<Vec<u8>, E> {
                Ok(text.into())
            }

            fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Vec<u8>, E> {
                Ok(bytes.into())
            }
        }
        let contents = match HOW {
            0 => from.deserialize_str(Contents),
            1 => from.deserialize_bytes(Contents),
            2 => from.deserialize_identifier(Contents),
            _ => from.deserialize_any(Contents),
        };
        contents.map(Self)
    }
}

#[test]
fn text_bytes_and_names_of_any_length_are_kept() {
    for len in [0, 4096, 4097, 100_000] {
        let text = "a".repeat(len);
        let as_text = encode(&[&text; 3]).unwrap();
        let (a, b, c) = decode::<(Asked<0>, Asked<2>, Asked<3>)>(&as_text).unwrap();
        let as_bytes = encode(&vec![Value::Bytes(text.clone().into()); 3]).unwrap();
        let (d, e, f) = decode::<(Asked<1>, Asked<2>, Asked<3>)>(&as_bytes).unwrap();
        assert!([a.0, b.0, c.0, d.0, e.0, f.0].iter().all(|it| it == text.as_bytes()));
        assert_kept(Flattened { id: 1, rest: BTreeMap::from([(text, 2)]) });
    }
}

#[test]
fn keys_and_tags_are_kept_or_refused() {
    assert_kept(Flattened { id: 1, rest: BTreeMap::from([(0, 'a'), (-3, 'b')]) });
    for (tag, digits) in [(2, vec![1]), (2, vec![0; 12]), (3, vec![255; 16]), (2, vec![1; 17])] {
        assert_kept(Value::Tag(tag, Box::new(Value::Bytes(digits))));
    }
    assert_refused(encode(&Captured(None, Captured(Some(5), 1))), ErrorKind::InvalidData, "tag");
    assert_refused(encode(&Captured(None, u128::MAX)), ErrorKind::InvalidData, "tag");
}

#[test]
fn no_item_moves_to_a_neighbour() {
    /// Announces one length, and has another.
    struct Miscounted(usize, u8);
    impl Serialize for Miscounted {
        fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            let mut items = to.serialize_seq(Some(self.0))?;
            (0..self.1).try_for_each(|item| items.serialize_element(&item))?;
            items.end()
        }
    }
    for miscounted in [Miscounted(1, 2), Miscounted(2, 1)] {
        assert_refused(encode(&miscounted), ErrorKind::InvalidData, "announces");
    }
    let nested = encode(&Value::Array(vec![Value::Array(vec![1.into(), 2.into()])])).unwrap();
    assert_refused(decode::<Vec<(u8,)>>(&nested), ErrorKind::InvalidData, "more items");
    assert!(decode::<Vec<External<u8>>>(&encode(&("Newtype", 1)).unwrap()).is_err());
}

#[test]
fn a_value_of_another_type_is_not_converted() {
    assert!(decode::<f64>(&encode(&u64::MAX).unwrap()).is_err());
    assert!(decode::<u8>(&encode(&256).unwrap()).is_err());
    assert!(decode::<u64>(&encode(&-1).unwrap()).is_err());
    assert!(decode::<i128>(&encode(&u128::MAX).unwrap()).is_err());
    assert!(decode::<char>(&encode("ab").unwrap()).is_err());
    assert!(decode::<Field<u8>>(&encode(&[1]).unwrap()).is_err());
    assert!(decode::<Field<u8>>(&encode(&BTreeMap::from([(0, 1)])).unwrap()).is_err());
}

#[test]
fn other_encoders_forms_of_a_value_are_read() {
    let in_pieces = with_checksum(b"\x7f\x62ab\x61c\xff");
    assert_eq!(decode::<String>(&in_pieces).unwrap(), "abc");
    assert_eq!(decode::<Vec<u8>>(&with_checksum(b"\x5f\x41a\x41b\xff")).unwrap(), b"ab");
    assert_eq!(decode::<(u8, u8)>(&with_checksum(b"\x9f\x01\x02\xff")).unwrap(), (1, 2));
    assert_eq!(decode::<i8>(&with_checksum(b"\xc3\x42\x00\x01")).unwrap(), -2);
    assert_eq!(decode::<Option<u8>>(&with_checksum(b"\xf7")).unwrap(), None);
}

fn random_value(random: &mut fastrand::Rng, depth: usize) -> Value {
    let len = random.usize(..4);
    match random.u8(..if depth == 0 { 6 } else { 9 }) {
        0 => random.bool().then(|| random.bool()).map_or(Value::Null, Value::Bool),
        1 => Value::from(random.i128(..) >> random.u32(..128)),
        2 => Value::Float(f64::from_bits(random.u64(..) << random.u32(..64))),
        3 => Value::Float(f32::from_bits(random.u32(..)).into()),
        4 => Value::Text((0..len).map(|_| random.char(..)).collect()),
        5 => Value::Bytes((0..len * 5).map(|_| random.u8(..)).collect()),
        6 => Value::Tag(random.u64(4..300), Box::new(random_value(random, depth - 1))),
        7 => Value::Array((0..len).map(|_| random_value(random, depth - 1)).collect()),
        _ => {
            let entry = |_| (random_value(random, depth - 1), random_value(random, depth - 1));
            Value::Map((0..len).map(entry).collect())
        }
    }
}

#[test]
fn random_values_have_ciborium_s_bytes_and_a_changed_byte_causes_no_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let (value, mut body) = (random_value(&mut random, 3), Vec::new());
        ciborium::into_writer(&value, &mut body).unwrap();
        assert_decodes_to(&with_checksum(&body), &value);
        let at = random.usize(..body.len());
        body[at] = random.u8(..);
        if let Err(error) = decode::<Value>(&with_checksum(&body)) {
            assert_eq!(error.kind(), ErrorKind::InvalidData);
        }
    }
}
