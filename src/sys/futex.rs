//! A word that threads can sleep on. Every method is signal-safe.

use std::ops::Deref;
use std::ptr;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use nix::libc;

#[derive(Debug)]
pub(crate) struct Futex(AtomicU32);

impl Futex {
    pub(crate) const fn new(value: u32) -> Self {
        Self(AtomicU32::new(value))
    }

    /// Sleeps if the word still holds `expected`. It may return early.
    pub(crate) fn wait(&self, expected: u32, timeout: Option<Duration>) {
        let timeout = timeout.map(nix::sys::time::TimeSpec::from_duration);
        let timeout = timeout.as_ref().map_or(ptr::null(), |time| time.as_ref());
        self.call(libc::FUTEX_WAIT, expected, timeout);
    }

    pub(crate) fn wake_all(&self) {
        self.call(libc::FUTEX_WAKE, i32::MAX as u32, ptr::null());
    }

    fn call(&self, operation: libc::c_int, value: u32, timeout: *const libc::timespec) {
        let operation = operation | libc::FUTEX_PRIVATE_FLAG;
        // SAFETY: the word is a live `u32`, and the kernel only reads it and `timeout`.
        unsafe { libc::syscall(libc::SYS_futex, self.0.as_ptr(), operation, value, timeout) };
    }
}

impl Deref for Futex {
    type Target = AtomicU32;

    fn deref(&self) -> &AtomicU32 {
        &self.0
    }
}
