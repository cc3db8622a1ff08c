//! A value of every kind in serde's data model. `released.hex` has a line for each: the message
//! that `encode` made of it in release 0.1.0. So this list must not change.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::fmt::Debug;
use std::marker::PhantomData;
use std::net::IpAddr;

use ciborium::Value;
use ciborium::tag::{Accepted, Captured, Required};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};

pub(super) trait Sample: Serialize + DeserializeOwned + Debug {}

impl<T: Serialize + DeserializeOwned + Debug> Sample for T {}

pub(super) trait Check {
    fn check(&mut self, value: impl Sample);
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Unit;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Newtype<T>(pub(super) T);

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Pair<T>(pub(super) u8, pub(super) T);

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Field<T> {
    pub(super) value: T,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum External<T> {
    Unit,
    Newtype(T),
    Tuple(u8, T),
    Struct { value: T },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind")]
pub(super) enum Internal<T> {
    Unit,
    Struct { value: T },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind", content = "data")]
pub(super) enum Adjacent<T> {
    Unit,
    Newtype(T),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Untagged<T> {
    Struct { value: T },
    Nothing,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Flattened<T> {
    pub(super) id: u8,
    #[serde(flatten)]
    pub(super) rest: T,
}

/// A sequence that does not tell its length.
#[derive(Debug, Deserialize)]
struct Evens(Vec<u8>);

impl Serialize for Evens {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.0.iter().filter(|number| *number % 2 == 0))
    }
}

pub(super) fn each_sample(to: &mut impl Check) {
    to.check((true, false, (), Unit, PhantomData::<u8>));
    to.check((0u8, 23u8, 24u8, u8::MAX, 256u16, u16::MAX, u32::MAX, u64::MAX));
    to.check((-1i8, -24i8, -25i8, i8::MIN, i16::MIN, i32::MIN, i64::MIN, i64::MAX));
    to.check([0, u64::MAX.into(), 1 << 64, u128::MAX]);
    to.check([-1, -(1 << 63) - 1, -(1 << 64), -(1 << 64) - 1, i128::MIN, i128::MAX]);
    to.check([0.0, -0.0, 1.5, 0.1, 1e-45, f32::MAX, f32::NEG_INFINITY]);
    to.check([0x7fc0_0000, 0xffc0_0000, 0x7fc0_1234].map(f32::from_bits));
    to.check([0.0, -0.0, 1.5, 100_000.0, 0.1, 5e-324, f64::INFINITY]);
    to.check([0x7ff8 << 48, 0xfff8 << 48 | 7, 0x7ff4 << 48, 0x7ff0 << 48 | 1].map(f64::from_bits));
    to.check(['\0', 'a', 'é', '€', char::MAX]);
    to.check(["", "a\0b", "ünï", &"x".repeat(24)].map(String::from));
    to.check("€".repeat(1400));
    to.check(CString::new("bytes").unwrap());
    to.check((None::<u8>, Some(1), Some(Some(2)), None::<Option<u8>>, None::<()>, Some([()])));
    to.check((Newtype(1), Newtype(()), Pair(1, 2), Field { value: Some(3) }));
    to.check((Vec::<u8>::new(), vec![vec![1, 2], vec![]], [(); 30], Evens(vec![2, 4])));
    to.check(BTreeMap::from([((1, None), 'a'), ((1, Some(-2)), 'b')]));
    to.check([External::Unit, External::Newtype(1), External::Tuple(2, 3)]);
    to.check((External::Struct { value: 4 }, External::Newtype(()), Ok::<_, u8>(None::<u8>)));
    to.check([Internal::Unit, Internal::Struct { value: Some(1.5) }]);
    to.check([Adjacent::Unit, Adjacent::Newtype(-7)]);
    to.check([
        Untagged::Nothing,
        Untagged::Struct { value: None },
        Untagged::Struct { value: Some(1) },
    ]);
    to.check(Flattened { id: 1, rest: BTreeMap::from([(String::from("more"), 2)]) });
    to.check((IpAddr::from([127, 0, 0, 1]), std::time::Duration::from_millis(1500), 1..4));
    to.check((Required::<_, 32>(1), Accepted::<_, 7>(2), Captured(None, 3), Captured(Some(9), ())));
    to.check(Value::Array(vec![
        Value::Null,
        Value::Tag(1, Box::new(Value::Tag(u64::MAX, Box::new(Value::Bytes(vec![1]))))),
        Value::from(u128::MAX),
        Value::from(-(1i128 << 64)),
        Value::Map(vec![(Value::Float(0.5), Value::Bool(true))]),
    ]));
    to.check((0..256).fold(Value::Null, |inner, _| Value::Array(vec![inner])));
}
