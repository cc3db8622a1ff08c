//! The error of an operation that has started, which can reach the program by several ways: its
//! handle, an access to its elements, or `progress`.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::error::{Error, ErrorKind};
use crate::label::Label;

#[derive(Debug, Clone)]
pub(crate) struct Failure(Arc<Facts>);

#[derive(Debug)]
struct Facts {
    kind: ErrorKind,
    message: String,
    /// Stands alone: `Relaxed`.
    is_seen: AtomicBool,
}

impl Failure {
    #[cold]
    pub(crate) fn new(label: &Label, cause: &Error) -> Self {
        let message = format!("{label} failed: {cause}");
        Self(Arc::new(Facts { kind: cause.kind(), message, is_seen: AtomicBool::new(false) }))
    }

    pub(crate) fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Whether the program has been given the error.
    pub(crate) fn is_seen(&self) -> bool {
        self.0.is_seen.load(Ordering::Relaxed)
    }

    /// The error, for the program.
    #[cold]
    pub(crate) fn give(&self) -> Error {
        self.0.is_seen.store(true, Ordering::Relaxed);
        Error::new(self.0.kind, self)
    }

    /// As `give`, unless the program has had it.
    pub(crate) fn give_once(&self) -> Option<Error> {
        (!self.is_seen()).then(|| self.give())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}
