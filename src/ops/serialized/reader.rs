//! Reads a value from CBOR's tokens.

use std::borrow::Cow;

use serde::de::value::{Error, SeqDeserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Error as _, Visitor};

use super::format::TAG_ENUM;
use super::tagged::Tagged;
use super::tokens::{Result, Token, Tokens};

/// Each level takes stack, so a message must not choose their number.
const MAX_DEPTH: usize = 256;

/// The only value in `message`.
pub(super) fn read<T: DeserializeOwned>(message: &[u8]) -> Result<T> {
    let mut reader = Reader::new(message, false);
    match reader.read_all() {
        // serde reads a flattened field or an untagged enum before it knows the types, and will not
        // make a `()` of a `None`. It does make a `None` of a `()`.
        Err(error) if reader.has_guessed_null => {
            Reader::new(message, true).read_all().map_err(|_| error)
        }
        value => value,
    }
}

struct Reader<'de> {
    tokens: Tokens<'de>,
    depth: usize,
    /// The options and newtypes around the next item. They have no bytes, so a recursive type
    /// could ask for them for ever.
    wrappers: usize,
    /// The next item names a field or a variant, so a number there is not its index.
    is_at_name: bool,
    /// What a null of unknown type is taken for, and whether there has been one.
    null_is_unit: bool,
    has_guessed_null: bool,
}

impl<'de> Reader<'de> {
    fn new(message: &'de [u8], null_is_unit: bool) -> Self {
        let tokens = Tokens::new(message);
        Self {
            tokens,
            depth: 0,
            wrappers: 0,
            is_at_name: false,
            null_is_unit,
            has_guessed_null: false,
        }
    }

    fn read_all<T: DeserializeOwned>(&mut self) -> Result<T> {
        let value = T::deserialize(&mut *self)?;
        match self.tokens.bytes_left() {
            0 => Ok(value),
            left => Err(Error::custom(format_args!("{left} bytes are left over"))),
        }
    }

    /// The next token that is not a tag.
    #[inline]
    fn untagged(&mut self) -> Result<Token<'de>> {
        loop {
            match self.tokens.next()? {
                Token::Tag(_) => {}
                token => return Ok(token),
            }
        }
    }

    #[inline]
    fn integer<N: TryFrom<u128> + TryFrom<i128>>(
        &mut self,
        wanted: &dyn de::Expected,
    ) -> Result<N> {
        let mut token = self.tokens.next()?;
        while let Token::Tag(number) = token {
            token = self
                .tokens
                .take_big_integer(number, false)
                .map_or_else(|| self.tokens.next(), Ok)?;
        }
        let number = match token {
            Token::Unsigned(number) => N::try_from(number).ok(),
            Token::Negative(number) => N::try_from(number).ok(),
            _ => return mismatch(&token, wanted),
        };
        number.ok_or_else(|| Error::invalid_value(token.describe(), wanted))
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        check_depth(self.depth)?;
        let wrappers = std::mem::take(&mut self.wrappers);
        self.depth += 1;
        let value = read(self);
        self.depth -= 1;
        self.wrappers = wrappers;
        value
    }

    fn wrapped<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        // A level of a recursive type may be both an option and a newtype.
        check_depth(self.wrappers / 2)?;
        self.wrappers += 1;
        let value = read(self);
        self.wrappers -= 1;
        value
    }

    /// Fails unless `visit` takes every item, since the rest would go to the next field.
    fn items<T>(
        &mut self,
        left: Option<usize>,
        has_names: bool,
        visit: impl FnOnce(&mut Items<'_, 'de>) -> Result<T>,
    ) -> Result<T> {
        self.nested(|reader| {
            let mut items = Items { reader, left, has_names };
            let value = visit(&mut items)?;
            if items.advance() {
                return Err(Error::custom("a collection has more items than its type takes"));
            }
            Ok(value)
        })
    }

    fn name<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.is_at_name = true;
        let name = seed.deserialize(&mut *self);
        self.is_at_name = false;
        name
    }

    /// Gives `visitor` the item that starts with `token`, as what it is.
    fn visit<V: Visitor<'de>>(&mut self, token: Token<'de>, visitor: V) -> Result<V::Value> {
        match token {
            Token::Unsigned(number) => match u64::try_from(number) {
                Ok(number) => visitor.visit_u64(number),
                Err(_) => visitor.visit_u128(number),
            },
            Token::Negative(number) => match i64::try_from(number) {
                Ok(number) => visitor.visit_i64(number),
                Err(_) => visitor.visit_i128(number),
            },
            Token::Float(number) => visitor.visit_f64(number),
            Token::SignallingNan(number) => visitor.visit_f32(number),
            Token::Bool(value) => visitor.visit_bool(value),
            Token::Null if self.null_is_unit => visitor.visit_unit(),
            Token::Null => {
                self.has_guessed_null = true;
                visitor.visit_none()
            }
            Token::Some => self.wrapped(|reader| visitor.visit_some(reader)),
            Token::Text(Cow::Borrowed(text)) => visitor.visit_borrowed_str(text),
            Token::Text(Cow::Owned(text)) => visitor.visit_string(text),
            Token::Bytes(Cow::Borrowed(bytes)) => visitor.visit_borrowed_bytes(bytes),
            Token::Bytes(Cow::Owned(bytes)) => visitor.visit_byte_buf(bytes),
            Token::Array(len) => self.items(len, false, |items| visitor.visit_seq(items)),
            Token::Map(len) => self.items(len, false, |items| visitor.visit_map(items)),
            Token::Tag(number) => match self.tokens.take_big_integer(number, true) {
                Some(integer) => self.visit(integer, visitor),
                None => self.visit_tag(Some(number), visitor),
            },
        }
    }

    fn visit_tag<V: Visitor<'de>>(&mut self, number: Option<u64>, visitor: V) -> Result<V::Value> {
        self.nested(|reader| visitor.visit_enum(Tagged::new(number, reader)))
    }
}

fn check_depth(depth: usize) -> Result<()> {
    if depth < MAX_DEPTH { Ok(()) } else { Err(Error::custom("it nests too deeply")) }
}

#[cold]
fn mismatch<T>(token: &Token<'_>, wanted: &dyn de::Expected) -> Result<T> {
    Err(Error::invalid_type(token.describe(), wanted))
}

macro_rules! integers {
    ($($($method:ident)* => $visit:ident;)*) => {$($(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            let number = self.integer(&visitor)?;
            visitor.$visit(number)
        }
    )*)*};
}

/// Methods that take only some tokens, where a visitor would convert others.
macro_rules! only {
    ($($method:ident => $tokens:pat,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            match self.untagged()? {
                token @ $tokens => self.visit(token, visitor),
                token => mismatch(&token, &visitor),
            }
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &mut Reader<'de> {
    type Error = Error;

    integers! {
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 => visit_i64;
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 => visit_u64;
        deserialize_i128 => visit_i128;
        deserialize_u128 => visit_u128;
    }

    only! {
        deserialize_bool => Token::Bool(_),
        deserialize_str => Token::Text(_),
        deserialize_bytes => (Token::Bytes(_) | Token::Array(_)),
        deserialize_map => Token::Map(_),
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let token = self.tokens.next()?;
        self.visit(token, visitor)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_any(visitor)
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_f64(visitor)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged()? {
            Token::Float(number) => visitor.visit_f64(number),
            Token::SignallingNan(number) => visitor.visit_f32(number),
            token => mismatch(&token, &visitor),
        }
    }

    fn deserialize_char<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged()? {
            Token::Text(text) if let Ok(character) = text.parse() => visitor.visit_char(character),
            token => mismatch(&token, &visitor),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged()? {
            Token::Text(text) => visitor.visit_string(text.into_owned()),
            token => mismatch(&token, &visitor),
        }
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged()? {
            Token::Bytes(bytes) => visitor.visit_byte_buf(bytes.into_owned()),
            token @ Token::Array(_) => self.visit(token, visitor),
            token => mismatch(&token, &visitor),
        }
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged()? {
            token @ (Token::Text(_) | Token::Bytes(_)) => self.visit(token, visitor),
            // The key of a flattened map.
            token if !self.is_at_name => self.visit(token, visitor),
            token => mismatch(&token, &visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.tokens.take_null_or_some()? {
            Some(Token::Null) => visitor.visit_none(),
            _ => self.wrapped(|reader| visitor.visit_some(reader)),
        }
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged()? {
            Token::Null => visitor.visit_unit(),
            token => mismatch(&token, &visitor),
        }
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        self.wrapped(|reader| visitor.visit_newtype_struct(reader))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged()? {
            Token::Array(len) => self.items(len, false, |items| visitor.visit_seq(items)),
            Token::Bytes(bytes) => {
                SeqDeserializer::new(bytes.iter().copied()).deserialize_any(visitor)
            }
            token => mismatch(&token, &visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        match self.untagged()? {
            Token::Map(len) => self.items(len, true, |items| visitor.visit_map(items)),
            token => mismatch(&token, &visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        if name == TAG_ENUM {
            let number = self.tokens.take_tag()?;
            return self.visit_tag(number, visitor);
        }
        let start = self.tokens;
        let has_data = match self.untagged()? {
            Token::Map(Some(1)) => true,
            Token::Text(_) => {
                self.tokens = start;
                false
            }
            token => return mismatch(&token, &visitor),
        };
        self.nested(|reader| visitor.visit_enum(Variant { reader, has_data }))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The items of an array, or the entries of a map.
struct Items<'a, 'de> {
    reader: &'a mut Reader<'de>,
    left: Option<usize>,
    /// Its keys are the fields of a struct.
    has_names: bool,
}

impl Items<'_, '_> {
    /// Whether there is another.
    #[inline]
    fn advance(&mut self) -> bool {
        if self.left.is_none() && self.reader.tokens.take_break() {
            self.left = Some(0);
        }
        let has_more = self.left != Some(0);
        self.left = self.left.map(|left| left.saturating_sub(1));
        has_more
    }

    /// A false length must not make a visitor reserve more than the message could fill.
    fn at_most(&self) -> Option<usize> {
        self.left.map(|left| left.min(self.reader.tokens.bytes_left()))
    }
}

impl<'de> de::SeqAccess<'de> for Items<'_, 'de> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.advance().then(|| seed.deserialize(&mut *self.reader)).transpose()
    }

    fn size_hint(&self) -> Option<usize> {
        self.at_most()
    }
}

impl<'de> de::MapAccess<'de> for Items<'_, 'de> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if !self.has_names {
            return de::SeqAccess::next_element_seed(self, seed);
        }
        self.advance().then(|| self.reader.name(seed)).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        seed.deserialize(&mut *self.reader)
    }

    fn size_hint(&self) -> Option<usize> {
        self.at_most()
    }
}

struct Variant<'a, 'de> {
    reader: &'a mut Reader<'de>,
    has_data: bool,
}

impl<'a, 'de> Variant<'a, 'de> {
    fn data(self) -> Result<&'a mut Reader<'de>> {
        let error = || Error::invalid_type(de::Unexpected::UnitVariant, &"a variant with data");
        self.has_data.then_some(self.reader).ok_or_else(error)
    }
}

impl<'de> de::EnumAccess<'de> for Variant<'_, 'de> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        Ok((self.reader.name(seed)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_, 'de> {
    type Error = Error;

    fn unit_variant(self) -> Result<()> {
        let error =
            || Error::invalid_type(de::Unexpected::NewtypeVariant, &"a variant without data");
        if self.has_data { Err(error()) } else { Ok(()) }
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        seed.deserialize(self.data()?)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        de::Deserializer::deserialize_any(self.data()?, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, _: &[&str], visitor: V) -> Result<V::Value> {
        let reader = self.data()?;
        match reader.tokens.next()? {
            Token::Map(len) => reader.items(len, true, |items| visitor.visit_map(items)),
            token => reader.visit(token, visitor),
        }
    }
}
