//! Writes a value as CBOR, or refuses one that would be read as another.

use std::io::{self, Write};
use std::{fmt, mem};

use ciborium_ll::{Encoder, Header, simple, tag};
use serde::ser::{self, Serialize};

use super::format::{FLOAT_32, SOMES_BASE, TAG_ENUM, TAGGED, UNTAGGED, is_signalling};

#[derive(Debug)]
pub(super) enum Refusal {
    NoRoom(io::Error),
    Value(String),
}

type Result<T = ()> = std::result::Result<T, Refusal>;

pub(super) fn write<T: Serialize + ?Sized>(value: &T, output: impl Write) -> Result {
    let mut writer = Writer { output, next: Prefix::default() };
    value.serialize(&mut writer)?;
    writer.output.flush().map_err(Refusal::NoRoom)
}

struct Writer<W> {
    output: W,
    next: Prefix,
}

/// What has been said about the next item, without a byte being written.
#[derive(Default)]
struct Prefix {
    somes: usize,
    is_untagged: bool,
    is_tag_number: bool,
}

/// An array or a map that is being written.
struct Items<'a, W> {
    writer: &'a mut Writer<W>,
    announced: Option<usize>,
    written: usize,
}

impl<W: Write> Writer<W> {
    #[inline]
    fn header(&mut self, header: Header) -> Result {
        let Prefix { somes, is_untagged, is_tag_number } = mem::take(&mut self.next);
        let header = match header {
            Header::Positive(number) if is_tag_number => Header::Tag(number),
            _ if is_tag_number => return refuse("a CBOR tag is not a number"),
            Header::Tag(_) if is_untagged => return refuse(AMBIGUOUS_TAG),
            Header::Simple(simple::NULL) if somes > 0 => {
                match u8::try_from(usize::from(SOMES_BASE) + somes) {
                    Ok(number) => Header::Simple(number),
                    Err(_) => return refuse("its options nest too deeply"),
                }
            }
            header => header,
        };
        Encoder::from(&mut self.output).push(header).map_err(Refusal::NoRoom)
    }

    fn bytes(&mut self, bytes: &[u8]) -> Result {
        self.output.write_all(bytes).map_err(Refusal::NoRoom)
    }

    /// As in CBOR, a negative number is `-1 - magnitude`.
    fn integer(&mut self, is_negative: bool, magnitude: u128) -> Result {
        if let Ok(small) = u64::try_from(magnitude) {
            let header = if is_negative { Header::Negative } else { Header::Positive };
            return self.header(header(small));
        }
        self.header(Header::Tag(if is_negative { tag::BIGNEG } else { tag::BIGPOS }))?;
        let leading_zeros = magnitude.leading_zeros() as usize / 8;
        ser::Serializer::serialize_bytes(self, &magnitude.to_be_bytes()[leading_zeros..])
    }

    /// A variant with data is a map of one entry, whose key is its name.
    fn variant(&mut self, name: &str) -> Result {
        self.header(Header::Map(Some(1)))?;
        name.serialize(self)
    }

    fn items(&mut self, announced: Option<usize>) -> Items<'_, W> {
        Items { writer: self, announced, written: 0 }
    }
}

const AMBIGUOUS_TAG: &str = "an item without a CBOR tag starts with the tag of the item inside it";

fn refuse<T>(cause: impl fmt::Display) -> Result<T> {
    Err(ser::Error::custom(cause))
}

macro_rules! widen {
    ($($method:ident($type:ty) => $wider:ident;)*) => {$(
        fn $method(self, value: $type) -> Result {
            self.$wider(value.into())
        }
    )*};
}

impl<'a, W: Write> ser::Serializer for &'a mut Writer<W> {
    type Ok = ();
    type Error = Refusal;
    type SerializeSeq = Items<'a, W>;
    type SerializeTuple = Items<'a, W>;
    type SerializeTupleStruct = Items<'a, W>;
    type SerializeTupleVariant = Items<'a, W>;
    type SerializeMap = Items<'a, W>;
    type SerializeStruct = Items<'a, W>;
    type SerializeStructVariant = Items<'a, W>;

    widen! {
        serialize_i8(i8) => serialize_i128;
        serialize_i16(i16) => serialize_i128;
        serialize_i32(i32) => serialize_i128;
        serialize_i64(i64) => serialize_i128;
        serialize_u8(u8) => serialize_u128;
        serialize_u16(u16) => serialize_u128;
        serialize_u32(u32) => serialize_u128;
        serialize_u64(u64) => serialize_u128;
    }

    fn serialize_i128(self, value: i128) -> Result {
        self.integer(value < 0, value.max(!value).cast_unsigned())
    }

    fn serialize_u128(self, value: u128) -> Result {
        self.integer(false, value)
    }

    fn serialize_bool(self, value: bool) -> Result {
        self.header(Header::Simple(if value { simple::TRUE } else { simple::FALSE }))
    }

    fn serialize_f32(self, value: f32) -> Result {
        if !is_signalling(value) || self.next.is_tag_number {
            return self.serialize_f64(value.into());
        }
        self.next = Prefix::default();
        self.bytes(&[FLOAT_32])?;
        self.bytes(&value.to_be_bytes())
    }

    fn serialize_f64(self, value: f64) -> Result {
        self.header(Header::Float(value))
    }

    fn serialize_char(self, value: char) -> Result {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    fn serialize_str(self, value: &str) -> Result {
        self.header(Header::Text(Some(value.len())))?;
        self.bytes(value.as_bytes())
    }

    fn serialize_bytes(self, value: &[u8]) -> Result {
        self.header(Header::Bytes(Some(value.len())))?;
        self.bytes(value)
    }

    fn serialize_none(self) -> Result {
        self.header(Header::Simple(simple::NULL))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        self.next.somes += 1;
        value.serialize(self)
    }

    fn serialize_unit(self) -> Result {
        self.serialize_none()
    }

    fn serialize_unit_struct(self, _: &str) -> Result {
        self.serialize_none()
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Result {
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Result {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Result {
        if (name, variant) == (TAG_ENUM, UNTAGGED) {
            self.next.is_untagged = true;
        } else {
            self.variant(variant)?;
        }
        value.serialize(self)
    }

    fn serialize_seq(self, len: Option<usize>) -> Result<Items<'a, W>> {
        self.header(Header::Array(len))?;
        Ok(self.items(len))
    }

    fn serialize_tuple(self, len: usize) -> Result<Items<'a, W>> {
        self.serialize_seq(Some(len))
    }

    fn serialize_tuple_struct(self, _: &str, len: usize) -> Result<Items<'a, W>> {
        self.serialize_seq(Some(len))
    }

    fn serialize_tuple_variant(
        self,
        name: &str,
        _: u32,
        variant: &str,
        len: usize,
    ) -> Result<Items<'a, W>> {
        if (name, variant) != (TAG_ENUM, TAGGED) {
            self.variant(variant)?;
            return self.serialize_seq(Some(len));
        }
        if self.next.is_untagged {
            return refuse(AMBIGUOUS_TAG);
        }
        // Its fields are the tag's number and the item.
        self.next.is_tag_number = true;
        Ok(self.items(Some(2)))
    }

    fn serialize_map(self, len: Option<usize>) -> Result<Items<'a, W>> {
        self.header(Header::Map(len))?;
        Ok(self.items(len))
    }

    fn serialize_struct(self, _: &str, len: usize) -> Result<Items<'a, W>> {
        self.serialize_map(Some(len))
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        len: usize,
    ) -> Result<Items<'a, W>> {
        self.variant(variant)?;
        self.serialize_map(Some(len))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

impl<W: Write> Items<'_, W> {
    fn push<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.written += 1;
        value.serialize(&mut *self.writer)
    }

    /// With a wrong length, the reader would give items to the collection beside this one.
    fn close(self) -> Result {
        match self.announced {
            None => self.writer.header(Header::Break),
            Some(len) if len == self.written => Ok(()),
            Some(len) => refuse(format_args!("it announces {len} items, and has {}", self.written)),
        }
    }
}

macro_rules! collections {
    ($($trait:ident::$method:ident($($key:ident)?);)*) => {$(
        impl<W: Write> ser::$trait for Items<'_, W> {
            type Ok = ();
            type Error = Refusal;

            fn $method<T: Serialize + ?Sized>(&mut self, $($key: &'static str,)? value: &T) -> Result {
                $($key.serialize(&mut *self.writer)?;)?
                self.push(value)
            }

            fn end(self) -> Result {
                self.close()
            }
        }
    )*};
}

collections! {
    SerializeSeq::serialize_element();
    SerializeTuple::serialize_element();
    SerializeTupleStruct::serialize_field();
    SerializeTupleVariant::serialize_field();
    SerializeStruct::serialize_field(key);
    SerializeStructVariant::serialize_field(key);
}

impl<W: Write> ser::SerializeMap for Items<'_, W> {
    type Ok = ();
    type Error = Refusal;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result {
        key.serialize(&mut *self.writer)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.push(value)
    }

    fn end(self) -> Result {
        self.close()
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoRoom(error) => error.fmt(f),
            Self::Value(cause) => cause.fmt(f),
        }
    }
}

impl std::error::Error for Refusal {}

impl ser::Error for Refusal {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self::Value(cause.to_string())
    }
}
