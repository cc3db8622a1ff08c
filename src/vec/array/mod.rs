//! What the `ndarray` feature adds: an array that owns its shape, `s![]` as a part, views of a
//! buffer, and plain arrays as inputs.

mod guarded_array;
mod parts;
mod plain_input;
mod views;

pub use guarded_array::GuardedArray;
