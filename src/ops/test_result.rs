//! The result of a test.

/// What `test` found.
#[derive(Debug)]
#[must_use = "it holds the operation's result, or its handle"]
pub enum Tested<O, H> {
    /// The operation is over, with what `wait` would have returned.
    Complete(O),
    /// It is not, and the handle still holds the buffers.
    Pending(H),
}
