//! Splits CBOR into tokens. Text and bytes are borrowed from the message, whatever their length.

use std::borrow::Cow;

use ciborium_ll::{Decoder, Header, simple, tag};
use serde::de::value::Error;
use serde::de::{Error as _, Unexpected};

use super::format::{FLOAT_32, SOMES_BASE, is_signalling};

pub(super) type Result<T> = std::result::Result<T, Error>;

pub(super) enum Token<'de> {
    Unsigned(u128),
    Negative(i128),
    Float(f64),
    SignallingNan(f32),
    Bool(bool),
    Null,
    /// Followed by another, or by `Null`.
    Some,
    Text(Cow<'de, str>),
    Bytes(Cow<'de, [u8]>),
    /// Without a length, its items end with a break. So do a map's.
    Array(Option<usize>),
    Map(Option<usize>),
    Tag(u64),
}

/// A place in a message. A copy looks ahead.
#[derive(Clone, Copy)]
pub(super) struct Tokens<'de> {
    rest: &'de [u8],
    message_len: usize,
    /// How many `Some`s the next header has given already.
    somes_taken: u8,
}

impl<'de> Tokens<'de> {
    pub(super) fn new(message: &'de [u8]) -> Self {
        Self { rest: message, message_len: message.len(), somes_taken: 0 }
    }

    pub(super) fn bytes_left(&self) -> usize {
        self.rest.len()
    }

    #[inline]
    pub(super) fn next(&mut self) -> Result<Token<'de>> {
        let start = *self;
        Ok(match self.header()? {
            Header::Positive(number) => Token::Unsigned(number.into()),
            Header::Negative(magnitude) => Token::Negative(!i128::from(magnitude)),
            Header::Float(number) => {
                start.signalling_nan().map_or(Token::Float(number), Token::SignallingNan)
            }
            Header::Simple(simple::FALSE) => Token::Bool(false),
            Header::Simple(simple::TRUE) => Token::Bool(true),
            Header::Simple(simple::NULL | simple::UNDEFINED) => Token::Null,
            Header::Simple(number) if number > SOMES_BASE => {
                if self.somes_taken == number - SOMES_BASE {
                    self.somes_taken = 0;
                    Token::Null
                } else {
                    *self = Self { somes_taken: self.somes_taken + 1, ..start };
                    Token::Some
                }
            }
            Header::Bytes(len) => Token::Bytes(self.contents(len, Header::Bytes)?),
            Header::Text(len) => {
                let text = match self.contents(len, Header::Text)? {
                    Cow::Borrowed(bytes) => str::from_utf8(bytes).ok().map(Cow::Borrowed),
                    Cow::Owned(bytes) => String::from_utf8(bytes).ok().map(Cow::Owned),
                };
                Token::Text(text.ok_or_else(|| start.invalid())?)
            }
            Header::Array(len) => Token::Array(len),
            Header::Map(len) => Token::Map(len),
            Header::Tag(number) => Token::Tag(number),
            Header::Simple(_) | Header::Break => return Err(start.invalid()),
        })
    }

    /// Takes the break that ends a collection of unknown length, if it is next.
    pub(super) fn take_break(&mut self) -> bool {
        const BREAK: u8 = 0xff;
        self.rest.strip_prefix(&[BREAK]).map(|rest| self.rest = rest).is_some()
    }

    /// Takes a tag, if one is next.
    pub(super) fn take_tag(&mut self) -> Result<Option<u64>> {
        let mut ahead = *self;
        let Header::Tag(number) = ahead.header()? else { return Ok(None) };
        *self = ahead;
        Ok(Some(number))
    }

    /// Takes a `Null` or a `Some`, if one is next.
    pub(super) fn take_null_or_some(&mut self) -> Result<Option<Token<'de>>> {
        match { *self }.header()? {
            Header::Simple(simple::FALSE | simple::TRUE) => Ok(None),
            Header::Simple(_) => self.next().map(Some),
            _ => Ok(None),
        }
    }

    /// After a tag of this `number`: takes the integer that it stands for, if it is one of 128 bits.
    /// With `only_as_written`, it must also have the very bytes that the writer gives that integer.
    pub(super) fn take_big_integer(
        &mut self,
        number: u64,
        only_as_written: bool,
    ) -> Option<Token<'de>> {
        let mut ahead = *self;
        [tag::BIGPOS, tag::BIGNEG].contains(&number).then_some(())?;
        let Ok(Token::Bytes(digits)) = ahead.next() else { return None };
        let is_as_written = digits.len() > size_of::<u64>() && digits[0] != 0;
        (is_as_written || !only_as_written).then_some(())?;
        let append = |high: u128, digit: &u8| Some(high.checked_mul(256)? + u128::from(*digit));
        let magnitude = digits.iter().try_fold(0, append)?;
        let integer = match number {
            tag::BIGPOS => Token::Unsigned(magnitude),
            _ => Token::Negative(!i128::try_from(magnitude).ok()?),
        };
        *self = ahead;
        Some(integer)
    }

    #[inline]
    fn header(&mut self) -> Result<Header> {
        let start = *self;
        Decoder::from(&mut self.rest).pull().map_err(|error| match error {
            ciborium_ll::Error::Io(_) => ends_too_soon(),
            ciborium_ll::Error::Syntax(_) => start.invalid(),
        })
    }

    /// Without a length, they come in pieces, each with a header of this `kind`.
    fn contents(
        &mut self,
        len: Option<usize>,
        kind: fn(Option<usize>) -> Header,
    ) -> Result<Cow<'de, [u8]>> {
        if let Some(len) = len {
            return self.rest.split_off(..len).map(Cow::Borrowed).ok_or_else(ends_too_soon);
        }
        let mut whole = Vec::new();
        while !self.take_break() {
            let (start, header) = (*self, self.header()?);
            match header {
                Header::Bytes(len @ Some(_)) | Header::Text(len @ Some(_))
                    if header == kind(len) =>
                {
                    whole.extend_from_slice(&self.contents(len, kind)?);
                }
                _ => return Err(start.invalid()),
            }
        }
        Ok(Cow::Owned(whole))
    }

    fn signalling_nan(&self) -> Option<f32> {
        let bits = self.rest.strip_prefix(&[FLOAT_32])?.first_chunk()?;
        Some(f32::from_be_bytes(*bits)).filter(|number| is_signalling(*number))
    }

    #[cold]
    fn invalid(&self) -> Error {
        Error::custom(format_args!("byte {} is not valid CBOR", self.message_len - self.rest.len()))
    }
}

#[cold]
fn ends_too_soon() -> Error {
    Error::custom("it ends too soon")
}

impl Token<'_> {
    /// For an error.
    pub(super) fn describe(&self) -> Unexpected<'static> {
        match *self {
            Self::Unsigned(number) => {
                number.try_into().map_or(Unexpected::Other("integer"), Unexpected::Unsigned)
            }
            Self::Negative(number) => {
                number.try_into().map_or(Unexpected::Other("integer"), Unexpected::Signed)
            }
            Self::Float(number) => Unexpected::Float(number),
            Self::SignallingNan(number) => Unexpected::Float(number.into()),
            Self::Bool(value) => Unexpected::Bool(value),
            Self::Null => Unexpected::Other("null"),
            Self::Some => Unexpected::Option,
            Self::Text(_) => Unexpected::Other("string"),
            Self::Bytes(_) => Unexpected::Other("bytes"),
            Self::Array(_) => Unexpected::Seq,
            Self::Map(_) => Unexpected::Map,
            Self::Tag(_) => Unexpected::Other("tag"),
        }
    }
}
