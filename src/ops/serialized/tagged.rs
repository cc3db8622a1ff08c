//! An item and its CBOR tag, as the enum that ciborium's types expect.

use serde::de::value::Error;
use serde::de::{self, DeserializeSeed, Deserializer, Error as _, IntoDeserializer, Visitor};

use super::format::{TAGGED, UNTAGGED};
use super::tokens::Result;

/// Each field is taken as it is read.
pub(super) struct Tagged<D> {
    number: Option<u64>,
    item: Option<D>,
}

impl<D> Tagged<D> {
    pub(super) fn new(number: Option<u64>, item: D) -> Self {
        Self { number, item: Some(item) }
    }
}

fn unwanted_tag() -> Error {
    Error::custom("it has a CBOR tag that its type does not take")
}

impl<'de, D: Deserializer<'de, Error = Error>> de::EnumAccess<'de> for Tagged<D> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        let variant = if self.number.is_some() { TAGGED } else { UNTAGGED };
        seed.deserialize(variant.into_deserializer()).map(|variant| (variant, self))
    }
}

impl<'de, D: Deserializer<'de, Error = Error>> de::VariantAccess<'de> for Tagged<D> {
    type Error = Error;

    fn unit_variant(self) -> Result<()> {
        Err(unwanted_tag())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        seed.deserialize(self.item.ok_or_else(unwanted_tag)?)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(self)
    }

    fn struct_variant<V: Visitor<'de>>(self, _: &[&str], _: V) -> Result<V::Value> {
        Err(unwanted_tag())
    }
}

impl<'de, D: Deserializer<'de, Error = Error>> de::SeqAccess<'de> for Tagged<D> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        match self.number.take() {
            Some(number) => seed.deserialize(number.into_deserializer()).map(Some),
            None => self.item.take().map(|item| seed.deserialize(item)).transpose(),
        }
    }
}
