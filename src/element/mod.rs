//! Which types a buffer can hold.

mod array;
mod declare;
pub mod fields;
mod message;
mod sendable;
mod unchecked;

pub use array::ArrayOf;
pub(crate) use declare::message_type;
pub use message::MessageType;
pub(crate) use message::{Validator, are_zeroes_valid, blank};
pub use sendable::{Element, Receivable};
pub use unchecked::Unchecked;
