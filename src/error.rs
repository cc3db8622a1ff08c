//! What can go wrong, and how a buffer comes back when it does.

use std::fmt;
use std::sync::{Arc, Mutex, Weak};

use crate::sys::{is_forked_child, lock};

/// Every error that may be alive, so that a finalize which blocks can print those that are.
static MADE: Mutex<Vec<Weak<(ErrorKind, String)>>> = Mutex::new(Vec::new());

/// What this crate's calls return: a `Result` whose error is an [`Error`], unless another is named.
///
/// # Examples
/// ```
/// fn head(values: &guarded_mpi::GuardedVec<u8>) -> guarded_mpi::Result<&[u8]> {
///     values.slice(..2)
/// }
/// assert!(head(&guarded_mpi::guarded_vec![1]).is_err());
/// ```
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The cause of an [`Error`], for matching.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// MPI has not been initialized.
    NotInitialized,
    /// MPI was initialized before [`initialize`](crate::initialize) was called.
    AlreadyInitialized,
    /// MPI has been finalized.
    Finalized,
    /// The threading level forbids MPI calls from this thread, or the process is a forked child.
    WrongThread,
    /// The tag is negative or above MPI's limit.
    InvalidTag,
    /// The rank is not in the communicator.
    InvalidRank,
    /// A range or an array part does not lie within the buffer.
    OutOfBounds,
    /// Lengths or counts do not fit each other, or the operation.
    InvalidLength,
    /// The elements belong to another pending operation.
    Overlap,
    /// The system has no memory for the buffer.
    OutOfMemory,
    /// The copy would take staging memory past [`Config::staging_limit`](crate::Config).
    StagingLimit,
    /// An environment variable has a bad value.
    InvalidConfig,
    /// The message is longer than the buffer.
    Truncated,
    /// `MPI_Finalize` cancelled the receive, because no message had matched it.
    Cancelled,
    /// The operation is not available for these arguments or on this system.
    Unsupported,
    /// MPI reported an error, whose text is in the message, or does not define the reduction.
    Mpi,
    /// The bytes are not a valid value of the type, or a value cannot be serialized.
    InvalidData,
    /// The ranks of a window or a table asked for different things, or one has left.
    Disagreement,
}

/// Why a call failed. Its `Display` names the cause and the values involved.
///
/// # Examples
/// ```
/// # use guarded_mpi::{ErrorKind, guarded_vec};
/// let error = guarded_vec![0u8; 4].slice(2..9).unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::OutOfBounds);
/// ```
#[derive(Clone)]
pub struct Error(Arc<(ErrorKind, String)>);

impl Error {
    #[cold]
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let error = Arc::new((kind, message.to_string()));
        if !is_forked_child() {
            let mut made = lock(&MADE);
            if made.len() == made.capacity() {
                made.retain(|error| error.strong_count() > 0);
                let alive = made.len();
                made.reserve(alive);
            }
            made.push(Arc::downgrade(&error));
        }
        Self(error)
    }

    /// The errors that have not been dropped.
    pub(crate) fn alive() -> Vec<Self> {
        lock(&MADE).iter().filter_map(Weak::upgrade).map(Self).collect()
    }

    /// The cause.
    pub fn kind(&self) -> ErrorKind {
        self.0.0
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Error").field("kind", &self.0.0).field("message", &self.0.1).finish()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.1)
    }
}

impl std::error::Error for Error {}

/// An [`Error`] from a call that took buffers, together with those buffers.
///
/// `?` turns it into an [`Error`] or a `Box<dyn std::error::Error>`.
///
/// # Examples
/// ```
/// # use guarded_mpi::{ErrorKind, guarded_vec, mpi::traits::*};
/// # let universe = guarded_mpi::initialize()?;
/// # let world = universe.world();
/// let failed = guarded_vec![1, 2, 3].isend(&world.this_process(), -5).unwrap_err();
/// assert_eq!(failed.kind(), ErrorKind::InvalidTag);
/// assert_eq!(failed.into_buffer(), [1, 2, 3]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct BufferError<B>(Box<(Error, B)>);

impl<B> BufferError<B> {
    #[cold]
    pub(crate) fn new(error: Error, buffer: B) -> Self {
        Self(Box::new((error, buffer)))
    }

    /// The cause.
    pub fn kind(&self) -> ErrorKind {
        self.0.0.kind()
    }

    /// The error, without the buffers.
    pub fn error(&self) -> &Error {
        &self.0.0
    }

    /// What the call took: a buffer, or a pair of them.
    pub fn into_buffer(self) -> B {
        self.0.1
    }

    /// The error, and what the call took.
    pub fn into_parts(self) -> (Error, B) {
        *self.0
    }
}

/// Leaves out the buffer, which may be huge or still closed.
impl<B> fmt::Debug for BufferError<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BufferError").field("error", &self.0.0).finish_non_exhaustive()
    }
}

impl<B> fmt::Display for BufferError<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.0.fmt(f)
    }
}

impl<B> std::error::Error for BufferError<B> {}

impl<B> From<BufferError<B>> for Error {
    fn from(failed: BufferError<B>) -> Self {
        failed.0.0
    }
}

/// Returns early with an [`Error`] of the named kind, unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $kind:ident, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::error::Error::new($crate::error::ErrorKind::$kind, format_args!($($message)+)));
        }
    };
}
pub(crate) use ensure;
