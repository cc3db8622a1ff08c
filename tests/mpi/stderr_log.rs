//! Lets a test wait for a warning, by sending this rank's standard error to a file.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use nix::unistd::dup2_stderr;

use crate::support::until;

/// When dropped, it passes on what was printed.
pub(crate) struct StderrLog {
    path: PathBuf,
    original: OwnedFd,
}

impl StderrLog {
    pub(crate) fn start(path: &Path) -> Self {
        let original = std::io::stderr().as_fd().try_clone_to_owned().unwrap();
        dup2_stderr(File::create(path).unwrap()).unwrap();
        Self { path: path.into(), original }
    }
}

impl Drop for StderrLog {
    fn drop(&mut self) {
        dup2_stderr(&self.original).unwrap();
        eprint!("{}", std::fs::read_to_string(&self.path).unwrap_or_default());
    }
}

/// Waits until the log at `path` has `text`.
pub(crate) fn await_text(path: &Path, text: &str) {
    until(|| std::fs::read_to_string(path).is_ok_and(|log| log.contains(text)));
}
